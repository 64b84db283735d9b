//! What becomes of a case: which failures must wait for step 4, and what its replays decide.
//!
//! Replays take minutes and may be cut short. So a case is saved before them, and whatever still
//! lacks its replays can be told from the run folder alone.

use std::path::Path;

use anyhow::Result;

use super::catalogue::{Filed, save, save_at_all_costs};
use super::round::Ending;
use super::trial::{self, NoVerdict, SIDE_BY_SIDE};
use super::{Bench, Event, Ledger};
use crate::detect::{Dismissal, Kind, Stage};
use crate::error::is_fatal;
use crate::store::{Case, Log, LogFile, Phase, Shelf};

/// Keeps a case that needs replays under `undecided`, and says so. A new imbalance needs them, since
/// it may be luck. So does what another cluster's load may explain, if it `had_company`.
pub fn hold(bench: Bench, ledger: &Ledger, round: u64, case: &Case, had_company: bool) -> Result<bool> {
    let signature = &case.alarm.signature;
    let is_in_doubt = signature.kind.is_imbalance() || (had_company && signature.kind.depends_on_load());
    if !(is_in_doubt && case.log.setup.detector.makes_replays() && ledger.is_new(signature)) {
        return Ok(false);
    }
    save_at_all_costs(bench, &ledger.folder, &ledger.folder.round(Shelf::Undecided, round), case, None)
        .inspect_err(|_| bench.observer.notice(Event::Unsaved(case, false)))?;
    ledger.save().map(|()| true)
}

/// Decides on a case that is being held, on up to `width` clusters at once.
pub fn prove(bench: Bench, ledger: &Ledger, round: u64, case: &Case, width: usize) -> Result<Filed> {
    let (held, kind) = (ledger.folder.round(Shelf::Undecided, round), case.alarm.signature.kind);
    // Another job may have proved the same meanwhile.
    if !ledger.is_new(&case.alarm.signature) {
        return ledger.add(bench, case, None).and_then(|filed| held.remove().map(|()| filed));
    }
    let reproduced = trial::reproduce(bench, &case.log, &case.alarm, width, ledger)?;
    if reproduced.k >= kind.replays_needed(reproduced.n) {
        let filed = ledger.add(bench, case, Some(reproduced))?;
        return held.remove().map(|()| filed);
    }
    let showed = format!("{} of {} replays", reproduced.k, reproduced.n);
    if !kind.is_imbalance() {
        let why = format!("{}, beside other clusters; {showed} without them showed it", case.alarm.title);
        return keep_undecided(bench, ledger, round, &case.log, &why).map(|()| Filed::Dropped);
    }
    let folder = ledger.folder.round(Shelf::Dismissed, round);
    save(bench, &folder, case, Some(reproduced))?;
    bench.observer.notice(Event::Stored(&folder));
    let reason = format!("{showed} under other file names showed it; the case is in {}", folder.dir.display());
    let dismissal = Dismissal { kind, stage: Stage::Replay, suspect: case.alarm.title.clone(), reason };
    bench.observer.notice(Event::Dismissed(&dismissal));
    ledger.dismiss(round, dismissal)?;
    held.remove().and_then(|()| ledger.trim()).map(|()| Filed::Dropped)
}

pub fn keep_undecided(bench: Bench, ledger: &Ledger, round: u64, log: &Log, why: &str) -> Result<()> {
    let folder = ledger.folder.round(Shelf::Undecided, round);
    ledger.counters(|tally| tally.undecided_rounds += 1);
    folder.save_undecided(log, why)?;
    bench.observer.notice(Event::Note(&format!("no verdict on {}: {why}", folder.log_path().display())));
    ledger.trim()
}

/// For a failure that a replay of another one ran into. Only direct evidence counts: these
/// clusters compete for the machine, and their logs were not made for this failure.
pub fn keep_stray(bench: Bench, ledger: &Ledger, case: &Case) -> Result<()> {
    match case.alarm.signature.kind {
        Kind::Crash | Kind::DataLoss => ledger.add(bench, case, None).map(drop),
        _ => Ok(()),
    }
}

