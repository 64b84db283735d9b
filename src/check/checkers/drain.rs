//! A volume that is to be removed can be emptied, and at the first try unless a client or a fault got in the way.

use crate::check::{Failure, Input, Verdict, Waived};
use crate::history::{Checkpoint, EndedMigration};
use crate::waivers::Waiver;

pub fn check(input: &Input) -> Verdict {
    match (input.checkpoint, &input.history.state().last_migration) {
        (Checkpoint::MigrationEnded, Some(last)) => judge(input, last).into(),
        _ => Verdict::Pass,
    }
}

fn judge(input: &Input, last: &EndedMigration) -> Result<Verdict, Verdict> {
    const NO_SPACE: &str = "a volume could not be emptied for lack of space";
    let of = |report| Failure::of_migration(last, report, input.history.state());
    if let Some(failure) = of(&last.report).filter(|_| last.report.removal_abandoned) {
        return Ok(if input.is_out_of_space(&failure)? {
            Verdict::unknown(Waiver::NoSpace, NO_SPACE)
        } else {
            failure.into()
        });
    }
    Ok(match last.report.first_try.as_deref().filter(|_| last.migration.ran_alone()).and_then(of) {
        Some(failure) if input.is_out_of_space(&failure)? => Waived::new(Waiver::NoSpace, NO_SPACE).into(),
        Some(mut failure) => {
            failure.reasons.insert(1, "A second try emptied it.".to_owned());
            failure.harmless().into()
        }
        None => Verdict::Pass,
    })
}
