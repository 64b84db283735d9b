//! What stops a round while an injected fault is in force may be that fault's doing. But a stall must end with it.

use crate::check::{Input, Verdict};
use crate::error::SystemError;
use crate::history::{Checkpoint, EndCause, Event, Need, Outage};
use crate::waivers::Waiver;

pub fn check(input: &Input) -> Verdict {
    let Checkpoint::End { cause, outage: Some(Outage { host, state }) } = input.checkpoint else {
        return Verdict::Pass;
    };
    let why = match cause {
        EndCause::Finished | EndCause::Environment(_) => return Verdict::Pass,
        EndCause::Verdict(verdict) => verdict.clone(),
        EndCause::System(SystemError::TrapFired) => "a change could not be finished".to_owned(),
        EndCause::System(stall @ SystemError::Stalled { .. }) => {
            let recovered = |event: &Event| if let Event::Recovered(how) = event { Some(how.clone()) } else { None };
            match input.answers().find_map(recovered) {
                None => return Verdict::need(Need::Recovery),
                Some(Some(SystemError::Stalled { .. })) => return Verdict::Pass,
                Some(_) => stall.to_string(),
            }
        }
        EndCause::System(error) => error.to_string(),
    };
    Verdict::unknown(Waiver::Outage, format!("{why}, while {host} was {state}"))
}
