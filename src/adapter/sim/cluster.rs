//! The state of a simulated cluster, and what each operation does to it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use anyhow::Result;

use super::options::Options;
use super::placement::{self, Layout};
use crate::adapter::Cluster;
use crate::load::{BalancerReport, Casualty, Census, Damage, Harm, NodeLoad, Sample, Unit, VolumeLoad, Work};
use crate::ops::{
    Action, Bytes, Change, ClusterConfig, Expected, FileOp, FsPath, InodeId, NodeId, Outcome, Role, Stamp, Topology,
    Tree, VolumeId,
};

const REQUEST_TIME: Duration = Duration::from_millis(1);
const REQUEST_CPU_MICROS: u64 = 400;
const MOVE_TIME: Duration = Duration::from_millis(5);
const ADMIN_TIME: Duration = Duration::from_secs(1);

pub struct SimCluster {
    options: Options,
    clock: Duration,
    tree: Tree,
    topology: Topology,
    layout: Layout,
    location: BTreeMap<InodeId, VolumeId>,
    work: BTreeMap<NodeId, Work>,
    /// Planned moves, done one per [`MOVE_TIME`] as the clock advances.
    moves: VecDeque<(InodeId, VolumeId)>,
    next_move: Duration,
    report: BalancerReport,
    journal: String,
}

impl SimCluster {
    pub fn new(config: &ClusterConfig, options: Options) -> Self {
        let topology = Topology::new(config);
        Self {
            options,
            clock: Duration::ZERO,
            tree: Tree::default(),
            layout: Layout::new(&topology, options.weighted),
            topology,
            location: BTreeMap::new(),
            work: BTreeMap::new(),
            moves: VecDeque::new(),
            next_move: Duration::ZERO,
            report: BalancerReport::default(),
            journal: String::new(),
        }
    }

    fn advance(&mut self, by: Duration) {
        self.clock += by;
        while self.next_move <= self.clock
            && let Some((file, to)) = self.moves.pop_front()
        {
            self.next_move += MOVE_TIME;
            if let Some(location) = self.location.get_mut(&file) {
                *location = to;
                self.report.moved += 1;
            }
        }
    }

    /// Each file once, under its first name.
    fn named_files(&self) -> impl Iterator<Item = (InodeId, &FsPath)> {
        let mut seen = BTreeSet::new();
        self.tree.files().filter(move |(id, _)| seen.insert(*id))
    }

    /// A drain moves what lies on removed volumes; a rebalance, all that is not at home.
    fn plan_moves(&mut self, drain: bool) {
        self.layout = Layout::new(&self.topology, self.options.weighted);
        let (mut moves, mut skipped) = (VecDeque::new(), 0);
        for (id, path) in self.named_files() {
            let (location, home) = (self.location[&id], self.layout.home(placement::hash(path)));
            if location == home || (drain && self.topology.volumes().contains_key(&location)) {
                continue;
            }
            if drain || self.options.move_linked || self.tree.inodes()[&id].links == 1 {
                moves.push_back((id, home));
            } else {
                skipped += 1;
            }
        }
        self.note(&format!("{} files to move, {skipped} skipped", moves.len()));
        self.moves = moves;
        self.next_move = self.clock + MOVE_TIME;
        self.report = BalancerReport { completed: true, skipped, ..BalancerReport::default() };
    }

    fn note(&mut self, event: &str) {
        self.journal.push_str(&format!("{:.3} {event}\n", self.clock.as_secs_f64()));
    }
}

impl Cluster for SimCluster {
    fn now(&self) -> Duration {
        self.clock
    }

    fn sleep(&mut self, duration: Duration) -> Result<()> {
        self.advance(duration);
        Ok(())
    }

