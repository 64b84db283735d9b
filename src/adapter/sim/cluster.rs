//! A simulated cluster: its parts, its clock, and the way of an operation through them.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::Duration;

use anyhow::Context;

use super::bugs::Bug;
use super::disks::{Disks, Move};
use super::faults::{FaultState, calls_of};
use super::map::Map;
use super::mover::{Mover, Purpose, State};
use super::options::Options;
use super::ranges::hash;
use super::servers::Servers;
use super::{inspect, unsynced};
use crate::adapter::{Cluster, Deadlines, FaultfsControl, NodeFaults};
use crate::error::{ClusterError, ClusterResult, SystemError};
use crate::history::{
    Audit, BalancerReport, Census, Complaint, Crash, Damage, NodeLoad, ObservedEntry, Questions, Sample, Subject,
    VolumeLoad, Work,
};
use crate::program::{
    Action, Bytes, Change, ClientId, ClusterConfig, Expected, FileOp, FsPath, Host, Impairment, InodeId, NodeId,
    Outcome, Retry, Role, Stamp, Topology, Traced, Trap, Tree, VolumeId,
};

const REQUEST_TIME: Duration = Duration::from_millis(1);
const ADMIN_TIME: Duration = Duration::from_secs(1);
const HEAL_TIME: Duration = Duration::from_millis(5);
const STORAGE_CPU_MICROS: u64 = 200;
/// A file that grows by this factor at once gets a new extent.
const SIZE_CLASS: u64 = 16;
const NO_TICKET: &str = "waiting for a ticket";

pub struct SimCluster {
    options: Options,
    deadlines: Deadlines,
    clock: Duration,
    tree: Tree,
    topology: Topology,
    disks: Disks,
    map: Map,
    mover: Mover,
    servers: Servers,
    work: BTreeMap<NodeId, Work>,
    journal: String,
    faults: FaultState,
    /// Copies that lack what another has.
    behind: BTreeSet<(InodeId, VolumeId)>,
    /// Names that are listed, and lead nowhere.
    ghosts: BTreeSet<FsPath>,
    /// Its volumes have a cache that only a sync stores.
    is_cached: bool,
    /// An operation in the background runs as it is begun, which is one of the orders that it may have.
    unfinished: BTreeMap<ClientId, Outcome>,
}

impl SimCluster {
    pub fn new(config: &ClusterConfig, options: Options, deadlines: Deadlines) -> Self {
        let topology = Topology::new(config);
        Self {
            options,
            deadlines,
            clock: Duration::ZERO,
            tree: Tree::default(),
            disks: Disks::default(),
            map: Map::new(&topology, config, options),
            mover: Mover::new(options.bugs),
            servers: Servers::new(&topology, options),
            topology,
            work: BTreeMap::new(),
            journal: String::new(),
            faults: FaultState::default(),
            behind: BTreeSet::new(),
            ghosts: BTreeSet::new(),
            is_cached: config.faultfs,
            unfinished: BTreeMap::new(),
        }
    }

    fn advance(&mut self, by: Duration) {
        self.clock += by;
        self.mover.run_until(self.clock, &mut self.disks, &self.map, (&mut self.faults, &self.tree));
        self.servers.tick(self.clock);
    }

    fn note(&mut self, event: &str) {
        self.journal.push_str(&format!("{:.3} {event}\n", self.clock.as_secs_f64()));
    }

    fn migrate(&mut self, purpose: Purpose, moves: Vec<Move>, skipped: u64) {
        self.note(&format!("{purpose:?}: {} files to move, {skipped} skipped", moves.len()));
        self.mover.start(purpose, moves, skipped, &mut self.disks, self.clock);
    }

