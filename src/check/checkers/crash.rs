//! No daemon dies. Whatever else has stopped a round, a dead daemon is the likelier cause.

use crate::check::failure::EXAMPLES;
use crate::check::{Detail, Failure, Input, Kind, Signature, Verdict};
use crate::history::{Checkpoint, Crash, EndCause, Event, Need, Outage};
use crate::program::Host;

pub fn check(input: &Input) -> Verdict {
    let away = match input.checkpoint {
        // With nothing to read back, a fault may still be in force.
        Checkpoint::OperationFailed { survivors } if survivors.is_empty() && input.history.state().is_under_fault() => {
            return Verdict::Pass;
        }
        Checkpoint::Rebalancing | Checkpoint::Rebalanced | Checkpoint::End { cause: EndCause::Finished, .. } => {
            return Verdict::Pass;
        }
        Checkpoint::End { outage: Some(Outage { host, .. }), .. } => Some(*host),
        _ => None,
    };
    let Some(Event::Crashes(crashes)) = input.answers().find(|event| matches!(event, Event::Crashes(_))) else {
        return Verdict::need(Need::Crashes);
    };
    // Themis itself has ended the daemons of a host that is away.
    let is_away =
        |other: Host| away.is_some_and(|host| other.node == host.node && host.member.is_none_or(|_| other == host));
    let crashes: Vec<&Crash> = crashes.iter().filter(|crash| !crash.host.parse().is_ok_and(is_away)).collect();
    let Some(Crash { daemon, place, stack, .. }) = crashes.iter().min_by_key(|crash| crash.place.is_none()) else {
        return Verdict::Pass;
    };
    let place = place.as_ref().map(|place| format!(" in {place}")).unwrap_or_default();
    let signature = Signature::new(Kind::Crash, [format!("{daemon}{place}").replace(' ', "-")]);
    let signature = signature.with_or_none(Detail::Stack, (!stack.is_empty()).then(|| stack.join(" < ")));
    let describe = |crash: &&Crash| format!("The {} daemon on {} {}", crash.daemon, crash.host, crash.detail);
    let article = if daemon.starts_with(['a', 'e', 'i', 'o']) { "An" } else { "A" };
    Failure::new(
        signature,
        format!("{article} {daemon} daemon died{place}"),
        crashes.iter().take(EXAMPLES).map(describe),
    )
    .into()
}
