//! Replays a failure on fresh clusters, to count how often it recurs.

use anyhow::Result;

use super::round::Ending;
use super::trial::{Trial, side_by_side};
use super::{Notice, RunState, Testbed};
use crate::check::{Failure, Kind, Signature, skews_load};
use crate::error::is_fatal;
use crate::exec::Phase;
use crate::history::{Event, Recording};
use crate::program::{counted, mix};
use crate::store::{Case, Log, Reproduced};

/// More clusters than this at once would mostly slow each other down.
pub const SIDE_BY_SIDE: usize = 3;

/// No replay could be judged. The environment is not to blame, so trying later is no use.
#[derive(Debug, thiserror::Error)]
#[error("no replay reached a verdict: {0}")]
pub struct NoVerdict(String);

/// How replays use the machine.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Replaying {
    SideBySide,
    /// In the place of one job.
    InTurn,
    /// In turn, with no other cluster. All jobs wait meanwhile, so they end as soon as direct evidence has recurred.
    Alone,
}

/// The last verification step. Luck in hashing does not survive other names; a bug does.
pub fn reproduce(
    testbed: Testbed,
    log: &Log,
    failure: &Failure,
    replaying: Replaying,
    run_state: &RunState,
) -> Result<Reproduced> {
    let keeps_names = log.keeps_names(failure.signature.kind);
    // A replay may meet a race that the round did not.
    let mut known = log.known.clone();
    let listed = run_state.passable(log).into_iter();
    known.extend(listed.filter(|pattern| !pattern.covers(&failure.signature) && !log.known.contains(pattern)));
    let renamed = (1..=log.setup.detector.replays).map(|nth| {
        let mut log = Log { seed: mix(log.seed, nth.into()), known: known.clone(), ..log.clone() };
        let prefix = format!("r{:x}-", log.seed % 4096);
        log.steps.iter_mut().filter(|_| !keeps_names).for_each(|step| step.op.map_paths(|path| path.prefixed(&prefix)));
        log
    });
    let logs: Vec<Log> = renamed.collect();
    let is_slowed = !log.setup.cluster.quickened && testbed.target.quickening().is_some();
    let speed = if is_slowed { "at real speed " } else { "" };
    let doing = format!(
        "replaying {speed}on {}{}",
        counted(logs.len() as u64, "fresh cluster"),
        if keeps_names { "" } else { " under other file names" }
    );
    testbed.observer.notice(Notice::Note(&format!("{doing}: {}", failure.title)));
    testbed.observer.notice(Notice::Doing(&doing));
    let mut reproduced = Reproduced { k: 0, n: 0 };
    let mut fault = None;
    let replay = |some| run_state.timed(Phase::Replays, || side_by_side(testbed, some, Trial::REPLAY));
    let width = if replaying == Replaying::SideBySide { SIDE_BY_SIDE } else { 1 };
    for result in logs.chunks(testbed.factory.room().min(width)).flat_map(replay) {
        match result {
            Ok(Ending::Healthy(history)) if failure.signature.kind == Kind::Storage && has_known_skew(&history) => {
                fault = Some(NoVerdict("a known case has moved or lost bytes".to_owned()).into());
            }
            Ok(Ending::Healthy(_)) => reproduced.n += 1,
            Ok(Ending::Failed(again)) if is_alike(&again.failure.signature, &failure.signature) => {
                reproduced = Reproduced { k: reproduced.k + 1, n: reproduced.n + 1 };
            }
            Ok(Ending::Failed(other)) => {
                reproduced.n += 1;
                keep_stray(testbed, run_state, &other)?;
            }
            Ok(Ending::Inconclusive(why, ..)) => fault = Some(NoVerdict(why).into()),
            Err(error) if is_fatal(&error) => return Err(error),
            Err(error) => fault = Some(error),
        }
        if replaying == Replaying::Alone && reproduced.k > 0 && !failure.signature.kind.is_imbalance() {
            break;
        }
    }
    // A replay with no verdict says nothing either way.
    fault.filter(|_| reproduced.n == 0).map_or(Ok(reproduced), Err)
}

fn has_known_skew(history: &Recording) -> bool {
    history.records.iter().any(|record| matches!(&record.event, Event::WentPast { checker, .. } if skews_load(checker)))
}

/// For an imbalance any of the same kind counts, since two faults at once may be given either cause.
fn is_alike(again: &Signature, first: &Signature) -> bool {
    if first.kind.is_imbalance() { again.family().0 == first.kind } else { again.matches(first) }
}

/// For a case that stands without them. With no verdict on any of them, it is 0 of 0.
pub fn count_replays(testbed: Testbed, log: &Log, failure: &Failure, run_state: &RunState) -> Result<Reproduced> {
    reproduce(testbed, log, failure, Replaying::SideBySide, run_state).or_else(|error| {
        testbed.observer.notice(Notice::Note(&error.downcast::<NoVerdict>()?.to_string()));
        Ok(Reproduced { k: 0, n: 0 })
    })
}

/// For a failure that a replay of another one ran into. Only direct evidence counts: these
/// clusters compete for the machine, and their logs were not made for this failure.
pub fn keep_stray(testbed: Testbed, run_state: &RunState, case: &Case) -> Result<()> {
    let kind = case.failure.signature.kind;
    if kind.is_imbalance() || kind.depends_on_load() { Ok(()) } else { run_state.add(testbed, case, None).map(drop) }
}
