//! A cluster together with its history. Each call to the one leaves a record in the other.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::Phase;
use crate::adapter::{Cluster, Deadlines};
use crate::error::{ClusterError, ClusterResult, is_fatal};
use crate::history::{Census, Checkpoint, Event, Head, History, Legal, Need, Record, Sample, State};
use crate::program::{DetectorConfig, Expected, FileOp, FsPath, Op, Outcome};
use crate::waivers::Waiver;

/// The load of a larger cluster would fill the timeline, and no chart could show it.
pub const MOST_CHARTED_NODES: usize = 100;
/// Between operations, the load is sampled this often at most.
const SAMPLE_INTERVAL: f64 = 1.0;

/// Who watches a program run.
pub trait Monitor {
    /// Called after each record.
    fn recorded(&mut self, history: &History) -> Result<()>;

    /// Called at a checkpoint, and again after each answer.
    fn review(&mut self, history: &History) -> Next;

    /// What is being waited for.
    fn doing(&self, what: &str);

    /// Worth a line of its own.
    fn note(&self, text: &str);
}

pub enum Next {
    Proceed,
    Gather {
        checker: &'static str,
        needs: Vec<Need>,
    },
    /// The checker has found a known case, which spoils only these names.
    GoPast {
        checker: &'static str,
        signature: String,
        doubted: Vec<FsPath>,
    },
    /// With the verdict in a few words.
    Stop(String),
}

/// Why a program cannot go on.
#[derive(Debug)]
pub enum Stop {
    Verdict(String),
    Error(ClusterError),
}

impl<E: Into<ClusterError>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Error(error.into())
    }
}

pub type Flow<T = ()> = Result<T, Stop>;

pub fn deadlines(detector: &DetectorConfig) -> Deadlines {
    Deadlines { operation: detector.operation_timeout, migration: detector.migration_timeout }
}

pub struct Recorder<'a, M> {
    pub history: History,
    pub monitor: M,
    /// Wall time, since it was last taken away.
    pub spent: BTreeMap<Phase, Duration>,
    /// An object store has none.
    pub has_directories: bool,
    /// Two clients may use a file at the same time. Where a file has one writer, that is not promised.
    pub shares_files: bool,
    /// After a migration, only the files that may have changed are read. Whoever sets this has all read in the end.
    pub reads_changes: bool,
    /// The last read-back was such a one.
    pub(super) has_read_changes: bool,
    cluster: Box<dyn Cluster + 'a>,
    /// When the last sample was taken. `None` if none are wanted for charts.
    charted: Option<f64>,
}

impl<'a, M: Monitor> Recorder<'a, M> {
    pub fn new(
        cluster: Box<dyn Cluster + 'a>,
        head: Head,
        has_directories: bool,
        is_charted: bool,
        monitor: M,
    ) -> Self {
        let (history, charted) = (History::new(head), is_charted.then_some(0.0));
        Self {
            history,
            monitor,
            spent: BTreeMap::new(),
            has_directories,
            shares_files: false,
            reads_changes: false,
            has_read_changes: false,
            cluster,
            charted,
        }
    }

    pub fn state(&self) -> &State {
        self.history.state()
    }

    pub fn now(&self) -> Duration {
        self.cluster.now()
    }

    pub fn record(&mut self, event: Event) -> Result<()> {
        for (waiver, detail) in self.cluster.take_waivers() {
            self.waive(waiver, detail)?;
        }
        self.history.push(Record { at: self.now().as_secs_f64(), event });
        self.monitor.recorded(&self.history)
    }

    pub fn waive(&mut self, waiver: Waiver, detail: String) -> Result<()> {
        self.record(Event::WorkedAround { waiver: waiver.to_string(), detail })
    }

    /// Whatever changes what the cluster holds must go through [`Executor::run`](super::Executor::run).
    #[track_caller]
    pub fn call<T>(&mut self, phase: Phase, call: impl FnOnce(&mut dyn Cluster) -> T) -> T {
        let began = Instant::now();
        let result = call(self.cluster.as_mut());
        *self.spent.entry(phase).or_default() += began.elapsed();
        tracing::trace!("{:.3} s: {phase:?}, at {}", began.elapsed().as_secs_f64(), std::panic::Location::caller());
        result
    }

