//! Tries sequences of faults on one log, level by level. Each experiment shows where the next fault can be injected.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use super::round::{Ending, Round};
use super::{Notice, RunState, Testbed, filing};
use crate::bad_input;
use crate::docker::Containers;
use crate::error::is_fatal;
use crate::exec::{self, Phase};
use crate::parallel::{self, lock};
use crate::program::{Op, Operator, Span, Step, counted};
use crate::search::{Point, Policy, Pruner, Rng};
use crate::store::{Experiment, Level, Log, Stream};

/// Of one level, after the policies.
const MOST_EXPERIMENTS: usize = 1_000_000;

pub struct Exploration {
    pub max_faults: u32,
    pub faults: Vec<Operator>,
    pub policies: Vec<Policy>,
    /// The number of steps that get no fault.
    pub prelude: usize,
    /// Shuffles each level.
    pub seed: Option<u64>,
    pub duration: Duration,
    pub jobs: u32,
    pub fail_fast: bool,
}

/// Each fault with the path of the recovery that it has led to.
type FaultSequence = Vec<(Arc<Point>, Arc<str>)>;

struct Explorer<'a> {
    testbed: Testbed<'a>,
    run_state: &'a RunState,
    log: Log,
    jobs: usize,
    deadline: Instant,
    fail_fast: bool,
    record: Mutex<Stream<Experiment>>,
    /// The sites at which a sequence's last trap has fired.
    sites: Mutex<BTreeSet<String>>,
}

pub fn explore(testbed: Testbed, log: &Log, exploration: &Exploration, run_state: &RunState) -> Result<()> {
    let (log, numbers) = with_every_wait(log);
    let prelude = numbers.iter().rposition(|number| *number <= exploration.prelude + 1).unwrap_or_default();
    let (jobs, record) =
        ((exploration.jobs as usize).min(testbed.factory.room()), Mutex::new(run_state.folder.experiments()));
    let (deadline, sites) = (Instant::now() + exploration.duration, Mutex::default());
    let explorer =
        Explorer { testbed, run_state, log, jobs, deadline, fail_fast: exploration.fail_fast, record, sites };
    let (mut sequences, mut candidates) = (vec![FaultSequence::new()], 1);
    for faults in 0..=exploration.max_faults {
        let level = Level { faults, candidates, chosen: sequences.len() as u64, ..Level::default() };
        let note = format!("level {faults}: {} of {}", sequences.len(), counted(candidates, "sequence"));
        testbed.observer.notice(Notice::Note(&note));
        run_state.levels(|levels| levels.push(level));
        let mut order: Vec<usize> = (0..sequences.len()).collect();
        exploration.seed.into_iter().for_each(|seed| Rng::new(seed).shuffle(&mut order));
        let traces = explorer.run_level(&sequences, &order, faults < exploration.max_faults)?;
        filing::prove_held(testbed, run_state)?;
        if faults == 0 && traces.is_empty() && !run_state.has_findings() {
            bail!("the log does not end healthy even without a fault");
        }
        if faults == exploration.max_faults || !explorer.may_go_on() {
            break;
        }
        let sites = lock(&explorer.sites);
        let mut pruner = Pruner::new(&exploration.policies, &sites);
        let earlier = std::mem::take(&mut sequences);
        candidates = 0;
        for (nth, spans) in traces {
            let mut prefix = earlier[nth].clone();
            prefix.last_mut().zip(spans.first()).into_iter().for_each(|((_, path), span)| *path = span.path().into());
            // A migration's span takes in the steps that run beside it.
            let ends = spans.iter().skip(1).map(|next| next.step).chain([numbers.len()]);
            let spans = spans.iter().zip(ends).filter(|(span, end)| span.step >= prelude || *end > prelude);
            let points = spans.flat_map(|(span, _)| {
                span.points(numbers[span.step], explorer.log.steps[span.step].op.operator(), &exploration.faults)
            });
            for point in points.filter(|point| explorer.may_follow(&prefix, point)) {
                crate::interrupt::check()?;
                candidates += 1;
                if pruner.admits(prefix.iter().map(|(point, path)| (&**point, &**path)).chain([(&point, "")]))? {
                    sequences.push([prefix.as_slice(), &[(Arc::new(point), "".into())]].concat());
                }
            }
            if sequences.len() > MOST_EXPERIMENTS {
                return Err(bad_input!(
                    "level {} has over {MOST_EXPERIMENTS} sequences: prune them with --policy",
                    faults + 1
                ));
            }
        }
        if faults == 0 && sequences.is_empty() && !run_state.has_findings() {
            return Err(match candidates {
                0 => bad_input!("nothing to explore: the log makes no call that these faults apply to"),
                _ => bad_input!("nothing to explore: the policies keep none of {}", counted(candidates, "sequence")),
            });
        }
    }
    if !run_state.has_findings() {
        explorer.require_a_fault()?;
    }
    filing::replay_deferred(testbed, run_state)
}

/// The log without its times, and with a `wait` wherever an operation would wait for a migration by itself: a trap
/// that is put after it then meets only that operation's calls. Also each step's number in `log`, which a new
/// `wait` shares with the step after it.
fn with_every_wait(log: &Log) -> (Log, Vec<usize>) {
    let (mut steps, mut numbers, mut may_migrate) = (Vec::new(), Vec::new(), false);
    for (nth, step) in log.steps.iter().enumerate() {
        let waits = step.op != Op::Wait && step.op.waits_for_migration();
        steps.extend((waits && may_migrate).then(|| Step::from(Op::Wait)));
        may_migrate = waits || (may_migrate && step.op != Op::Wait);
        steps.push(Step { at: None, ..step.clone() });
        numbers.resize(steps.len(), nth + 1);
    }
    (Log { steps, ..log.clone() }, numbers)
}

