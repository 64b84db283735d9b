//! The balancer reports no failure. A migration may fail because a client changed the file or a fault met it, so it
//! then runs again alone, unless the system cannot do that.

use crate::check::{Failure, Input, Kind, Stage, Verdict, Waived};
use crate::history::{Checkpoint, EndedMigration, Event, Need};
use crate::waivers::Waiver;

pub fn check(input: &Input) -> Verdict {
    let Some(last) = &input.history.state().last_migration else { return Verdict::Pass };
    let failure = Failure::of_migration(last, &last.report, input.history.state());
    match (input.checkpoint, failure) {
        // It comes before the files are read, which may repair them.
        (Checkpoint::MigrationEnded, Some(failure)) if last.report.failed_for_good.is_some() => {
            match last.migration.was_disturbed {
                true => Verdict::unknown(Waiver::MigrationAfterFault, format!("{}, after a fault", failure.title)),
                false => failure.into(),
            }
        }
        (Checkpoint::SequenceEnded(_) | Checkpoint::Rebalanced, failure) => fails_alone(input, last, failure).into(),
        _ => Verdict::Pass,
    }
}

fn fails_alone(input: &Input, last: &EndedMigration, failure: Option<Failure>) -> Result<Verdict, Verdict> {
    let Some(failure) = failure else {
        let waived = Waived::new(Waiver::MigrationRetry, "none failed with no client at work");
        let dismiss = |suspect| waived.dismisses(Kind::Migration, Stage::DoubleCheck, suspect);
        return Ok(input.double_checked().map_or(Verdict::Pass, dismiss));
    };
    if input.double_checked().is_none() {
        let was_checked =
            |event: &&Event| matches!(event, Event::Checkpoint(Checkpoint::SequenceEnded(_) | Checkpoint::Rebalanced));
        let earlier = input.history.before_checkpoint().iter().rev().map(|record| &record.event);
        let mut unchecked = earlier.take_while(|event| !was_checked(event));
        if !unchecked.any(|event| matches!(event, Event::MigrationAwaited { .. })) {
            return Ok(Verdict::Pass);
        }
        if !last.migration.ran_alone() {
            let suspect = format!("the balancer reports {} failed migrations", last.report.failed);
            return Ok(Verdict::Need(vec![Need::DoubleCheck(suspect), Need::RetryRebalance]));
        }
    }
    Ok(match input.is_out_of_space(&failure)? {
        true => Waived::new(Waiver::NoSpace, "migrations fail for lack of space").into(),
        false => failure.harmless().into(),
    })
}
