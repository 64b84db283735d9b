//! Runs a log on a fresh cluster and judges where it ends: `themis replay`, and step 4 of the ladder.

use anyhow::{Result, bail};

use super::examiner::{Examiner, Notes};
use super::round::{Ending, Flow, Round};
use super::{Bench, Event, Ledger};
use crate::detect::{Judge, Signature};
use crate::error::Interrupted;
use crate::ops::{Outcome, mix};
use crate::parallel;
use crate::store::{Case, Journal, Log, Reproduced, Step};

/// More clusters than this at once would mostly slow each other down.
const SIDE_BY_SIDE: usize = 3;

struct Trial {
    ending: Result<Ending>,
    steps: Vec<Step>,
    notes: Notes,
    /// The first operation that did not go as the log says.
    deviation: Option<String>,
}

/// Replays `log` and files what it confirms. Without a finding, the log must have run as written.
pub fn replay(bench: Bench, log: &Log, ledger: &mut Ledger) -> Result<()> {
    let trial = run(bench, log, 0, |head| ledger.journal(head).map(Some))?;
    ledger.count_round(1, &trial.steps, trial.notes)?;
    match (trial.ending?, trial.deviation) {
        // For the other kinds, this run is itself the reproduction.
        (Ending::Failed(case), _) => ledger.file(bench, &case, case.alarm.signature.kind.is_imbalance()).map(drop),
        (Ending::Spoiled(why), _) | (Ending::Healthy, Some(why)) => bail!("no verdict: {why}"),
        (Ending::Healthy, None) => Ok(()),
    }
}

/// Step 4. Luck in hashing does not survive other names; a bug does.
pub fn reproduce(bench: Bench, log: &Log, signature: &Signature) -> Result<Reproduced> {
    let renamed = (1..=log.setup.detector.replays).map(|nth| {
        let mut log = Log { seed: mix(log.seed, nth.into()), ..log.clone() };
        let prefix = format!("r{:x}-", log.seed % 4096);
        log.steps.iter_mut().for_each(|step| step.op.map_paths(|path| path.prefixed(&prefix)));
        log
    });
    let logs: Vec<Log> = renamed.collect();
    bench.observer.notice(Event::Doing(&format!("replaying on {} fresh clusters under other file names", logs.len())));
    let mut reproduced = Reproduced { k: 0, n: 0 };
    let mut fault = None;
    for result in
        logs.chunks(bench.lab.room().min(SIDE_BY_SIDE)).flat_map(|some| same_failure(bench, some, signature, 0))
    {
        match result {
            Ok(case) => reproduced = Reproduced { k: reproduced.k + u32::from(case.is_some()), n: reproduced.n + 1 },
            Err(error) if error.is::<Interrupted>() => return Err(error),
            Err(error) => fault = Some(error),
        }
    }
    // A replay that the environment broke says nothing either way.
    fault.filter(|_| reproduced.n == 0).map_or(Ok(reproduced), Err)
}

/// Runs the logs side by side, unwatched. Gives the case of each that fails like `signature`.
pub fn same_failure(bench: Bench, logs: &[Log], signature: &Signature, looks: u64) -> Vec<Result<Option<Case>>> {
    parallel::map(logs, |log| {
        Ok(match run(Bench { observer: &(), ..bench }, log, looks, |_| Ok(None))?.ending? {
            Ending::Failed(case) if case.alarm.signature.matches(signature) => Some(*case),
            _ => None,
        })
    })
}

fn run(bench: Bench, log: &Log, looks: u64, journal: impl FnOnce(&Log) -> Result<Option<Journal>>) -> Result<Trial> {
    let judge = Judge { looks, ..Judge::new(&log.setup.detector, bench.target.profile().promise) };
    let mut examiner = Examiner::new(judge, false);
    let mut round = Round::start(bench, log, journal)?;
    let mut deviation = None;
    let result = play(&mut round, log, &mut examiner, &mut deviation);
    Ok(Trial { steps: round.log.steps.clone(), ending: round.end(result), notes: examiner.notes, deviation })
}

fn play(round: &mut Round, log: &Log, examiner: &mut Examiner, deviation: &mut Option<String>) -> Flow {
    let start = round.sample()?;
    for Step { at, op, outcome: recorded } in &log.steps {
        round.sleep_until(at.unwrap_or_default())?;
        let failed_before = matches!(recorded, Some(Outcome::Failed { .. }));
        let problem = match round.model.check(op) {
            Err(cause) => Some(format!("`{op}` was left out: {cause}")),
            Ok(()) => match round.run(op)? {
                Outcome::Failed { error, .. } if !failed_before => Some(format!("`{op}` failed: {error}")),
                _ => None,
            },
        };
        *deviation = deviation.take().or(problem);
    }
    round.quiesce()?;
    round.check_data()?;
    let window = round.sample()?.since(&start);
    // The log is the whole case, and a recorded one already holds the second run.
    examiner.examine(round, &window, &mut |_| Ok(false))
}
