//! Carries out operations, stops at checkpoints, and gathers the evidence that is asked for there.
//!
//! No checkpoint reads the files before the cluster has healed.

use anyhow::{Result, anyhow};

use super::faults::Traps;
use super::{Flow, Monitor, Next, Phase, Recorder, Stop, probe};
use crate::error::{ClusterError, ClusterResult, SystemError, is_fatal};
use crate::history::{Checkpoint, EndCause, Event, Migration, Need, Outage, Sequence};
use crate::interrupt;
use crate::program::{Action, Bytes, Caller, Expected, FaultOp, FileOp, FsPath, Meeting, Model, Op, Outcome, Stamp};

pub struct Executor<'a, M> {
    pub recorder: Recorder<'a, M>,
    pub traps: Traps,
}

/// Runs the last sequence again.
type Rerun<'r, E> = &'r mut dyn FnMut(&mut E) -> Flow;

impl<'a, M: Monitor> Executor<'a, M> {
    pub fn new(recorder: Recorder<'a, M>) -> Self {
        Self { recorder, traps: Traps::default() }
    }

    pub fn model(&self) -> &Model {
        &self.recorder.state().model
    }

    /// Whether `op` is legal, once what it must wait for has ended. That may have failed, and taken a name.
    pub fn admit(&mut self, op: &Op) -> Flow<Result<(), String>> {
        if self.meeting(op) == Meeting::Waits {
            self.finish_background()?;
        }
        Ok(self.recorder.state().planned().check(op))
    }

    /// Records and runs an operation that was admitted. One in the background counts as done.
    pub fn run(&mut self, op: &Op) -> Flow<Outcome> {
        interrupt::check()?;
        let races = self.meeting(op) == Meeting::Races;
        if matches!(op, Op::Topology(_) | Op::Admin(_) | Op::Rebalance) {
            self.catch_up()?;
        }
        if !op.operator().is_fault() {
            self.traps.begin_span(&mut self.recorder)?;
        }
        let stamp = Stamp(self.recorder.history.head().seed).nth(self.recorder.state().steps.len() as u64);
        self.recorder.record(Event::Invoked { actor: op.actor(), op: op.clone() })?;
        if let Op::File(op @ FileOp { caller: Caller { is_background: true, .. }, .. }) = op
            && !races
        {
            let op = self.model().tree.complete(op);
            self.recorder.call(Phase::Files, |cluster| cluster.begin_files(&op, stamp))?;
            return Ok(Outcome::Done);
        }
        let outcome = self.carry_out(op, stamp)?;
        self.recorder.record(Event::Completed { actor: op.actor(), outcome: outcome.clone() })?;
        if let (Op::Topology(_) | Op::Admin(_), Outcome::Failed { error, .. }) = (op, &outcome) {
            // It may be half done. Then nobody knows which peers and bricks a heal would have to wait for.
            return Err(SystemError::Refused { command: format!("`{op}` failed"), cause: error.clone() }.into());
        }
        self.catch_up()?;
        if self.recorder.state().migration.is_none() {
            self.traps.end_span(&mut self.recorder)?;
        }
        match (op, &outcome) {
            (_, Outcome::Done) if races => self.finish_background()?,
            (_, Outcome::Done) => self.recorder.sample_for_charts()?,
            (Op::File(op), Outcome::Failed { done, .. }) => {
                let (op, done) = self.recorder.join_clients()?.unwrap_or((op.clone(), *done));
                self.after_failure(&op, done)?;
            }
            _ => {}
        }
        Ok(outcome)
    }

    fn meeting(&self, op: &Op) -> Meeting {
        let state = self.recorder.state();
        // No checkpoint is reached while a client is at work.
        let reaches_checkpoint = op.waits_for_migration() && state.migration.is_some();
        let meetings = state.clients_at_work().map(|(_, running)| match state.model.tree.meeting(running, op) {
            Meeting::Races if !self.recorder.shares_files => Meeting::Waits,
            _ if reaches_checkpoint => Meeting::Waits,
            meeting => meeting,
        });
        meetings.max().unwrap_or_default()
    }

    /// Of several failures, the last is judged.
    fn finish_background(&mut self) -> Flow {
        self.recorder.join_clients()?.map_or(Ok(()), |(op, done)| self.after_failure(&op, done))
    }

    /// Waits for the clients, ends a fault or maintenance, waits for a running migration, and says so in the log.
    pub fn quiesce(&mut self) -> Flow {
        self.finish_background()?;
        if let Some(restore) = self.model().restoring_op() {
            self.run(&restore)?;
        }
        if self.recorder.state().migration.is_some() {
            self.run(&Op::Wait)?;
        }
        self.end_faults()
    }

