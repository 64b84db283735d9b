//! Ways to make a log smaller. Pure: the minimiser finds out which of them keep the failure.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::fmt;

use crate::program::{
    Action, Batch, Bytes, Caller, ClientId, FaultOp, FsPath, Model, NodeId, Op, Operator, Redundancy, Step, TopologyOp,
    counted,
};
use crate::store::Log;

/// A log whose steps keep their first numbers, so that a reduction still applies after others have.
#[derive(Clone, Debug)]
pub struct Draft {
    pub log: Log,
    numbers: Vec<usize>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reduction {
    /// Drops these steps, and all times.
    Drop(BTreeSet<usize>),
    /// Keeps the file operations, and puts these after them in place of all others.
    OneMigration(Vec<Op>),
    /// Cuts every batch off at this index.
    Count(u32),
    /// Keeps every nth member of each batch, so that no index reaches this one, and drops all times. Batches overlap as they did.
    Thin(u32),
    /// Caps every size and offset.
    Size(Bytes),
    /// Starts with this many storage nodes.
    StorageNodes(u32),
    /// Equal volumes of one type, and racks in turn.
    Uniform,
    /// One management node, one volume per node, no redundancy.
    Plain,
    OneManagementNode,
    OneVolume,
    OneRack,
    /// The first client does all.
    OneClient,
    /// Each operation ends before the next begins.
    Foreground,
    /// Drops these of the system's own options.
    Options(Vec<String>),
}

impl Draft {
    pub fn new(log: &Log) -> Self {
        Self { log: log.clone(), numbers: (0..log.steps.len()).collect() }
    }

    /// Smaller is better: lines first.
    pub fn weight(&self) -> (usize, u64, Bytes) {
        let files =
            self.ops().filter_map(|(_, op)| if let Op::File(op) = op { Some(u64::from(op.count())) } else { None });
        (self.log.steps.len(), files.sum(), self.log.walk().1.bytes)
    }

    /// Boldest first. Each trial takes a cluster, so good guesses come before the systematic cuts.
    /// `leads` are the operators that are thought to matter.
    pub fn reductions(&self, leads: &[Operator]) -> Vec<Reduction> {
        let idle =
            |op: &Op| matches!(op.operator(), Operator::Rebalance | Operator::Wait | Operator::Sleep | Operator::Open);
        let aside = |op: &Op| matches!(op.operator(), Operator::AddManagement | Operator::RemoveManagement);
        let incidental = |op: &Op| {
            let operator = op.operator();
            operator.acts_on_files()
                && !matches!(operator, Operator::Create | Operator::Mkdir | Operator::Fsync)
                && !leads.contains(&operator)
        };
        let mut reductions = [self.single_migrations(), self.skeletons(leads), self.fewer_options()].concat();
        reductions.extend([
            Reduction::OneClient,
            Reduction::Foreground,
            self.drop_where(|op| incidental(op) || idle(op) || aside(op)),
            self.drop_where(|op| incidental(op) || aside(op)),
            self.drop_where(idle),
        ]);
        let operators: BTreeSet<Operator> = self.ops().map(|(_, op)| op.operator()).collect();
        let mut cuts: Vec<Reduction> =
            operators.into_iter().map(|operator| self.drop_where(|op| op.operator() == operator)).collect();
        let mut length = self.numbers.len().div_ceil(2);
        while length > 0 {
            cuts.extend(
                self.numbers.chunks(length).rev().map(|chunk| Reduction::Drop(chunk.iter().copied().collect())),
            );
            length /= 2;
        }
        cuts.sort_by_key(|cut| if let Reduction::Drop(steps) = cut { Reverse(steps.len()) } else { Reverse(0) });
        reductions.extend(cuts);
        reductions.extend(self.scalings());
        reductions
    }

