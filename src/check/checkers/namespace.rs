//! Listings equal the model, and a name whose operation failed is in a legal state. It judges the reads that
//! `data_loss` has asked for, which reports a name that is missing from its listing.

use crate::check::{Input, Verdict, Waived, damage};
use crate::history::{Checkpoint, Damage, DamageKind};
use crate::waivers::Waiver;

pub fn check(input: &Input) -> Verdict {
    if !matches!(input.checkpoint, Checkpoint::MigrationEnded | Checkpoint::FilesChanged | Checkpoint::End { .. }) {
        return Verdict::Pass;
    }
    let [_, lasting] = damage::reads_here(input)[..] else { return Verdict::Pass };
    let (own, wrong): (Vec<&Damage>, Vec<&Damage>) =
        lasting.iter().filter(|one| one.harm.is_of_namespace()).partition(|one| is_the_system_s(one, input));
    let waived = own.first().map(|one| Waived::new(Waiver::SystemName, &one.path).into());
    input.first_new(damage::failures(wrong, input.history.state())).or(waived).unwrap_or(Verdict::Pass)
}

/// A hidden name at the top that no operation has used, such as `.trashcan`.
fn is_the_system_s(Damage { path, harm, .. }: &Damage, input: &Input) -> bool {
    let is_hidden = path.parent().is_root() && (path.name().starts_with('.') || path.name() == "lost+found");
    let stem = path.as_str().trim_end_matches(|c: char| c.is_ascii_digit());
    let was_used = || input.history.state().steps.iter().any(|step| step.op.to_string().contains(stem));
    *harm == DamageKind::Unexpected && is_hidden && !was_used()
}
