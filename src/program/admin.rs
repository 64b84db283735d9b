//! What an administrator does besides adding, removing and resizing, and when that is legal.

use std::time::Duration;

use super::{Change, FailureDomain, Model, NodeId, Operator, Role, Topology, TopologyOp, VolumeRef};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum AdminOp {
    /// One of the system's own, while it runs.
    SetOption {
        key: String,
        value: String,
    },
    /// These storage nodes drain at the same time, and then leave.
    Decommission(Vec<NodeId>),
    /// What was draining stays in the cluster.
    StopMigration,
    /// Changes where new files go, and moves none.
    FixLayout,
    /// A rebalance that may leave what it finds not worth moving, and so promises nothing.
    SoftRebalance,
    /// Moves data to the type of volume that its policy asks for.
    Mover,
    /// Evens out the volumes of one node, and promises nothing for the cluster.
    BalanceVolumes(NodeId),
    EnterMaintenance {
        nodes: Vec<NodeId>,
        /// The system then ends it by itself.
        lasts: Option<Duration>,
    },
    /// For every node.
    ExitMaintenance,
    /// An empty disk takes its place.
    ReplaceVolume(VolumeRef),
    /// It is taken out, and comes back with its data.
    ReattachVolume(VolumeRef),
    /// The next management node becomes the active one.
    Failover,
    RestartManagement(NodeId),
    /// An orderly stop and start of the whole file system.
    RestartService,
}

impl AdminOp {
    pub fn operator(&self) -> Operator {
        match self {
            Self::SetOption { .. } => Operator::SetOption,
            Self::Decommission(_) => Operator::Decommission,
            Self::StopMigration => Operator::StopMigration,
            Self::FixLayout => Operator::FixLayout,
            Self::SoftRebalance => Operator::SoftRebalance,
            Self::Mover => Operator::Mover,
            Self::BalanceVolumes(_) => Operator::BalanceVolumes,
            Self::EnterMaintenance { .. } => Operator::EnterMaintenance,
            Self::ExitMaintenance => Operator::ExitMaintenance,
            Self::ReplaceVolume(_) => Operator::ReplaceVolume,
            Self::ReattachVolume(_) => Operator::ReattachVolume,
            Self::Failover => Operator::Failover,
            Self::RestartManagement(_) => Operator::RestartManagement,
            Self::RestartService => Operator::RestartService,
        }
    }

    pub fn begins_migration(&self) -> bool {
        self.operator().begins_migration()
    }

    pub fn waits_for_migration(&self) -> bool {
        self.begins_migration() || *self == Self::RestartService
    }

    /// The storage nodes that it names.
    pub fn storage_nodes_mut(&mut self) -> &mut [NodeId] {
        match self {
            Self::Decommission(nodes) | Self::EnterMaintenance { nodes, .. } => nodes,
            Self::ReplaceVolume(volume) | Self::ReattachVolume(volume) => std::slice::from_mut(&mut volume.node),
            Self::BalanceVolumes(node) => std::slice::from_mut(node),
            _ => &mut [],
        }
    }
}

impl Topology {
    /// The removal of each of these nodes, with no test of whether the cluster can spare them.
    pub fn departures(&self, nodes: &[NodeId]) -> Vec<Change> {
        nodes.iter().map(|node| Change::Leave(*node, self.volumes_of(*node).collect())).collect()
    }
}

impl Model {
    pub(super) fn check_admin(&self, op: &AdminOp) -> Result<(), String> {
        let (topology, stored) = (&self.topology, self.tree.bytes());
        let can_spare = |nodes: &mut dyn Iterator<Item = &NodeId>| {
            let mut rest = topology.clone();
            for node in nodes {
                rest.apply(&rest.resolve(TopologyOp::RemoveStorage(*node), stored)?);
            }
            Ok(())
        };
        match op {
            AdminOp::Decommission(nodes) => can_spare(&mut nodes.iter()),
            AdminOp::EnterMaintenance { nodes, .. } => {
                match nodes.iter().find(|node| self.in_maintenance.contains(node)) {
                    Some(node) => Err(format!("{node} is in maintenance already")),
                    None => can_spare(&mut self.in_maintenance.iter().chain(nodes)),
                }
            }
            // Unless its set has the other copies, they are made anew while it is out.
            AdminOp::ReattachVolume(volume) if topology.config.failure_domain != FailureDomain::Group => {
                let (id, _) = topology.find(*volume)?;
                match topology.volumes_of(id.node).nth(1) {
                    None => Err(format!("{id} is the only volume of {}", id.node)),
                    Some(_) => topology.resolve(TopologyOp::RemoveVolume(*volume), stored).map(drop),
                }
            }
            AdminOp::ReplaceVolume(volume) | AdminOp::ReattachVolume(volume) => topology.find(*volume).map(drop),
            AdminOp::Failover if topology.nodes(Role::Management).nth(1).is_none() => {
                Err("there is only one management node".to_owned())
            }
            AdminOp::BalanceVolumes(node) => {
                topology.present(*node).and_then(|()| match topology.volumes_of(*node).nth(1) {
                    None => Err(format!("{node} has only one volume")),
                    Some(_) => Ok(()),
                })
            }
            AdminOp::RestartManagement(node) => topology.present(*node),
            _ => Ok(()),
        }
    }

