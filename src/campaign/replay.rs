//! `themis replay`: one round from a log, and filing what it shows.

use anyhow::Result;

use super::reproduce::Replaying;
use super::round::{Ending, Round};
use super::{RunState, Testbed, filing};
use crate::check::Signature;
use crate::docker::Containers;
use crate::exec::{self, Phase};
use crate::store::{Log, write_history};

#[derive(Debug, thiserror::Error)]
#[error("no verdict: {0}")]
pub struct Inconclusive(pub String);

pub fn replay(testbed: Testbed, log: &Log, run_state: &RunState) -> Result<()> {
    replay_proving(testbed, log, run_state, &|_| true)
}

/// An imbalance gets its replays only if it `needs_proof`. A history that is no finding's goes in the run folder itself.
pub(super) fn replay_proving(
    testbed: Testbed,
    log: &Log,
    run_state: &RunState,
    needs_proof: &dyn Fn(&Signature) -> bool,
) -> Result<()> {
    let start = || Round::start(testbed, log, Containers::New, |head| run_state.folder.journal(0, head).map(Some));
    let mut round = run_state.timed(Phase::Resets, start)?;
    run_state.counters(|tally| (tally.rounds, tally.iterations) = (1, 1));
    let result = exec::play(&mut round.executor, &log.steps, 1, exec::JudgedAs::Replay);
    let (ending, lap) = round.end(result);
    // A failure goes on record even if the counters cannot.
    let counted = run_state.count(1, lap);
    match ending? {
        Ending::Failed(case) => {
            // For what is no imbalance, this run is itself the reproduction.
            let filed = match needs_proof(&case.failure.signature) && filing::hold(testbed, run_state, 1, &case, false)?
            {
                true => filing::prove(testbed, run_state, 1, &case, Replaying::SideBySide)?,
                false => run_state.add(testbed, &case, None)?,
            };
            counted.and_then(|()| run_state.end_round(1, &filed.label(&case)))
        }
        Ending::Inconclusive(why, _, history) => {
            write_history(run_state.folder.dir(), &history).and(Err(Inconclusive(why).into()))
        }
        Ending::Healthy(history) => counted.and_then(|()| write_history(run_state.folder.dir(), &history)),
    }
}
