//! After a power loss, the files are in a state that the consistency model allows.

use crate::check::{Detail, Failure, Input, Kind, Signature, Verdict, Waived, damage};
use crate::history::{Checkpoint, Damage, Event, Legal, Need};
use crate::program::{FsPath, Op, Operator};
use crate::waivers::Waiver;

pub fn check(input: &Input) -> Verdict {
    let (Checkpoint::PowerRestored, Some(updates)) = (input.checkpoint, &input.history.state().updates) else {
        return Verdict::Pass;
    };
    if input.asked.is_empty() {
        return Verdict::need(Need::Survey);
    }
    let model = input.history.head().setup.detector.consistency;
    let legal = Legal::new(updates, model);
    let violations =
        |event: &Event| if let Event::Survey(entries) = event { Some(legal.violations(entries)) } else { None };
    let surveys: Vec<Vec<Damage>> = input.answers().filter_map(violations).collect();
    match damage::lasting(&Vec::from_iter(surveys.iter().map(Vec::as_slice)), Need::Survey, |_| Need::Survey) {
        Ok(lasting) => {
            let mut lasting = Vec::from_iter(lasting);
            lasting.sort_by_key(|damage| damage.harm);
            let harm = lasting[0].harm;
            let title = format!("After a power loss, the files are in no state that the {model} model allows ({harm})");
            let signature = Signature::new(Kind::DataLoss, [format!("{model}-{harm}")]);
            let signature = signature.with_or_none(Detail::During, input.history.state().unread_migration);
            let signature = signature.with_or_none(Detail::Operation, last_change(&lasting[0].path, input));
            Failure::new(signature, title, damage::reasons(&lasting, input.tree())).into()
        }
        Err(Verdict::Pass) => {
            let mut entries = input.history.last_survey().iter();
            let lost = entries.find(|entry| !legal.has_its_name(entry) || !legal.has_its_content(entry, false));
            lost.map_or(Verdict::Pass, |entry| {
                let reason = format!("{} is in an earlier state, which the {model} model allows", entry.path);
                Verdict::Waived(Waived::new(Waiver::UnsyncedData, reason))
            })
        }
        Err(verdict) => verdict,
    }
}

/// The last operation that changed this name, or a directory above it.
fn last_change(name: &FsPath, input: &Input) -> Option<Operator> {
    let covers = |path: &FsPath| name == path || name.is_inside(path);
    input.history.state().steps.iter().rev().find_map(|step| match &step.op {
        Op::File(op) if !matches!(step.op.operator(), Operator::Open | Operator::Fsync) => {
            let mut members = op.members();
            members
                .any(|(path, action)| covers(&path) || action.destination().is_some_and(covers))
                .then(|| step.op.operator())
        }
        _ => None,
    })
}
