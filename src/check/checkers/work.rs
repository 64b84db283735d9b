//! CPU time and requests are spread evenly over the nodes that are meant to share them.
//!
//! A sequence loads the nodes as its paths happen to fall, so it can only raise a suspicion. The measure is a probe: an
//! even load, over several windows, before a double check and after it.

use std::time::Duration;

use crate::check::criteria::{Significant, Suspect};
use crate::check::{Criteria, Detail, Failure, Input, PLACEMENT, Stage, Verdict, Waived};
use crate::history::{Checkpoint, Event, History, Need, Sample, Sequence, Spread};
use crate::program::{Bytes, NodeId, Operator, Role};
use crate::waivers::Waiver;

/// Nearly every sequence loads some node more than others, and a probe takes seconds. So a search waits this long
/// after one, or this many times as long as it took.
const PROBE_INTERVAL: Duration = Duration::from_secs(45);
const PROBE_RESPITE: u32 = 8;
const FIRST_PROBE: Need = Need::Probe { first: true };
const PROBE: Need = Need::Probe { first: false };

pub fn check(input: &Input) -> Verdict {
    let Checkpoint::SequenceEnded(sequence @ Sequence { skips_probes: false, .. }) = input.checkpoint else {
        return Verdict::Pass;
    };
    let criteria = Criteria::new(input.history.head(), sequence.tests);
    let windows =
        input.answers().filter_map(|event| if let Event::Window(window) = event { Some(window) } else { None });
    let (windows, known) = (Vec::from_iter(windows), &input.history.state().known_cases);
    if known.contains("work") {
        return Waived::new(Waiver::KnownImbalance, "the work is uneven from a known case").into();
    }
    if !criteria.is_calibrated() {
        return paper(input, &criteria, sequence, &windows);
    }
    // New files then do not go by capacity, and the work of storage nodes follows them.
    let mut volumes = windows.first().copied().unwrap_or(&sequence.window).volumes();
    let excuse = match volumes.find(|load| load.is_nearly_full_with(Bytes::ZERO)) {
        Some(full) => Waived::new(Waiver::NearlyFull, format!("{} turns new files away", full.volume)),
        None if input.has_known_imbalance() => Waived::new(Waiver::KnownImbalance, "new files follow a known case"),
        None => return calibrated(input, &criteria, sequence, &windows),
    };
    match calibrated(input, &criteria.without_storage_work(), sequence, &windows) {
        Verdict::Pass if criteria.working_roles().contains(&Role::Storage) => excuse.into(),
        verdict => verdict,
    }
}

fn calibrated(input: &Input, criteria: &Criteria, sequence: &Sequence, windows: &[&Sample]) -> Verdict {
    let Some((probed, later)) = windows.split_first() else {
        let is_shared = criteria.work(&sequence.window).iter().any(|spread| spread.readings.len() > 1);
        // A setting shows in a campaign's first probe. With the same shares, the one at the round's end will do.
        let can_wait = || {
            input.history.head().setup.cluster.quickened
                && sequence.tests > 1
                && !has_new_shares(criteria, input.history)
        };
        let is_due =
            || first_suspect(criteria, &sequence.window).is_some() && !is_resting(input.history) && !can_wait();
        let is_at_end = sequence.is_last && !sequence.goes_on;
        return if is_shared && (is_at_end || is_due()) { Verdict::need(FIRST_PROBE) } else { Verdict::Pass };
    };
    let Some((spread, first)) = first_suspect(criteria, probed) else {
        return criteria.near_miss(probed, Criteria::work).map_or(Verdict::Pass, Verdict::Waived);
    };
    let (kind, count) = (spread.resource.into(), criteria.config.probe_windows as usize);
    if input.double_checked().is_none() {
        // A search goes on only if more windows like this one would be beyond chance.
        if sequence.is_search && later.is_empty() {
            let tested = |spread: &Spread| criteria.work_beyond_chance(spread, &criteria.suspects(spread));
            let reasons: Option<Vec<Waived>> =
                criteria.work(probed).iter().filter_map(tested).map(Result::err).collect();
            if let Some(waived) = reasons.into_iter().flatten().next() {
                return waived.dismisses(kind, Stage::Screening, first);
            }
        }
        // The windows are cheaper than a rebalance, and most suspects are noise.
        return match pooled(criteria, later) {
            None => Verdict::need(PROBE),
            Some(Err(waived)) => waived.dismisses(kind, Stage::Screening, first),
            Some(Ok(_)) => Verdict::Need(vec![Need::DoubleCheck(first.to_string()), Need::Rebalance]),
        };
    }
    if !input.asked.iter().any(|need| matches!(need, Need::Rerun { .. })) {
        return Verdict::need(Need::Rerun { measured: false });
    }
    if input.rerun_changed_topology() {
        return Verdict::need(Need::Rebalance);
    }
    match pooled(criteria, later.get(count..).unwrap_or_default()) {
        None => Verdict::need(PROBE),
        Some(Err(waived)) => waived.dismisses(kind, Stage::DoubleCheck, first),
        Some(Ok((after, Significant { suspect, why }))) => {
            let role = suspect.reading.member.parse::<NodeId>().map_or(Role::Storage, |node| node.role);
            if role == Role::Storage && !input.asked.contains(&&Need::Scatter) {
                return Verdict::Need(vec![Need::Scatter; count]);
            }
            let mut reasons =
                vec![format!("After a rebalance, over {count} windows of an even probe load, {suspect}."), why];
            let followed = followed_share(input, &suspect, &after);
            reasons
                .extend(followed.map(|share| format!("It also gets {:.1}% of the bytes of new files.", 100.0 * share)));
            let before = criteria.work(probed).into_iter().find(|spread| spread.resource == after.resource);
            let uneven = Failure::of_uneven(after.resource, role);
            let signature = uneven.signature.clone().with_or_none(Detail::Follows, followed.and(Some(PLACEMENT)));
            Failure { signature, reasons, ..uneven }.with_loads(before, after).into()
        }
    }
}

