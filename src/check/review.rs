//! Asks the checkers in turn, at each checkpoint of a running history or of a stored one.

use super::checkers::{self, Checker};
use super::{Failure, Input, Verdict, Waived};
use crate::history::{Checkpoint, EndCause, Event, History, Need, Recording};

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Conclusion {
    #[default]
    Pass,
    Fail(Box<Failure>),
    /// Why there is no verdict.
    Unknown(String),
}

/// The verdicts on one history so far.
#[derive(Debug, Default)]
pub struct Review {
    /// One that is reached at the last checkpoint replaces the one that stopped the program.
    pub conclusion: Conclusion,
    pub waived: Vec<Waived>,
}

/// The checkers that have not had their last word at this checkpoint, with what each is given.
fn remaining(history: &History) -> impl Iterator<Item = (&'static Checker, Input<'_>)> {
    let first = checkers::ALL.iter().position(|checker| Some(checker.name) == history.last_speaker()).unwrap_or(0);
    checkers::ALL[first..].iter().filter_map(|checker| Some((checker, Input::new(history, checker.name)?)))
}

fn ask(checker: &Checker, input: &Input) -> Verdict {
    match (checker.check)(input) {
        Verdict::Fail(failure) => input.first_new([*failure]).unwrap_or(Verdict::Pass),
        verdict => verdict,
    }
}

impl Review {
    /// Goes on until a checker needs evidence, fails, or finds no verdict. `None` if all have passed.
    pub fn next(&mut self, history: &History) -> Option<(&'static str, Verdict)> {
        remaining(history).find_map(|(checker, input)| {
            let verdict = ask(checker, &input);
            (!self.accept(&verdict, history)).then_some((checker.name, verdict))
        })
    }

    /// Says whether the next checker may have its turn.
    fn accept(&mut self, verdict: &Verdict, history: &History) -> bool {
        match verdict {
            Verdict::Pass | Verdict::Need(_) => {}
            Verdict::Waived(waived) => self.waived.push(waived.clone()),
            Verdict::Fail(failure) => {
                let mut failure = failure.clone();
                failure.evidence.balancer = history.state().last_migration.as_ref().map(|last| last.report.clone());
                self.conclusion = Conclusion::Fail(failure);
            }
            Verdict::Unknown { why, waiver } => {
                self.waived.extend(waiver.map(|waiver| Waived::new(waiver, why)));
                self.conclusion = Conclusion::Unknown(why.clone());
            }
        }
        matches!(verdict, Verdict::Pass | Verdict::Waived(_))
    }
}

/// A stored history, judged by today's checkers.
#[derive(Debug, Default)]
pub struct Rechecked {
    pub review: Review,
    /// The checker whose word the conclusion is.
    pub checker: Option<&'static str>,
}

/// A checker that now asks for something other than what was gathered cannot get it. Unless another one fails, there
/// is then no verdict. Nor is there one if the program was stopped for a verdict that no longer stands.
pub fn recheck(Recording { head, records }: Recording) -> Rechecked {
    let is_end = |event: &Event| matches!(event, Event::Checkpoint(checkpoint) if checkpoint.is_end());
    let (mut history, mut rechecked, mut lacking) = (History::new(head), Rechecked::default(), None);
    let stopped_for = records.iter().find_map(|record| match &record.event {
        Event::Checkpoint(Checkpoint::End { cause: EndCause::Verdict(verdict), .. }) => Some(verdict.clone()),
        _ => None,
    });
    let (mut records, mut has_stopped) = (records.into_iter().peekable(), false);
    while let Some(record) = records.next() {
        // After a verdict, only the last checkpoint counts, and only if the program was stopped for that verdict.
        if std::mem::take(&mut has_stopped) && !is_end(&record.event) {
            break;
        }
        let is_due = matches!(record.event, Event::Checkpoint(_) | Event::Answered | Event::WentPast { .. });
        history.push(record);
        // What a driver has worked around may be recorded between any two events.
        while let Some(aside) = records.next_if(|next| matches!(next.event, Event::WorkedAround { .. })) {
            history.push(aside);
        }
        let next = records.peek().map(|next| &next.event);
        let request: Option<(&str, &[Need])> = match next {
            Some(Event::Asked { checker, needs }) => Some((checker, needs)),
            _ => None,
        };
        let known = match next {
            Some(Event::WentPast { checker, .. }) => Some(checker.as_str()),
            _ => None,
        };
        for (checker, input) in remaining(&history).take_while(|_| is_due) {
            let verdict = ask(checker, &input);
            let gathered = request.filter(|(asker, _)| *asker == checker.name).map(|(_, needs)| needs);
            match &verdict {
                Verdict::Need(needs) if gathered.is_some_and(|gathered| is_alike(needs, gathered)) => break,
                Verdict::Need(needs) => _ = lacking.get_or_insert((checker.name, needs.clone())),
                Verdict::Fail(_) if known == Some(checker.name) => break,
                // It gets its last word once what it used to ask for is there.
                Verdict::Pass | Verdict::Waived(_) if gathered.is_some() => break,
                _ if rechecked.review.accept(&verdict, &history) => {}
                _ => {
                    (rechecked.checker, has_stopped) = (Some(checker.name), true);
                    break;
                }
            }
        }
    }
    if let (None, Some((checker, needs))) = (rechecked.checker, lacking) {
        let needs: Vec<&str> = needs.iter().map(<&str>::from).collect();
        let why = format!("the history lacks what the checker {checker} now needs ({})", needs.join(", "));
        (rechecked.checker, rechecked.review.conclusion) = (Some(checker), Conclusion::Unknown(why));
    } else if let (None, Some(verdict)) = (rechecked.checker, stopped_for) {
        let why = format!("no checker fails, but the program did not run to its end; it was stopped for: {verdict}");
        rechecked.review.conclusion = Conclusion::Unknown(why);
    }
    rechecked
}

/// The words for a suspect may change from one release to the next.
fn is_alike(needs: &[Need], gathered: &[Need]) -> bool {
    let alike = |pair: (&Need, &Need)| matches!(pair, (Need::DoubleCheck(_), Need::DoubleCheck(_))) || pair.0 == pair.1;
    needs.len() == gathered.len() && needs.iter().zip(gathered).all(alike)
}