    /// The smaller draft, without the steps that it makes illegal. `None` if nothing is left.
    pub fn reduce(&self, reduction: &Reduction) -> Option<Self> {
        let mut log = Log { steps: Vec::new(), ..self.log.clone() };
        let mut steps: Vec<(usize, Step)> = self.numbers.iter().copied().zip(self.log.steps.iter().cloned()).collect();
        let cluster = &mut log.setup.cluster;
        match reduction {
            Reduction::Drop(numbers) => steps = without(steps, numbers),
            Reduction::OneMigration(ops) => {
                let others = BTreeSet::from_iter(
                    self.ops().filter(|(_, op)| !matches!(op, Op::File(_))).map(|(number, _)| number),
                );
                if others.len() <= ops.len() {
                    return None;
                }
                steps = without(steps, &others);
                steps.extend((usize::MAX - ops.len()..usize::MAX).zip(ops.iter().cloned().map(Step::from)));
            }
            Reduction::Count(end) => steps.retain_mut(|(_, step)| cut_batch(&mut step.op, *end)),
            Reduction::Thin(end) => {
                let nth = self.batches_end().div_ceil(*end).max(1);
                steps = without(steps, &BTreeSet::new());
                steps.retain_mut(|(_, step)| thin_batch(&mut step.op, nth));
            }
            Reduction::Size(most) => steps.iter_mut().for_each(|(_, step)| cap_sizes(&mut step.op, *most)),
            Reduction::StorageNodes(nodes) => {
                let gone = cluster.storage_nodes.checked_sub(*nodes)?;
                cluster.storage_nodes = *nodes;
                steps.iter_mut().for_each(|(_, step)| renumber(&mut step.op, gone));
            }
            Reduction::Plain => {
                (cluster.management_nodes, cluster.volumes_per_node, cluster.redundancy) = (1, 1, Redundancy::None)
            }
            Reduction::Uniform => (cluster.volume_sizes, cluster.volume_types, cluster.rack_order) = Default::default(),
            Reduction::OneManagementNode => cluster.management_nodes = 1,
            Reduction::OneVolume => cluster.volumes_per_node = 1,
            Reduction::OneRack => (cluster.racks, cluster.rack_order) = (1, Vec::new()),
            Reduction::OneClient => {
                cluster.clients = 1;
                callers(&mut steps).for_each(|caller| caller.client = ClientId::FIRST);
            }
            Reduction::Foreground => callers(&mut steps).for_each(|caller| caller.is_background = false),
            Reduction::Options(keys) => cluster.options.retain(|key, _| !keys.contains(key)),
        }
        let mut model = Model::new(&log.setup.cluster);
        model.topology.check_domains().ok()?;
        steps.retain(|(_, step)| model.check(&step.op).inspect(|()| step.advance(&mut model)).is_ok());
        let numbers;
        (numbers, log.steps) = steps.into_iter().unzip();
        (!log.steps.is_empty()).then_some(Self { log, numbers })
    }

    fn ops(&self) -> impl Iterator<Item = (usize, &Op)> {
        self.numbers.iter().copied().zip(self.log.steps.iter().map(|step| &step.op))
    }

    /// One past the highest index in any batch.
    pub fn batches_end(&self) -> u32 {
        let batches = self.ops().filter_map(|(_, op)| if let Op::File(op) = op { op.batch } else { None });
        batches.map(|batch| batch.indexes().end).max().unwrap_or(0)
    }

    fn drop_where(&self, unwanted: impl Fn(&Op) -> bool) -> Reduction {
        Reduction::Drop(self.ops().filter(|(_, op)| unwanted(op)).map(|(number, _)| number).collect())
    }

