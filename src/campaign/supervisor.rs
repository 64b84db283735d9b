//! Joins the executor to the checkers, to the journal, and to whoever is watching.

use anyhow::Result;

use super::{Notice, Observer};
use crate::check::checkers::storage::paper_rule_fires;
use crate::check::{Conclusion, Failure, Pattern, Review, Sequel, Verdict};
use crate::exec::{Monitor, Next};
use crate::history::{Checkpoint, Event, History, Need, State};
use crate::program::FsPath;
use crate::store::Journal;
use crate::waivers::Waiver;

pub struct Supervisor<'a> {
    pub observer: &'a dyn Observer,
    pub review: Review,
    /// It has for some sample at rest that came right after a rebalance.
    pub has_paper_rule_fired: bool,
    /// The first sighting of each known case that the round has gone past.
    pub passed: Vec<Passed>,
    known: Vec<Pattern>,
    journal: Option<Journal>,
}

pub struct Passed {
    pub pattern: Pattern,
    pub failure: Failure,
    /// How long the log and the history were then.
    pub steps: usize,
    pub records: usize,
}

impl<'a> Supervisor<'a> {
    pub fn new(observer: &'a dyn Observer, known: Vec<Pattern>, journal: Option<Journal>) -> Self {
        Self { observer, review: Review::default(), has_paper_rule_fired: false, passed: Vec::new(), known, journal }
    }

    /// Says which names the failure that has just been found spoils, if the round can go on after it.
    fn go_past(&mut self, history: &History) -> Option<Vec<FsPath>> {
        let Conclusion::Fail(failure) = &self.review.conclusion else { return None };
        let Sequel::GoesOn(doubted) = failure.sequel.clone() else { return None };
        let pattern = self.known.iter().find(|pattern| pattern.covers(&failure.signature))?.clone();
        if history.checkpoint().is_none_or(Checkpoint::is_end) {
            return None;
        }
        if self.passed.iter().all(|passed| passed.pattern != pattern) {
            let (failure, steps, records) = (*failure.clone(), history.state().steps.len(), history.records().len());
            self.passed.push(Passed { pattern, failure, steps, records });
        }
        self.review.conclusion = Conclusion::Pass;
        Some(doubted)
    }
}

impl Monitor for Supervisor<'_> {
    fn recorded(&mut self, history: &History) -> Result<()> {
        match (history.recent().next(), history.state().steps.last()) {
            (Some(Event::Invoked { .. }), Some(step)) => {
                self.journal.as_mut().map_or(Ok(()), |journal| journal.step(step))?;
                self.observer.notice(Notice::Running(&step.op));
            }
            (Some(Event::Completed { outcome, .. }), Some(_)) => {
                let State { steps, last_completed, .. } = history.state();
                // An outcome stands under its line.
                let journal = self.journal.as_mut().filter(|_| last_completed + 1 == steps.len());
                journal.map_or(Ok(()), |journal| journal.outcome(outcome))?;
                self.observer.notice(Notice::Ran(&steps[*last_completed].op, outcome));
            }
            (Some(Event::Asked { needs, .. }), _) => {
                if let Some(Need::DoubleCheck(suspect)) = needs.first() {
                    self.observer.notice(Notice::DoubleCheck(suspect));
                }
            }
            (Some(Event::Answered), _) if history.state().is_just_rebalanced() => {
                let needs = history.requests().next_back().map_or(&[][..], |(.., needs)| needs);
                let is_at_rest = matches!(needs.last(), Some(Need::SampleAtRest | Need::Rebalance));
                self.has_paper_rule_fired |= is_at_rest && paper_rule_fires(history);
            }
            _ => {}
        }
        Ok(())
    }

    fn review(&mut self, history: &History) -> Next {
        let told = self.review.waived.len();
        let next = self.review.next(history);
        for waived in &self.review.waived[told..] {
            match waived.dismissal() {
                Some(dismissal) => self.observer.notice(Notice::Dismissed(&dismissal)),
                None if waived.waiver == Waiver::SecondRead => self.note(&waived.reason),
                None => {}
            }
        }
        match next {
            Some((checker, Verdict::Need(needs))) => Next::Gather { checker, needs },
            Some((checker, Verdict::Fail(failure))) => match self.go_past(history) {
                Some(doubted) => Next::GoPast { checker, signature: failure.signature.to_string(), doubted },
                None => Next::Stop(failure.title),
            },
            Some((_, Verdict::Unknown { why, .. })) => Next::Stop(why),
            Some((_, Verdict::Pass | Verdict::Waived(_))) | None => Next::Proceed,
        }
    }

    fn doing(&self, what: &str) {
        self.observer.notice(Notice::Doing(what));
    }

    fn note(&self, text: &str) {
        self.observer.notice(Notice::Note(text));
    }
}
