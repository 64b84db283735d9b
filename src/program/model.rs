//! The cluster model: the file tree, the nodes and volumes, and the space that is left.

use std::collections::BTreeSet;

use super::{
    Action, AdminOp, Bytes, Change, ClusterConfig, FaultOp, FileOp, Host, Impairment, NodeId, Op, Operator, Outcome,
    Stamp, Topology, TopologyOp, Tree, VolumeRef,
};

#[derive(Clone, Debug)]
pub struct Model {
    pub tree: Tree,
    pub topology: Topology,
    /// One host at a time.
    pub impaired: Option<(Host, Impairment)>,
    /// The cluster has been changed since the last `wait`, so a migration may be running.
    may_migrate: bool,
    pub(super) in_maintenance: BTreeSet<NodeId>,
    /// The topology lacks what is draining. These bring it back if the drain is stopped.
    pub(super) returns: Vec<Change>,
}

impl Model {
    pub fn new(config: &ClusterConfig) -> Self {
        Self::of(Topology::new(config))
    }

    /// With no file, and nothing under way.
    pub fn of(topology: Topology) -> Self {
        let (tree, impaired, may_migrate, in_maintenance, returns) = Default::default();
        Self { tree, topology, impaired, may_migrate, in_maintenance, returns }
    }

    pub fn free_space(&self) -> Bytes {
        self.topology.usable() - self.tree.bytes()
    }

    /// The operation that ends the present fault or maintenance.
    pub fn restoring_op(&self) -> Option<Op> {
        let restore = self.impaired.map(|(host, how)| Op::Fault(FaultOp::Restore(host, how)));
        restore.or_else(|| self.in_maintenance.first().map(|_| Op::Admin(AdminOp::ExitMaintenance)))
    }

    /// Whether `op` is legal now, and if not, why.
    pub fn check(&self, op: &Op) -> Result<(), String> {
        if let Some((host, how)) = self.impaired
            && !matches!(op, Op::File(_) | Op::Sleep(_))
            && !self.fits_outage(op, host)
        {
            let restore = Op::Fault(FaultOp::Restore(host, how));
            return if *op == restore { Ok(()) } else { Err(format!("{host} is {how}: `{restore}` must come first")) };
        }
        if let Some(node) = self.in_maintenance.first().filter(|_| !fits_maintenance(op.operator())) {
            return Err(format!("{node} is in maintenance: `{}` must come first", Operator::ExitMaintenance));
        }
        let ClusterConfig { clients, faultfs, .. } = self.topology.config;
        match op {
            Op::File(op) if op.caller.client.0 > clients => Err(format!("cluster.clients is {clients}")),
            Op::File(op) if op.caller.is_background && faultfs => {
                Err("what survives a power loss is judged for one operation at a time: take the `&` out".to_owned())
            }
            Op::Fault(FaultOp::Restore(host, how)) => Err(format!("{host} is not {how}")),
            Op::Fault(op @ FaultOp::Lose(host)) => {
                let removal = TopologyOp::RemoveStorage(host.node);
                self.topology.check_fault(op).and_then(|()| self.topology.resolve(removal, self.tree.bytes()).map(drop))
            }
            Op::Fault(op) => self.topology.check_fault(op),
            Op::File(op @ FileOp { action: Action::SetPolicy { policy }, .. }) => {
                let mut topology = self.topology.clone();
                let is_new = topology.needed_types.insert(policy.needs());
                self.tree.check(op).and_then(|_| if is_new { topology.can_hold(self.tree.bytes()) } else { Ok(()) })
            }
            Op::File(op) => self.tree.check(op).map(drop),
            Op::Admin(op) => self.check_admin(op),
            Op::Topology(op) => self.topology.resolve(*op, self.tree.bytes()).map(drop),
            Op::Rebalance | Op::Wait | Op::Sleep(_) => Ok(()),
        }
    }

    /// Whether `op` may be begun without `host`. Nothing can be waited for then, so no migration may be running.
    fn fits_outage(&self, op: &Op, host: Host) -> bool {
        let spares_it = match op {
            Op::Topology(TopologyOp::AddStorage(..)) => true,
            Op::Topology(TopologyOp::RemoveStorage(node) | TopologyOp::AddVolume(VolumeRef { node, .. }, _)) => {
                *node != host.node
            }
            Op::Admin(AdminOp::Decommission(nodes)) => !nodes.contains(&host.node),
            _ => false,
        };
        spares_it && !self.may_migrate
    }

