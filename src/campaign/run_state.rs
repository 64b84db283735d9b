//! The record of a run, which all of its jobs write to: counters, timeline and catalogue.

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Instant;

use anyhow::Result;

use super::catalogue::{Catalogue, Filed};
use super::lap::Lap;
use super::{KnownCase, Notice, Testbed};
use crate::bad_input;
use crate::check::{Pattern, Stage, Waived};
use crate::docker::FailedStart;
use crate::exec::Phase;
use crate::parallel::lock;
use crate::program::Operator;
use crate::store::{
    Case, Category, Dismissed, Level, Listing, Log, Pace, Progress, Reproduced, RunFolder, Stream, Summary, Tally,
    TimelineEntry,
};

/// A simulator changes the counters hundreds of times a second, and each save waits for the disk. So
/// after a burst, they are saved at this rate. A real cluster stays under it.
const SAVES_A_SECOND: f64 = 4.0;
const BURST: f64 = 16.0;

pub struct RunState {
    pub folder: RunFolder,
    /// The logs that were running when the run was cut short.
    pub(super) stopped_logs: Vec<PathBuf>,
    shared: Mutex<Shared>,
    opened: Instant,
    /// The wall time before the run was resumed.
    earlier_secs: f64,
}

struct Shared {
    summary: Summary,
    catalogue: Catalogue,
    timeline: Stream<TimelineEntry>,
    dismissals: Stream<Dismissed>,
    /// The time up to which the saves so far have used up their rate.
    saves_paid: f64,
}

impl RunState {
    pub fn open(folder: RunFolder, testbed: Testbed, seed: u64, known: Vec<KnownCase>) -> Result<Self> {
        let target = testbed.target.profile().name.to_owned();
        Self::with(folder, testbed, Summary { target, seed, ..Summary::default() }, known)
    }

    pub fn resume(folder: RunFolder, testbed: Testbed, known: Vec<KnownCase>) -> Result<Self> {
        let mut damage = Vec::new();
        let mut summary = folder.salvage_summary(&mut damage)?;
        damage.iter().for_each(|damage| testbed.observer.notice(Notice::Note(damage)));
        let (was, is) = (&summary.identity.version, &testbed.factory.identity().version);
        if was != is && !was.is_empty() {
            return Err(bad_input!("--resume: {} tested {was}, and its image now holds {is}", folder.dir().display()));
        }
        folder.set_damaged_aside()?;
        let stopped_logs = if summary.running || summary.error.is_some() { folder.keep_journals() } else { Vec::new() };
        // A case is saved before the summary that counts its round.
        let progress = summary.search.get_or_insert_default();
        progress.rounds = progress.rounds.max(folder.last_round());
        let run_state = Self { stopped_logs, ..Self::with(folder, testbed, summary, known)? };
        testbed.observer.notice(Notice::Resumed(&run_state.summary()));
        Ok(run_state)
    }

    fn with(folder: RunFolder, testbed: Testbed, summary: Summary, known: Vec<KnownCase>) -> Result<Self> {
        let (identity, out) = (testbed.factory.identity().clone(), folder.dir().to_owned());
        let summary = Summary { identity, out, error: None, running: true, ..summary };
        let (earlier_secs, catalogue) = (summary.elapsed_secs, Catalogue::open(testbed, &folder, &summary, known)?);
        let shared = Shared {
            summary,
            catalogue,
            timeline: folder.timeline(),
            dismissals: folder.dismissals(),
            saves_paid: 0.0,
        };
        let run_state =
            Self { folder, stopped_logs: Vec::new(), shared: Mutex::new(shared), opened: Instant::now(), earlier_secs };
        run_state.save()?;
        run_state.folder.reserve.take(run_state.folder.dir());
        Ok(run_state)
    }

    pub fn summary(&self) -> Summary {
        lock(&self.shared).summary.clone()
    }

    pub(super) fn pace(&self) -> Option<Pace> {
        lock(&self.shared).summary.pace()
    }

    /// Writes the summary for the last time.
    pub fn close(&self, error: Option<&anyhow::Error>) -> Result<()> {
        let shared = &mut *lock(&self.shared);
        (shared.summary.error, shared.summary.running) = (error.map(FailedStart::tell), false);
        self.folder.reserve.release();
        self.folder.drop_empty_categories();
        self.write(shared)
    }

    /// Reads or changes the counters. They are saved with whatever is saved next.
    pub(super) fn counters<T>(&self, work: impl FnOnce(&mut Tally) -> T) -> T {
        work(&mut lock(&self.shared).summary.tally)
    }

    pub(super) fn progress<T>(&self, work: impl FnOnce(&mut Progress) -> T) -> T {
        work(lock(&self.shared).summary.search.get_or_insert_default())
    }

    /// From 1, and among those of all jobs.
    pub(super) fn next_round(&self) -> u64 {
        self.progress(|progress| {
            progress.rounds += 1;
            progress.rounds
        })
    }

    pub(super) fn levels<T>(&self, work: impl FnOnce(&mut Vec<Level>) -> T) -> T {
        work(&mut lock(&self.shared).summary.levels)
    }

    pub(super) fn timed<T>(&self, phase: Phase, work: impl FnOnce() -> T) -> T {
        let began = Instant::now();
        let result = work();
        *lock(&self.shared).summary.time_secs.entry(phase).or_default() += began.elapsed().as_secs_f64();
        result
    }

