//! Runs a log on a fresh cluster and judges where it ends.

use anyhow::Result;

use super::Testbed;
use super::round::{Ending, Round};
use crate::check::Failure;
use crate::docker::Containers;
use crate::error::is_fatal;
use crate::exec::{self, JudgedAs};
use crate::parallel;
use crate::store::Log;

#[derive(Clone, Copy)]
pub struct Trial {
    /// The number of states that count as tested against chance before.
    pub tests: u64,
    pub containers: Containers,
    pub judged_as: JudgedAs,
}

impl Trial {
    /// In new containers, so that it has nothing in common with what it replays.
    pub const REPLAY: Self = Self { tests: 0, containers: Containers::New, judged_as: JudgedAs::Replay };
}

/// The failure that `log` ends in, if any. Nothing is filed, and nothing is replayed.
pub fn try_out(testbed: Testbed, log: &Log) -> Result<Option<Failure>> {
    Ok(match run(testbed, log, Trial::REPLAY)? {
        Ending::Failed(case) => Some(case.failure),
        Ending::Healthy(_) | Ending::Inconclusive(..) => None,
    })
}

/// Runs each log on a cluster of its own. If the environment fails all of them, as when the engine
/// restarts, they get one more try.
pub fn side_by_side(testbed: Testbed, logs: &[Log], trial: Trial) -> Vec<Result<Ending>> {
    let run_all = || parallel::map(logs, |log| run(testbed, log, trial));
    let endings = run_all();
    if !endings.iter().all(|ending| ending.as_ref().is_err_and(|error| !is_fatal(error))) {
        return endings;
    }
    match testbed.factory.recover() {
        Ok(()) => run_all(),
        Err(error) => vec![Err(error)],
    }
}

/// Unwatched.
fn run(testbed: Testbed, log: &Log, Trial { tests, containers, judged_as }: Trial) -> Result<Ending> {
    let mut round = Round::start(Testbed { observer: &(), ..testbed }, log, containers, |_| Ok(None))?;
    let result = exec::play(&mut round.executor, &log.steps, tests + 1, judged_as);
    round.end(result).0
}