    pub fn rest(&mut self) -> ClusterResult {
        self.call(Phase::Measuring, |cluster| cluster.rest())
    }

    pub fn sample(&mut self) -> ClusterResult<Sample> {
        let sample = self.call(Phase::Measuring, |cluster| cluster.sample())?;
        let (displaced_share, oversized) = self.state().model.topology.displaced_share();
        let sample = Sample { displaced_share, oversized, ..sample };
        self.charted = self.charted.filter(|_| sample.nodes.len() <= MOST_CHARTED_NODES).and(Some(sample.at));
        self.record(Event::Sample(sample.clone()))?;
        Ok(sample)
    }

    /// For a sample that no verdict rests on. Its failure must not hide what a checker would find.
    pub(super) fn try_sample(&mut self) -> ClusterResult {
        match self.sample() {
            Err(ClusterError::Environment(error)) if is_fatal(&error) => Err(error.into()),
            Err(error) => Ok(self.waive(Waiver::LostSample, error.to_string())?),
            Ok(_) => Ok(()),
        }
    }

    pub(super) fn sample_for_charts(&mut self) -> ClusterResult {
        let is_due = self.charted.is_some_and(|last| self.now().as_secs_f64() - last >= SAMPLE_INTERVAL);
        let state = self.state();
        let is_calm = state.migration.is_none() && !state.must_heal && state.running().is_none();
        if is_due && is_calm { self.try_sample() } else { Ok(()) }
    }

    /// Waits for the operations in the background. Gives the last that has failed, and how many of its members had not.
    pub(super) fn join_clients(&mut self) -> ClusterResult<Option<(FileOp, u32)>> {
        let mut failed = None;
        for op in Vec::from_iter(self.state().clients_at_work().map(|(_, op)| op.clone())) {
            let outcome = self.call(Phase::Files, |cluster| cluster.finish_files(&op))?;
            if let Outcome::Failed { done, .. } = outcome {
                failed = Some((op.clone(), done));
            }
            self.record(Event::Completed { actor: Op::File(op).actor(), outcome })?;
        }
        Ok(failed)
    }

    pub fn census(&mut self, deep: bool) -> ClusterResult<Census> {
        let census = self.call(Phase::Measuring, |cluster| cluster.census(deep))?;
        self.record(Event::Census(census.clone()))?;
        Ok(census)
    }

    pub(super) fn read_back(&mut self, expected: Vec<(FsPath, Expected)>, whole: bool) -> ClusterResult {
        self.monitor.doing("reading the files back");
        let is_routine = self.history.checkpoint() == Some(&Checkpoint::MigrationEnded) && self.state().faults == 0;
        let only_changes = whole && is_routine && self.reads_changes;
        let damage = self.call(Phase::ReadingBack, |cluster| match only_changes {
            true => cluster.verify_changes(expected),
            false => cluster.verify(expected, whole),
        })?;
        if whole {
            self.has_read_changes = only_changes;
        }
        Ok(self.record(Event::ReadBack { whole, damage })?)
    }

    pub(super) fn audit(&mut self) -> ClusterResult {
        self.monitor.doing("counting the copies on the disks");
        self.rest()?;
        let audit = self.call(Phase::Measuring, |cluster| cluster.audit())?;
        Ok(self.record(Event::Audit(audit))?)
    }

    /// It is in no log. Whatever comes of it is a state that the first try may have left too.
    pub(super) fn retry(&mut self, new_client: bool) -> ClusterResult {
        let Some(retry) = self.state().last_failure.as_ref().map(|failed| failed.retry.clone()) else { return Ok(()) };
        let outcome = self.call(Phase::Files, |cluster| cluster.retry(&retry, new_client))?;
        Ok(self.record(Event::Retried(outcome))?)
    }

    pub(super) fn survey(&mut self) -> ClusterResult {
        self.monitor.doing("reading the files back");
        let (Some(updates), head) = (&self.state().updates, self.history.head()) else { return Ok(()) };
        let questions = Legal::new(updates, head.setup.detector.consistency).questions();
        let entries = self.call(Phase::ReadingBack, |cluster| cluster.faultfs()?.survey(questions))?;
        Ok(self.record(Event::Survey(entries))?)
    }
}
