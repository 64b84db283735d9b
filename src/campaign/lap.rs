//! What a part of a history adds to the run's counters and timeline.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::check::Waived;
use crate::exec::{MOST_CHARTED_NODES, Phase};
use crate::history::{Event, Need, Record};
use crate::program::{Operator, Outcome};
use crate::store::{TimedOp, TimelineEntry};

#[derive(Default)]
pub struct Lap {
    pub entry: TimelineEntry,
    /// Each operation that ended, and whether it succeeded.
    pub ended: Vec<(Operator, bool)>,
    pub spent: BTreeMap<Phase, Duration>,
    pub cpu_time: Duration,
    pub double_checks: u64,
    /// For the first time in its round.
    pub has_paper_rule_fired: bool,
    /// By the checkers.
    pub waived: Vec<Waived>,
    /// The ids of the waivers that the executor and the driver have used.
    pub workarounds: Vec<String>,
}

impl Lap {
    pub fn of(records: &[Record]) -> Self {
        let (mut lap, mut running) = (Self::default(), Vec::new());
        let TimelineEntry { operations, migrations, samples, .. } = &mut lap.entry;
        for record in records {
            match &record.event {
                Event::Invoked { actor, op } => {
                    let at = record.time().as_millis() as f64 / 1000.0;
                    running.push((actor, op.operator(), operations.len()));
                    operations.push(TimedOp { at, op: op.to_string(), ok: false });
                }
                Event::Completed { actor, outcome } => {
                    if let Some(place) = running.iter().rposition(|(other, ..)| *other == actor) {
                        let (_, operator, nth) = running.remove(place);
                        operations[nth].ok = *outcome == Outcome::Done;
                        lap.ended.push((operator, operations[nth].ok));
                    }
                }
                Event::MigrationAwaited { began, .. } => migrations.push((*began, record.at)),
                Event::Sample(sample) if sample.nodes.len() <= MOST_CHARTED_NODES && samples.last() != Some(sample) => {
                    samples.push(sample.clone());
                }
                Event::Asked { needs, .. } => {
                    lap.double_checks +=
                        needs.iter().filter(|need| matches!(need, Need::DoubleCheck(_))).count() as u64;
                }
                Event::WorkedAround { waiver, .. } => lap.workarounds.push(waiver.clone()),
                _ => {}
            }
        }
        lap
    }
}
