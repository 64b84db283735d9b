//! The paper's loop, from the search's side: take a seed, mutate it, keep it if variance grew.

use super::SearchConfig;
use super::dice::Dice;
use super::generator::Generator;
use super::mutation::{Gene, mutate};
use super::pool::Pool;
use super::swarm::Swarm;
use crate::ops::{ClusterConfig, Model, Op, Operator};

/// How often a sequence is made from nothing although there are seeds, in percent.
const FRESH: u64 = 30;
const LARGE_FILE_ROUNDS: u64 = 25;

pub struct Searcher {
    config: SearchConfig,
    cluster: ClusterConfig,
    dice: Dice,
    pool: Pool,
    swarm: Swarm,
    large_files: bool,
    variance: f64,
    /// Iterations that the round has left.
    left: u32,
}

impl Searcher {
    /// `operators` are those that the search may use, and must not be empty.
    pub fn new(seed: u64, config: &SearchConfig, cluster: &ClusterConfig, operators: Vec<Operator>) -> Self {
        Self {
            config: config.clone(),
            cluster: cluster.clone(),
            dice: Dice::new(seed),
            pool: Pool::default(),
            swarm: Swarm::new(operators),
            large_files: false,
            variance: 0.0,
            left: 0,
        }
    }

    /// For a fresh cluster. Returns the operation that gives it its first files.
    pub fn begin_round(&mut self, model: &Model) -> Option<Op> {
        self.swarm.deal(&mut self.dice);
        self.large_files = self.dice.percent(LARGE_FILE_ROUNDS);
        self.variance = 0.0;
        self.left = self.config.round_iterations;
        self.generator(model).populate()
    }

    /// A round's last sequence ends by adding capacity. Whatever the round has made of its files
    /// then has to move, and a fault in moving them leaves the new volume starved.
    pub fn propose(&mut self) -> Vec<Gene> {
        let mut genes = self.sequence();
        self.left = self.left.saturating_sub(1);
        if self.left == 0
            && let Some(grower) = self.swarm.grower(&mut self.dice)
        {
            genes.truncate(self.config.max_length as usize - 1);
            genes.push(Gene::New(grower));
        }
        genes
    }

    fn sequence(&mut self) -> Vec<Gene> {
        let (dice, swarm, max_length) = (&mut self.dice, &self.swarm, self.config.max_length);
        let Some(seed) = self.pool.choose(dice).filter(|_| !dice.percent(FRESH)) else {
            return (0..dice.between(1, max_length.into())).map(|_| Gene::New(swarm.draw(dice))).collect();
        };
        let genes = mutate(dice, seed, max_length as usize, |dice| swarm.draw(dice));
        let in_swarm = |gene| match gene {
            Gene::Inherited(op) if !swarm.holds(op.operator()) => Gene::New(swarm.draw(dice)),
            gene => gene,
        };
        genes.into_iter().map(in_swarm).collect()
    }

    /// An operation for `gene` that is legal now. An operator with nothing to act on gives way to
    /// one that makes such a thing.
    pub fn express(&mut self, gene: &Gene, model: &Model) -> Option<Op> {
        let (op, operator) = match gene {
            Gene::New(operator) => (self.generator(model).generate(*operator), *operator),
            Gene::Inherited(op) => (self.generator(model).repair(op), op.operator()),
        };
        op.or_else(|| self.swarm.enabler(operator).and_then(|enabler| self.generator(model).generate(enabler)))
    }

    /// Whether `op` is legal now, and inside the search's budgets.
    pub fn allows(&mut self, op: &Op, model: &Model) -> bool {
        self.generator(model).allows(op)
    }

    pub fn succeeded(&mut self, operator: Operator) {
        self.swarm.succeeded(operator);
    }

    /// Takes the variance after `sequence` ran. It becomes a seed if that grew.
    pub fn learn(&mut self, sequence: &[Op], variance: f64) {
        let gain = variance - std::mem::replace(&mut self.variance, variance);
        if gain > 0.0 {
            self.pool.keep(sequence.to_vec(), gain);
        }
    }

    /// A sequence that led to a new failure becomes a seed, whatever its variance.
    pub fn keep(&mut self, sequence: Vec<Op>) {
        self.pool.keep(sequence, self.variance);
    }

    /// Makes these operators rare from the next round on.
    pub fn restrain(&mut self, operators: impl IntoIterator<Item = Operator>) {
        self.swarm.restrain(operators);
    }

    pub fn seeds(&self) -> usize {
        self.pool.size()
    }

    fn generator<'a>(&'a mut self, model: &'a Model) -> Generator<'a> {
        Generator {
            dice: &mut self.dice,
            model,
            search: &self.config,
            cluster: &self.cluster,
            large_files: self.large_files,
        }
    }
}
