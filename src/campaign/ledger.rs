//! The record of a run: its counters, and each failure once, with its shortest log.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;

use super::examiner::Notes;
use super::{Bench, Event, KnownCase, trial};
use crate::adapter::Focus;
use crate::detect::{Dismissal, Kind, Signature, Stage};
use crate::ops::{Operator, Outcome};
use crate::store::{
    Case, Finding, Journal, Listing, Log, Reproduced, RunFolder, Shelf, Step, StoredCase, Summary, Verdict,
    write_atomic,
};

pub enum Filed {
    /// It did not come back under other names.
    Dismissed,
    /// `restrain` and `workaround` are those of a known case.
    Kept { is_new: bool, restrain: Vec<Operator>, workaround: BTreeMap<String, String> },
}

struct Entry {
    shelf: Shelf,
    listing: Listing,
    signature: Signature,
    log: Log,
    /// The best case that still waits for its replays.
    deferred: Option<Case>,
}

impl Entry {
    fn best(&self) -> (&Signature, &Log) {
        self.deferred.as_ref().map_or((&self.signature, &self.log), |case| (&case.alarm.signature, &case.log))
    }
}

/// Less is better. A tag that is there by coincidence would let a finding swallow another one.
fn rank((signature, log): (&Signature, &Log)) -> (usize, usize) {
    (signature.tags.len(), log.steps.len())
}

pub struct Ledger {
    folder: RunFolder,
    known: Vec<KnownCase>,
    summary: Summary,
    entries: Vec<Entry>,
    started: Instant,
}

impl Ledger {
    pub fn open(folder: RunFolder, bench: Bench, seed: u64, known: Vec<KnownCase>) -> Result<Self> {
        let summary = Summary {
            target: bench.target.profile().name.to_owned(),
            identity: bench.lab.identity().clone(),
            seed,
            out: folder.dir().to_owned(),
            ..Summary::default()
        };
        let mut ledger = Self { folder, known, summary, entries: Vec::new(), started: Instant::now() };
        ledger.save()?;
        Ok(ledger)
    }

    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// Writes the summary for the last time.
    pub fn close(&mut self, error: Option<&anyhow::Error>) -> Result<()> {
        self.summary.error = error.map(|error| format!("{error:#}"));
        self.save()
    }

    pub(super) fn journal(&self, head: &Log) -> Result<Journal> {
        self.folder.journal(head)
    }

    pub(super) fn count_lost_round(&mut self) {
        self.summary.tally.lost_rounds += 1;
    }

    /// Keeps the log of the latest round, which reached no verdict. Returns its path.
    pub(super) fn keep_undecided(&mut self, log: &Log, why: &str) -> Result<PathBuf> {
        self.summary.tally.undecided_rounds += 1;
        let folder = self.round_folder(Shelf::Undecided);
        write_atomic(&folder.dir.join("why.txt"), &format!("{why}\n"))?;
        write_atomic(&folder.log_path(), &log.to_string()).map(|()| folder.log_path())
    }

    pub(super) fn count_round(&mut self, iterations: u64, steps: &[Step], notes: Notes) -> Result<()> {
        let tally = &mut self.summary.tally;
        tally.rounds += 1;
        tally.iterations += iterations;
        tally.double_checks += notes.double_checks;
        tally.paper_rule_rounds += u64::from(notes.paper_rule_fired);
        for (operator, outcome) in steps.iter().filter_map(|step| Some((step.op.operator(), step.outcome.as_ref()?))) {
            let counts = tally.operators.entry(operator).or_default();
            *(if *outcome == Outcome::Done { &mut counts.ok } else { &mut counts.failed }) += 1;
            tally.operations += 1;
        }
        notes.dismissals.iter().try_for_each(|dismissal| self.dismiss(dismissal))?;
        self.save()
    }

