//! The daemon that carries out a migration, one file after the other, while operations go on.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use super::bugs::{Bug, Bugs};
use super::disks::{Disks, Move};
use super::faults::FaultState;
use super::map::Map;
use crate::history::BalancerReport;
use crate::program::{Bytes, FsPath, InodeId, Syscall, Tree, VolumeId};

const MOVE_TIME: Duration = Duration::from_millis(5);
const BYTES_PER_MICROSECOND: u64 = 200;
/// A migration holds a ticket while it runs, so that migrations cannot crowd out the clients.
const TICKETS: u32 = 2;
/// For this long, a rebalance starts by checking the last one's work.
const WARM: Duration = Duration::from_secs(5);
/// The cache's memory is given back after this long.
const CACHE_TIME: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Rebalance,
    Drain,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Idle,
    Running(Purpose),
    WaitingForTicket,
    Crashed,
}

pub struct Mover {
    bugs: Bugs,
    pub state: State,
    queue: VecDeque<Move>,
    /// When the first of the queue began, or the last migration ended.
    since: Duration,
    tickets: u32,
    restarted_a_copy: bool,
    /// A fault has cut the first move of the queue short.
    must_redo: bool,
    /// The files that the last rebalance moved, and when it last did.
    moved: Vec<InodeId>,
    moved_at: Duration,
    /// Files whose written blocks were sent after them. A further name that has one of these ids is
    /// litter from that second pass.
    cache: BTreeSet<InodeId>,
    report: BalancerReport,
    /// The first name of each file, when the tree was last walked.
    names: BTreeMap<InodeId, FsPath>,
}

impl Mover {
    pub fn new(bugs: Bugs) -> Self {
        Self {
            bugs,
            state: State::Idle,
            queue: VecDeque::new(),
            since: Duration::ZERO,
            tickets: TICKETS,
            restarted_a_copy: false,
            must_redo: false,
            moved: Vec::new(),
            moved_at: Duration::ZERO,
            cache: BTreeSet::new(),
            report: BalancerReport::default(),
            names: BTreeMap::new(),
        }
    }

    pub fn start(&mut self, purpose: Purpose, moves: Vec<Move>, skipped: u64, disks: &mut Disks, now: Duration) {
        if purpose == Purpose::Rebalance {
            let (last, idle) = (std::mem::take(&mut self.moved), now - self.moved_at);
            // The check must pass over a file that has been deleted since.
            if self.bugs.has(Bug::NullId) && idle < WARM && last.iter().any(|id| !disks.files.contains_key(id)) {
                self.state = State::Crashed;
            }
            // The cache holds for one rebalance only.
            if !self.bugs.has(Bug::MoveCache) || idle > CACHE_TIME {
                self.cache.clear();
            }
        }
        self.names.clear();
        self.report = BalancerReport { skipped, ..BalancerReport::default() };
        self.state = match (self.state, self.tickets) {
            (State::Crashed, _) => return,
            (_, 0) => State::WaitingForTicket,
            _ => State::Running(purpose),
        };
        for next in &moves {
            disks.files.entry(next.file).and_modify(|file| file.queued = true);
        }
        (self.queue, self.since, self.restarted_a_copy) = (moves.into(), now, false);
    }

    /// Carries out the moves that are done by `limit`. Returns the time of the last. None begins while a node is away.
    pub fn run_until(
        &mut self,
        limit: Duration,
        disks: &mut Disks,
        map: &Map,
        (faults, tree): (&mut FaultState, &Tree),
    ) -> Duration {
        while let State::Running(purpose) = self.state
            && faults.away.is_none()
        {
            let Some(next) = self.queue.front() else {
                // Every way out must hand the ticket back.
                self.tickets -= u32::from(self.restarted_a_copy && self.bugs.has(Bug::LeakedTicket));
                (self.state, self.report.completed) = (State::Idle, true);
                break;
            };
            let size = disks.files.get(&next.file).map_or(Bytes::ZERO, |file| file.size);
            let done = self.since + MOVE_TIME + Duration::from_micros(size.0 / BYTES_PER_MICROSECOND);
            let Some(next) = self.queue.pop_front_if(|_| done <= limit) else { break };
            self.since = done;
            let unsynced = if faults.is_watching() { self.copy(&next, disks, faults, tree) } else { Some(Vec::new()) };
            self.must_redo = unsynced.is_none();
            let Some(unsynced) = unsynced else {
                self.queue.push_front(next);
                continue;
            };
            let id = next.file;
            self.carry_out(next, purpose, disks, map);
            disks.files.entry(id).and_modify(|file| file.stored.extend(unsynced.into_iter().map(|copy| (copy, 0))));
        }
        self.since
    }

