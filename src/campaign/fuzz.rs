//! The fuzzing loop: propose, run, measure, judge. State builds up until a finding or a reset.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use super::examiner::Examiner;
use super::ledger::Filed;
use super::round::{Ending, Flow, Round};
use super::{Bench, Event, Ledger};
use crate::bad_input;
use crate::detect::Stage;
use crate::error::{BadInput, Interrupted};
use crate::ops::{Op, Operator, Outcome, mix};
use crate::search::{Failure, Gene, SearchConfig, Searcher};
use crate::store::{Log, Setup};

/// After this many lost rounds in a row, the environment is taken to be broken for good.
const PATIENCE: u32 = 3;
/// The adaptive threshold starts below the configured one, and climbs with each false positive.
const ADAPTIVE_START: f64 = -0.05;
const ADAPTIVE_STEP: f64 = 0.01;
const ADAPTIVE_END: f64 = 0.10;
/// One round in this many goes without workarounds, so that what they turn off is still tested.
const PLAIN_ROUNDS: u64 = 7;

/// The search ends at whichever comes first. A check that has begun is finished.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bounds {
    pub duration: Option<Duration>,
    pub iterations: Option<u64>,
    pub operations: Option<u64>,
    pub fail_fast: bool,
}

#[derive(Clone, Debug)]
pub struct Campaign {
    pub seed: u64,
    pub bounds: Bounds,
    pub setup: Setup,
    pub search: SearchConfig,
}

pub fn fuzz(bench: Bench, campaign: &Campaign, ledger: &mut Ledger) -> Result<()> {
    let supported = |operator: &Operator| bench.target.supports(*operator, &campaign.setup.cluster);
    let wanted = if campaign.search.operators.is_empty() { Operator::ALL } else { &campaign.search.operators };
    let operators: Vec<Operator> = wanted.iter().copied().filter(supported).collect();
    let searcher = Searcher::new(campaign.seed, &campaign.search, &campaign.setup.cluster, operators);
    let mut fuzzer = Fuzzer {
        bench,
        campaign,
        searcher: searcher.map_err(|cause| bad_input!("{cause}"))?,
        started: Instant::now(),
        rounds: 0,
        iterations: 0,
        operations: 0,
        looks: 0,
        false_positives: 0,
        workarounds: BTreeMap::new(),
        sequence: Vec::new(),
    };
    let mut lost = 0;
    while fuzzer.rounds == 0
        || fuzzer.has_budget(0) && (!campaign.bounds.fail_fast || ledger.summary().findings.is_empty())
    {
        match fuzzer.round(ledger) {
            Ok(()) => lost = 0,
            Err(error) if error.is::<Interrupted>() || error.is::<BadInput>() => return Err(error),
            Err(error) if lost + 1 == PATIENCE || fuzzer.iterations == 0 => return Err(error),
            Err(error) => {
                lost += 1;
                ledger.count_lost_round();
                bench.observer.notice(Event::Note(&format!("lost a round: {error:#}")));
            }
        }
    }
    if lost > 0 {
        // No later round has shown that the environment works again.
        bench.lab.start(&campaign.setup.cluster, campaign.setup.detector.deadlines())?;
    }
    let summary = ledger.summary();
    if summary.tally.undecided_rounds + summary.tally.lost_rounds >= fuzzer.rounds {
        bail!("no round reached a verdict");
    }
    ledger.replay_deferred(bench)
}

struct Fuzzer<'a> {
    bench: Bench<'a>,
    campaign: &'a Campaign,
    searcher: Searcher,
    started: Instant,
    /// With those whose cluster did not start.
    rounds: u64,
    iterations: u64,
    /// Of the rounds that have ended.
    operations: u64,
    looks: u64,
    /// Suspects that passed the double check, and were dismissed all the same.
    false_positives: u32,
    /// Of the known cases that have been seen.
    workarounds: BTreeMap<String, String>,
    /// The sequence of the present iteration, as far as it has run.
    sequence: Vec<Op>,
}