/// Runs a log whose failure, if it had one, may not be on record, and holds or files what it shows.
fn take_up(bench: Bench, ledger: &Ledger, path: &Path) -> Result<()> {
    let note = |text: &str| bench.observer.notice(Event::Note(&format!("{}: {text}", path.display())));
    let log = match LogFile::read(path).and_then(|file| file.resolve(bench.target, &[])) {
        Ok(log) => log,
        Err(error) => {
            note(&format!("it cannot be run again: {error:#}"));
            return Ok(());
        }
    };
    note("running it again, for a failure that was not saved");
    let (round, looks) = (ledger.next_round(), ledger.progress(|progress| progress.looks));
    for ending in ledger.timed(Phase::Replays, || trial::side_by_side(bench, std::slice::from_ref(&log), looks)) {
        match ending {
            Ok(Ending::Failed(case)) if !ledger.has(&case.alarm.signature) => {
                if !hold(bench, ledger, round, &case, false)? {
                    ledger.add(bench, &case, None)?;
                }
            }
            Ok(Ending::Failed(_) | Ending::Healthy) => {}
            Ok(Ending::Spoiled(why, _)) => note(&format!("no verdict: {why}")),
            Err(error) if is_fatal(&error) => return Err(error),
            Err(error) => keep_undecided(bench, ledger, round, &log, &format!("{error:#}"))?,
        }
    }
    Ok(())
}

/// Decides on all that a run left open when it stopped: held cases, and the logs that were running.
pub fn take_up_stopped(bench: Bench, ledger: &Ledger) -> Result<()> {
    prove_held(bench, ledger)?;
    for path in &ledger.stopped_logs {
        take_up(bench, ledger, path)?;
    }
    prove_held(bench, ledger)
}

/// Decides on the cases whose replays were cut short.
pub fn prove_held(bench: Bench, ledger: &Ledger) -> Result<()> {
    for round in ledger.folder.rounds(Shelf::Undecided) {
        let held = ledger.folder.round(Shelf::Undecided, round);
        if held.awaits_replays() {
            let case = match held.load_case() {
                Ok(case) => case,
                Err(error) => {
                    bench.observer.notice(Event::Note(&format!("{error:#}")));
                    take_up(bench, ledger, &held.log_path())?;
                    held.give_up(&format!("{error:#}"))?;
                    continue;
                }
            };
            let width = if case.alarm.signature.kind.depends_on_load() { 1 } else { SIDE_BY_SIDE };
            if let Err(error) = prove(bench, ledger, round, &case, width) {
                let why = format!("{}; {}", case.alarm.title, error.downcast::<NoVerdict>()?);
                keep_undecided(bench, ledger, round, &case.log, &why)?;
            }
        }
    }
    Ok(())
}

/// The replays that could wait for the search to end: of findings that stand without them, and of
/// candidates. One of those takes the place of a proven case only if it reproduces as well.
pub fn replay_deferred(bench: Bench, ledger: &Ledger) -> Result<()> {
    for listing in ledger.summary().findings {
        let folder = ledger.folder.finding(Shelf::Findings, &listing.id);
        // One that has lost its log waits for its next case.
        let (Ok(caught), candidate) = (folder.load(), folder.candidate()) else { continue };
        match caught.verdict.reproduced {
            None if caught.log.setup.detector.makes_replays() => {
                folder.save_replays(trial::count_replays(bench, &caught.log, &caught.verdict.alarm, ledger)?)?
            }
            Some(old) if candidate.holds_a_case() => {
                let case = candidate.load_case()?;
                let reproduced = trial::count_replays(bench, &case.log, &case.alarm, ledger)?;
                if reproduced.n > 0 && reproduced.k >= old.k {
                    save(bench, &folder, &case, Some(reproduced))?
                } else {
                    candidate.remove()?
                }
            }
            _ => continue,
        }
        ledger.refresh(bench, &listing.id, false)?;
    }
    Ok(())
}