    /// Takes in what a round has done since the last time.
    pub(super) fn count(&self, round: u64, lap: Lap) -> Result<()> {
        let shared = &mut *lock(&self.shared);
        let Summary { tally, time_secs, cpu_secs, search, .. } = &mut shared.summary;
        *cpu_secs += lap.cpu_time.as_secs_f64();
        tally.migrations += lap.entry.migrations.len() as u64;
        tally.double_checks += lap.double_checks;
        tally.paper_rule_rounds += u64::from(lap.has_paper_rule_fired);
        for (operator, ok) in lap.ended {
            let counts = tally.operators.entry(operator).or_default();
            *(if ok { &mut counts.ok } else { &mut counts.failed }) += 1;
            tally.operations += 1;
        }
        lap.spent.into_iter().for_each(|(phase, time)| *time_secs.entry(phase).or_default() += time.as_secs_f64());
        if let Some(search) = search {
            let is_false_positive = |waived: &&Waived| matches!(waived.suspect, Some((_, Stage::Promise, _)));
            search.false_positives += lap.waived.iter().filter(is_false_positive).count() as u32;
        }
        lap.workarounds.into_iter().for_each(|waiver| *tally.waived.entry(waiver).or_default() += 1);
        lap.waived.iter().try_for_each(|waived| shared.waive(round, waived))?;
        if lap.entry != TimelineEntry::default() {
            shared.timeline.add(&TimelineEntry { round, elapsed_secs: self.elapsed_secs(), ..lap.entry })?;
        }
        let now = self.opened.elapsed().as_secs_f64();
        if shared.saves_paid > now + BURST / SAVES_A_SECOND {
            return Ok(());
        }
        shared.saves_paid = shared.saves_paid.max(now) + 1.0 / SAVES_A_SECOND;
        self.write(shared)
    }

    /// Notes in the timeline what a round ended in.
    pub(super) fn end_round(&self, round: u64, ending: &str) -> Result<()> {
        let entry = TimelineEntry { ending: Some(ending.to_owned()), ..TimelineEntry::default() };
        self.count(round, Lap { entry, ..Lap::default() })
    }

    pub(super) fn waive(&self, round: u64, waived: Waived) -> Result<()> {
        lock(&self.shared).waive(round, &waived)?;
        self.save()
    }

    /// Makes room among the dismissed and undecided cases.
    pub(super) fn trim(&self) -> Result<()> {
        let shared = &mut *lock(&self.shared);
        self.folder.trim().and_then(|()| self.write(shared))
    }

    pub(super) fn is_new(&self, case: &Case) -> bool {
        lock(&self.shared).catalogue.is_new(case)
    }

    pub(super) fn has(&self, case: &Case) -> bool {
        lock(&self.shared).catalogue.has(case)
    }

    pub(super) fn has_findings(&self) -> bool {
        !lock(&self.shared).summary.findings.is_empty()
    }

    pub(super) fn passable(&self, head: &Log) -> Vec<Pattern> {
        lock(&self.shared).catalogue.passable(head)
    }

    pub(super) fn restrained(&self) -> Vec<Operator> {
        lock(&self.shared).catalogue.restrained()
    }

    pub(super) fn known_cases_seen(&self) -> Vec<KnownCase> {
        lock(&self.shared).catalogue.known_cases_seen()
    }

    /// Puts a failure that stands on record.
    pub(super) fn add(&self, testbed: Testbed, case: &Case, reproduced: Option<Reproduced>) -> Result<Filed> {
        let shared = &mut *lock(&self.shared);
        let filed = shared.catalogue.add(testbed, &self.folder, case, reproduced, self.elapsed_secs() as u64)?;
        self.write(shared).map(|()| filed)
    }

    /// The id of the first that `is_wanted`.
    pub(super) fn find_finding(&self, is_wanted: impl Fn(&Listing) -> bool) -> Option<String> {
        lock(&self.shared).summary.findings.iter().find(|listing| is_wanted(listing)).map(|listing| listing.id.clone())
    }

    /// From now on, no job writes a better case into this finding's folder.
    pub(super) fn keep_best_case(&self, id: &str) {
        lock(&self.shared).catalogue.keep_best_case(id);
    }

    /// A finding's folder has been changed. Returns its id, which may change if it `is_now_minimised`.
    pub(super) fn refresh(&self, testbed: Testbed, id: &str, is_now_minimised: bool) -> Result<String> {
        let shared = &mut *lock(&self.shared);
        let id = shared.catalogue.refresh(testbed, id, is_now_minimised)?;
        self.write(shared).map(|()| id)
    }

    pub(super) fn save(&self) -> Result<()> {
        self.write(&mut lock(&self.shared))
    }

    fn elapsed_secs(&self) -> f64 {
        ((self.earlier_secs + self.opened.elapsed().as_secs_f64()) * 1000.0).round() / 1000.0
    }

    fn write(&self, Shared { summary, catalogue, .. }: &mut Shared) -> Result<()> {
        (summary.findings, summary.known) =
            (catalogue.listings(Category::Findings), catalogue.listings(Category::Known));
        summary.elapsed_secs = self.elapsed_secs();
        self.folder.save_summary(summary)
    }
}

impl Shared {
    fn waive(&mut self, round: u64, waived: &Waived) -> Result<()> {
        *self.summary.tally.waived.entry(waived.waiver.to_string()).or_default() += 1;
        let Some(dismissal) = waived.dismissal() else { return Ok(()) };
        self.dismissals.add(&Dismissed { round, dismissal })?;
        self.summary.tally.dismissed += 1;
        Ok(())
    }
}
