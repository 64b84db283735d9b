//! Runs a log on a fresh cluster and judges where it ends: `themis replay`, and step 4 of the ladder.

use anyhow::{Result, bail};

use super::examiner::Examiner;
use super::round::{Ending, Flow, Round, Stop};
use super::{Bench, Event, Ledger, filing};
use crate::detect::Alarm;
use crate::docker::Containers;
use crate::error::is_fatal;
use crate::ops::{FaultOp, Op, Outcome, counted, mix};
use crate::parallel;
use crate::store::{Log, Phase, Reproduced, Step};

/// More clusters than this at once would mostly slow each other down.
pub const SIDE_BY_SIDE: usize = 3;

/// The system refused something in every replay. The environment is not to blame, so trying later is no use.
#[derive(Debug, thiserror::Error)]
#[error("no replay reached a verdict: {0}")]
pub struct NoVerdict(String);

/// Replays `log` and files what it confirms.
pub fn replay(bench: Bench, log: &Log, ledger: &Ledger) -> Result<()> {
    let start = || Round::start(bench, log, Containers::New, |head| ledger.folder.journal(0, head).map(Some));
    let mut round = ledger.timed(Phase::Resets, start)?;
    ledger.counters(|tally| (tally.rounds, tally.iterations) = (1, 1));
    let mut examiner = Examiner::new(&round, 0, false);
    let result = play(&mut round, log, &mut examiner);
    // A failure goes on record even if the counters cannot.
    let counted = ledger.count(1, round.trace.hand_in(), examiner.notes);
    match ledger.timed(Phase::Resets, || round.end(result))? {
        Ending::Failed(case) => {
            // For what is no imbalance, this run is itself the reproduction.
            let filed = match filing::hold(bench, ledger, 1, &case, false)? {
                true => filing::prove(bench, ledger, 1, &case, SIDE_BY_SIDE)?,
                false => ledger.add(bench, &case, None)?,
            };
            counted.and_then(|()| ledger.end_round(1, &filed.label(&case)))
        }
        Ending::Spoiled(why, _) => bail!("no verdict: {why}"),
        Ending::Healthy => counted,
    }
}

/// The failure that `log` ends in, if any. Nothing is filed, and there is no step 4.
pub fn try_out(bench: Bench, log: &Log) -> Result<Option<Alarm>> {
    Ok(match run(bench, log, 0)? {
        Ending::Failed(case) => Some(case.alarm),
        Ending::Healthy | Ending::Spoiled(..) => None,
    })
}

/// Step 4, on up to `width` clusters at once. Luck in hashing does not survive other names; a bug
/// does. Any failure of the same kind counts, since two faults at once may be given either cause.
pub fn reproduce(bench: Bench, log: &Log, alarm: &Alarm, width: usize, ledger: &Ledger) -> Result<Reproduced> {
    let keeps_names = log.keeps_names(alarm.signature.kind);
    let renamed = (1..=log.setup.detector.replays).map(|nth| {
        let mut log = Log { seed: mix(log.seed, nth.into()), ..log.clone() };
        let prefix = format!("r{:x}-", log.seed % 4096);
        log.steps.iter_mut().filter(|_| !keeps_names).for_each(|step| step.op.map_paths(|path| path.prefixed(&prefix)));
        log
    });
    let logs: Vec<Log> = renamed.collect();
    let doing = format!(
        "replaying on {}{}",
        counted(logs.len() as u64, "fresh cluster"),
        if keeps_names { "" } else { " under other file names" }
    );
    bench.observer.notice(Event::Note(&format!("{doing}: {}", alarm.title)));
    bench.observer.notice(Event::Doing(&doing));
    let mut reproduced = Reproduced { k: 0, n: 0 };
    let mut fault = None;
    let replay = |some| ledger.timed(Phase::Replays, || side_by_side(bench, some, 0));
    for result in logs.chunks(bench.lab.room().min(width)).flat_map(replay) {
        match result {
            Ok(Ending::Healthy) => reproduced.n += 1,
            Ok(Ending::Failed(again)) if again.alarm.signature.kind == alarm.signature.kind => {
                reproduced = Reproduced { k: reproduced.k + 1, n: reproduced.n + 1 };
            }
            Ok(Ending::Failed(other)) => {
                reproduced.n += 1;
                filing::keep_stray(bench, ledger, &other)?;
            }
            Ok(Ending::Spoiled(why, _)) => fault = Some(NoVerdict(why).into()),
            Err(error) if is_fatal(&error) => return Err(error),
            Err(error) => fault = Some(error),
        }
    }
    // A replay with no verdict says nothing either way.
    fault.filter(|_| reproduced.n == 0).map_or(Ok(reproduced), Err)
}