    /// Goes on with a migration that a fault has held up.
    pub fn resume(&mut self, now: Duration) {
        if let State::Running(_) = self.state {
            self.since = now;
        }
    }

    /// The calls of one move. `None` if a fault came while the old copies were all there. Or else the new copies
    /// that are not synced.
    fn copy(
        &mut self,
        Move { file: id, copies }: &Move,
        disks: &Disks,
        faults: &mut FaultState,
        tree: &Tree,
    ) -> Option<Vec<VolumeId>> {
        let Some(file) = disks.files.get(id) else { return Some(Vec::new()) };
        if self.names.get(id).is_none_or(|path| tree.inode_id(path) != Some(*id)) {
            self.names.clear();
            tree.files().for_each(|(id, path)| _ = self.names.entry(id).or_insert(path));
        }
        let path = &self.names[id];
        let only_in = |some: &[VolumeId], others: &[VolumeId]| -> Vec<VolumeId> {
            some.iter().filter(|volume| !others.contains(volume)).copied().collect()
        };
        let (old, new) = (only_in(&file.copies, copies), only_in(copies, &file.copies));
        let mut all =
            |volumes: &[VolumeId], call: Syscall| volumes.iter().all(|volume| faults.call(*volume, call, path));
        let is_written = (!self.must_redo || all(&new, Syscall::Unlink))
            && all(&new, Syscall::Create)
            && all(&old[..old.len().min(1)], Syscall::Read)
            && all(&new, Syscall::Write);
        // A redo too must sync before it drops the old copy.
        if self.must_redo && self.bugs.has(Bug::HastyRedo) {
            let is_dropped = is_written && all(&old, Syscall::Unlink);
            return is_dropped.then(|| if all(&new, Syscall::Fsync) { Vec::new() } else { new });
        }
        (is_written && all(&new, Syscall::Fsync) && all(&old, Syscall::Unlink)).then(Vec::new)
    }

    fn carry_out(&mut self, Move { file: id, mut copies }: Move, purpose: Purpose, disks: &mut Disks, map: &Map) {
        let Some(file) = disks.files.get_mut(&id) else { return };
        file.queued = false;
        if purpose == Purpose::Rebalance {
            if file.pinned {
                self.report.skipped += 1;
                return;
            }
            if file.linked && self.cache.contains(&id) {
                copies.clear();
            }
            self.cache.extend(file.dirty.then_some(id));
            self.moved.push(id);
            self.moved_at = self.since;
        }
        let arrivals = copies.iter().filter(|copy| !file.copies.contains(copy)).count() as u64;
        // The second pass over a file's written blocks must count it too.
        self.report.moved +=
            if std::mem::take(&mut file.dirty) && self.bugs.has(Bug::LostCount) { 0 } else { arrivals };
        disks.relocate(id, copies, |volume| map.is_leaving(volume));
    }

    /// A copy that runs into the file's new end starts again.
    pub fn file_cut(&mut self, id: InodeId) {
        self.restarted_a_copy |= self.queue.front().is_some_and(|next| next.file == id);
    }

    pub fn take_report(&mut self) -> BalancerReport {
        let BalancerReport { completed, moved, skipped, .. } = self.report;
        let status = format!("{}: {moved} moved, {skipped} skipped", if completed { "completed" } else { "failed" });
        BalancerReport { status, ..std::mem::take(&mut self.report) }
    }
}