/// The suspect's share of new files' bytes, if that accounts for at least half of its distance from its fair share.
fn followed_share(input: &Input, suspect: &Suspect, work: &Spread) -> Option<f64> {
    let scattered =
        input.answers().filter_map(|event| if let Event::Scattered(added) = event { Some(added) } else { None });
    let (mut own, mut total) = (0.0, 0.0);
    for (node, bytes) in scattered.flatten() {
        own += if node.to_string() == suspect.reading.member { bytes.0 as f64 } else { 0.0 };
        total += bytes.0 as f64;
    }
    let off = |share: f64| share - share.clamp(suspect.reading.least_share, suspect.reading.most_share);
    let share = (total > 0.0).then(|| own / total)?;
    (off(share) / off(suspect.reading.load / work.total()) >= 0.5).then_some(share)
}

/// The paper measures the work of the sequence itself. A replay has none to run again, so it probes.
fn paper(input: &Input, criteria: &Criteria, sequence: &Sequence, windows: &[&Sample]) -> Verdict {
    let Some((before, first)) = first_suspect(criteria, &sequence.window) else { return Verdict::Pass };
    if input.double_checked().is_none() {
        return Verdict::Need(vec![Need::DoubleCheck(first.to_string()), Need::Rebalance]);
    }
    let Some(window) = windows.first() else {
        return Verdict::need(if sequence.is_search { Need::Rerun { measured: true } } else { PROBE });
    };
    let after = criteria.work(window).into_iter().find(|spread| spread.resource == before.resource);
    let Some((suspect, after)) = after.and_then(|after| Some((criteria.suspects(&after).into_iter().next()?, after)))
    else {
        let waived = Waived::new(Waiver::TransientWork, "the second run was even");
        return waived.dismisses(before.resource.into(), Stage::DoubleCheck, first);
    };
    let reasons = vec![format!("After a rebalance and a second run, {suspect}.")];
    Failure { reasons, ..Failure::of_uneven(after.resource, Role::Management) }.with_loads(Some(before), after).into()
}

fn first_suspect(criteria: &Criteria, window: &Sample) -> Option<(Spread, Suspect)> {
    criteria
        .work(window)
        .into_iter()
        .find_map(|spread| criteria.suspects(&spread).into_iter().next().map(|first| (spread, first)))
}

/// The record of the last probe that began a check.
fn last_probe(history: &History) -> Option<usize> {
    history
        .records()
        .iter()
        .rposition(|record| matches!(&record.event, Event::Asked { needs, .. } if *needs == [FIRST_PROBE]))
}

/// Whether the nodes that share the work have changed since then, or what each should get.
fn has_new_shares(criteria: &Criteria, history: &History) -> bool {
    let role_of = |operator: Operator| match operator {
        Operator::AddManagement | Operator::RemoveManagement => Some(Role::Management),
        _ => (operator.changes_storage() || operator == Operator::Rebalance).then_some(Role::Storage),
    };
    history.records()[last_probe(history).unwrap_or(0)..].iter().any(|record| match &record.event {
        Event::Invoked { op, .. } => {
            role_of(op.operator()).is_some_and(|role| criteria.working_roles().contains(&role))
        }
        _ => false,
    })
}

/// Whether the last probe is too recent for another.
fn is_resting(history: &History) -> bool {
    let records = history.records();
    let span = last_probe(history).and_then(|asked| {
        Some((records[asked].time(), records[asked..].iter().find(|record| record.event == Event::Answered)?.time()))
    });
    span.zip(records.last()).is_some_and(|((began, ended), last)| {
        last.time().saturating_sub(ended)
            < PROBE_INTERVAL.max(ended.saturating_sub(began).saturating_mul(PROBE_RESPITE))
    })
}

/// A node that is off in every window and beyond chance over all of them. `None` if that takes more windows to tell.
fn pooled(criteria: &Criteria, windows: &[&Sample]) -> Option<Result<(Spread, Significant), Waived>> {
    let with_suspects = |window| criteria.work(window).into_iter().map(|spread| (criteria.suspects(&spread), spread));
    let mut sums: Vec<_> = with_suspects(windows.first()?).collect();
    for window in &windows[1..] {
        for ((lasting, sum), (suspects, spread)) in sums.iter_mut().zip(with_suspects(window)) {
            lasting.retain(|suspect| suspect.persists_in(&suspects));
            sum.readings.iter_mut().zip(spread.readings).for_each(|(sum, reading)| sum.load += reading.load);
        }
    }
    sums.retain(|(lasting, _)| !lasting.is_empty());
    if !sums.is_empty() && windows.len() < criteria.config.probe_windows as usize {
        return None;
    }
    let mut waived = Waived::new(Waiver::TransientWork, "it did not last through every window of an even probe load");
    for (lasting, sum) in sums {
        let mut suspects = criteria.suspects(&sum);
        suspects.retain(|suspect| suspect.persists_in(&lasting));
        match criteria.work_beyond_chance(&sum, &suspects) {
            Some(Ok(significant)) => return Some(Ok((sum, significant))),
            Some(Err(reason)) => waived = reason,
            None => {}
        }
    }
    Some(Err(waived))
}