    pub(super) fn apply_admin(&mut self, op: &AdminOp) {
        match op {
            AdminOp::Decommission(nodes) => {
                self.topology.departures(nodes).iter().for_each(|change| self.change(change))
            }
            AdminOp::StopMigration => self.returns.drain(..).for_each(|change| self.topology.apply(&change)),
            AdminOp::EnterMaintenance { nodes, .. } => self.in_maintenance.extend(nodes),
            AdminOp::ExitMaintenance => self.in_maintenance.clear(),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::program::{ClusterConfig, FailureDomain, Model, Outcome, Stamp};

    /// Four nodes with two copies, after these lines.
    fn run(lines: &[&str]) -> Result<Model, String> {
        let (redundancy, failure_domain) = ("replica-2".parse()?, FailureDomain::Node);
        let mut model =
            Model::new(&ClusterConfig { storage_nodes: 4, redundancy, failure_domain, ..ClusterConfig::default() });
        for line in lines {
            let op = line.parse()?;
            model.check(&op)?;
            model.apply(&op, Stamp(0), &Outcome::Done);
        }
        Ok(model)
    }

    fn volumes(lines: &[&str]) -> String {
        let model = run(lines).unwrap();
        Vec::from_iter(model.topology.volumes().iter().map(|(id, size)| format!("{id} {size}"))).join(", ")
    }

    #[test]
    fn a_stopped_drain_leaves_its_volumes_in_the_cluster_and_one_that_was_awaited_does_not() {
        let grown = ["add_volume s1 2GiB"];
        for drain in ["remove_storage s1", "remove_volume s1:v2", "decommission s1 s3"] {
            assert_eq!(volumes(&[grown[0], drain, "create /f 1", "stop_migration"]), volumes(&grown), "{drain}");
            for wait in ["wait", "rebalance", "add_MN m2", "fix_layout"] {
                assert_eq!(volumes(&[grown[0], drain, wait, "stop_migration"]), volumes(&[grown[0], drain]), "{drain}");
            }
        }
        let second = ["remove_storage s1", "remove_storage s2", "expand_volume s4 1GiB", "stop_migration"];
        assert_eq!(volumes(&second), "s2:v1 1GiB, s3:v1 1GiB, s4:v1 2GiB");
    }

    #[test]
    fn what_stays_in_service_must_hold_every_copy() {
        let refusal = |lines: &[&str]| run(lines).unwrap_err();
        assert_eq!(refusal(&["decommission s1 s2 s3"]), "replica-2 needs 2 storage nodes, not 1");
        assert_eq!(refusal(&["enter_maintenance s1 s2", "enter_maintenance s3"]), refusal(&["decommission s1 s2 s3"]));
        assert_eq!(refusal(&["enter_maintenance s1", "enter_maintenance s1"]), "s1 is in maintenance already");
        assert_eq!(refusal(&["reattach_volume s1"]), "s1:v1 is the only volume of s1");
        assert_eq!(refusal(&["failover"]), "there is only one management node");
    }

    #[test]
    fn maintenance_ends_before_the_cluster_is_changed_or_balanced() {
        let lines = ["enter_maintenance s2", "wait", "create /f 1", "rebalance"];
        assert_eq!(run(&lines).unwrap_err(), "s2 is in maintenance: `exit_maintenance` must come first");
        assert_eq!(run(&lines[..3]).unwrap().restoring_op(), "exit_maintenance".parse().ok());
        assert_eq!(run(&["enter_maintenance s2", "exit_maintenance", "rebalance"]).unwrap().restoring_op(), None);
    }
}
