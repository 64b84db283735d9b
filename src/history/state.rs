//! What the events of a history add up to.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::{
    Checkpoint, EndedMigration, Event, FailedOperation, Found, Head, Legal, Migration, ObservedEntry, PastFaults,
    Purpose, Record, UpdateLog,
};
use crate::program::{
    Actor, FaultOp, FileOp, FsPath, InodeId, Model, Op, Operator, Outcome, Race, Redundancy, Retry, Stamp, Step,
};

#[derive(Clone, Debug)]
pub struct State {
    pub model: Model,
    /// Each operation that was invoked, with its start in whole milliseconds.
    pub steps: Vec<Step>,
    /// The step that each actor is in the middle of.
    running: Vec<(Actor, usize)>,
    pub last_completed: usize,
    /// Among the running operations.
    race: Race,
    /// Kept if the volumes can lose data.
    pub updates: Option<UpdateLog>,
    pub migration: Option<Migration>,
    /// The checkpoint of the rebalance that is about to start.
    next_start: Option<usize>,
    pub last_migration: Option<EndedMigration>,
    /// Nothing has changed since the last rebalance began.
    is_rebalanced: bool,
    /// Nothing has happened since the files were read back.
    pub is_read_back: bool,
    /// Until then: the migration that has ended, and the operations that each file had while one ran.
    pub unread_migration: Option<Purpose>,
    pub overlapped: BTreeMap<InodeId, Vec<Operator>>,
    /// The names that were deleted during that migration.
    pub deleted_in_migration: BTreeSet<FsPath>,
    /// The last append or truncate that each file has had during any migration.
    pub resized_in_migration: BTreeMap<InodeId, Operator>,
    pub last_failure: Option<FailedOperation>,
    /// The checkers that have found a known case.
    pub known_cases: BTreeSet<String>,
    pub past_faults: PastFaults,
    /// How often a fault has begun or ended. After the first, names may be in doubt.
    pub faults: usize,
    pub traps_fired: usize,
    pub must_heal: bool,
    pub is_awaiting_heal: bool,
    /// A cache has been lost since the last survey.
    pub must_survey: bool,
}

impl State {
    pub(super) fn new(head: &Head) -> Self {
        Self {
            model: Model::new(&head.setup.cluster),
            steps: Vec::new(),
            running: Vec::new(),
            last_completed: 0,
            race: Race::new(),
            updates: head.setup.cluster.faultfs.then(UpdateLog::default),
            migration: None,
            next_start: None,
            last_migration: None,
            is_rebalanced: false,
            is_read_back: true,
            unread_migration: None,
            overlapped: BTreeMap::new(),
            deleted_in_migration: BTreeSet::new(),
            resized_in_migration: BTreeMap::new(),
            last_failure: None,
            known_cases: BTreeSet::new(),
            past_faults: PastFaults::None,
            faults: 0,
            traps_fired: 0,
            must_heal: false,
            is_awaiting_heal: false,
            must_survey: false,
        }
    }

    /// A rebalance has run from start to end on the cluster as it is now.
    pub fn is_just_rebalanced(&self) -> bool {
        self.is_rebalanced && self.migration.is_none()
    }

    /// Whether an operation may fail because of an injected fault.
    pub fn is_under_fault(&self) -> bool {
        self.must_heal || self.must_survey || self.migration.is_some_and(|migration| migration.was_disturbed)
    }

    /// The operation that has been invoked, and has not ended.
    pub fn running(&self) -> Option<&Op> {
        self.running.last().map(|(_, nth)| &self.steps[*nth].op)
    }

    /// The file operations that are running, the earliest first, each with its step.
    pub fn clients_at_work(&self) -> impl Iterator<Item = (usize, &FileOp)> {
        self.running.iter().filter_map(|(_, nth)| match &self.steps[*nth].op {
            Op::File(op) => Some((*nth, op)),
            _ => None,
        })
    }

