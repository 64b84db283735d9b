//! Once the system has settled, each unit has just the copies that were promised, in distinct failure domains, and they
//! agree. Nothing lies on the disks that belongs to no file. It is checked at the end of a round.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::check::failure::EXAMPLES;
use crate::check::{Detail, Failure, Flaw, Input, Kind, Signature, Verdict, Waived};
use crate::history::{Audit, AuditedUnit, Checkpoint, Event, Gives, Need, Owner, PastFaults, Sequence, StoredCopy};
use crate::program::{FailureDomain, Operator};
use crate::waivers::Waiver;

/// A flaw must last through the time that the system has to settle. Most go soon, so the pauses between audits begin
/// short, and grow to this part of that time.
const LONGEST_PAUSE: u32 = 10;
const SHORTEST_PAUSE: Duration = Duration::from_secs(3);

pub fn check(input: &Input) -> Verdict {
    if !(matches!(input.checkpoint, Checkpoint::SequenceEnded(Sequence { is_last: true, .. }))
        && input.gives(Gives::Audit))
    {
        return Verdict::Pass;
    }
    let audits = input.answers().filter_map(|event| if let Event::Audit(audit) = event { Some(audit) } else { None });
    let audits: Vec<&Audit> = audits.collect();
    let Some((latest, earlier)) = audits.split_last() else { return Verdict::need(Need::Audit) };
    let mut flawed = flaws(latest, input);
    for audit in earlier {
        let then = flaws(audit, input);
        flawed.retain(|key, _| then.contains_key(key));
    }
    let (mut groups, mut waived) = (BTreeMap::<_, Vec<&AuditedUnit>>::new(), None);
    for ((flaw, _), unit) in flawed {
        match excuse(flaw, unit, latest, input) {
            Some(excuse) => waived = waived.or(Some(excuse.into())),
            None => groups.entry((flaw, culprit(flaw, unit, input))).or_default().push(unit),
        }
    }
    let pauses = input.asked.iter().filter_map(|need| if let Need::Pause(time) = need { Some(*time) } else { None });
    let waited: Duration = pauses.sum();
    let pause = waited.min(latest.settles_within / LONGEST_PAUSE).max(SHORTEST_PAUSE);
    if !groups.is_empty() && (earlier.is_empty() || waited < latest.settles_within) {
        return Verdict::Need(vec![Need::Pause(pause), Need::Audit]);
    }
    let failures = groups.into_iter().map(|((flaw, culprit), units)| failure(flaw, culprit, &units, waited, input));
    input.first_new(failures).or(waived).unwrap_or(Verdict::Pass)
}

