//! A legal operation succeeds while no fault is in force and the disks have room. One that fails is tried again by the
//! same client, by a new one, and after a rebalance, to tell whether the error persists.

use crate::check::errno::{error_name, may_mean_no_room};
use crate::check::{Detail, Failure, Input, Kind, Signature, Verdict, Waived};
use crate::history::{Checkpoint, Event, FailedOperation, Need, Subject};
use crate::program::{Outcome, Retry};
use crate::waivers::Waiver;

const TRIES: [(&str, &[Need]); 3] = [
    ("on a retry", &[Need::Retry { new_client: false }]),
    ("through a new client", &[Need::Retry { new_client: true }]),
    ("after a rebalance", &[Need::RetryRebalance, Need::Retry { new_client: true }]),
];

pub fn check(input: &Input) -> Verdict {
    match (input.checkpoint, &input.history.state().last_failure) {
        (Checkpoint::OperationFailed { .. }, Some(failed)) => judge(input, failed).into(),
        _ => Verdict::Pass,
    }
}

fn judge(input: &Input, failed: &FailedOperation) -> Result<Verdict, Verdict> {
    let FailedOperation { retry: Retry { path, action, length, .. }, error, during, .. } = failed;
    let name = error_name(error.strip_prefix(&format!("{path}: ")).unwrap_or(error));
    let waive = |waiver| Ok(Waived::new(waiver, error).into());
    if failed.was_under_fault {
        return waive(Waiver::FailedOperation);
    }
    if failed.was_in_doubt || input.tree().is_given_up(path) {
        return waive(Waiver::DamagedFile);
    }
    if may_mean_no_room(&name) && input.lacks_room_for(action.length_after(*length))? {
        return waive(Waiver::NoRoom);
    }
    let complaint = input.complaint(Subject::Operation(path.clone()))?;
    let tries =
        input.answers().filter_map(|event| if let Event::Retried(outcome) = event { Some(outcome) } else { None });
    let tries: Vec<&Outcome> = tries.collect();
    let has_passed = tries.last() == Some(&&Outcome::Done);
    if let Some((_, needs)) = TRIES.get(tries.len()).filter(|_| !has_passed) {
        return Ok(Verdict::Need(needs.to_vec()));
    }

    let operator = action.operator();
    let (tag, end) = if has_passed { ("transient", "later succeeds") } else { ("persistent", "goes on failing") };
    let signature = Signature::new(Kind::Error, [tag])
        .with(Detail::Operation, operator)
        .with(Detail::Error, &name)
        .with_or_none(Detail::During, *during)
        .with(Detail::Fault, input.history.state().past_faults);
    let when = during.map(|purpose| format!(" during a {purpose}")).unwrap_or_default();
    let told = TRIES.iter().zip(tries).map(|((when, _), outcome)| match outcome {
        Outcome::Done => format!("It succeeded {when}."),
        Outcome::Failed { error, .. } => format!("It failed {when}: {error}"),
    });
    let first = format!("The {operator} failed{when}, with no fault in force: {error}");
    let reasons = [first].into_iter().chain(told).chain(complaint.map(|complaint| complaint.line.clone()));
    let signature = signature.complained(complaint);
    let title = signature.entitle(&format!("A legal {operator} fails{when}, and {end}"));
    Ok(Failure::new(signature, title, reasons).harmless().into())
}