    /// One member of a batch.
    fn request(&mut self, path: &FsPath, action: &Action, stamp: Stamp) -> Result<(), String> {
        let served = self.servers.serve(path, *action != Action::Open, &mut self.work);
        if let Some(first) = self.topology.volumes().keys().next().filter(|_| served.block_reports > 0) {
            self.work.entry(first.node).or_default().requests += served.block_reports;
        }
        // A client must fetch the new ranges when a volume turns it away.
        let is_draining = self.mover.state == State::Running(Purpose::Drain) && self.options.bugs.has(Bug::StaleRoute);
        if is_draining && matches!(action, Action::Create { .. }) && self.map.had_gone_home(hash(path.as_str())) {
            return Err(format!("{path}: Input/output error"));
        }
        let replaced = action.destination().and_then(|to| self.tree.inode_id(to));
        let missed = self.reach_copies(path, action)?;
        let length = self.is_cached.then(|| self.tree.file(path).map_or(Bytes::ZERO, |inode| inode.content.length()));
        let id = self.tree.perform(path, action, stamp)?;
        if matches!(action, Action::Delete | Action::Rmdir | Action::Rename { .. }) {
            self.servers.name_gone(path);
        }
        replaced.into_iter().for_each(|id| self.count_names(id));
        let Some(id) = id else { return Ok(()) };
        if let Action::Create { size } = action {
            let hash = hash(path.as_str());
            self.disks.create(id, hash, self.map.ranges.homes(hash).collect(), *size);
        }
        self.behind.extend(missed.iter().map(|copy| (id, *copy)));
        length.into_iter().for_each(|length| unsynced::cache(&mut self.disks, id, action, (length, stamp), &missed));
        self.servers.file_used(id);
        let Some(file) = self.disks.files.get_mut(&id) else { return Ok(()) };
        // A read goes to one copy, and all else to every one.
        let reads = u64::from(*action == Action::Open);
        let reader = (reads == 1).then(|| file.hash as usize % file.copies.len().max(1));
        for (_, copy) in file.copies.iter().enumerate().filter(|(nth, _)| reader.is_none_or(|reader| reader == *nth)) {
            *self.work.entry(copy.node).or_default() +=
                Work { cpu_micros: STORAGE_CPU_MICROS, requests: 1, reads, writes: 1 - reads };
        }
        match action {
            Action::Delete | Action::Link { .. } => {
                // The mover must see that the name is still there before it enters the file's new place.
                let is_revived = *action == Action::Delete && file.queued && self.options.bugs.has(Bug::GhostEntry);
                self.ghosts.extend(is_revived.then(|| path.clone()));
                self.count_names(id)
            }
            Action::Setattr { mode } => file.is_locked = mode & 0o400 == 0,
            // The mover's entry must follow the name.
            Action::Rename { .. } => file.pinned |= file.queued && self.options.bugs.has(Bug::InodeConflict),
            Action::Create { .. } | Action::Open | Action::Fsync | Action::Symlink { .. } => {}
            _ => self.write(id, action, served.by),
        }
        Ok(())
    }

    /// Sends a request to each copy. Returns those that have missed it, or fails if all have.
    fn reach_copies(&mut self, path: &FsPath, action: &Action) -> Result<Vec<VolumeId>, String> {
        if !self.faults.is_watching() {
            return Ok(Vec::new());
        }
        let copies = match self.tree.inode_id(path) {
            Some(id) => self.disks.files[&id].copies.clone(),
            None if matches!(action, Action::Create { .. }) => self.map.ranges.homes(hash(path.as_str())).collect(),
            None => Vec::new(),
        };
        let misses = |copy: &&VolumeId| !calls_of(action).iter().all(|call| self.faults.call(**copy, *call, path));
        let missed: Vec<VolumeId> = copies.iter().filter(misses).copied().collect();
        if !missed.is_empty() && missed == copies { Err(format!("{path}: no copy answers")) } else { Ok(missed) }
    }

    fn count_names(&mut self, id: InodeId) {
        match self.tree.inodes().get(&id) {
            Some(inode) => _ = self.disks.files.entry(id).and_modify(|file| file.linked = inode.links > 1),
            None => {
                self.disks.delete(id);
                self.servers.file_gone(id);
            }
        }
    }

    fn write(&mut self, id: InodeId, action: &Action, server: NodeId) {
        let Some(file) = self.disks.files.get_mut(&id) else { return };
        let (before, after) = (file.size, self.tree.inodes()[&id].content.written());
        file.dirty = true;
        // The copy that is about to move must get the write too.
        file.is_split |= file.queued && self.options.bugs.has(Bug::SplitWrite);
        self.servers.file_written(id, server, file.queued, &self.topology, self.clock);
        // The new extent must be placed by the file's hash.
        if before > Bytes::ZERO && after.0 / SIZE_CLASS >= before.0 && self.options.bugs.has(Bug::Spill) {
            file.pinned = true;
            self.disks.relocate(id, self.map.ranges.homes(0).collect(), |_| false);
        }
        if after < before || matches!(action, Action::TruncateOverwrite { .. }) {
            self.mover.file_cut(id);
        }
        if after != before {
            self.disks.resize(id, after);
            self.map.file_resized();
        }
    }

