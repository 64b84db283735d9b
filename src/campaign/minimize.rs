//! Shrinks a finding's log for as long as it still fails in the same way.

use std::collections::{HashSet, VecDeque};
use std::time::{Duration, Instant};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::reduction::{Draft, Reduction};
use super::reproduce::{count_replays, keep_stray};
use super::round::Ending;
use super::{Notice, RunState, Testbed, catalogue, trial};
use crate::check::Signature;
use crate::error::is_fatal;
use crate::exec::Phase;
use crate::program::limits::{span, within};
use crate::program::{Mark, Operator, Step, counted};
use crate::store::{Case, Category, Listing, Log};

/// Trials are judged as if this many states had been tested before. That leaves the result a
/// margin, and keeps luck from creeping in as the files get fewer.
const TESTS_BEFORE: u64 = 100;

/// The `[minimize]` table of a config.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MinimizeConfig {
    pub enabled: bool,
    /// For each finding. Trials that have begun are finished.
    #[serde(with = "humantime_serde")]
    pub budget: Duration,
    /// Clusters side by side, as far as memory allows.
    pub jobs: u32,
}

impl Default for MinimizeConfig {
    fn default() -> Self {
        Self { enabled: true, budget: Duration::from_secs(300), jobs: 4 }
    }
}

impl MinimizeConfig {
    pub const MOST_JOBS: u32 = 16;

    pub fn check(&self) -> Result<(), String> {
        span("minimize.budget", self.budget).and_then(|()| within("minimize.jobs", self.jobs, 1..=Self::MOST_JOBS))
    }
}

/// Every improvement is saved at once, so an interrupted run keeps what it had, and a resumed one
/// goes on from there.
pub fn minimize_findings(testbed: Testbed, config: &MinimizeConfig, run_state: &RunState) -> Result<()> {
    let findings = run_state.summary().findings;
    findings.iter().try_for_each(|listing| minimize(testbed, config, run_state, &listing.id, &|| false).map(drop))
}

/// Returns the finding's id, which its minimal log may change. If it `must_yield`, it stops, and is still due.
pub(super) fn minimize(
    testbed: Testbed,
    config: &MinimizeConfig,
    run_state: &RunState,
    id: &str,
    must_yield: &dyn Fn() -> bool,
) -> Result<String> {
    let is_due = |listing: &Listing| {
        listing.id == id && !listing.minimised && listing.reproduced.is_none_or(|replays| replays.k > 0)
    };
    if !config.enabled || run_state.find_finding(is_due).is_none() {
        return Ok(id.to_owned());
    }
    let note = |text: String| testbed.observer.notice(Notice::Note(&format!("minimising {id}: {text}")));
    let folder = run_state.folder.finding(Category::Findings, id);
    // One that has lost its log waits for its next case.
    let (Ok(first), minimal) = (folder.best().load(), folder.minimal()) else { return Ok(id.to_owned()) };
    let mut shrinker = Shrinker::new(testbed, config, &first.verdict.failure.signature, &first.log);
    note(format!("{}; for up to {}", shrinker.best, humantime::format_duration(config.budget)));
    while let Some(case) = run_state.timed(Phase::Minimising, || shrinker.improve(run_state, must_yield))? {
        note(format!("down to {}", shrinker.best));
        catalogue::save(testbed, &minimal, &case, None)?;
        run_state.refresh(testbed, id, false)?;
    }
    if must_yield() {
        note("it pauses, since a job needs the machine for itself".to_owned());
        return Ok(id.to_owned());
    }
    let end = if shrinker.has_time() { "nothing more can go" } else { "the budget is spent" };
    note(format!("{end} after {}", counted(shrinker.tried.len() as u64 - 1, "trial")));
    if minimal.holds_a_case() && first.log.setup.detector.makes_replays() {
        let small = minimal.load()?;
        let reproduced = count_replays(testbed, &small.log, &small.verdict.failure, run_state)?;
        if reproduced.k == 0 {
            note("the small log does not reproduce, so the first one stays".to_owned());
            minimal.remove()?;
        } else {
            minimal.save_replays(reproduced)?;
        }
    }
    run_state.refresh(testbed, id, true)
}

struct Shrinker<'a> {
    testbed: Testbed<'a>,
    /// Of the best case so far. Tags that were there by coincidence drop out as the log shrinks.
    signature: Signature,
    best: Draft,
    /// Reductions that worked beside a better one, and so are likely to work on top of it.
    promising: VecDeque<Reduction>,
    refuted: Vec<Reduction>,
    tried: HashSet<String>,
    /// The most that the first log has at once. The cluster factory is ready for no more.
    management_nodes: u32,
    jobs: usize,
    deadline: Instant,
}