fn flaws<'a>(audit: &'a Audit, input: &Input) -> BTreeMap<(Flaw, &'a str), &'a AuditedUnit> {
    audit.units.iter().filter_map(|unit| Some(((flaw(unit, input)?, unit.id.as_str()), unit))).collect()
}

fn flaw(AuditedUnit { owner, promised, is_striped, copies, .. }: &AuditedUnit, input: &Input) -> Option<Flaw> {
    let tree = input.tree();
    match owner {
        Owner::File(path) if tree.is_in_doubt(path) || path.is_reserved() => return None,
        Owner::File(path) if tree.entries().get(path).is_some() => {}
        Owner::File(_) | Owner::Nobody => return Some(Flaw::Orphaned),
        Owner::Unknown => {}
    }
    let by_volume = input.history.head().setup.cluster.failure_domain == FailureDomain::Volume;
    let distinct = |key: &dyn Fn(&StoredCopy) -> (u64, u64)| BTreeSet::from_iter(copies.iter().map(key)).len();
    let domain = |copy: &StoredCopy| {
        (
            copy.volume.node.number.into(),
            copy.member.map_or(if by_volume { copy.volume.number.into() } else { 0 }, u64::from),
        )
    };
    let useful = if *is_striped { distinct(&|copy| (copy.fragment.unwrap_or(0).into(), 0)) } else { copies.len() };
    let promised = *promised as usize;
    match () {
        () if useful < promised => Some(Flaw::TooFew),
        () if copies.len() > promised => Some(Flaw::TooMany),
        () if distinct(&domain) < promised => Some(Flaw::SameDomain),
        () if !is_striped && distinct(&|copy| (copy.digest.unwrap_or(0), 0)) > 1 => Some(Flaw::Disagree),
        () => None,
    }
}

fn excuse(flaw: Flaw, unit: &AuditedUnit, audit: &Audit, input: &Input) -> Option<Waived> {
    let state = input.history.state();
    let file = if let Owner::File(path) = &unit.owner { input.tree().file(path) } else { None };
    let is_left_over = matches!(flaw, Flaw::TooMany | Flaw::Orphaned);
    let was_unsynced = file.map_or(flaw == Flaw::Orphaned, |file| file.is_exposed);
    let (waiver, why) = match &audit.postpones_deletions {
        Some(why) if is_left_over => (Waiver::PostponedDeletion, why.as_str()),
        _ if was_unsynced && state.past_faults == PastFaults::PowerLoss => {
            (Waiver::UnsyncedData, "a power loss has met it")
        }
        _ if is_left_over && state.known_cases.contains("rebalance") => {
            (Waiver::KnownImbalance, "a known case has broken off moves")
        }
        _ if file.is_some_and(|file| file.doubtful) => (Waiver::DamagedFile, "its file is in doubt"),
        _ => return None,
    };
    Some(Waived::new(waiver, format!("{} ({flaw}): {why}", unit.id)))
}

/// The operation that may have kept the source of a move from being deleted.
fn culprit(flaw: Flaw, unit: &AuditedUnit, input: &Input) -> Option<Operator> {
    let (Flaw::TooMany, Owner::File(path)) = (flaw, &unit.owner) else { return None };
    input.history.state().resized_in_migration.get(&input.tree().inode_id(path)?).copied()
}

fn failure(flaw: Flaw, culprit: Option<Operator>, units: &[&AuditedUnit], waited: Duration, input: &Input) -> Failure {
    let unit = &input.history.head().promise.unit;
    let title = match flaw {
        Flaw::Disagree => format!("The copies of a {unit} differ"),
        Flaw::TooFew => format!("A {unit} has fewer copies than promised"),
        Flaw::SameDomain => format!("Two copies of a {unit} lie in one failure domain"),
        Flaw::TooMany => format!("A {unit} keeps more copies than promised"),
        Flaw::Orphaned => "Data that belongs to no file stays on the disks".to_owned(),
    };
    let place = |StoredCopy { volume, member, digest, .. }: &StoredCopy| {
        let member = member.map(|nth| format!(" (server {})", char::from(b'a' + nth))).unwrap_or_default();
        let digest = digest.filter(|_| flaw == Flaw::Disagree).map(|digest| format!(" with digest {digest:x}"));
        format!("{volume}{member}{}", digest.unwrap_or_default())
    };
    let describe = |AuditedUnit { id, owner, promised, copies, .. }: &AuditedUnit| {
        let of = match owner {
            Owner::File(path) if path.as_str() != id => format!(" of {path}"),
            _ => String::new(),
        };
        let due = if flaw == Flaw::Orphaned { 0 } else { *promised };
        format!(
            "{id}{of} should have {due} copies, and has {}: {}",
            copies.len(),
            Vec::from_iter(copies.iter().map(place)).join(", ")
        )
    };
    let count = format!("That held for {} of them, with the cluster at rest for {} s.", units.len(), waited.as_secs());
    let signature = Signature::new(Kind::Copies, [flaw])
        .with_or_none(Detail::Operation, culprit)
        .with(Detail::Fault, input.history.state().past_faults);
    Failure::new(signature, title, units.iter().take(EXAMPLES).map(|unit| describe(unit)).chain([count])).harmless()
}