    /// The host without which `op` would change the cluster. One that is only slow takes part.
    pub fn missing_for(&self, op: &Op) -> Option<(Host, Impairment)> {
        self.impaired.filter(|(_, how)| *how != Impairment::Throttled && op.operator().changes_topology())
    }

    /// The same as [`Self::check`] for a cluster whose nodes have all left maintenance.
    pub fn check_in_service(&self, op: &Op) -> Result<(), String> {
        if self.in_maintenance.is_empty() {
            self.check(op)
        } else {
            Self { in_maintenance: BTreeSet::new(), ..self.clone() }.check(op)
        }
    }

    /// Records what came of an operation that [`Self::check`] accepted.
    pub fn apply(&mut self, op: &Op, stamp: Stamp, outcome: &Outcome) {
        if op.waits_for_migration() {
            self.end_migration();
        }
        self.may_migrate =
            *op != Op::Wait && (self.may_migrate || matches!(op, Op::Topology(_) | Op::Admin(_) | Op::Rebalance));
        match op {
            Op::File(op) => {
                if let Action::SetPolicy { policy } = op.action {
                    self.topology.needed_types.insert(policy.needs());
                }
                self.tree.apply(op, stamp, outcome);
            }
            Op::Admin(op) if *outcome == Outcome::Done => self.apply_admin(op),
            Op::Topology(op) if *outcome == Outcome::Done => {
                if let Ok(change) = self.topology.resolve_admitted(*op) {
                    self.change(&change);
                }
            }
            Op::Fault(FaultOp::Impair(host, how)) => self.impaired = Some((*host, *how)),
            Op::Fault(FaultOp::Restore(..)) => self.impaired = None,
            Op::Fault(FaultOp::Lose(host)) => {
                self.topology.departures(&[host.node]).iter().for_each(|change| self.topology.apply(change));
            }
            _ => {}
        }
    }

    /// What was draining has left for good.
    pub fn end_migration(&mut self) {
        self.returns.clear();
    }

    pub(super) fn change(&mut self, change: &Change) {
        self.returns.extend(self.topology.return_after(change));
        self.topology.apply(change);
    }
}

