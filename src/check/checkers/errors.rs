//! A legal operation succeeds while no fault is in force and the disks have room. One that fails is tried again by the
//! same client, by a new one, and after a rebalance, to tell whether the error persists.

use crate::check::errno::{error_name, may_mean_no_room};
use crate::check::{Detail, Failure, Input, Kind, PERSISTENT, Signature, Verdict, Waived, damage};
use crate::history::{Checkpoint, Damage, Event, FailedOperation, Need, PastFaults, Subject};
use crate::program::{Bytes, Operator, Outcome, Retry};
use crate::waivers::Waiver;

const TRIES: [(&str, &[Need]); 3] = [
    ("on a retry", &[Need::Retry { new_client: false }]),
    ("through a new client", &[Need::Retry { new_client: true }]),
    ("after a rebalance", &[Need::RetryRebalance, Need::Retry { new_client: true }]),
];

pub fn check(input: &Input) -> Verdict {
    match (input.checkpoint, &input.history.state().last_failure) {
        (Checkpoint::OperationFailed { .. }, Some(failed)) => judge(input, failed).into(),
        (Checkpoint::MigrationEnded | Checkpoint::FilesChanged, _) => first_read(input),
        _ => Verdict::Pass,
    }
}

/// Damage that has gone by the second read of `data_loss` is no loss, but a client was given it. Where the same harm
/// lasts on other names, it is part of that failure.
fn first_read(input: &Input) -> Verdict {
    let [first, second] = damage::reads_here(input)[..] else { return Verdict::Pass };
    let state = input.history.state();
    let has_passed = |one: &&Damage| second.iter().all(|other| other.path != one.path && other.harm != one.harm);
    let mut passed = first.iter().filter(has_passed).filter(|one| !input.tree().is_given_up(&one.path)).peekable();
    if let Some(one) = passed.peek().filter(|_| state.past_faults != PastFaults::None) {
        return damage::second_read(one).into();
    }
    let failure = |Damage { path, harm, detail }: &Damage| {
        let signature = Signature::new(Kind::Error, ["transient"])
            .with(Detail::Operation, Operator::Open)
            .with(Detail::Error, harm)
            .with_or_none(Detail::During, state.unread_migration)
            .with(Detail::Fault, state.past_faults);
        let reason = format!("Through a new client, {path}: {detail}. Through another, 3 s later, it was right.");
        Failure::new(signature, format!("A name reads back wrong for a while ({harm})"), [reason]).harmless()
    };
    input.first_new(passed.map(failure)).unwrap_or(Verdict::Pass)
}

/// Whether a volume was nearly full at some time since the operation failed.
fn lacked_room_for(input: &Input, more: Bytes) -> Result<bool, Verdict> {
    let is_failure = |event: &&Event| {
        matches!(event, Event::Completed { outcome: Outcome::Failed { .. }, .. } | Event::ProbeFailed { .. })
    };
    let since = input.history.before_checkpoint().iter().rev().map(|record| &record.event);
    let was_full = since.take_while(|event| !is_failure(event)).any(
        |event| matches!(event, Event::Sample(sample) if sample.volumes().any(|load| load.is_nearly_full_with(more))),
    );
    Ok(input.lacks_room_for(more)? || was_full)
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
    if may_mean_no_room(&name) && lacked_room_for(input, action.length_after(*length))? {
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
    let (tag, end) = if has_passed { ("transient", "later succeeds") } else { (PERSISTENT, "goes on failing") };
    // One that outlasts the migration would be a new finding for each kind of migration that it happens to meet.
    let cause = during.filter(|_| has_passed);
    let signature = Signature::new(Kind::Error, [tag])
        .with(Detail::Operation, operator)
        .with(Detail::Error, &name)
        .with_or_none(Detail::During, cause)
        .with(Detail::Fault, input.history.state().past_faults);
    let [when, only_when] =
        [*during, cause].map(|during| during.map(|purpose| format!(" during a {purpose}")).unwrap_or_default());
    let told = TRIES.iter().zip(tries).map(|((when, _), outcome)| match outcome {
        Outcome::Done => format!("It succeeded {when}."),
        Outcome::Failed { error, .. } => format!("It failed {when}: {error}"),
    });
    let first = format!("The {operator} failed{when}, with no fault in force: {error}");
    let reasons = [first].into_iter().chain(told).chain(complaint.map(|complaint| complaint.line.clone()));
    let signature = signature.complained(complaint);
    let title = signature.entitle(&format!("A legal {operator} fails{only_when}, and {end}"));
    Ok(Failure::new(signature, title, reasons).harmless().into())
}