impl<'a> Shrinker<'a> {
    fn new(testbed: Testbed<'a>, config: &MinimizeConfig, signature: &Signature, log: &Log) -> Self {
        Self {
            testbed,
            signature: signature.clone(),
            best: Draft::new(log),
            promising: VecDeque::new(),
            refuted: Vec::new(),
            tried: HashSet::from([log.to_string()]),
            management_nodes: log.walk().1.management_nodes,
            jobs: testbed.factory.room().min(config.jobs as usize),
            deadline: Instant::now() + config.budget,
        }
    }

    fn has_time(&self) -> bool {
        Instant::now() < self.deadline
    }

    /// Runs trials until one keeps the failure. `None` when the time or the ideas have run out.
    fn improve(&mut self, run_state: &RunState, must_yield: &dyn Fn() -> bool) -> Result<Option<Case>> {
        // What failed on a larger log seldom works on a smaller one, so it goes to the back.
        let (stale, fresh): (Vec<_>, Vec<_>) = self
            .best
            .reductions(&leads(&self.signature))
            .into_iter()
            .partition(|reduction| self.refuted.contains(reduction));
        let mut queue = std::mem::take(&mut self.promising).into_iter().chain(fresh).chain(stale);
        while self.has_time() && !must_yield() {
            let drafts = queue.by_ref().filter_map(|reduction| Some((self.best.reduce(&reduction)?, reduction)));
            let drafts = drafts.filter(|(draft, _)| can_run(self.testbed, &draft.log, self.management_nodes));
            let drafts = drafts.filter(|(draft, _)| replays_as_it_is(self.testbed, &draft.log));
            let batch: Vec<_> =
                drafts.filter(|(draft, _)| self.tried.insert(draft.log.to_string())).take(self.jobs).collect();
            if batch.is_empty() {
                break;
            }
            let doing = format!("minimising from {}: trial {}", self.best, self.tried.len() - 1);
            self.testbed.observer.notice(Notice::Doing(&doing));
            if let Some(case) = self.try_batch(batch, run_state)? {
                return Ok(Some(case));
            }
        }
        Ok(None)
    }

    fn try_batch(&mut self, batch: Vec<(Draft, Reduction)>, run_state: &RunState) -> Result<Option<Case>> {
        let logs: Vec<Log> = batch.iter().map(|(draft, _)| draft.log.clone()).collect();
        let (mut kept, mut faults) = (Vec::new(), Vec::new());
        let endings = trial::side_by_side(self.testbed, &logs, TESTS_BEFORE);
        let tried = endings.len();
        for ((draft, reduction), result) in batch.into_iter().zip(endings) {
            match result {
                Ok(Ending::Failed(case))
                    if case.failure.signature.kind == self.signature.kind
                        && case.failure.signature.matches(&self.signature) =>
                {
                    kept.push((draft, reduction, *case));
                }
                Ok(ending) => {
                    self.refuted.push(reduction);
                    if let Ending::Failed(other) = ending {
                        keep_stray(self.testbed, run_state, &other)?;
                    }
                }
                Err(error) if is_fatal(&error) => return Err(error),
                Err(error) => faults.push(error),
            }
        }
        if faults.len() == tried {
            return Err(faults.remove(0));
        }
        kept.sort_by_cached_key(|(draft, ..)| draft.weight());
        let mut kept = kept.into_iter();
        let Some((draft, _, case)) = kept.next() else { return Ok(None) };
        self.promising = kept.map(|(_, reduction, _)| reduction).collect();
        // Only tags that every accepted case has had, so that a chain of matches cannot drift.
        self.signature.tags.retain(|tag| case.failure.signature.tags.contains(tag));
        let (identity, known) = (case.log.identity.clone(), case.log.known.clone());
        let case = Case { log: Log { identity, known, ..draft.log.clone() }, ..case };
        self.best = draft;
        Ok(Some(case))
    }
}

/// A replay puts back the options that its faults need, so a log without them would not be the one that was tried.
fn replays_as_it_is(testbed: Testbed, log: &Log) -> bool {
    let mut setup = log.setup.clone();
    setup.prepare_for(&log.faults(), testbed.target);
    setup.cluster.options == log.setup.cluster.options
}

/// Without its redundancy, say, a cluster may not support what the log does.
fn can_run(testbed: Testbed, log: &Log, management_nodes: u32) -> bool {
    let supported = |step: &Step| testbed.target.supports(step.op.operator(), &log.setup.cluster);
    log.steps.iter().all(supported) && log.walk().1.management_nodes <= management_nodes
}

/// The operators that make the kinds of file in a signature.
fn leads(signature: &Signature) -> Vec<Operator> {
    signature.tags.iter().filter_map(|tag| tag.parse().ok()).flat_map(Mark::makers).copied().collect()
}