    /// Puts a case on record. `replay` asks for step 4, which only a new imbalance has to wait for.
    /// A known case needs none, and neither does a duplicate, unless it is a better case.
    pub(super) fn file(&mut self, bench: Bench, case: &Case, replay: bool) -> Result<Filed> {
        let signature = &case.alarm.signature;
        let known = self.known.iter().find(|known| known.covers(signature)).cloned();
        let twin = self.entries.iter().position(|entry| match &known {
            Some(known) => entry.shelf == Shelf::Known && entry.listing.id == known.id,
            None => entry.shelf == Shelf::Findings && entry.best().0.matches(signature),
        });
        let replay = replay && known.is_none() && case.log.setup.detector.makes_replays();

        match twin {
            Some(twin) => {
                let entry = &mut self.entries[twin];
                entry.listing.occurrences += 1;
                if rank((signature, &case.log)) < rank(entry.best()) {
                    let is_proven = entry.listing.reproduced.is_some();
                    entry.deferred = replay.then(|| case.clone());
                    if !is_proven {
                        self.store(bench, twin, case, None)?;
                    }
                }
            }
            // The replays take minutes and may be cut short, so the case is saved first.
            None if replay && signature.kind.is_imbalance() => {
                let undecided = self.round_folder(Shelf::Undecided);
                save(bench, &undecided, case, None)?;
                let reproduced = trial::reproduce(bench, case, self)?;
                undecided.remove()?;
                if reproduced.k < signature.kind.replays_needed(reproduced.n) {
                    return self.file_as_luck(bench, case, reproduced);
                }
                self.add(bench, case, None, Some(reproduced))?;
            }
            None => {
                let nth = self.add(bench, case, known.as_ref(), None)?;
                self.entries[nth].deferred = replay.then(|| case.clone());
            }
        }
        self.save()?;
        Ok(match known {
            Some(known) => Filed::Kept { is_new: false, restrain: known.restrain, workaround: known.workaround },
            None => Filed::Kept { is_new: twin.is_none(), restrain: Vec::new(), workaround: BTreeMap::new() },
        })
    }

    /// The replays that could wait for the search to end. A better case takes the place of a proven
    /// one only if it reproduces as well.
    pub(super) fn replay_deferred(&mut self, bench: Bench) -> Result<()> {
        for nth in 0..self.entries.len() {
            let Some(case) = self.entries[nth].deferred.take() else { continue };
            let reproduced = trial::reproduce(bench, &case, self)?;
            if self.entries[nth].listing.reproduced.is_none_or(|old| reproduced.k >= old.k) {
                self.store(bench, nth, &case, Some(reproduced))?;
            }
        }
        Ok(())
    }

    /// The findings that can be minimised: their place, signature and log.
    pub(super) fn reproducible(&self) -> Vec<(usize, Signature, Log)> {
        let wanted = |entry: &Entry| {
            entry.shelf == Shelf::Findings && entry.listing.reproduced.is_none_or(|replays| replays.k > 0)
        };
        let entries = self.entries.iter().enumerate().filter(|(_, entry)| wanted(entry));
        entries.map(|(nth, entry)| (nth, entry.signature.clone(), entry.log.clone())).collect()
    }

    /// Makes `case` the one that the finding shows.
    pub(super) fn store_minimal(
        &mut self,
        bench: Bench,
        nth: usize,
        case: &Case,
        reproduced: Option<Reproduced>,
    ) -> Result<()> {
        save(bench, &self.folder_of(nth).minimal(), case, reproduced)?;
        self.show(bench, nth)
    }

    /// Goes back to the case as it was caught.
    pub(super) fn drop_minimal(&mut self, bench: Bench, nth: usize) -> Result<()> {
        self.folder_of(nth).minimal().remove()?;
        self.show(bench, nth)
    }

    /// For a failure that a replay of another one ran into. Only direct evidence counts: these
    /// clusters compete for the machine, and their logs were not made for this failure.
    pub(super) fn file_stray(&mut self, bench: Bench, case: &Case) -> Result<()> {
        match case.alarm.signature.kind {
            Kind::Crash | Kind::DataLoss => self.file(bench, case, false).map(drop),
            _ => Ok(()),
        }
    }

    fn folder_of(&self, nth: usize) -> Finding {
        self.folder.finding(self.entries[nth].shelf, &self.entries[nth].listing.id)
    }

    fn round_folder(&self, shelf: Shelf) -> Finding {
        self.folder.finding(shelf, &format!("round-{}", self.summary.tally.rounds))
    }

    /// Brings a listing in line with the best case in its folder.
    fn show(&mut self, bench: Bench, nth: usize) -> Result<()> {
        let finding = self.folder_of(nth);
        let StoredCase { verdict, log_path, .. } = finding.best().load()?;
        let listing = &mut self.entries[nth].listing;
        (listing.repro, listing.reproduced) = (log_path, verdict.reproduced);
        listing.flaky = verdict.reproduced.is_some_and(Reproduced::is_flaky);
        if listing.source.is_none() {
            listing.title = verdict.alarm.title;
        }
        bench.observer.notice(Event::Stored(&finding));
        self.save()
    }