impl Fuzzer<'_> {
    fn has_time(&self) -> bool {
        self.campaign.bounds.duration.is_none_or(|duration| self.started.elapsed() < duration)
    }

    /// `running` is the number of operations in the present round.
    fn has_budget(&self, running: usize) -> bool {
        let Bounds { iterations, operations, .. } = self.campaign.bounds;
        self.has_time()
            && iterations.is_none_or(|most| self.iterations < most)
            && operations.is_none_or(|most| self.operations + (running as u64) < most)
    }

    /// The settings of the next round. Its log records the threshold that was in force.
    fn setup(&self) -> Setup {
        let mut setup = self.campaign.setup.clone();
        if !self.rounds.is_multiple_of(PLAIN_ROUNDS) {
            // The user's own options win.
            setup.cluster.options = self.workarounds.clone().into_iter().chain(setup.cluster.options).collect();
        }
        if std::mem::take(&mut setup.detector.adaptive) {
            let shift = (ADAPTIVE_START + ADAPTIVE_STEP * f64::from(self.false_positives)).min(ADAPTIVE_END);
            setup.detector.threshold =
                (((setup.detector.threshold + shift) * 1000.0).round() / 1000.0).clamp(0.01, 100.0);
        }
        setup
    }

    fn round(&mut self, ledger: &mut Ledger) -> Result<()> {
        let profile = self.bench.target.profile();
        let seed = mix(self.campaign.seed, self.rounds) >> 32;
        self.rounds += 1;
        let head =
            Log { target: profile.name.to_owned(), seed, setup: self.setup(), identity: None, steps: Vec::new() };
        let mut round = Round::start(self.bench, &head, |head| ledger.journal(head).map(Some))?;
        let mut examiner = Examiner::new(&round, self.looks, true);

        let first = self.iterations;
        let result = self.play(&mut round, &mut examiner);
        self.operations += round.log.steps.len() as u64;
        self.looks = examiner.judge.looks;
        self.false_positives +=
            examiner.notes.dismissals.iter().filter(|dismissal| dismissal.stage == Stage::Promise).count() as u32;
        ledger.count_round(self.iterations - first, &round.log.steps, examiner.notes)?;

        match round.end(result)? {
            Ending::Healthy => {}
            Ending::Spoiled(why, log) => {
                let path = ledger.keep_undecided(&log, &why)?;
                self.bench.observer.notice(Event::Note(&format!("no verdict on {}: {why}", path.display())));
            }
            Ending::Failed(case) => match ledger.file(self.bench, &case, true)? {
                Filed::Dismissed => self.false_positives += 1,
                Filed::Kept { is_new, restrain, workaround } => {
                    self.workarounds.extend(workaround);
                    self.bench.observer.notice(Event::Failed(&case));
                    self.searcher.failed(Failure { sequence: &self.sequence, is_new, restrain: &restrain });
                }
            },
        }
        Ok(())
    }

    fn play(&mut self, round: &mut Round, examiner: &mut Examiner) -> Flow {
        let mut first_files = self.searcher.begin_round(&round.model);
        while let Some(genes) = self.searcher.propose(&round.model) {
            self.iterations += 1;
            self.sequence.clear();
            if let Some(op) = first_files.take() {
                run(round, &mut self.searcher, &op)?;
            }
            examiner.is_last_look = self.searcher.is_round_over();
            self.iterate(genes, round, examiner)?;
            if !self.has_budget(round.log.steps.len()) {
                break;
            }
        }
        round.check_data()
    }

    fn iterate(&mut self, genes: Vec<Gene>, round: &mut Round, examiner: &mut Examiner) -> Flow {
        let start = round.sample()?;
        let mut all_done = true;
        for gene in genes {
            if let Some(op) = self.searcher.express(&gene, &round.model).filter(|_| self.has_time()) {
                self.sequence.push(op.clone());
                all_done &= run(round, &mut self.searcher, &op)?;
            }
        }
        round.quiesce()?;
        if !all_done {
            round.check_data()?;
        }
        let window = round.sample()?.since(&start);
        let variance = self.campaign.search.weights.variance(&window, examiner.judge.working_roles());
        self.searcher.learn(&self.sequence, variance);
        round.observer.notice(Event::Iteration { variance, seeds: self.searcher.seeds() });

        // What is no longer legal, such as adding the same node, is left out of the second run.
        let (searcher, sequence) = (&mut self.searcher, &self.sequence);
        examiner.examine(round, &window, &mut |round| {
            let mut changed = false;
            for op in sequence {
                if searcher.allows(op, &round.model) {
                    run(round, searcher, op)?;
                    changed |= op.operator().changes_topology();
                }
            }
            round.quiesce().map(|()| changed)
        })?;
        if self.searcher.follows_drift() && examiner.is_drifting(round)? {
            self.searcher.drifted(&self.sequence);
        }
        Ok(())
    }
}

/// Says whether the operation succeeded.
fn run(round: &mut Round, searcher: &mut Searcher, op: &Op) -> Flow<bool> {
    let done = round.run(op)? == Outcome::Done;
    searcher.ran(op, done, &round.model);
    Ok(done)
}