    /// A file is lost if no volume of the cluster has a copy.
    fn is_kept(&self, id: InodeId) -> bool {
        self.disks.files[&id].copies.iter().any(|copy| self.topology.volumes().contains_key(copy))
    }
}

impl Cluster for SimCluster {
    fn now(&self) -> Duration {
        self.clock
    }

    fn sleep(&mut self, duration: Duration) -> ClusterResult {
        // A replay sleeps up to each step, where the search that made its log did not.
        if !duration.is_zero() {
            self.advance(duration);
        }
        Ok(())
    }

    fn files(&mut self, op: &FileOp, stamp: Stamp) -> ClusterResult<Outcome> {
        for (done, (path, action)) in (0..).zip(op.members()) {
            if let Err(error) = self.request(&path, &action, stamp.nth(done.into())) {
                return Ok(Outcome::Failed { done, error });
            }
            self.advance(REQUEST_TIME);
        }
        Ok(Outcome::Done)
    }

    fn begin_files(&mut self, op: &FileOp, stamp: Stamp) -> ClusterResult {
        self.files(op, stamp).map(|outcome| _ = self.unfinished.insert(op.caller.client, outcome))
    }

    fn finish_files(&mut self, op: &FileOp) -> ClusterResult<Outcome> {
        Ok(self.unfinished.remove(&op.caller.client).context("the client has nothing in the background")?)
    }

    fn change(&mut self, change: &Change) -> ClusterResult<Outcome> {
        self.advance(ADMIN_TIME);
        self.note(&format!("{change:?}"));
        self.topology.apply(change);
        self.map.change(change, self.clock);
        match change {
            Change::Join(node, _) if node.role == Role::Management => {
                self.servers.join(*node, &self.disks, &self.topology, self.clock);
            }
            Change::Leave(node, _) if node.role == Role::Management => self.servers.leave(*node, self.clock),
            Change::Join(_, volumes) => volumes.iter().for_each(|(volume, _)| self.disks.format(*volume)),
            Change::AddVolume(volume, _) => self.disks.format(*volume),
            _ => {}
        }
        if let Change::Join(node, _) = change {
            self.work.remove(node);
        }
        if change.drains() {
            self.migrate(Purpose::Drain, self.map.plan_drain(&self.disks), 0);
        }
        Ok(Outcome::Done)
    }

    fn rebalance(&mut self) -> ClusterResult<Outcome> {
        self.advance(ADMIN_TIME);
        self.servers.adjust();
        let (moves, skipped) = self.map.plan_rebalance(&self.disks);
        self.migrate(Purpose::Rebalance, moves, skipped);
        Ok(Outcome::Done)
    }

    fn settle(&mut self) -> ClusterResult<BalancerReport> {
        if self.mover.state == State::WaitingForTicket {
            self.advance(self.deadlines.migration);
            self.note(NO_TICKET);
            return Err(ClusterError::stalled("the migration", self.deadlines.migration));
        }
        let end = self.mover.run_until(Duration::MAX, &mut self.disks, &self.map, (&mut self.faults, &self.tree));
        self.advance(end.saturating_sub(self.clock));
        if self.faults.has_fired {
            return Err(SystemError::TrapFired.into());
        }
        let report = self.mover.take_report();
        self.note(&report.status);
        Ok(report)
    }

    fn sample(&mut self) -> ClusterResult<Sample> {
        let mut volumes = self.topology.volumes().iter().peekable();
        let nodes = self.topology.nodes(Role::Management).chain(self.topology.nodes(Role::Storage)).map(|node| {
            let own = std::iter::from_fn(|| volumes.next_if(|(volume, _)| volume.node == node));
            let own = own.map(|(volume, capacity)| VolumeLoad::new(*volume, self.disks.used(*volume), *capacity));
            NodeLoad::new(node, self.work.get(&node).copied().unwrap_or_default(), own.collect())
        });
        Ok(Sample::new(self.clock, nodes.collect()))
    }

    fn census(&mut self, deep: bool) -> ClusterResult<Census> {
        Ok(inspect::census(&self.tree, &self.disks, &self.map.ranges, self.options.placement, deep))
    }

    fn audit(&mut self) -> ClusterResult<Audit> {
        Ok(inspect::audit(&self.tree, &self.disks, &self.topology, self.map.apart.copies))
    }