    /// Has the files checked, unless nothing has happened since they were last read back.
    pub fn check_files(&mut self) -> Flow {
        self.finish_background()?;
        self.end_faults()?;
        if self.recorder.state().is_read_back { Ok(()) } else { self.checkpoint(Checkpoint::FilesChanged) }
    }

    /// The same, unless the content of every file was read then.
    pub fn check_all_files(&mut self) -> Flow {
        self.check_files()?;
        if self.recorder.has_read_changes { self.checkpoint(Checkpoint::FilesChanged) } else { Ok(()) }
    }

    pub fn checkpoint(&mut self, checkpoint: Checkpoint) -> Flow {
        self.checkpoint_with(checkpoint, &mut |_| Ok(()))
    }

    /// For a cluster with no migration running.
    pub fn end_sequence(&mut self, sequence: Sequence, rerun: Rerun<Self>) -> Flow {
        self.checkpoint_with(Checkpoint::SequenceEnded(sequence), rerun)
    }

    /// Takes the history to its last checkpoint. Hands back the error of the environment that has stopped the program,
    /// if one has: a checker may still find that a crash was its cause.
    pub fn end(&mut self, result: Flow) -> Result<Option<anyhow::Error>> {
        // The files are read back after a refusal.
        let result = match result {
            Err(Stop::Error(error)) if error.is_refusal() => {
                Err(self.recorder.join_clients().err().unwrap_or(error).into())
            }
            other => other,
        };
        let (cause, error) = match result {
            Ok(()) => (EndCause::Finished, None),
            Err(Stop::Verdict(verdict)) => (EndCause::Verdict(verdict), None),
            Err(Stop::Error(ClusterError::System(error))) => (EndCause::System(error), None),
            Err(Stop::Error(ClusterError::Environment(error))) if is_fatal(&error) => return Err(error),
            Err(Stop::Error(ClusterError::Environment(error))) => {
                (EndCause::Environment(format!("{error:#}")), Some(error))
            }
        };
        if matches!(cause, EndCause::System(SystemError::Stalled { .. })) {
            self.recorder
                .call(Phase::Measuring, |cluster| cluster.require_awake())
                .map_err(ClusterError::into_anyhow)?;
        }
        let outage = self.outage().map_err(ClusterError::into_anyhow)?;
        match self.checkpoint(Checkpoint::End { cause, outage }) {
            Ok(()) | Err(Stop::Verdict(_)) => Ok(error),
            Err(Stop::Error(error)) => Err(error.into_anyhow()),
        }
    }

    fn outage(&mut self) -> ClusterResult<Option<Outage>> {
        self.traps.disarm(&mut self.recorder)?;
        let trapped = self.traps.fired_on(&mut self.recorder)?.map(|host| (host, "down from a trap".to_owned()));
        let impaired = self.model().impaired.map(|(host, how)| (host, how.to_string()));
        Ok(impaired.or(trapped).map(|(host, state)| Outage { host, state }))
    }

    fn carry_out(&mut self, op: &Op, stamp: Stamp) -> Flow<Outcome> {
        let (outcome, migrates) = match op {
            Op::Wait => return self.settle().map(|()| Outcome::Done),
            Op::Fault(op) => return self.inject(op).map(|()| Outcome::Done),
            Op::Sleep(time) => {
                self.recorder.call(Phase::Sleeps, |cluster| cluster.sleep(*time))?;
                (Outcome::Done, false)
            }
            Op::File(op) => {
                let op = self.model().tree.complete(op);
                (self.recorder.call(Phase::Files, |cluster| cluster.files(&op, stamp))?, false)
            }
            Op::Admin(admin) => {
                self.prepare_for(op)?;
                (self.recorder.call(Phase::Changes, |cluster| cluster.administer(admin))?, admin.begins_migration())
            }
            Op::Topology(wanted) => {
                let change = self.model().topology.resolve_admitted(*wanted).map_err(|cause| anyhow!(cause))?;
                self.prepare_for(op)?;
                let outcome = self.recorder.call(Phase::Changes, |cluster| cluster.change(&change))?;
                (outcome, self.recorder.call(Phase::Changes, |cluster| cluster.moves_data(&change)))
            }
            Op::Rebalance => {
                self.prepare_for(op)?;
                if self.traps.is_idle() && self.recorder.state().clients_at_work().next().is_none() {
                    self.checkpoint(Checkpoint::Rebalancing)?;
                }
                (self.recorder.call(Phase::Migrations, |cluster| cluster.rebalance())?, true)
            }
        };
        if migrates && outcome == Outcome::Done {
            self.recorder.record(Event::MigrationBegan)?;
        }
        Ok(outcome)
    }

    /// An administrator acts on a cluster that has healed, or in the middle of an outage.
    fn prepare_for(&mut self, op: &Op) -> Flow {
        if self.model().impaired.is_none() {
            self.traps.heal(&mut self.recorder)?;
        }
        if op.waits_for_migration() { self.settle() } else { Ok(()) }
    }

