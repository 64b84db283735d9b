//! As much of a run's timeline as a page can show.

use std::collections::{BTreeMap, BTreeSet};

use crate::history::Sample;
use crate::program::{Op, Outcome, TopologyOp};
use crate::store::{Log, RunFolder, TimedOp, TimelineEntry};

#[derive(Default)]
pub struct Timeline {
    /// Pairs of the run's wall time and the variance, in order.
    pub variance: Vec<(f64, f64)>,
    /// When a round ended in something, and in what.
    pub endings: Vec<(f64, String)>,
    /// Each as one stretch.
    pub rounds: Vec<TimelineEntry>,
    pub damage: Option<anyhow::Error>,
}

impl Timeline {
    /// Up to half of the `most` rounds are the first that ended in each way. The others are the latest.
    pub fn read(folder: &RunFolder, most: usize) -> Self {
        let (mut timeline, mut all, mut firsts) = (Self::default(), BTreeSet::new(), BTreeMap::new());
        let first_pass = folder.timeline().read(|TimelineEntry { round, elapsed_secs, variance, ending, .. }| {
            all.insert(round);
            timeline.variance.extend(variance.map(|variance| (elapsed_secs, variance)));
            if let Some(ending) = ending {
                firsts.entry(ending.clone()).or_insert(round);
                timeline.endings.push((elapsed_secs, ending));
            }
        });
        timeline.variance.sort_by(|a, b| a.0.total_cmp(&b.0));

        let mut rounds: BTreeMap<u64, TimelineEntry> = BTreeMap::new();
        for round in BTreeSet::from_iter(firsts.into_values()).into_iter().take(most / 2).chain(all.into_iter().rev()) {
            if rounds.len() < most {
                rounds.insert(round, TimelineEntry { round, ..TimelineEntry::default() });
            }
        }
        let second_pass = folder.timeline().read(|mut entry| {
            if let Some(whole) = rounds.get_mut(&entry.round) {
                whole.operations.append(&mut entry.operations);
                whole.migrations.append(&mut entry.migrations);
                whole.samples.append(&mut entry.samples);
                whole.ending = entry.ending;
            }
        });
        Self { rounds: rounds.into_values().collect(), damage: first_pass.and(second_pass).err(), ..timeline }
    }
}

/// A case outlives the timeline. Its log tells when a migration began, and of its end only that the
/// `wait` was over.
pub fn of_case(log: &Log, samples: Vec<Sample>) -> TimelineEntry {
    let mut entry = TimelineEntry { samples, ..TimelineEntry::default() };
    let (mut began, mut is_awaited) = (None, false);
    for step in &log.steps {
        let at = step.at.unwrap_or_default().as_secs_f64();
        let moves = match &step.op {
            Op::Rebalance | Op::Topology(TopologyOp::RemoveStorage(_) | TopologyOp::RemoveVolume(_)) => true,
            Op::Admin(op) => op.begins_migration(),
            _ => false,
        };
        entry.migrations.extend(began.take_if(|_| is_awaited).map(|began| (began, at)));
        (began, is_awaited) = (began.or(moves.then_some(at)), step.op == Op::Wait);
        entry.operations.push(TimedOp { at, op: step.op.to_string(), ok: step.outcome == Some(Outcome::Done) });
    }
    let ends =
        entry.operations.last().map(|moment| moment.at).into_iter().chain(entry.samples.last().map(|sample| sample.at));
    entry.migrations.extend(began.zip(ends.reduce(f64::max)));
    entry
}