    fn complaints(&mut self, subject: &Subject) -> ClusterResult<Vec<Complaint>> {
        let waits = *subject == Subject::Migration && self.mover.state == State::WaitingForTicket;
        let complaint = || Complaint { site: "take_ticket".to_owned(), error: None, line: NO_TICKET.to_owned() };
        Ok(Vec::from_iter(waits.then(complaint)))
    }

    fn verify(&mut self, expected: Vec<(FsPath, Expected)>, whole: bool) -> ClusterResult<Vec<Damage>> {
        Ok(inspect::verify(&self.tree, |id| self.is_kept(id), &self.ghosts, expected, whole))
    }

    fn retry(&mut self, retry: &Retry, _: bool) -> ClusterResult<Outcome> {
        let length = |path: &FsPath| self.tree.file(path).map_or(Bytes::ZERO, |file| file.content.length());
        let find = |path: &FsPath| Ok::<_, Infallible>(self.tree.entries().get(path).map(|_| length(path)));
        let Ok(Some(action)) = retry.remainder(find, |_| Ok(false)) else { return Ok(Outcome::Done) };
        self.files(&FileOp::new(action, retry.path.clone(), None), retry.stamp)
    }

    fn node_faults(&mut self) -> &mut dyn NodeFaults {
        self
    }

    fn faultfs(&mut self) -> ClusterResult<&mut dyn FaultfsControl> {
        Ok(self)
    }

    /// Nothing but a fault can pause a node of the model.
    fn require_awake(&mut self) -> ClusterResult {
        Ok(())
    }

    fn crashes(&mut self) -> ClusterResult<Vec<Crash>> {
        let hosts = self.topology.nodes(Role::Storage).take(usize::from(self.mover.state == State::Crashed));
        let dead = hosts.map(|host| Crash {
            host: host.to_string(),
            daemon: "mover".to_owned(),
            place: None,
            stack: Vec::new(),
            detail: "followed a null pointer".to_owned(),
        });
        Ok(dead.collect())
    }

    fn daemon_logs(&mut self) -> ClusterResult<Vec<(String, String)>> {
        let metadata = format!("{}\n", self.servers.measures());
        Ok(vec![("balancer.log".to_owned(), self.journal.clone()), ("metadata.log".to_owned(), metadata)])
    }
}

impl NodeFaults for SimCluster {
    fn impair(&mut self, host: Host, how: Impairment) -> ClusterResult {
        self.note(&format!("{host} is {how}"));
        self.faults.away = Some(host.node);
        Ok(())
    }

    fn restore(&mut self, host: Host, _: Impairment) -> ClusterResult {
        self.advance(ADMIN_TIME);
        self.note(&format!("{host} is back"));
        self.faults.away = None;
        self.mover.resume(self.clock);
        Ok(())
    }

    /// A copy that is behind gets the file from another, and syncs it.
    fn await_redundancy(&mut self) -> ClusterResult {
        for (id, volume) in std::mem::take(&mut self.behind) {
            self.disks.files.entry(id).and_modify(|file| _ = file.stored.remove(&volume));
            self.advance(HEAL_TIME);
        }
        Ok(())
    }
}

impl FaultfsControl for SimCluster {
    fn halt(&mut self, host: Host, loses_cache: bool) -> ClusterResult {
        (self.faults.away, self.faults.has_fired) = (Some(host.node), false);
        self.faults.arm(None);
        if loses_cache {
            unsynced::lose_cache(host.node, &mut self.disks, &mut self.tree, &mut self.behind);
        }
        Ok(())
    }

    fn arm(&mut self, host: Host, trap: &Trap) -> ClusterResult {
        self.faults.arm(Some((host.node, trap.clone())));
        Ok(())
    }

    fn disarm(&mut self) -> ClusterResult {
        self.faults.arm(None);
        Ok(())
    }

    fn has_fired(&mut self) -> ClusterResult<bool> {
        Ok(self.faults.has_fired)
    }

    fn calls(&mut self) -> ClusterResult<Vec<Traced>> {
        Ok(self.faults.trace.replace(Vec::new()).unwrap_or_default())
    }

    fn survey(&mut self, questions: Questions) -> ClusterResult<Vec<ObservedEntry>> {
        Ok(unsynced::survey(&self.tree, |id| self.is_kept(id), &questions))
    }
}
