//! An operation may have failed because its file was lost. A rename must leave one of its two names.

use crate::check::{Input, Verdict, damage};
use crate::history::{Checkpoint, Need};

pub fn check(input: &Input) -> Verdict {
    let Checkpoint::OperationFailed { survivors } = input.checkpoint else { return Verdict::Pass };
    if survivors.is_empty() {
        return Verdict::Pass;
    }
    match damage::lasting(&damage::reads(input.answers()), Need::Lookup(survivors.clone()), Need::Lookup) {
        Ok(lost) if lost.len() == survivors.len() => {
            input.first_new(damage::failures(lost, input.history.state())).unwrap_or(Verdict::Pass)
        }
        Ok(_) => Verdict::Pass,
        Err(verdict) => verdict,
    }
}
