//! Every acknowledged name reads back as it was written.

use crate::check::{Input, Verdict, Waived, damage};
use crate::error::SystemError;
use crate::history::{Checkpoint, Damage, DamageKind, EndCause, Need};
use crate::waivers::Waiver;

pub fn check(input: &Input) -> Verdict {
    let (state, reads) = (input.history.state(), damage::reads(input.answers()));
    match input.checkpoint {
        Checkpoint::MigrationEnded | Checkpoint::FilesChanged => {}
        // The change may be half done, and so may be the read.
        Checkpoint::End { cause: EndCause::System(refusal @ SystemError::Refused { .. }), outage: None }
            if !state.is_under_fault() =>
        {
            if reads.len() < input.asked.iter().filter(|need| matches!(need, Need::ReadBack { .. })).count() {
                return Verdict::Unknown { why: format!("{refusal}; then the files could not be read"), waiver: None };
            }
        }
        _ => return Verdict::Pass,
    }
    let again = |names| Need::ReadBack { only: Some(names) };
    let lasting = match damage::lasting(&reads, Need::ReadBack { only: None }, again) {
        Ok(lasting) => lasting,
        // That is for `errors` to judge.
        Err(Verdict::Waived(_)) if !input.checkpoint.is_end() => return Verdict::Pass,
        Err(verdict) => return verdict,
    };
    // A write that a fault has cut off may keep its file from being read until its lease runs out.
    let is_cut_off = |one: &&Damage| {
        one.harm == DamageKind::Unreadable && state.faults > 0 && state.model.tree.is_in_doubt(&one.path)
    };
    let lost = lasting.iter().filter(|one| !one.harm.is_of_namespace());
    let (cut_off, lost): (Vec<&Damage>, Vec<&Damage>) = lost.partition(is_cut_off);
    let waived = cut_off.first().map(|one| Waived::new(Waiver::FailedOperation, &one.path).into());
    input.first_new(damage::failures(lost, state)).or(waived).unwrap_or(Verdict::Pass)
}
