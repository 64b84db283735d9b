//! The record of a run, which all of its jobs write to: counters, timeline and catalogue.

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Instant;

use anyhow::Result;

use super::catalogue::{Catalogue, Filed};
use super::examiner::Notes;
use super::trace::Lap;
use super::{Bench, Event, KnownCase};
use crate::bad_input;
use crate::detect::{Dismissal, Signature, Stage};
use crate::docker::FailedStart;
use crate::parallel::lock;
use crate::store::{
    Case, Dismissed, Level, Phase, Progress, Reproduced, RunFolder, Shelf, Stream, Stretch, Summary, Tally,
};

/// A simulator changes the counters hundreds of times a second, and each save waits for the disk. So
/// after a burst, they are saved at this rate. A real cluster stays under it.
const SAVES_A_SECOND: f64 = 4.0;
const BURST: f64 = 16.0;

pub struct Ledger {
    pub folder: RunFolder,
    /// The logs that were running when the run was cut short.
    pub(super) stopped_logs: Vec<PathBuf>,
    books: Mutex<Books>,
    opened: Instant,
    /// The wall time before the run was resumed.
    earlier_secs: f64,
}

struct Books {
    summary: Summary,
    catalogue: Catalogue,
    timeline: Stream<Stretch>,
    dismissals: Stream<Dismissed>,
    /// The time up to which the saves so far have used up their rate.
    saves_paid: f64,
}

impl Ledger {
    pub fn open(folder: RunFolder, bench: Bench, seed: u64, known: Vec<KnownCase>) -> Result<Self> {
        let target = bench.target.profile().name.to_owned();
        Self::with(folder, bench, Summary { target, seed, ..Summary::default() }, known)
    }

    pub fn resume(folder: RunFolder, bench: Bench, known: Vec<KnownCase>) -> Result<Self> {
        let mut damage = Vec::new();
        let mut summary = folder.salvage_summary(&mut damage)?;
        damage.iter().for_each(|damage| bench.observer.notice(Event::Note(damage)));
        let (was, is) = (&summary.identity.version, &bench.lab.identity().version);
        if was != is && !was.is_empty() {
            return Err(bad_input!("--resume: {} tested {was}, and its image now holds {is}", folder.dir().display()));
        }
        folder.set_damaged_aside()?;
        let stopped_logs = if summary.running || summary.error.is_some() { folder.keep_journals() } else { Vec::new() };
        // A case is saved before the summary that counts its round.
        let progress = summary.search.get_or_insert_default();
        progress.rounds = progress.rounds.max(folder.last_round());
        let ledger = Self { stopped_logs, ..Self::with(folder, bench, summary, known)? };
        bench.observer.notice(Event::Resumed(&ledger.summary()));
        Ok(ledger)
    }

    fn with(folder: RunFolder, bench: Bench, summary: Summary, known: Vec<KnownCase>) -> Result<Self> {
        let (identity, out) = (bench.lab.identity().clone(), folder.dir().to_owned());
        let summary = Summary { identity, out, error: None, running: true, ..summary };
        let (earlier_secs, catalogue) = (summary.elapsed_secs, Catalogue::open(bench, &folder, &summary, known)?);
        let books =
            Books { summary, catalogue, timeline: folder.timeline(), dismissals: folder.dismissals(), saves_paid: 0.0 };
        let ledger =
            Self { folder, stopped_logs: Vec::new(), books: Mutex::new(books), opened: Instant::now(), earlier_secs };
        ledger.save()?;
        ledger.folder.reserve.take(ledger.folder.dir());
        Ok(ledger)
    }

    pub fn summary(&self) -> Summary {
        lock(&self.books).summary.clone()
    }

    /// Writes the summary for the last time.
    pub fn close(&self, error: Option<&anyhow::Error>) -> Result<()> {
        let books = &mut *lock(&self.books);
        (books.summary.error, books.summary.running) = (error.map(FailedStart::tell), false);
        self.folder.reserve.release();
        self.folder.drop_empty_shelves();
        self.write(books)
    }

    /// Reads or changes the counters. They are saved with whatever is saved next.
    pub(super) fn counters<T>(&self, work: impl FnOnce(&mut Tally) -> T) -> T {
        work(&mut lock(&self.books).summary.tally)
    }

    pub(super) fn progress<T>(&self, work: impl FnOnce(&mut Progress) -> T) -> T {
        work(lock(&self.books).summary.search.get_or_insert_default())
    }

    /// From 1, and among those of all jobs.
    pub(super) fn next_round(&self) -> u64 {
        self.progress(|progress| {
            progress.rounds += 1;
            progress.rounds
        })
    }

