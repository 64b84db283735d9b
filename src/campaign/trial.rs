//! Runs a log on a fresh cluster and judges where it ends: `themis replay`, and step 4 of the ladder.

use anyhow::{Result, anyhow, bail};

use super::examiner::{Examiner, Notes};
use super::round::{Ending, Flow, Round, Stop};
use super::{Bench, Event, Ledger};
use crate::detect::Alarm;
use crate::error::Interrupted;
use crate::ops::{Outcome, counted, mix};
use crate::parallel;
use crate::store::{Case, Journal, Log, Reproduced, Step};

/// More clusters than this at once would mostly slow each other down.
const SIDE_BY_SIDE: usize = 3;

struct Trial {
    ending: Result<Ending>,
    steps: Vec<Step>,
    notes: Notes,
}

/// Replays `log` and files what it confirms.
pub fn replay(bench: Bench, log: &Log, ledger: &mut Ledger) -> Result<()> {
    let trial = run(bench, log, 0, |head| ledger.journal(head).map(Some))?;
    ledger.count_round(1, &trial.steps, trial.notes)?;
    match trial.ending? {
        // For the other kinds, this run is itself the reproduction.
        Ending::Failed(case) => ledger.file(bench, &case, case.alarm.signature.kind.is_imbalance()).map(drop),
        Ending::Spoiled(why, _) => bail!("no verdict: {why}"),
        Ending::Healthy => Ok(()),
    }
}

/// The failure that `log` ends in, if any. Nothing is filed, and there is no step 4.
pub fn try_out(bench: Bench, log: &Log) -> Result<Option<Alarm>> {
    Ok(match run(Bench { observer: &(), ..bench }, log, 0, |_| Ok(None))?.ending? {
        Ending::Failed(case) => Some(case.alarm),
        Ending::Healthy | Ending::Spoiled(..) => None,
    })
}

/// Step 4. Luck in hashing does not survive other names; a bug does. Any failure of the same kind
/// counts, since two faults at once may be given either cause.
pub fn reproduce(bench: Bench, case: &Case, ledger: &mut Ledger) -> Result<Reproduced> {
    let Case { log, alarm, .. } = case;
    let renamed = (1..=log.setup.detector.replays).map(|nth| {
        let mut log = Log { seed: mix(log.seed, nth.into()), ..log.clone() };
        let prefix = format!("r{:x}-", log.seed % 4096);
        log.steps.iter_mut().for_each(|step| step.op.map_paths(|path| path.prefixed(&prefix)));
        log
    });
    let logs: Vec<Log> = renamed.collect();
    let doing = format!("replaying on {} under other file names", counted(logs.len() as u64, "fresh cluster"));
    bench.observer.notice(Event::Note(&format!("{doing}: {}", alarm.title)));
    bench.observer.notice(Event::Doing(&doing));
    let mut reproduced = Reproduced { k: 0, n: 0 };
    let mut fault = None;
    for result in logs.chunks(bench.lab.room().min(SIDE_BY_SIDE)).flat_map(|some| side_by_side(bench, some, 0)) {
        match result {
            Ok(Ending::Healthy) => reproduced.n += 1,
            Ok(Ending::Failed(again)) if again.alarm.signature.kind == alarm.signature.kind => {
                reproduced = Reproduced { k: reproduced.k + 1, n: reproduced.n + 1 };
            }
            Ok(Ending::Failed(other)) => {
                reproduced.n += 1;
                ledger.file_stray(bench, &other)?;
            }
            Ok(Ending::Spoiled(why, _)) => fault = Some(anyhow!("no replay reached a verdict: {why}")),
            Err(error) if error.is::<Interrupted>() => return Err(error),
            Err(error) => fault = Some(error),
        }
    }
    // A replay with no verdict says nothing either way.
    fault.filter(|_| reproduced.n == 0).map_or(Ok(reproduced), Err)
}

/// Runs each log on a cluster of its own, unwatched.
pub fn side_by_side(bench: Bench, logs: &[Log], looks: u64) -> Vec<Result<Ending>> {
    parallel::map(logs, |log| run(Bench { observer: &(), ..bench }, log, looks, |_| Ok(None))?.ending)
}

fn run(bench: Bench, log: &Log, looks: u64, journal: impl FnOnce(&Log) -> Result<Option<Journal>>) -> Result<Trial> {
    let mut round = Round::start(bench, log, journal)?;
    let mut examiner = Examiner::new(&round, looks, false);
    let result = play(&mut round, log, &mut examiner);
    Ok(Trial { steps: round.log.steps.clone(), ending: round.end(result), notes: examiner.notes })
}

/// A cluster counts as healthy only if the log ran as written.
fn play(round: &mut Round, log: &Log, examiner: &mut Examiner) -> Flow {
    let mut deviation = None;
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
        deviation = deviation.or(problem);
    }
    round.quiesce()?;
    round.check_data()?;
    let window = round.sample()?.since(&start);
    // The log is the whole case, and a recorded one already holds the second run.
    examiner.examine(round, &window, &mut |_| Ok(false))?;
    deviation.map_or(Ok(()), |why| Err(Stop::Spoiled(why)))
}