fn fits_maintenance(operator: Operator) -> bool {
    use Operator::{EnterMaintenance, ExitMaintenance, SetOption, Sleep, Wait};
    operator.acts_on_files() || matches!(operator, Sleep | Wait | SetOption | EnterMaintenance | ExitMaintenance)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::program::Mark;

    fn run(lines: &[&str]) -> Model {
        let mut model = Model::new(&ClusterConfig { storage_nodes: 2, ..ClusterConfig::default() });
        for line in lines {
            let op = line.parse().unwrap();
            model.check(&op).unwrap();
            model.apply(&op, Stamp(0), &Outcome::Done);
        }
        model
    }

    fn refusal(lines: &[&str], line: &str) -> String {
        run(lines).check(&line.parse().unwrap()).unwrap_err()
    }

    fn names(model: &Model) -> Vec<String> {
        let certain = model.tree.entries().iter().filter(|(path, _)| !model.tree.is_in_doubt(path));
        certain.map(|(path, _)| path.to_string()).collect()
    }

    #[test]
    fn a_file_lives_until_its_last_name_goes() {
        let lines = ["create /f 1KiB count=2", "link /f /l count=2", "delete /f count=2", "delete /l0"];
        assert_eq!(run(&lines[..3]).tree.bytes(), Bytes::kib(2));
        assert_eq!(run(&lines).tree.bytes(), Bytes::kib(1));
        let path = "/l1".parse().unwrap();
        assert!(run(&lines[..2]).tree.file(&path).unwrap().marks().contains(&Mark::HardLinked));
        assert!(run(&lines).tree.file(&path).unwrap().marks().is_empty());
    }

    #[test]
    fn a_removal_that_ends_before_the_delete_that_made_room_for_it_is_recorded() {
        let size = Bytes(run(&[]).free_space().0 / 4 * 3);
        let mut model = run(&[&format!("create /f {size}")]);
        let removal = "remove_storage s2".parse().unwrap();
        assert!(model.check(&removal).is_err());
        model.apply(&removal, Stamp(0), &Outcome::Done);
        assert_eq!(model.topology.volumes_of(NodeId::storage(2)).count(), 0);
    }

    #[test]
    fn a_renamed_directory_takes_only_its_own_tree() {
        let model = run(&["mkdir /d", "mkdir /d-x", "create /d/f 1", "create /d-x/g 1", "rename /d /e"]);
        assert_eq!(names(&model), ["/d-x", "/d-x/g", "/e", "/e/f"]);
    }

    #[test]
    fn renames_cannot_nest_a_path_beyond_what_a_kernel_opens() {
        let name = |nth: usize| format!("/{nth:0>199}");
        let nest = |nth| [format!("mkdir {}", name(nth)), format!("rename {0} {1}{0}", name(nth - 1), name(nth))];
        let lines: Vec<String> = [format!("mkdir {}", name(0))].into_iter().chain((1..16).flat_map(nest)).collect();
        let lines: Vec<&str> = lines.iter().map(String::as_str).collect();
        assert!(refusal(&lines[..30], lines[30]).ends_with("longer than 3072 bytes"));
        let there_and_back = ["rename /a /b/a", "rename /b/a /a", "rename /b /a/b", "rename /a/b /b"].repeat(1000);
        assert_eq!(names(&run(&[&["mkdir /a", "mkdir /b"], &there_and_back[..]].concat())), ["/a", "/b"]);
    }

    #[test]
    fn a_rename_over_a_file_frees_it() {
        let model = run(&["create /a 5", "create /b 7", "rename /a /b"]);
        assert_eq!((names(&model), model.tree.bytes()), (vec!["/b".to_owned()], Bytes(5)));
    }

    #[test]
    fn a_failed_member_is_neither_certain_nor_usable() {
        let mut model = run(&["mkdir /d"]);
        let failed = Outcome::Failed { done: 2, error: "EIO".into() };
        model.apply(&"create /d/f 1 count=5".parse().unwrap(), Stamp(0), &failed);
        assert_eq!(names(&model), ["/d", "/d/f0", "/d/f1"]);
        assert!(model.check(&"delete /d/f2".parse().unwrap()).unwrap_err().contains("unknown"));
        assert!(model.check(&"create /d/f3 1".parse().unwrap()).is_ok());
    }

    #[test]
    fn a_failed_sync_puts_a_file_in_doubt_and_no_directory() {
        let mut model = run(&["mkdir /d", "create /d/f 1", "create /d/g 1", "fsync /"]);
        for line in ["fsync /", "fsync /d", "fsync /d/g"] {
            model.apply(&line.parse().unwrap(), Stamp(0), &Outcome::refused("EIO"));
        }
        assert_eq!(names(&model), ["/d", "/d/f"]);
    }

    #[test]
    fn no_path_leads_through_a_symlink() {
        let lines = ["mkdir /d", "create /f 1", "symlink /d /to-dir", "symlink /f /to-file"];
        assert_eq!(refusal(&lines, "create /to-dir/x 1"), "/to-dir is not a directory");
        assert_eq!(refusal(&lines, "append /to-file 1"), "/to-file is not a regular file");
    }

    #[test]
    fn the_last_copy_of_data_is_never_dropped() {
        assert_eq!(refusal(&["remove_storage s1"], "remove_storage s2"), "s2 is the last storage node");
        assert_eq!(refusal(&[], "remove_MN m1"), "m1 is the last management node");
        assert!(refusal(&[], "remove_volume s1").contains("last volume"));
        assert!(refusal(&["create /f 900MiB"], "remove_storage s1").contains("80%"));
        assert!(refusal(&["create /f 1GiB"], "reduce_volume s1 900MiB").contains("80%"));
    }

    #[test]
    fn one_change_may_begin_in_an_outage_and_a_lost_node_is_one_that_could_be_removed() {
        let legality = |lines: &[&str]| {
            let (redundancy, failure_domain) = ("replica-2".parse().unwrap(), crate::program::FailureDomain::Node);
            let mut model = Model::new(&ClusterConfig { redundancy, failure_domain, ..ClusterConfig::default() });
            let mut ops = lines.iter().map(|line| line.parse().unwrap());
            ops.try_for_each(|op| model.check(&op).map(|()| model.apply(&op, Stamp(0), &Outcome::Done)))
        };
        assert_eq!(legality(&["rebalance", "wait", "kill s1", "remove_storage s2", "restart s1"]), Ok(()));
        for lines in [
            ["rebalance", "kill s1", "add_storage s4"],
            ["kill s1", "add_storage s4", "add_storage s5"],
            ["wait", "kill s1", "add_volume s1"],
        ] {
            assert_eq!(legality(&lines).unwrap_err(), "s1 is killed: `restart s1` must come first");
        }
        assert_eq!(legality(&["lose s1", "lose s2"]).unwrap_err(), "replica-2 needs 2 storage nodes, not 1");
    }

    #[test]
    fn members_of_a_batch_may_not_collide() {
        assert!(refusal(&["create /f 1 count=12"], "rename /f /f1 count=12").contains("both an old and a new name"));
    }
}