    pub(super) fn levels<T>(&self, work: impl FnOnce(&mut Vec<Level>) -> T) -> T {
        work(&mut lock(&self.books).summary.levels)
    }

    pub(super) fn timed<T>(&self, phase: Phase, work: impl FnOnce() -> T) -> T {
        let began = Instant::now();
        let result = work();
        *lock(&self.books).summary.time_secs.entry(phase).or_default() += began.elapsed().as_secs_f64();
        result
    }

    /// Takes in what a round has done since the last time.
    pub(super) fn count(&self, round: u64, lap: Lap, notes: Notes) -> Result<()> {
        let books = &mut *lock(&self.books);
        let Summary { tally, time_secs, search, .. } = &mut books.summary;
        tally.double_checks += notes.double_checks;
        tally.paper_rule_rounds += u64::from(notes.paper_rule_fired);
        for (operator, ok) in lap.ended {
            let counts = tally.operators.entry(operator).or_default();
            *(if ok { &mut counts.ok } else { &mut counts.failed }) += 1;
            tally.operations += 1;
        }
        lap.spent.into_iter().for_each(|(phase, time)| *time_secs.entry(phase).or_default() += time.as_secs_f64());
        if let Some(search) = search {
            search.false_positives +=
                notes.dismissals.iter().filter(|dismissal| dismissal.stage == Stage::Promise).count() as u32;
        }
        notes.dismissals.into_iter().try_for_each(|dismissal| books.dismiss(round, dismissal))?;
        if lap.stretch != Stretch::default() {
            books.timeline.add(&Stretch { round, elapsed_secs: self.elapsed_secs(), ..lap.stretch })?;
        }
        let now = self.opened.elapsed().as_secs_f64();
        if books.saves_paid > now + BURST / SAVES_A_SECOND {
            return Ok(());
        }
        books.saves_paid = books.saves_paid.max(now) + 1.0 / SAVES_A_SECOND;
        self.write(books)
    }

    /// Notes in the timeline what a round ended in.
    pub(super) fn end_round(&self, round: u64, ending: &str) -> Result<()> {
        let stretch = Stretch { ending: Some(ending.to_owned()), ..Stretch::default() };
        self.count(round, Lap { stretch, ..Lap::default() }, Notes::default())
    }

    pub(super) fn dismiss(&self, round: u64, dismissal: Dismissal) -> Result<()> {
        lock(&self.books).dismiss(round, dismissal)?;
        self.save()
    }

    /// Makes room on the shelves of dismissed and undecided cases.
    pub(super) fn trim(&self) -> Result<()> {
        let books = &mut *lock(&self.books);
        self.folder.trim().and_then(|()| self.write(books))
    }

    pub(super) fn is_new(&self, signature: &Signature) -> bool {
        lock(&self.books).catalogue.is_new(signature)
    }

    pub(super) fn has(&self, signature: &Signature) -> bool {
        lock(&self.books).catalogue.has(signature)
    }

    pub(super) fn has_findings(&self) -> bool {
        !lock(&self.books).summary.findings.is_empty()
    }

    pub(super) fn known_cases_seen(&self) -> Vec<KnownCase> {
        lock(&self.books).catalogue.known_cases_seen()
    }

    /// Puts a failure that stands on record.
    pub(super) fn add(&self, bench: Bench, case: &Case, reproduced: Option<Reproduced>) -> Result<Filed> {
        let books = &mut *lock(&self.books);
        let filed = books.catalogue.add(bench, &self.folder, case, reproduced)?;
        self.write(books).map(|()| filed)
    }

    /// A finding's folder has been changed.
    pub(super) fn refresh(&self, bench: Bench, id: &str, minimised: bool) -> Result<()> {
        let books = &mut *lock(&self.books);
        books.catalogue.refresh(bench, id, minimised).and_then(|()| self.write(books))
    }

    pub(super) fn save(&self) -> Result<()> {
        self.write(&mut lock(&self.books))
    }

    fn elapsed_secs(&self) -> f64 {
        ((self.earlier_secs + self.opened.elapsed().as_secs_f64()) * 1000.0).round() / 1000.0
    }

    fn write(&self, Books { summary, catalogue, .. }: &mut Books) -> Result<()> {
        (summary.findings, summary.known) = (catalogue.listings(Shelf::Findings), catalogue.listings(Shelf::Known));
        summary.elapsed_secs = self.elapsed_secs();
        self.folder.save_summary(summary)
    }
}

impl Books {
    fn dismiss(&mut self, round: u64, dismissal: Dismissal) -> Result<()> {
        self.dismissals.add(&Dismissed { round, dismissal })?;
        self.summary.tally.dismissed += 1;
        Ok(())
    }
}