impl Explorer<'_> {
    fn may_go_on(&self) -> bool {
        Instant::now() < self.deadline && !(self.fail_fast && self.run_state.has_findings())
    }

    /// The traps of one step queue, so none may be for a host that another's recovery rests on.
    fn may_follow(&self, prefix: &FaultSequence, next: &Point) -> bool {
        let mut queued = prefix.iter().filter(|(point, _)| point.step == next.step);
        !queued.any(|(point, _)| self.log.setup.cluster.share_copies(point.host, next.host))
    }

    /// An exploration that has judged no fault must not pass.
    fn require_a_fault(&self) -> Result<()> {
        let total = |count: fn(&Level) -> u64| self.run_state.levels(|levels| levels.iter().skip(1).map(count).sum());
        match (total(|level| level.run), total(|level| level.undecided)) {
            (0u64, _) => Err(bad_input!("--duration ran out before any fault was tried")),
            (run, undecided) if run == undecided => bail!("no experiment reached a verdict"),
            _ if lock(&self.sites).is_empty() => bail!("no trap fired: the log does not make the same calls twice"),
            _ => Ok(()),
        }
    }

    /// Returns the spans of each sequence that has run as planned and ended healthy, by its place in `sequences`.
    fn run_level(&self, sequences: &[FaultSequence], order: &[usize], traces: bool) -> Result<Vec<(usize, Vec<Span>)>> {
        let (next, has_failed) = (AtomicUsize::new(0), AtomicBool::new(false));
        let work = |job: usize| -> Result<Vec<(usize, Vec<Span>)>> {
            let mut found = Vec::new();
            while let Some(&nth) = order.get(next.fetch_add(1, Ordering::Relaxed)) {
                if has_failed.load(Ordering::Relaxed) || !(sequences[nth].is_empty() || self.may_go_on()) {
                    break;
                }
                // If the environment fails, as when the engine restarts, it gets one more try.
                let again = |error| if is_fatal(&error) { Err(error) } else { self.testbed.factory.recover() };
                let run = || self.experiment(job, &sequences[nth], traces);
                let spans = run().or_else(|error| again(error).and_then(|()| run()));
                found.extend(
                    spans.inspect_err(|_| has_failed.store(true, Ordering::Relaxed))?.map(|spans| (nth, spans)),
                );
            }
            Ok(found)
        };
        let mut found: Vec<_> = parallel::try_map(0..self.jobs, work)?.into_iter().flatten().collect();
        found.sort_by_key(|(nth, _)| *nth);
        Ok(found)
    }

    fn experiment(&self, job: usize, sequence: &FaultSequence, traces: bool) -> Result<Option<Vec<Span>>> {
        let Self { testbed, run_state, .. } = *self;
        let mut log = self.log.clone();
        sequence.iter().rev().for_each(|(point, _)| log.steps.insert(point.step, point.op().into()));
        let start =
            || Round::start(testbed, &log, Containers::Reused, |head| run_state.folder.journal(job, head).map(Some));
        let mut round = run_state.timed(Phase::Resets, start)?;
        round.executor.traps.spans = traces.then(Vec::new);
        let number = run_state.counters(|tally| {
            (tally.rounds, tally.iterations) = (tally.rounds + 1, tally.iterations + 1);
            tally.rounds
        });
        let result = exec::play(&mut round.executor, &log.steps, number, exec::JudgedAs::Search);
        let (spans, fired) = (round.executor.traps.spans.take(), round.executor.recorder.state().traps_fired);
        let (ending, lap) = round.end(result);
        // A failure goes on record even if the counters cannot.
        let counted = run_state.count(number, lap);
        let ending = ending?;
        let result = match &ending {
            Ending::Healthy(_) => "healthy".to_owned(),
            Ending::Inconclusive(why, log, _) => {
                filing::keep_undecided(testbed, run_state, number, log, why).map(|()| "undecided".to_owned())?
            }
            Ending::Failed(case) => {
                let filed = match filing::hold(testbed, run_state, number, case, self.jobs > 1)? {
                    // Its replays wait until no other cluster runs.
                    true => format!("Held: {}", case.failure.title),
                    false => run_state.add(testbed, case, None)?.label(case),
                };
                run_state.end_round(number, &filed).map(|()| case.failure.signature.slug())?
            }
        };
        counted?;
        run_state.levels(|levels| {
            let Some(level) = levels.last_mut() else { return };
            level.run += 1;
            level.missed += u64::from(fired < sequence.len());
            level.undecided += u64::from(matches!(ending, Ending::Inconclusive(..)));
            level.failed += u64::from(matches!(ending, Ending::Failed(_)));
        });
        lock(&self.sites).extend(sequence.last().filter(|_| fired == sequence.len()).map(|(point, _)| point.site()));
        let faults = sequence.iter().map(|(point, _)| format!("{}: {}", point.number, point.op())).collect();
        lock(&self.record).add(&Experiment { round: number, faults, fired, result })?;
        Ok(spans.filter(|_| fired == sequence.len() && matches!(ending, Ending::Healthy(_))))
    }
}
