//! What a checker is given, and what it answers.

use super::errno::may_mean_no_room;
use super::{Detail, Dismissal, Failure, Kind, Stage};
use crate::history::{Checkpoint, Complaint, Event, Gives, History, Need, Record, Sample, Subject};
use crate::program::{Bytes, Tree};
use crate::waivers::Waiver;

/// By default a GlusterFS server moves this many files at once, and reserves room for each before it asks if there is any.
const MOVES_PER_VOLUME: usize = 2;

/// A history at a checkpoint, as one checker sees it.
pub struct Input<'a> {
    pub history: &'a History,
    pub checkpoint: &'a Checkpoint,
    /// What this checker has asked for at this checkpoint, in order.
    pub asked: Vec<&'a Need>,
    /// All that has been recorded since it first asked.
    answers: &'a [Record],
}

#[derive(Clone, Debug, PartialEq)]
pub enum Verdict {
    Pass,
    Fail(Box<Failure>),
    /// Something was off, and a row of the table of waivers lets it go.
    Waived(Waived),
    /// The round cannot be judged, and so it ends.
    Unknown {
        why: String,
        waiver: Option<Waiver>,
    },
    Need(Vec<Need>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Waived {
    pub waiver: Waiver,
    pub reason: String,
    /// If it had become a suspect: of what kind, at which step it was let go, and what it was.
    pub suspect: Option<(Kind, Stage, String)>,
}

impl Verdict {
    pub(super) fn need(need: Need) -> Self {
        Self::Need(vec![need])
    }

    pub(super) fn unknown(waiver: Waiver, why: impl ToString) -> Self {
        Self::Unknown { why: why.to_string(), waiver: Some(waiver) }
    }
}

/// Whether a known case of this checker leaves bytes where they do not belong.
pub fn skews_load(checker: &str) -> bool {
    ["storage", "copies", "rebalance", "data_loss", "failed_operation"].contains(&checker)
}

/// A checker may use `?` on a step that ends its turn.
impl From<Result<Self, Self>> for Verdict {
    fn from(result: Result<Self, Self>) -> Self {
        result.unwrap_or_else(|verdict| verdict)
    }
}

impl From<Waived> for Verdict {
    fn from(waived: Waived) -> Self {
        Self::Waived(waived)
    }
}

impl From<Failure> for Verdict {
    fn from(failure: Failure) -> Self {
        Self::Fail(Box::new(failure))
    }
}

impl Waived {
    pub fn new(waiver: Waiver, reason: impl ToString) -> Self {
        Self { waiver, reason: reason.to_string(), suspect: None }
    }

    pub fn of_suspect(self, kind: Kind, stage: Stage, suspect: impl ToString) -> Self {
        Self { suspect: Some((kind, stage, suspect.to_string())), ..self }
    }

    pub(super) fn dismisses(self, kind: Kind, stage: Stage, suspect: impl ToString) -> Verdict {
        Verdict::Waived(self.of_suspect(kind, stage, suspect))
    }

    pub fn dismissal(&self) -> Option<Dismissal> {
        let (kind, stage, suspect) = self.suspect.clone()?;
        Some(Dismissal { kind, stage, suspect, reason: self.reason.clone(), waiver: Some(self.waiver.to_string()) })
    }
}

impl<'a> Input<'a> {
    /// `None` unless the history is at a checkpoint.
    pub fn new(history: &'a History, checker: &str) -> Option<Self> {
        let own = || history.requests().filter(|(_, name, _)| *name == checker);
        let answers = own().next().map_or(&[][..], |(place, ..)| &history.records()[place..]);
        Some(Self {
            history,
            checkpoint: history.checkpoint()?,
            asked: own().flat_map(|(.., needs)| needs).collect(),
            answers,
        })
    }

    pub(super) fn tree(&self) -> &'a Tree {
        &self.history.state().model.tree
    }

    pub(super) fn answers(&self) -> impl DoubleEndedIterator<Item = &'a Event> + use<'a> {
        self.answers.iter().map(|record| &record.event)
    }

    pub(super) fn samples(&self) -> impl DoubleEndedIterator<Item = &'a Sample> + use<'a> {
        self.answers().filter_map(|event| if let Event::Sample(sample) = event { Some(sample) } else { None })
    }

    /// The suspect whose double check this checker has begun.
    pub(super) fn double_checked(&self) -> Option<&'a str> {
        self.asked.iter().find_map(|need| if let Need::DoubleCheck(suspect) = need { Some(&**suspect) } else { None })
    }

    /// Whether the last request was for a second run, and that has changed the topology.
    pub(super) fn rerun_changed_topology(&self) -> bool {
        let is_rerun = |needs: &[Need]| matches!(needs.last(), Some(Need::Rerun { .. }));
        let Some((place, ..)) = self.history.requests().next_back().filter(|(.., needs)| is_rerun(needs)) else {
            return false;
        };
        let changes =
            |record: &Record| matches!(&record.event, Event::Invoked { op, .. } if op.operator().changes_topology());
        self.history.records()[place..].iter().any(changes)
    }

    pub(super) fn gives(&self, evidence: Gives) -> bool {
        self.history.head().promise.gives.contains(&evidence)
    }

    /// Whether the round has gone past a known case after which the bytes on the volumes say nothing more.
    pub(super) fn has_known_imbalance(&self) -> bool {
        self.history.state().known_cases.iter().any(|checker| skews_load(checker))
    }

    /// The first of `failures` that has not been gone past as a known case at this checkpoint.
    pub(super) fn first_new(&self, failures: impl IntoIterator<Item = Failure>) -> Option<Verdict> {
        let mut failures = failures.into_iter();
        failures.find(|failure| !self.history.has_gone_past(&failure.signature.to_string())).map(Verdict::from)
    }

    /// The first error that a daemon has logged about `subject`, or else the request for it.
    pub(super) fn complaint(&self, subject: Subject) -> Result<Option<&'a Complaint>, Verdict> {
        match self.answers().find_map(|event| if let Event::Complaints(all) = event { Some(all) } else { None }) {
            None if self.gives(Gives::Complaints) => Err(Verdict::need(Need::Complaints(subject))),
            all => Ok(all.and_then(|all| all.first())),
        }
    }

    /// Whether some volume may have no room for `more`, or else the request for a sample that tells.
    pub(super) fn lacks_room_for(&self, more: Bytes) -> Result<bool, Verdict> {
        if !self.asked.contains(&&Need::Sample) {
            return Err(Verdict::need(Need::Sample));
        }
        Ok(self.samples().next_back().into_iter().flat_map(Sample::volumes).any(|load| load.is_nearly_full_with(more)))
    }

    /// Whether a lack of room is the likelier cause of a migration's failure. It is not if the error is another.
    pub(super) fn is_out_of_space(&self, failure: &Failure) -> Result<bool, Verdict> {
        let error = failure.signature.details.get(&Detail::Error);
        // Moves that have failed give their room back, so the error is all that is left to show that they met.
        let at_once = match error {
            Some(error) if error == "ENOSPC" => MOVES_PER_VOLUME * self.history.state().model.topology.volumes().len(),
            _ => 1,
        };
        let mut lengths = Vec::from_iter(self.tree().inodes().values().map(|inode| inode.content.length()));
        lengths.sort_unstable();
        let largest = lengths.into_iter().rev().take(at_once).sum();
        Ok(self.lacks_room_for(largest)? && error.is_none_or(|error| may_mean_no_room(error)))
    }
}