    fn inject(&mut self, op: &FaultOp) -> Flow {
        if !matches!(op, FaultOp::Restore(..)) {
            // One host at a time.
            self.traps.heal(&mut self.recorder)?;
        }
        let injected = match *op {
            FaultOp::Trap(host, ref trap) => {
                if self.traps.conflicts_with(host, &self.recorder.history.head().setup.cluster) {
                    self.make_way()?;
                }
                self.traps.add(&mut self.recorder, host, trap)
            }
            FaultOp::Impair(host, how) => {
                self.make_way()?;
                self.recorder.call(Phase::Faults, |cluster| cluster.node_faults().impair(host, how))
            }
            FaultOp::Restore(host, how) => {
                self.recorder.call(Phase::Faults, |cluster| cluster.node_faults().restore(host, how))
            }
            FaultOp::Lose(host) => {
                self.make_way()?;
                self.recorder.call(Phase::Faults, |cluster| cluster.node_faults().lose(host))
            }
            FaultOp::PowerLoss(host) => {
                self.traps.clear(&mut self.recorder)?;
                self.traps.reboot(&mut self.recorder, host, true)
            }
        };
        Ok(injected?)
    }

    /// Leaves no trap, and nothing unhealed or unchecked.
    fn make_way(&mut self) -> Flow {
        self.traps.clear(&mut self.recorder)?;
        if self.recorder.state().must_survey { self.settle().and_then(|()| self.check_files()) } else { Ok(()) }
    }

    /// A migration or a heal may fire a trap between two operations. What a fault has left is checked before anything
    /// is built on it.
    fn catch_up(&mut self) -> Flow {
        let is_due = self.traps.reboot_if_fired(&mut self.recorder)? || self.recorder.state().must_survey;
        if is_due { self.settle().and_then(|()| self.check_files()) } else { Ok(()) }
    }

    /// Before Themis itself uses the cluster.
    fn end_faults(&mut self) -> Flow {
        self.traps.heal(&mut self.recorder)?;
        self.traps.end_span(&mut self.recorder)?;
        self.traps.clear(&mut self.recorder)?;
        if self.recorder.state().must_survey {
            self.checkpoint(Checkpoint::PowerRestored)?;
            self.recorder.record(Event::SurveyAdopted)?;
        }
        Ok(())
    }

    fn after_failure(&mut self, op: &FileOp, done: u32) -> Flow {
        self.recorder.record(Event::Untracked(op.doubted(done)))?;
        let survivors = op.survivors(done);
        let has_no_excuse = self.recorder.state().last_failure.as_ref().is_some_and(|failed| !failed.was_under_fault);
        // Before a migration or a deletion can make room.
        if has_no_excuse {
            self.recorder.try_sample()?;
        }
        if has_no_excuse || !survivors.is_empty() {
            self.quiesce()?;
        }
        // Before a retry can repair what the operation has left.
        if has_no_excuse {
            self.check_files()?;
        }
        self.checkpoint(Checkpoint::OperationFailed { survivors })
    }

    fn settle(&mut self) -> Flow {
        let Some(Migration { began, .. }) = self.recorder.state().migration else { return Ok(()) };
        self.recorder.monitor.doing("waiting for the migration to end");
        let report = self.traps.wait(&mut self.recorder, |traps, recorder| {
            traps.heal(recorder)?;
            recorder.call(Phase::Migrations, |cluster| cluster.settle())
        });
        self.traps.reboot_if_fired(&mut self.recorder)?;
        let began = began.as_secs_f64();
        self.recorder.record(Event::MigrationAwaited { began, report: report.as_ref().ok().cloned() })?;
        report?;
        self.recorder.sample_for_charts()?;
        self.end_faults()?;
        self.checkpoint(Checkpoint::MigrationEnded)
    }

    fn checkpoint_with(&mut self, checkpoint: Checkpoint, rerun: Rerun<Self>) -> Flow {
        self.recorder.record(Event::Checkpoint(checkpoint))?;
        loop {
            match self.recorder.monitor.review(&self.recorder.history) {
                Next::Proceed => return Ok(self.recorder.record(Event::CheckpointLeft)?),
                Next::Stop(verdict) => return Err(Stop::Verdict(verdict)),
                Next::GoPast { checker, signature, doubted } => {
                    self.recorder.record(Event::WentPast { checker: checker.to_owned(), signature, doubted })?;
                }
                Next::Gather { checker, needs } => {
                    self.recorder.record(Event::Asked { checker: checker.to_owned(), needs: needs.clone() })?;
                    needs.into_iter().try_for_each(|need| self.gather(need, rerun))?;
                    self.recorder.record(Event::Answered)?;
                }
            }
        }
    }