    fn add(
        &mut self,
        bench: Bench,
        case: &Case,
        known: Option<&KnownCase>,
        reproduced: Option<Reproduced>,
    ) -> Result<usize> {
        let signature = case.alarm.signature.clone();
        let (shelf, id) =
            known.map_or_else(|| (Shelf::Findings, self.free_id(&signature)), |known| (Shelf::Known, known.id.clone()));
        let finding = self.folder.finding(shelf, &id);
        let listing = Listing {
            id,
            kind: signature.kind,
            title: known.map_or(&case.alarm.title, |known| &known.title).clone(),
            repro: finding.log_path(),
            report: finding.report_path(),
            occurrences: 1,
            reproduced: None,
            flaky: false,
            source: known.map(|known| known.source.clone()),
        };
        self.entries.push(Entry { shelf, listing, signature, log: case.log.clone(), deferred: None });
        let nth = self.entries.len() - 1;
        self.store(bench, nth, case, reproduced)?;
        bench.observer.notice(Event::Filed(shelf, &self.entries[nth].listing));
        Ok(nth)
    }

    /// A finding keeps its id when a better case changes its tags, so a slug may be taken.
    fn free_id(&self, signature: &Signature) -> String {
        let slug = signature.slug();
        let mut ids = std::iter::once(slug.clone()).chain((2..).map(|nth: u32| format!("{slug}-{nth}")));
        ids.find(|id| self.entries.iter().all(|entry| entry.listing.id != *id)).unwrap_or_default()
    }

    fn store(&mut self, bench: Bench, nth: usize, case: &Case, reproduced: Option<Reproduced>) -> Result<()> {
        let finding = self.folder_of(nth);
        save(bench, &finding, case, reproduced)?;
        finding.minimal().remove()?;
        let entry = &mut self.entries[nth];
        (entry.signature, entry.log) = (case.alarm.signature.clone(), case.log.clone());
        self.show(bench, nth)
    }

    fn file_as_luck(&mut self, bench: Bench, case: &Case, reproduced: Reproduced) -> Result<Filed> {
        let folder = self.round_folder(Shelf::Dismissed);
        save(bench, &folder, case, Some(reproduced))?;
        bench.observer.notice(Event::Stored(&folder));
        let dismissal = Dismissal {
            kind: case.alarm.signature.kind,
            stage: Stage::Replay,
            suspect: case.alarm.title.clone(),
            reason: format!(
                "{} of {} replays under other file names showed it; the case is in {}",
                reproduced.k,
                reproduced.n,
                folder.dir.display()
            ),
        };
        bench.observer.notice(Event::Dismissed(&dismissal));
        self.dismiss(&dismissal).and_then(|()| self.save()).map(|()| Filed::Dismissed)
    }

    fn dismiss(&mut self, dismissal: &Dismissal) -> Result<()> {
        self.summary.tally.dismissed += 1;
        self.folder.add_dismissal(self.summary.tally.rounds, dismissal)
    }

    fn save(&mut self) -> Result<()> {
        let on = |shelf| {
            self.entries.iter().filter(|entry| entry.shelf == shelf).map(|entry| entry.listing.clone()).collect()
        };
        (self.summary.findings, self.summary.known) = (on(Shelf::Findings), on(Shelf::Known));
        self.summary.elapsed_secs = self.started.elapsed().as_millis() as f64 / 1000.0;
        self.folder.save_summary(&self.summary)
    }
}

fn save(bench: Bench, finding: &Finding, case: &Case, reproduced: Option<Reproduced>) -> Result<()> {
    let verdict = Verdict {
        alarm: case.alarm.clone(),
        identity: bench.lab.identity().clone(),
        promise: bench.target.profile().promise.statement.to_owned(),
        reproduced,
    };
    let history = case.log.steps.iter().map(|step| (step.op.clone(), step.outcome.clone().unwrap_or(Outcome::Done)));
    let focus = match case.alarm.signature.kind {
        Kind::Storage => Focus::Space,
        Kind::Cpu | Kind::Network => Focus::Work,
        Kind::DataLoss => Focus::Files,
        Kind::Crash | Kind::Hang | Kind::Migration => Focus::Daemons,
    };
    let script = bench.lab.native_script(&case.log.setup.cluster, &history.collect::<Vec<_>>(), focus);
    finding.save(case, &verdict, script.as_deref())
}
