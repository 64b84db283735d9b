//! Bytes and placement groups are spread as promised, once the system's own rebalance has had its turn.
//!
//! The double check of a suspect is a rebalance, the last sequence once more, and another rebalance. It is cut short
//! when one rebalance has brought the load within the promise.

use crate::check::criteria::{Significant, Suspect};
use crate::check::diagnosis::diagnose;
use crate::check::{Criteria, Failure, Input, Kind, Stage, Verdict, Waived};
use crate::history::{Checkpoint, History, Need, Resource, Sample, Spread};
use crate::program::{Bytes, Role};
use crate::waivers::Waiver;

const RERUN: Need = Need::Rerun { measured: false };

/// What one sample shows.
enum Load {
    Even,
    LacksCensus,
    /// With the first suspect.
    Waived(Suspect, Waived),
    Uneven {
        spread: Spread,
        significant: Significant,
    },
}

pub fn check(input: &Input) -> Verdict {
    let Checkpoint::SequenceEnded(sequence) = input.checkpoint else { return Verdict::Pass };
    if input.has_known_imbalance() {
        return Waived::new(Waiver::KnownImbalance, "a known case has moved or lost bytes").into();
    }
    let Some(sample) = input.samples().next_back() else { return Verdict::need(Need::SampleAtRest) };
    let criteria = Criteria::new(input.history.head(), sequence.tests);
    if input.asked.last() == Some(&&RERUN) {
        return Verdict::need(if input.rerun_changed_topology() { Need::Rebalance } else { Need::SampleAtRest });
    }
    let has_rerun = input.asked.contains(&&RERUN);
    if input.double_checked().is_some() && !has_rerun && !criteria.is_calibrated() {
        // The paper's double check does not measure in between.
        return Verdict::need(RERUN);
    }
    match (weigh(&criteria, input.history, sample), input.double_checked()) {
        (Load::LacksCensus, _) => Verdict::need(Need::Census { deep: false }),
        (Load::Even, None) => criteria.near_miss(sample, Criteria::storage).map_or(Verdict::Pass, Verdict::Waived),
        (Load::Waived(suspect, waived), None) if sequence.is_search => {
            waived.dismisses(Kind::Storage, Stage::Screening, suspect)
        }
        (Load::Waived(suspect, _) | Load::Uneven { significant: Significant { suspect, .. }, .. }, None) => {
            let is_fresh = criteria.is_calibrated() && input.history.state().is_just_rebalanced();
            Verdict::Need(
                [Need::DoubleCheck(suspect.to_string())]
                    .into_iter()
                    .chain((!is_fresh).then_some(Need::Rebalance))
                    .collect(),
            )
        }
        (Load::Even, Some(first)) => {
            let repaired = Waived::new(Waiver::RebalanceRepaired, "the rebalance repaired it");
            let waived = criteria.near_miss(sample, Criteria::storage).unwrap_or(repaired);
            waived.dismisses(Kind::Storage, Stage::DoubleCheck, first)
        }
        (Load::Waived(suspect, waived), Some(_)) => waived.dismisses(Kind::Storage, Stage::Promise, suspect),
        // A finding must outlast a rebalance that came after every change.
        (Load::Uneven { .. }, Some(_)) if !has_rerun => Verdict::Need(vec![RERUN, Need::Rebalance]),
        (Load::Uneven { spread, significant }, Some(_)) => explain(input, &criteria, spread, significant),
    }
}

/// Whether the paper's rule would suspect the last sample.
pub fn paper_rule_fires(history: &History) -> bool {
    let ratio = |sample| Spread::unweighted(sample, Resource::Storage).highest_ratio();
    history.last_sample().is_some_and(|sample| ratio(sample) > 1.0 + history.head().setup.detector.threshold)
}

fn weigh(criteria: &Criteria, history: &History, sample: &Sample) -> Load {
    let full = sample.volumes().filter(|load| load.is_nearly_full_with(Bytes::ZERO));
    let full: Vec<String> = full.map(|load| load.volume.to_string()).collect();
    let mut waived = None;
    for spread in criteria.storage(sample) {
        let mut suspects = criteria.suspects(&spread);
        let Some(first) = suspects.first().cloned() else { continue };
        if !criteria.is_calibrated() {
            let why = "The paper's rule asks for no more.".to_owned();
            return Load::Uneven { spread, significant: Significant { suspect: first, why } };
        }
        // What a full volume turns away, the others get. That starves none but itself.
        suspects.retain(|suspect| full.is_empty() || full.contains(&suspect.reading.member) == suspect.is_overloaded());
        let report = history.state().last_migration.as_ref().filter(|_| history.state().is_just_rebalanced());
        let held_back = report.and_then(|last| last.report.held_back.as_ref());
        let reason = match history.last_census() {
            _ if suspects.is_empty() => Some(Waived::new(
                Waiver::NearlyFull,
                format!("{} is nearly full, so files go elsewhere by design", full[0]),
            )),
            _ if history.head().setup.cluster.has_mixed_types() => {
                Some(Waived::new(Waiver::MixedVolumeTypes, "policies decide which type of volume gets the data"))
            }
            _ if held_back.is_some() => held_back.map(|why| Waived::new(Waiver::BalancerHeldBack, why)),
            None => return Load::LacksCensus,
            Some(census) => match criteria.beyond_promise(&spread, &suspects, census, &history.state().model.tree) {
                Some(Ok(significant)) => return Load::Uneven { spread, significant },
                other => other.and_then(Result::err),
            },
        };
        waived = waived.or(reason.map(|reason| Load::Waived(first, reason)));
    }
    waived.unwrap_or(Load::Even)
}

fn explain(input: &Input, criteria: &Criteria, after: Spread, Significant { suspect, why }: Significant) -> Verdict {
    let deep = Need::Census { deep: true };
    let mut failure = match input.history.last_census().filter(|_| input.asked.last() == Some(&&deep)) {
        _ if !criteria.is_calibrated() => Failure::of_uneven(Resource::Storage, Role::Storage),
        Some(census) => diagnose(&suspect, &after, census, input.tree()),
        None => return Verdict::need(deep),
    };
    failure.reasons.splice(0..0, [format!("After the system's own rebalance, {suspect}."), why]);
    let at_first = input.samples().take(1).flat_map(|sample| criteria.storage(sample));
    let before = at_first.into_iter().find(|spread| spread.resource == after.resource);
    failure.with_loads(before, after).into()
}