    fn gather(&mut self, need: Need, rerun: Rerun<Self>) -> Flow {
        let recorder = &mut self.recorder;
        // At the end, the cluster may be in no state to answer.
        let (is_end, is_outage) = match recorder.history.checkpoint() {
            Some(Checkpoint::End { outage, .. }) => (true, outage.is_some()),
            _ => (false, false),
        };
        match need {
            Need::Crashes => {
                let crashes = recorder.call(Phase::Measuring, |cluster| cluster.crashes());
                recorder.record(Event::Crashes(if is_outage { crashes.unwrap_or_default() } else { crashes? }))?;
            }
            Need::Sample if is_end => recorder.try_sample()?,
            Need::Sample => _ = recorder.sample()?,
            Need::SampleAtRest => _ = recorder.rest().and_then(|()| recorder.sample())?,
            Need::Census { deep } => _ = recorder.census(deep)?,
            Need::Audit => recorder.audit()?,
            Need::Complaints(subject) => {
                let complaints = recorder.call(Phase::Measuring, |cluster| cluster.complaints(&subject));
                recorder.record(Event::Complaints(if is_end {
                    complaints.unwrap_or_default()
                } else {
                    complaints?
                }))?;
            }
            Need::Retry { new_client } => recorder.retry(new_client)?,
            Need::Recovery => {
                let cause = match self.recover() {
                    Err(ClusterError::Environment(error)) => return Err(error.into()),
                    Err(ClusterError::System(error)) => Some(error),
                    Ok(()) => None,
                };
                if matches!(cause, Some(SystemError::Stalled { .. })) {
                    self.recorder.call(Phase::Measuring, |cluster| cluster.require_awake())?;
                }
                self.recorder.record(Event::Recovered(cause))?;
            }
            Need::ReadBack { only } => {
                let (tree, whole) = (&recorder.state().model.tree, only.is_none());
                let expected = only.map_or_else(|| tree.expected(), |names| tree.expected_at(names));
                match recorder.read_back(expected, whole) {
                    Err(ClusterError::Environment(error)) if is_fatal(&error) => return Err(error.into()),
                    Err(_) if is_end => {}
                    read => read?,
                }
            }
            Need::Lookup(names) => {
                recorder.read_back(names.into_iter().map(|name| (name, Expected::Anything)).collect(), false)?;
            }
            Need::Survey => recorder.survey()?,
            Need::Pause(time) => recorder.call(Phase::ReadingBack, |cluster| cluster.sleep(time))?,
            Need::DoubleCheck(_) => {}
            Need::RetryRebalance => {
                let is_for_error = matches!(recorder.history.checkpoint(), Some(Checkpoint::OperationFailed { .. }));
                match self.rebalance() {
                    // The error stands, whether or not the system will rebalance.
                    Err(Stop::Error(error))
                        if is_for_error && error.is_refusal() && self.recorder.state().migration.is_none() => {}
                    result => result?,
                }
            }
            Need::Rebalance => {
                self.rebalance()?;
                self.checkpoint(Checkpoint::Rebalanced)?;
                self.gather(Need::SampleAtRest, rerun)?;
            }
            Need::Rerun { measured: false } => rerun(self)?,
            Need::Rerun { measured: true } => {
                let start = recorder.sample()?;
                rerun(self)?;
                let window = self.recorder.sample()?.since(&start);
                self.recorder.record(Event::Window(window))?;
            }
            Need::Probe { .. } | Need::Scatter => {
                let probed =
                    if need == Need::Scatter { probe::scatter(recorder) } else { probe::window(recorder).map(drop) };
                if matches!(recorder.history.recent().next(), Some(Event::ProbeFailed { .. })) {
                    self.checkpoint(Checkpoint::OperationFailed { survivors: Vec::new() })?;
                }
                probed?;
            }
        }
        Ok(())
    }

    /// From an outage in which the program has ended. It is in no log.
    fn recover(&mut self) -> ClusterResult {
        if let Some((host, how)) = self.model().impaired {
            self.recorder.call(Phase::Faults, |cluster| cluster.node_faults().restore(host, how))?;
        }
        self.traps.clear(&mut self.recorder)?;
        let create = Action::Create { size: Bytes::kib(4) };
        let op = FileOp::new(create, FsPath::reserved("recovered"), None);
        self.recorder.call(Phase::Files, |cluster| cluster.files(&op, Stamp(0))).map(drop)
    }

    /// With no client at work, from start to end.
    fn rebalance(&mut self) -> Flow {
        // A balancer goes by what the nodes have reported.
        self.recorder.rest()?;
        if self.model().topology.volumes().len() > 1
            && let Outcome::Failed { error, .. } = self.run(&Op::Rebalance)?
        {
            let command = "the rebalance of a double check was refused".to_owned();
            return Err(SystemError::Refused { command, cause: error }.into());
        }
        self.quiesce()
    }
}