    fn files(&mut self, op: &FileOp, stamp: Stamp) -> Result<Outcome> {
        if let Err(cause) = self.tree.check(op) {
            return Ok(Outcome::refused(cause));
        }
        self.tree.apply(op, stamp, &Outcome::Done);
        let servers = self.topology.nodes(Role::Management);
        let servers: Vec<NodeId> = servers.take(if self.options.spread_requests { usize::MAX } else { 1 }).collect();
        for (path, action) in op.members() {
            let hash = placement::hash(&path);
            let reads = u64::from(action == Action::Open);
            *self.work.entry(servers[(hash % servers.len() as u64) as usize]).or_default() +=
                Work { cpu_micros: REQUEST_CPU_MICROS, requests: 1, reads, writes: 1 - reads };
            if let (Action::Create { .. }, Some(id)) = (action, self.tree.inode_id(&path)) {
                self.location.insert(id, self.layout.home(hash));
            }
        }
        if self.location.len() > self.tree.inodes().len() {
            self.location.retain(|id, _| self.tree.inodes().contains_key(id));
        }
        self.advance(REQUEST_TIME * op.count());
        Ok(Outcome::Done)
    }

    fn change(&mut self, change: &Change) -> Result<Outcome> {
        self.advance(ADMIN_TIME);
        self.note(&format!("{change:?}"));
        self.topology.apply(change);
        if let Change::Leave(node, _) = change {
            self.work.remove(node);
        }
        if change.drains() {
            self.plan_moves(true);
        }
        Ok(Outcome::Done)
    }

    fn rebalance(&mut self) -> Result<Outcome> {
        self.advance(ADMIN_TIME);
        self.plan_moves(false);
        Ok(Outcome::Done)
    }

    fn settle(&mut self) -> Result<BalancerReport> {
        self.advance(MOVE_TIME * self.moves.len() as u32);
        let status = format!("completed: {} moved, {} skipped", self.report.moved, self.report.skipped);
        self.note(&status);
        Ok(BalancerReport { status, ..std::mem::take(&mut self.report) })
    }

    fn sample(&mut self) -> Result<Sample> {
        let mut used: BTreeMap<VolumeId, Bytes> = BTreeMap::new();
        for (volume, inode) in self.location.values().zip(self.tree.inodes().values()) {
            let sum = used.entry(*volume).or_default();
            *sum = *sum + inode.content.written();
        }
        let nodes = self.topology.nodes(Role::Management).chain(self.topology.nodes(Role::Storage)).map(|node| {
            let volumes = self.topology.volumes_of(node).map(|volume| {
                VolumeLoad::new(
                    volume,
                    used.get(&volume).copied().unwrap_or_default(),
                    self.topology.volumes()[&volume],
                )
            });
            NodeLoad::new(node, self.work.get(&node).copied().unwrap_or_default(), volumes.collect())
        });
        Ok(Sample::new(self.clock, nodes.collect()))
    }

    fn census(&mut self, deep: bool) -> Result<Census> {
        let units = self.named_files().map(|(id, path)| Unit {
            volume: self.location[&id],
            size: self.tree.inodes()[&id].content.written(),
            length: self.tree.inodes()[&id].content.length(),
            path: Some(path.clone()),
            home: deep.then(|| self.layout.home(placement::hash(path))),
        });
        Ok(Census { units: units.collect(), ..Census::default() })
    }

    /// A file is lost if it lies on a volume that is gone.
    fn verify(&mut self, expected: Vec<(FsPath, Expected)>) -> Result<Vec<Damage>> {
        let damage = expected.into_iter().filter_map(|(path, expected)| {
            let (harm, detail) = match (self.tree.inode_id(&path), &expected) {
                (None, _) if !self.tree.entries().contains_key(&path) => (Harm::Missing, "is in no directory"),
                (Some(id), _) if !self.topology.volumes().contains_key(&self.location[&id]) => {
                    (Harm::Missing, "is on no volume")
                }
                (Some(id), Expected::File { content, .. }) if self.tree.inodes()[&id].content != *content => {
                    (Harm::WrongContent, "holds other bytes")
                }
                _ => return None,
            };
            Some(Damage { path, harm, detail: detail.to_owned() })
        });
        Ok(damage.collect())
    }

    /// The model has no nodes to pause.
    fn require_awake(&mut self) -> Result<()> {
        Ok(())
    }

    /// The model has no processes.
    fn casualties(&mut self) -> Result<Vec<Casualty>> {
        Ok(Vec::new())
    }

    fn daemon_logs(&mut self) -> Result<Vec<(String, String)>> {
        Ok(vec![("balancer.log".to_owned(), self.journal.clone())])
    }
}