/// For a case that stands without them. With no verdict on any of them, it is 0 of 0.
pub fn count_replays(bench: Bench, log: &Log, alarm: &Alarm, ledger: &Ledger) -> Result<Reproduced> {
    reproduce(bench, log, alarm, SIDE_BY_SIDE, ledger).or_else(|error| {
        bench.observer.notice(Event::Note(&error.downcast::<NoVerdict>()?.to_string()));
        Ok(Reproduced { k: 0, n: 0 })
    })
}

/// Runs each log on a cluster of its own. If the environment fails all of them, as when the engine
/// restarts, they get one more try.
pub fn side_by_side(bench: Bench, logs: &[Log], looks: u64) -> Vec<Result<Ending>> {
    let run_all = || parallel::map(logs, |log| run(bench, log, looks));
    let endings = run_all();
    if !endings.iter().all(|ending| ending.as_ref().is_err_and(|error| !is_fatal(error))) {
        return endings;
    }
    match bench.lab.recover() {
        Ok(()) => run_all(),
        Err(error) => vec![Err(error)],
    }
}

/// Unwatched, and in new containers, so that a replay has nothing in common with what it replays.
fn run(bench: Bench, log: &Log, looks: u64) -> Result<Ending> {
    let mut round = Round::start(Bench { observer: &(), ..bench }, log, Containers::New, |_| Ok(None))?;
    let mut examiner = Examiner::new(&round, looks, false);
    let result = play(&mut round, log, &mut examiner);
    round.end(result)
}

/// A cluster counts as healthy only if the log ran as written.
pub fn play(round: &mut Round, log: &Log, examiner: &mut Examiner) -> Flow {
    let mut deviation = None;
    let start = round.sample()?;
    let mut nth = 0;
    for Step { at, op, outcome: recorded } in &log.steps {
        round.faults.step = Some(nth);
        nth += usize::from(!matches!(op, Op::Fault(FaultOp::Trap(..))));
        round.sleep_until(at.unwrap_or_default())?;
        let failed_before = matches!(recorded, Some(Outcome::Failed { .. }));
        let (strikes, is_disturbed) =
            (round.faults.strikes, round.faults.is_unhealed() || round.faults.has_disturbed_migration);
        let problem = match round.model.check(op) {
            // A fault may have taken a name.
            Err(cause) if strikes > 0 => {
                round.observer.notice(Event::Note(&format!("`{op}` is left out: {cause}")));
                None
            }
            Err(cause) => Some(format!("`{op}` was left out: {cause}")),
            Ok(()) => match round.run(op)? {
                Outcome::Failed { error, .. } if !failed_before && !is_disturbed && round.faults.strikes == strikes => {
                    Some(format!("`{op}` failed: {error}"))
                }
                _ => None,
            },
        };
        deviation = deviation.or(problem);
    }
    round.faults.step = None;
    round.quiesce()?;
    round.check_data()?;
    let window = round.sample()?.since(&start);
    // The log is the whole case, and a recorded one already holds the second run.
    examiner.examine(round, &window, &mut |_| Ok(false))?;
    deviation.map_or(Ok(()), |why| Err(Stop::Spoiled(why)))
}