    /// The simplest drain and the simplest growth. Most of a long log's time goes to its migrations, and a failure that
    /// comes from the files needs only one. Dropping the others may not do: the volume that drains last may have been added, and
    /// filled by a rebalance.
    fn single_migrations(&self) -> Vec<Reduction> {
        use Operator::{AddStorage, AddVolume, RemoveStorage, RemoveVolume};
        let last = self.log.setup.cluster.storage_nodes;
        let drain = vec![Op::Topology(TopologyOp::RemoveStorage(NodeId::storage(last)))];
        let growth = vec![Op::Topology(TopologyOp::AddStorage(NodeId::storage(last + 1), None)), Op::Rebalance];
        let has = |operators: &[Operator]| self.ops().any(|(_, op)| operators.contains(&op.operator()));
        let is_long = self.ops().filter(|(_, op)| op.operator().changes_storage()).count() > 2;
        let migrations = [([RemoveStorage, RemoveVolume], drain), ([AddStorage, AddVolume], growth)].into_iter();
        let fitting = migrations.filter(|(like, _)| is_long && has(like) && !has(Operator::FAULTS));
        fitting.map(|(_, ops)| Reduction::OneMigration(ops)).collect()
    }

    /// The widest operation of each lead, or else the widest create, with every change to storage.
    /// Then each lead alone with one late change, since most of several are there by coincidence.
    fn skeletons(&self, leads: &[Operator]) -> Vec<Reduction> {
        let widest = |operator: &Operator| {
            let files = self.ops().filter(|(_, op)| op.operator() == *operator);
            let counts = files.filter_map(|(number, op)| if let Op::File(op) = op { Some((number, op)) } else { None });
            counts.min_by_key(|(_, op)| Reverse(op.count())).map(|(number, _)| number)
        };
        let mut anchors: Vec<usize> = leads.iter().filter_map(widest).collect();
        anchors.extend(widest(&Operator::Create).filter(|_| anchors.is_empty()));
        let numbers = |wanted: fn(Operator) -> bool| -> Vec<usize> {
            self.ops().filter(|(_, op)| wanted(op.operator())).map(|(number, _)| number).collect()
        };
        let changes = numbers(Operator::changes_storage);
        let migrations = numbers(|operator| operator.changes_storage() || operator == Operator::Rebalance);
        let additions = numbers(|operator| matches!(operator, Operator::AddStorage | Operator::AddVolume));
        let last = additions.rchunks(1).take(1).chain(changes.rchunks(1).take(1));

        let mut guesses = vec![[anchors.as_slice(), &changes].concat()];
        guesses.extend(last.flat_map(|change| anchors.chunks(1).map(move |anchor| [anchor, change].concat())));
        guesses.push([anchors, migrations].concat());
        guesses.into_iter().map(|steps| self.drop_all_but(&steps.into_iter().collect())).collect()
    }

    /// Drops all that `kept` do not need in order to be legal.
    fn drop_all_but(&self, kept: &BTreeSet<usize>) -> Reduction {
        let others: Vec<usize> = self.numbers.iter().copied().filter(|number| !kept.contains(number)).collect();
        let (mut dropped, mut chunks) = (BTreeSet::new(), vec![others.as_slice()]);
        while let Some(chunk) = chunks.pop() {
            let left = self.reduce(&Reduction::Drop(dropped.iter().chain(chunk).copied().collect()));
            if left.is_some_and(|left| kept.iter().all(|number| left.numbers.binary_search(number).is_ok())) {
                dropped.extend(chunk);
            } else if chunk.len() > 1 {
                chunks.extend(chunk.chunks(chunk.len().div_ceil(2)));
            }
        }
        Reduction::Drop(dropped)
    }

    fn scalings(&self) -> Vec<Reduction> {
        let cluster = &self.log.setup.cluster;
        let mut files: Vec<_> =
            self.ops().filter_map(|(_, op)| if let Op::File(op) = op { Some(op.clone()) } else { None }).collect();
        let end = self.batches_end();
        let size = files.iter_mut().filter_map(|op| op.action.size_mut().copied()).max().unwrap_or_default();
        // Powers of two, so that the result reads well.
        let below = |value: u64, shift: u32| value.next_power_of_two() >> shift;
        let mut scalings = vec![Reduction::Plain, Reduction::Uniform, Reduction::OneRack];
        scalings.extend((1..cluster.storage_nodes).rev().take(2).rev().map(Reduction::StorageNodes));
        scalings.extend([3, 2, 1].map(|shift| Reduction::Count(below(end.into(), shift).max(1) as u32)));
        scalings.extend([3, 2, 1].map(|shift| Reduction::Size(Bytes(below(size.0, shift).max(1)))));
        scalings.extend([Reduction::OneVolume, Reduction::OneManagementNode]);
        scalings.extend(cluster.options.keys().map(|key| Reduction::Options(vec![key.clone()])));
        scalings
    }