    /// The model once those have succeeded. It is what the next operation must be legal in.
    pub fn planned(&self) -> Cow<'_, Model> {
        let mut model = Cow::Borrowed(&self.model);
        self.clients_at_work().for_each(|(nth, _)| self.steps[nth].advance(model.to_mut()));
        model
    }

    /// `earlier` are the records before this one.
    pub(super) fn apply(&mut self, head: &Head, record: &Record, earlier: &[Record]) {
        let has_copies = head.setup.cluster.redundancy != Redundancy::None;
        match &record.event {
            Event::Invoked { actor, op } => {
                if let Op::Fault(FaultOp::Restore(..)) = op {
                    // A host that does not come back is in no outage.
                    self.model.impaired = None;
                }
                if self.is_read_back && self.migration.is_none() {
                    (self.unread_migration, self.overlapped, self.deleted_in_migration) = Default::default();
                }
                if let Op::File(op) = op {
                    let stamp = |nth: usize| Stamp(head.seed).nth(nth as u64);
                    let race =
                        |(nth, other)| self.model.tree.race([(other, stamp(nth)), (op, stamp(self.steps.len()))]);
                    let races = Vec::from_iter(self.clients_at_work().flat_map(race));
                    self.race.extend(races);
                }
                let at = Some(Duration::from_millis(record.time().as_millis() as u64));
                self.running.push((*actor, self.steps.len()));
                self.steps.push(Step { at, op: op.clone(), outcome: None });
            }
            Event::Completed { actor, outcome } => {
                if let Some(place) = self.running.iter().rposition(|(running, _)| running == actor) {
                    let (_, nth) = self.running.remove(place);
                    self.complete(nth, Stamp(head.seed).nth(nth as u64), outcome);
                }
            }
            Event::ProbeFailed { op: Op::File(op), outcome } => self.note_files(op, Stamp(head.seed), outcome),
            Event::Retried(_) => self.is_rebalanced = false,
            Event::Untracked(paths) => {
                for updates in &mut self.updates.iter_mut() {
                    paths.iter().for_each(|path| updates.forget(&self.model.tree, path));
                }
            }
            Event::Checkpoint(Checkpoint::Rebalancing) => self.next_start = Some(earlier.len()),
            Event::MigrationBegan => self.begin_migration(),
            Event::MigrationAwaited { report: Some(report), .. } => {
                let previous_start = self.last_migration.take().and_then(|last| last.migration.start);
                let end = |migration| EndedMigration { migration, report: report.clone(), previous_start };
                (self.last_migration, self.is_read_back) = (self.migration.take().map(end), false);
                self.model.end_migration();
                self.unread_migration = self.last_migration.as_ref().map(|last| last.migration.purpose);
            }
            Event::WentPast { checker, doubted, .. } => {
                self.known_cases.insert(checker.clone());
                for path in doubted {
                    self.model.tree.doubt(path);
                    self.updates.iter_mut().for_each(|updates| updates.forget(&self.model.tree, path));
                }
            }
            Event::TrapFired(_) => {
                self.traps_fired += 1;
                // A trap is noticed after the operation that it has made fail.
                self.last_failure.iter_mut().for_each(|failure| failure.was_under_fault = true);
                self.note_fault();
            }
            Event::CacheLost(_) => {
                (self.must_survey, self.past_faults) = (true, PastFaults::PowerLoss);
                self.model.tree.stop_watching();
            }
            Event::HealBegan => self.is_awaiting_heal = true,
            Event::Healed => {
                (self.is_awaiting_heal, self.must_heal) = (false, false);
                if has_copies {
                    self.model.tree.expose_holes();
                }
            }
            Event::Checkpoint(Checkpoint::PowerRestored) => self.must_survey = false,
            Event::SurveyAdopted => self.adopt(last_survey(earlier), head, has_copies),
            Event::ReadBack { whole: true, .. } => self.is_read_back = true,
            _ => {}
        }
    }

    fn complete(&mut self, nth: usize, stamp: Stamp, outcome: &Outcome) {
        // The lines that raced with a failed one have used its names, which a log cannot do after a failure.
        let was_raced = *outcome != Outcome::Done && !self.race.is_empty() && nth + 1 < self.steps.len();
        (self.steps[nth].outcome, self.last_completed) = ((!was_raced).then(|| outcome.clone()), nth);
        let op = &self.steps[nth].op.clone();
        if let Op::File(op) = op {
            self.note_files(op, stamp, outcome);
        }
        if *outcome != Outcome::Done {
            self.model.tree.give_up_race(self.race.clone());
        }
        // A rebalance that was refused has not used it.
        self.next_start = None;
        if let Some(migration) = &mut self.migration {
            migration.had_clients |=
                matches!(op, Op::File(_) | Op::Topology(_) | Op::Admin(_)) && !op.waits_for_migration();
        }
        self.model.apply(op, stamp, outcome);
        if self.running.is_empty() {
            self.model.tree.end_race(std::mem::take(&mut self.race));
        }
        if let (Op::File(op), Some(updates)) = (op, &mut self.updates) {
            updates.record(op, stamp, outcome);
        }
        match op {
            Op::Wait | Op::Fault(FaultOp::Trap(..)) => {}
            Op::Fault(_) => self.note_fault(),
            Op::Sleep(_) => self.is_read_back = false,
            Op::File(_) | Op::Topology(_) | Op::Admin(_) | Op::Rebalance => {
                (self.is_rebalanced, self.is_read_back) = (*op == Op::Rebalance && *outcome == Outcome::Done, false);
            }
        }
    }

    /// Before the model has the operation.
    fn note_files(&mut self, op: &FileOp, stamp: Stamp, outcome: &Outcome) {
        let (tree, during) = (&self.model.tree, self.migration.map(|migration| migration.purpose));
        for id in op.members().take_while(|_| during.is_some()).filter_map(|(path, _)| tree.inode_id(&path)) {
            self.overlapped.entry(id).or_default().push(op.action.operator());
            if matches!(op.action.operator(), Operator::Append | Operator::Truncate) {
                self.resized_in_migration.insert(id, op.action.operator());
            }
        }
        if during.is_some() && op.action.operator() == Operator::Delete {
            self.deleted_in_migration.extend(op.members().map(|(path, _)| path));
        }
        let Outcome::Failed { done, error } = outcome else { return };
        self.last_failure = tree.complete(op).members().nth(*done as usize).map(|(path, action)| {
            let inode = tree.file(&path);
            let length = inode.map(|inode| inode.content.length()).unwrap_or_default();
            FailedOperation {
                retry: Retry { path, action, stamp: stamp.skip((*done).into()), length, client: op.caller.client },
                error: error.clone(),
                during,
                was_in_doubt: inode.is_some_and(|inode| inode.doubtful),
                was_under_fault: self.is_under_fault(),
            }
        });
    }

    fn begin_migration(&mut self) {
        let Some((_, nth)) = self.running.last().filter(|_| self.migration.is_none()) else { return };
        let purpose = match self.steps[*nth].op.operator() {
            Operator::Rebalance | Operator::SoftRebalance | Operator::FixLayout => Purpose::Rebalance,
            Operator::Mover | Operator::BalanceVolumes => Purpose::Rebalance,
            Operator::RemoveStorage | Operator::RemoveVolume | Operator::Decommission => Purpose::Drain,
            _ => Purpose::Backfill,
        };
        let was_whole = |last: &EndedMigration| last.report.is_clean() && !last.report.gave_up;
        self.migration = Some(Migration {
            began: self.steps[*nth].at.unwrap_or_default(),
            purpose,
            had_clients: false,
            was_disturbed: false,
            start: self.next_start.take().filter(|_| purpose == Purpose::Rebalance),
            is_repeat: self.steps[*nth].op == Op::Rebalance
                && self.is_rebalanced
                && self.last_migration.as_ref().is_some_and(was_whole),
        });
    }

    fn note_fault(&mut self) {
        (self.faults, self.must_heal) = (self.faults + 1, true);
        self.past_faults = self.past_faults.max(PastFaults::Outage);
        self.migration.iter_mut().for_each(|migration| migration.was_disturbed = true);
        (self.is_rebalanced, self.is_read_back) = (false, false);
    }

    /// Stops expecting what a power loss has legally taken.
    fn adopt(&mut self, entries: &[ObservedEntry], head: &Head, has_copies: bool) {
        let (Some(updates), tree) = (&mut self.updates, &mut self.model.tree) else { return };
        let legal = Legal::new(updates, head.setup.detector.consistency);
        // One safe name keeps a file.
        let safe: BTreeSet<_> = tree.files().filter(|(_, path)| legal.is_safe(path)).map(|(id, _)| id).collect();
        for entry in entries {
            if tree.inode_id(&entry.path).is_some_and(|id| !safe.contains(&id)) {
                tree.expose(&entry.path);
            }
            if !legal.has_its_name(entry) || entry.found == Found::OnlyListed {
                tree.doubt(&entry.path);
            } else if !legal.has_its_content(entry, has_copies) {
                tree.doubt_content(&entry.path);
            }
        }
        updates.forget(tree, &FsPath::root());
    }
}

pub(super) fn last_survey(records: &[Record]) -> &[ObservedEntry] {
    let mut events = records.iter().rev().map(|record| &record.event);
    events.find_map(|event| if let Event::Survey(entries) = event { Some(&entries[..]) } else { None }).unwrap_or(&[])
}
