//! The history of one cluster: what it was asked, what it answered, and what was measured on it. Pure.
//!
//! The executor appends to it, and the checkers read it. It also holds the paper's load variance model.

mod audit;
mod census;
mod checkpoint;
mod circumstances;
mod legal;
mod promise;
mod record;
mod sample;
mod spread;
mod state;
mod survey;
mod updates;
mod variance;

pub use audit::{Audit, AuditedUnit, Owner, StoredCopy};
pub use census::{BalancerReport, Census, Clue, Complaint, Crash, Damage, DamageKind, Discrepancy, Tolerance, Unit};
pub use checkpoint::{Checkpoint, EndCause, Need, Outage, Sequence, Subject};
pub use circumstances::{EndedMigration, FailedOperation, Migration, PastFaults, Purpose};
pub use legal::Legal;
pub use promise::{Gives, Promise, RecordedPromise};
pub use record::{Event, Head, Record, Recording};
pub use sample::{NodeLoad, Sample, VolumeLoad, Work};
pub use spread::{Reading, Resource, Spread};
pub use state::State;
pub use survey::{Blend, Found, ObservedEntry, Question, Questions};
pub use updates::UpdateLog;
pub use variance::Weights;

#[derive(Clone, Debug)]
pub struct History {
    recording: Recording,
    state: State,
    /// The checkpoints that have not been left, the innermost last.
    open: Vec<Open>,
}

/// Places among the records.
#[derive(Clone, Debug, Default)]
struct Open {
    checkpoint: usize,
    requests: Vec<usize>,
    /// The known cases that have been gone past.
    known: Vec<usize>,
}

impl History {
    pub fn new(head: Head) -> Self {
        Self { state: State::new(&head), recording: Recording { head, records: Vec::new() }, open: Vec::new() }
    }

    pub fn push(&mut self, record: Record) {
        let Recording { head, records } = &mut self.recording;
        self.state.apply(head, &record, records);
        match record.event {
            Event::Checkpoint(_) => self.open.push(Open { checkpoint: records.len(), ..Open::default() }),
            Event::WentPast { .. } => self.open.last_mut().into_iter().for_each(|open| open.known.push(records.len())),
            Event::Asked { .. } => self.open.last_mut().into_iter().for_each(|open| open.requests.push(records.len())),
            Event::CheckpointLeft => _ = self.open.pop(),
            _ => {}
        }
        records.push(record);
    }

    pub fn head(&self) -> &Head {
        &self.recording.head
    }

    pub fn records(&self) -> &[Record] {
        &self.recording.records
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    pub fn into_recording(self) -> Recording {
        self.recording
    }

    /// The events, the latest first.
    pub fn recent(&self) -> impl Iterator<Item = &Event> {
        self.records().iter().rev().map(|record| &record.event)
    }

    /// The one that the history is at.
    pub fn checkpoint(&self) -> Option<&Checkpoint> {
        let Event::Checkpoint(checkpoint) = &self.records()[self.open.last()?.checkpoint].event else { return None };
        Some(checkpoint)
    }

    /// The records up to that checkpoint.
    pub fn before_checkpoint(&self) -> &[Record] {
        &self.records()[..self.open.last().map_or(0, |open| open.checkpoint)]
    }

    /// Each request at this checkpoint: its place among the records, who made it, and for what.
    pub fn requests(&self) -> impl DoubleEndedIterator<Item = (usize, &str, &[Need])> {
        let places = self.open.last().into_iter().flat_map(|open| &open.requests);
        places.filter_map(|place| match &self.records()[*place].event {
            Event::Asked { checker, needs } => Some((*place, checker.as_str(), needs.as_slice())),
            _ => None,
        })
    }

    /// The checker that has last asked for something at this checkpoint, or found a known case.
    pub fn last_speaker(&self) -> Option<&str> {
        let open = self.open.last()?;
        match &self.records()[*open.requests.last().max(open.known.last())?].event {
            Event::Asked { checker, .. } | Event::WentPast { checker, .. } => Some(checker),
            _ => None,
        }
    }

    /// Whether a failure with this signature has been gone past at this checkpoint.
    pub fn has_gone_past(&self, wanted: &str) -> bool {
        let mut events = self.open.last().into_iter().flat_map(|open| &open.known).map(|at| &self.records()[*at].event);
        events.any(|event| matches!(event, Event::WentPast { signature, .. } if signature == wanted))
    }

    /// The sample and the census that were taken at the checkpoint in this place.
    pub fn census_at(&self, checkpoint: usize) -> Option<(&Sample, &Census)> {
        let events = self.records()[checkpoint..].iter().map(|record| &record.event);
        let mut events = events.take_while(|event| **event != Event::CheckpointLeft);
        let sample = events.find_map(|event| if let Event::Sample(sample) = event { Some(sample) } else { None })?;
        events.find_map(|event| if let Event::Census(census) = event { Some((sample, census)) } else { None })
    }

    pub fn last_sample(&self) -> Option<&Sample> {
        self.recent().find_map(|event| if let Event::Sample(sample) = event { Some(sample) } else { None })
    }

    /// The latest census, if it goes with the last sample.
    pub fn last_census(&self) -> Option<&Census> {
        let mut since_sample = self.recent().take_while(|event| !matches!(event, Event::Sample(_)));
        since_sample.find_map(|event| if let Event::Census(census) = event { Some(census) } else { None })
    }

    pub fn last_survey(&self) -> &[ObservedEntry] {
        state::last_survey(self.records())
    }
}