    /// All options at once, and then each half. A report should name only those that matter, however long its log stays.
    fn fewer_options(&self) -> Vec<Reduction> {
        let keys = Vec::from_iter(self.log.setup.cluster.options.keys().cloned());
        let lengths = [keys.len(), keys.len().div_ceil(2)].into_iter().filter(|_| keys.len() > 2);
        lengths.flat_map(|length| keys.chunks(length)).map(|keys| Reduction::Options(keys.to_vec())).collect()
    }
}

impl fmt::Display for Draft {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (model, most) = self.log.walk();
        let files = counted(model.tree.inodes().len() as u64, "file");
        let nodes = counted((most.storage_nodes + most.management_nodes).into(), "node");
        write!(f, "{}, {files}, {}, {nodes}", counted(self.numbers.len() as u64, "operation"), most.bytes.rounded())
    }
}

/// Later steps go on under the old name of what is no longer renamed, and in the parent of a
/// directory that is no longer made.
fn without(steps: Vec<(usize, Step)>, numbers: &BTreeSet<usize>) -> Vec<(usize, Step)> {
    let mut aliases: Vec<(FsPath, FsPath)> = Vec::new();
    let mut kept = Vec::new();
    for (number, Step { mut op, outcome, .. }) in steps {
        op.map_paths(|path| {
            aliases.iter().fold(path.clone(), |path, (from, to)| {
                path.moved(from, to).filter(|path| !path.is_root()).unwrap_or(path)
            })
        });
        match &op {
            _ if !numbers.contains(&number) => kept.push((
                number,
                Step { at: None, op, outcome: outcome.filter(|outcome| *outcome != crate::program::Outcome::Done) },
            )),
            Op::File(op) if op.action == Action::Mkdir => {
                aliases.extend(op.members().map(|(dir, _)| (dir.clone(), dir.parent())))
            }
            Op::File(op) if op.action.operator() == Operator::Rename => {
                let stems = op.batch.map(|_| (op.path.clone(), op.action.clone()));
                aliases.extend(
                    op.members().chain(stems).filter_map(|(old, action)| Some((action.destination()?.clone(), old))),
                );
            }
            _ => {}
        }
    }
    kept
}

fn callers(steps: &mut [(usize, Step)]) -> impl Iterator<Item = &mut Caller> {
    steps.iter_mut().filter_map(|(_, step)| if let Op::File(op) = &mut step.op { Some(&mut op.caller) } else { None })
}

/// Says whether anything of the operation is left.
fn cut_batch(op: &mut Op, end: u32) -> bool {
    let Op::File(op) = op else { return true };
    op.batch = op.batch.map(|batch| Batch { count: batch.count.min(end.saturating_sub(batch.from)), ..batch });
    op.count() > 0
}

/// Says whether anything of the operation is left.
fn thin_batch(op: &mut Op, nth: u32) -> bool {
    let Op::File(op) = op else { return true };
    op.batch = op.batch.map(|batch| {
        let from = batch.from.div_ceil(nth);
        Batch { from, count: batch.indexes().end.div_ceil(nth) - from }
    });
    op.count() > 0
}

fn cap_sizes(op: &mut Op, most: Bytes) {
    let Op::File(op) = op else { return };
    op.action.size_mut().into_iter().for_each(|size| *size = most.min(*size));
    if let Action::Write { offset, .. } | Action::Fallocate { offset, .. } | Action::Punch { offset, .. } =
        &mut op.action
    {
        *offset = most.min(*offset);
    }
}

