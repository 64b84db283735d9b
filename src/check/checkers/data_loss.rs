//! Every acknowledged name reads back as it was written, and at the first try.

use crate::check::{Detail, Failure, Input, Kind, Signature, Verdict, Waived, damage};
use crate::error::SystemError;
use crate::history::{Checkpoint, Damage, DamageKind, EndCause, Need, PastFaults, State};
use crate::program::Operator;
use crate::waivers::Waiver;

pub fn check(input: &Input) -> Verdict {
    let (state, reads) = (input.history.state(), damage::reads(input.answers()));
    match input.checkpoint {
        Checkpoint::MigrationEnded | Checkpoint::FilesChanged => {}
        // The change may be half done, and so may be the read.
        Checkpoint::End { cause: EndCause::System(SystemError::Refused { .. }), outage: None }
            if !state.is_under_fault()
                && reads.len() == input.asked.iter().filter(|need| matches!(need, Need::ReadBack { .. })).count() => {}
        _ => return Verdict::Pass,
    }
    let again = |names| Need::ReadBack { only: Some(names) };
    let lasting = match damage::lasting(&reads, Need::ReadBack { only: None }, again) {
        Ok(lasting) => lasting,
        Err(Verdict::Waived(_)) if state.past_faults == PastFaults::None && !input.checkpoint.is_end() => {
            return passing(&reads[0][0], state).into();
        }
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

/// Damage that has gone by the second read is no loss, but a client was given it.
fn passing(Damage { path, harm, detail }: &Damage, state: &State) -> Failure {
    let signature = Signature::new(Kind::Error, ["transient"])
        .with(Detail::Operation, Operator::Open)
        .with(Detail::Error, harm)
        .with_or_none(Detail::During, state.unread_migration)
        .with(Detail::Fault, state.past_faults);
    let reason = format!("Through a new client, {path}: {detail}. Through another, 3 s later, it was right.");
    Failure::new(signature, format!("A name reads back wrong for a while ({harm})"), [reason]).harmless()
}
