//! One cluster from its start to its reset: an executor under the checkers, and what becomes of its history.

use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;

use super::lap::Lap;
use super::supervisor::{Passed, Supervisor};
use super::{Notice, Testbed};
use crate::check::{Conclusion, Failure, Pattern};
use crate::docker::Containers;
use crate::exec::{self, Executor, Flow, Phase, Recorder};
use crate::history::{Checkpoint, EndCause, Event, Head, Record, Recording};
use crate::program::Operator;
use crate::store::{Case, Journal, Log};
use crate::waivers::Waiver;

pub type Supervised<'a> = Executor<'a, Supervisor<'a>>;

/// How a round ended.
pub enum Ending {
    Healthy(Box<Recording>),
    Failed(Box<Case>),
    /// Why there is no verdict, and on what.
    Inconclusive(String, Box<Log>, Box<Recording>),
}

pub struct Round<'a> {
    pub executor: Supervised<'a>,
    /// Without steps.
    head: Log,
    /// When the last lap ended, after how many records, and whether the paper's rule had fired by then.
    lap: (Instant, usize, bool),
}

impl<'a> Round<'a> {
    /// Takes the head of `log`. A round with a journal is also sampled for the charts.
    pub fn start(
        Testbed { target, factory, observer }: Testbed<'a>,
        log: &Log,
        containers: Containers,
        journal: impl FnOnce(&Log) -> Result<Option<Journal>>,
    ) -> Result<Self> {
        observer.notice(Notice::Doing("starting a cluster"));
        let (setup, identity) = (&log.setup, factory.identity());
        let head = Log { identity: Some(identity.clone()), steps: Vec::new(), ..log.clone() };
        let cluster = factory.start(&setup.cluster, exec::deadlines(&setup.detector), containers)?;
        let journal = journal(&head)?;
        let history_head = Head {
            target: log.target.clone(),
            version: identity.version.clone(),
            seed: log.seed,
            setup: setup.clone(),
            promise: target.promise(&setup.cluster).into(),
        };
        let (has_directories, is_charted) = (target.supports(Operator::Mkdir, &setup.cluster), journal.is_some());
        let mut recorder = Recorder::new(
            cluster,
            history_head,
            has_directories,
            is_charted,
            Supervisor::new(observer, log.known.clone(), journal),
        );
        recorder.shares_files = target.supports(Operator::Write, &setup.cluster);
        let is_set = |(key, value): &&(&str, &str)| setup.cluster.options.get(*key).is_some_and(|set| set == value);
        if let Some((key, value)) = target.fault_options().iter().find(is_set) {
            recorder.waive(Waiver::FaultTimeouts, format!("{key} is {value}"))?;
        }
        Ok(Self { executor: Executor::new(recorder), head, lap: (Instant::now(), 0, false) })
    }

    /// All since the last lap. Time that was spent on nothing else is our own.
    pub fn lap(&mut self) -> Lap {
        let cpu_time = self.executor.recorder.call(Phase::Measuring, |cluster| cluster.take_cpu_time());
        let Recorder { history, monitor, spent, .. } = &mut self.executor.recorder;
        let now = (Instant::now(), history.records().len(), monitor.has_paper_rule_fired);
        let (since, from, had_fired) = std::mem::replace(&mut self.lap, now);
        let mut spent = std::mem::take(spent);
        let own = since.elapsed().saturating_sub(spent.values().sum());
        spent.insert(Phase::Themis, own);
        Lap {
            spent,
            cpu_time,
            has_paper_rule_fired: monitor.has_paper_rule_fired && !had_fired,
            waived: std::mem::take(&mut monitor.review.waived),
            ..Lap::of(&history.records()[from..])
        }
    }

    /// The known cases that it has gone past, each as it was then.
    pub fn known_cases(&mut self) -> Vec<Case> {
        let recorder = &mut self.executor.recorder;
        let daemon_logs = if recorder.monitor.passed.is_empty() { Vec::new() } else { daemon_logs(recorder) };
        let (history, passed) = (&recorder.history, &recorder.monitor.passed);
        let case = |(nth, Passed { failure, steps, records, .. }): (usize, &Passed)| {
            let (steps, known) = (history.state().steps[..*steps].to_vec(), patterns(&passed[..nth]));
            let mut history =
                Recording { head: history.head().clone(), records: history.records()[..*records].to_vec() };
            let end = Checkpoint::End { cause: EndCause::Verdict(failure.title.clone()), outage: None };
            history.records.push(Record { at: history.records[records - 1].at, event: Event::Checkpoint(end) });
            case(failure.clone(), Log { steps, known, ..self.head.clone() }, history, daemon_logs.clone())
        };
        passed.iter().enumerate().map(case).collect()
    }

    /// Has the whole history judged, and ends the cluster. The last lap counts even if the environment has failed.
    pub fn end(mut self, result: Flow) -> (Result<Ending>, Lap) {
        let ended = self.executor.end(result);
        let (mut lap, began) = (self.lap(), Instant::now());
        // An error may have come before the record that would have brought these into the history.
        let pending = self.executor.recorder.call(Phase::Resets, |cluster| cluster.take_waivers());
        lap.workarounds.extend(pending.into_iter().map(|(waiver, _)| waiver.to_string()));
        let ending = ended.and_then(|error| self.into_ending(error));
        *lap.spent.entry(Phase::Resets).or_default() += began.elapsed();
        (ending, lap)
    }

    fn into_ending(self, error: Option<anyhow::Error>) -> Result<Ending> {
        let mut recorder = self.executor.recorder;
        let log = |recorder: &Recorder<Supervisor>| Log {
            steps: recorder.state().steps.clone(),
            known: patterns(&recorder.monitor.passed),
            ..self.head
        };
        match (std::mem::take(&mut recorder.monitor.review.conclusion), error) {
            (Conclusion::Fail(failure), _) => {
                let (daemon_logs, log) = (daemon_logs(&mut recorder), log(&recorder));
                Ok(Ending::Failed(Box::new(case(*failure, log, recorder.history.into_recording(), daemon_logs))))
            }
            (_, Some(error)) => Err(error),
            (Conclusion::Unknown(why), None) => {
                Ok(Ending::Inconclusive(why, log(&recorder).into(), recorder.history.into_recording().into()))
            }
            (Conclusion::Pass, None) => Ok(Ending::Healthy(recorder.history.into_recording().into())),
        }
    }
}

fn patterns(passed: &[Passed]) -> Vec<Pattern> {
    passed.iter().map(|passed| passed.pattern.clone()).collect()
}

fn daemon_logs(recorder: &mut Recorder<Supervisor>) -> Vec<(String, String)> {
    recorder.call(Phase::Resets, |cluster| cluster.daemon_logs()).unwrap_or_else(|error| {
        vec![("missing.txt".to_owned(), format!("The logs could not be read: {:#}\n", error.into_anyhow()))]
    })
}

fn case(failure: Failure, log: Log, history: Recording, daemon_logs: Vec<(String, String)>) -> Case {
    let samples = history.records.iter().filter_map(|record| match &record.event {
        Event::Sample(sample) => Some(sample.clone()),
        _ => None,
    });
    Case { failure, log, samples: samples.collect(), history: Some(Arc::new(history)), daemon_logs }
}