/// Takes away the first `gone` storage nodes. Steps on them come to act on the first that stays.
fn renumber(op: &mut Op, gone: u32) {
    let shift = |node: &mut NodeId| node.number = node.number.saturating_sub(gone).max(1);
    let node = match op {
        Op::Admin(op) => return op.storage_nodes_mut().iter_mut().for_each(shift),
        Op::Topology(TopologyOp::AddStorage(node, _) | TopologyOp::RemoveStorage(node)) => node,
        Op::Topology(
            TopologyOp::AddVolume(volume, _)
            | TopologyOp::RemoveVolume(volume)
            | TopologyOp::ExpandVolume(volume, _)
            | TopologyOp::ReduceVolume(volume, _),
        ) => &mut volume.node,
        Op::Fault(
            FaultOp::Impair(host, _)
            | FaultOp::Restore(host, _)
            | FaultOp::Lose(host)
            | FaultOp::PowerLoss(host)
            | FaultOp::Trap(host, _),
        ) => &mut host.node,
        _ => return,
    };
    shift(node);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::LogFile;

    #[test]
    fn an_early_guess_is_a_lead_and_the_last_change_with_only_what_they_need() {
        let text = "themis-log 1\nmkdir /d\ncreate /d/f 1 count=9\ncreate /x 1 count=20\nadd_storage s4\nadd_MN m2\n\
                    rename /d/f /g count=9\nlink /x0 /y\nlink /g /l count=9\nrebalance\nadd_volume s4:v2\nopen /l0";
        let log = LogFile::parse(text, "a.log").unwrap().resolve(crate::adapter::find("sim").unwrap(), &[]).unwrap();
        let draft = Draft::new(&log);
        let guess = draft.reduce(&draft.reductions(&[Operator::Link])[1]).unwrap();
        let lines: Vec<String> = guess.ops().map(|(_, op)| op.to_string()).collect();
        assert_eq!(lines, ["create /f 1 count=9", "add_storage s4", "link /f /l count=9", "add_volume s4:v2"]);
    }

    #[test]
    fn a_log_of_many_migrations_is_first_tried_with_its_files_and_one() {
        let text = "themis-log 1\ncreate /f 1 count=9\nadd_volume s1\nrebalance\ntruncate /f 9 count=9\nadd_storage s4\n\
                    remove_volume s1:v2";
        let log = LogFile::parse(text, "a.log").unwrap().resolve(crate::adapter::find("sim").unwrap(), &[]).unwrap();
        let (draft, files) = (Draft::new(&log), "create /f 1 count=9; truncate /f 9 count=9");
        let guesses = [0, 1].map(|nth| draft.reduce(&draft.reductions(&[])[nth]).unwrap());
        let lines =
            guesses.each_ref().map(|guess| Vec::from_iter(guess.ops().map(|(_, op)| op.to_string())).join("; "));
        assert_eq!(lines, [format!("{files}; remove_storage s3"), format!("{files}; add_storage s4; rebalance")]);
        assert!(guesses[0].reduce(&draft.reductions(&[])[1]).is_none(), "it would grow");
    }

    #[test]
    fn thinned_batches_overlap_as_they_did() {
        let text = "themis-log 1\ncreate /f 1 count=100\nrename /f /g count=45 from=55\nopen /f count=8 from=1\n\
                    delete /g count=20 from=80\nrebalance";
        let log = LogFile::parse(text, "a.log").unwrap().resolve(crate::adapter::find("sim").unwrap(), &[]).unwrap();
        let thin = Draft::new(&log).reduce(&Reduction::Thin(10)).unwrap();
        let lines: Vec<String> = thin.ops().map(|(_, op)| op.to_string()).collect();
        assert_eq!(
            lines,
            ["create /f 1 count=10", "rename /f /g count=4 from=6", "delete /g count=2 from=8", "rebalance"]
        );
        assert_eq!(thin.reduce(&Reduction::Thin(10)).unwrap().log.to_string(), thin.log.to_string());
    }
}
