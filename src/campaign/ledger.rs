//! The record of a run: its counters, and each failure once, with its shortest log.

use std::time::Instant;

use anyhow::Result;

use super::examiner::Notes;
use super::{Bench, Event, KnownCase, trial};
use crate::detect::{Dismissal, Rule, Signature, Stage};
use crate::ops::{Mark, Op, Operator, Outcome};
use crate::store::{Case, Finding, Journal, Listing, Log, Reproduced, RunFolder, Shelf, Step, Summary, Verdict};

pub enum Filed {
    /// It did not come back under other names.
    Dismissed,
    /// `leads` are the operators that lead to this failure.
    Kept { is_new: bool, leads: Vec<Operator> },
}

struct Entry {
    shelf: Shelf,
    listing: Listing,
    signature: Signature,
    log: Log,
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

    /// Puts a case on record, after step 4 if `replay` asks for it. A known case needs no replay,
    /// and neither does a duplicate, unless it is shorter and so would take the other's place.
    pub(super) fn file(&mut self, bench: Bench, case: &Case, replay: bool) -> Result<Filed> {
        let signature = &case.alarm.signature;
        let known = self.known.iter().find(|known| known.covers(signature)).cloned();
        let twin = self.entries.iter().position(|entry| match &known {
            Some(known) => entry.shelf == Shelf::Known && entry.listing.id == known.id,
            None => entry.shelf == Shelf::Findings && entry.signature.matches(signature),
        });
        let detector = &case.log.setup.detector;
        let replay = replay && known.is_none() && detector.rule == Rule::Calibrated && detector.replays > 0;
        let reproduce = || replay.then(|| trial::reproduce(bench, &case.log, signature)).transpose();

        match twin {
            Some(twin) => {
                self.entries[twin].listing.occurrences += 1;
                if case.log.steps.len() < self.entries[twin].log.steps.len() {
                    let reproduced = reproduce()?;
                    if reproduced.map(|new| new.k) >= self.entries[twin].listing.reproduced.map(|old| old.k) {
                        self.store(bench, twin, case, reproduced)?;
                    }
                }
            }
            None if signature.kind.is_imbalance() => match reproduce()? {
                Some(reproduced) if reproduced.k == 0 => return self.file_as_luck(bench, case, reproduced),
                reproduced => self.add(bench, case, known.as_ref(), reproduced)?,
            },
            // The evidence is direct, so it is saved before anything else can go wrong.
            None => {
                self.add(bench, case, known.as_ref(), None)?;
                if let reproduced @ Some(_) = reproduce()? {
                    self.store(bench, self.entries.len() - 1, case, reproduced)?;
                }
            }
        }
        self.save()?;
        let is_new = twin.is_none() && known.is_none();
        Ok(Filed::Kept { is_new, leads: known.map_or_else(|| leads(signature), |known| known.restrain) })
    }

    /// The findings that can be minimised: their place, signature and log.
    pub(super) fn reproducible(&self) -> Vec<(usize, Signature, Log)> {
        let wanted = |entry: &Entry| {
            entry.shelf == Shelf::Findings && entry.listing.reproduced.is_none_or(|replays| replays.k > 0)
        };
        let entries = self.entries.iter().enumerate().filter(|(_, entry)| wanted(entry));
        entries.map(|(nth, entry)| (nth, entry.signature.clone(), entry.log.clone())).collect()
    }

    pub(super) fn store_minimal(
        &mut self,
        bench: Bench,
        nth: usize,
        case: &Case,
        reproduced: Option<Reproduced>,
    ) -> Result<()> {
        let entry = &mut self.entries[nth];
        let finding = self.folder.finding(entry.shelf, &entry.listing.id);
        save(bench, &finding.minimal(), case, reproduced)?;
        entry.listing.repro = finding.minimal().log_path();
        entry.listing.title = case.alarm.title.clone();
        bench.observer.notice(Event::Stored(&finding));
        self.save()
    }

    fn add(
        &mut self,
        bench: Bench,
        case: &Case,
        known: Option<&KnownCase>,
        reproduced: Option<Reproduced>,
    ) -> Result<()> {
        let signature = case.alarm.signature.clone();
        let (shelf, id) =
            known.map_or_else(|| (Shelf::Findings, signature.slug()), |known| (Shelf::Known, known.id.clone()));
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
        self.entries.push(Entry { shelf, listing, signature, log: case.log.clone() });
        let nth = self.entries.len() - 1;
        self.store(bench, nth, case, reproduced)?;
        bench.observer.notice(Event::Filed(shelf, &self.entries[nth].listing));
        Ok(())
    }

    fn store(&mut self, bench: Bench, nth: usize, case: &Case, reproduced: Option<Reproduced>) -> Result<()> {
        let entry = &mut self.entries[nth];
        let finding = self.folder.finding(entry.shelf, &entry.listing.id);
        save(bench, &finding, case, reproduced)?;
        (entry.signature, entry.log) = (case.alarm.signature.clone(), case.log.clone());
        entry.listing.reproduced = reproduced;
        entry.listing.flaky = reproduced.is_some_and(Reproduced::is_flaky);
        bench.observer.notice(Event::Stored(&finding));
        self.save()
    }

    fn file_as_luck(&mut self, bench: Bench, case: &Case, reproduced: Reproduced) -> Result<Filed> {
        let folder = self.folder.finding(Shelf::Dismissed, &format!("round-{}", self.summary.tally.rounds));
        save(bench, &folder, case, Some(reproduced))?;
        let dismissal = Dismissal {
            kind: case.alarm.signature.kind,
            stage: Stage::Replay,
            suspect: case.alarm.title.clone(),
            reason: format!(
                "none of {} replays under other file names showed it; the case is in {}",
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

/// The operators that make the kinds of file in a signature.
pub(super) fn leads(signature: &Signature) -> Vec<Operator> {
    signature.tags.iter().filter_map(|tag| tag.parse().ok()).flat_map(Mark::makers).copied().collect()
}

fn save(bench: Bench, finding: &Finding, case: &Case, reproduced: Option<Reproduced>) -> Result<()> {
    let verdict = Verdict {
        alarm: case.alarm.clone(),
        identity: bench.lab.identity().clone(),
        promise: bench.target.profile().promise.statement.to_owned(),
        reproduced,
    };
    let succeeded = case.log.steps.iter().filter_map(Step::as_far_as_done);
    let script = bench.target.native_script(&case.log.setup.cluster, &succeeded.collect::<Vec<Op>>());
    finding.save(case, &verdict, script.as_deref())
}
