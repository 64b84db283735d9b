//! Runs the steps of a log, at their times.

use super::{Executor, Flow, Monitor, Phase};
use crate::history::{Event, Sequence, State};
use crate::program::{FaultOp, Op, Outcome, Step};
use crate::waivers::Waiver;

/// How the [`Sequence`] that a whole log is gets judged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum JudgedAs {
    Search,
    Replay,
    ReplayWithoutProbes,
}

/// `tests` is that of the [`Sequence`].
pub fn play(executor: &mut Executor<impl Monitor>, steps: &[Step], tests: u64, judged_as: JudgedAs) -> Flow {
    let start = executor.recorder.sample()?;
    let mut nth = 0;
    for step in steps {
        executor.traps.step = Some(nth);
        nth += usize::from(!matches!(step.op, Op::Fault(FaultOp::Trap(..))));
        let at = step.at.unwrap_or_default();
        executor.recorder.call(Phase::Sleeps, |cluster| cluster.sleep(at.saturating_sub(cluster.now())))?;
        if let Some(deviation) = play_step(executor, step)? {
            executor.recorder.record(Event::Deviated(deviation))?;
        }
    }
    executor.traps.step = None;
    executor.quiesce()?;
    executor.check_files()?;
    let window = executor.recorder.sample()?.since(&start);
    let (is_search, skips_probes) = (judged_as == JudgedAs::Search, judged_as == JudgedAs::ReplayWithoutProbes);
    let sequence = Sequence { window, tests, is_search, is_last: !is_search, goes_on: false, skips_probes };
    // The log is the whole case, and a recorded one already holds the second run.
    executor.end_sequence(sequence, &mut |_| Ok(()))
}

/// Says how the step did not go as the log has it, unless an injected fault or a known case accounts for that.
fn play_step(executor: &mut Executor<impl Monitor>, Step { op, outcome, .. }: &Step) -> Flow<Option<String>> {
    let legality = executor.admit(op)?;
    let state = executor.recorder.state();
    let may_fail = matches!(outcome, Some(Outcome::Failed { .. })) || state.is_under_fault();
    let faults = state.faults;
    let has_no_excuse = |state: &State| state.faults == faults && state.known_cases.is_empty();
    Ok(match legality {
        // A fault or a known case may have taken a name.
        Err(cause) if faults > 0 || !state.known_cases.is_empty() => {
            let detail = format!("`{op}` is left out: {cause}");
            executor.recorder.monitor.note(&detail);
            executor.recorder.waive(Waiver::StepLeftOut, detail)?;
            None
        }
        Err(cause) => Some(format!("`{op}` was left out: {cause}")),
        Ok(()) => match executor.run(op)? {
            Outcome::Failed { error, .. } if !may_fail && has_no_excuse(executor.recorder.state()) => {
                Some(format!("`{op}` failed: {error}"))
            }
            _ => None,
        },
    })
}
