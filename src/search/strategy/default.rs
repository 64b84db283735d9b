//! The default search: the paper's loop in short rounds, each with some of the operators.

use super::{Failure, Plan, Style};
use crate::ops::{Model, Op, Operator};
use crate::search::dice::Dice;
use crate::search::mutation::mutate;
use crate::search::pool::Pool;
use crate::search::swarm::Swarm;
use crate::search::{Gene, SearchConfig};

/// How often a sequence is made from nothing although there are seeds, in percent.
const FRESH: u64 = 30;
const LARGE_FILE_ROUNDS: u64 = 25;
const ROUND: u32 = 4;

pub struct Ours {
    max_length: u32,
    pool: Pool,
    swarm: Swarm,
}

impl Ours {
    pub fn new(config: &SearchConfig, operators: Vec<Operator>) -> Self {
        Self { max_length: config.max_length, pool: Pool::default(), swarm: Swarm::new(operators) }
    }

    fn sequence(&mut self, dice: &mut Dice) -> Vec<Gene> {
        let (swarm, max_length) = (&self.swarm, self.max_length);
        let Some(seed) = self.pool.choose(dice).filter(|_| !dice.percent(FRESH)) else {
            return (0..dice.between(1, max_length.into())).map(|_| Gene::New(swarm.draw(dice))).collect();
        };
        let seed: Vec<Gene> = seed.iter().cloned().map(Gene::Inherited).collect();
        let genes = mutate(dice, &seed, max_length as usize, |dice| swarm.draw(dice));
        let in_swarm = |gene| match gene {
            Gene::Inherited(op) if !swarm.holds(op.operator()) => Gene::New(swarm.draw(dice)),
            gene => gene,
        };
        genes.into_iter().map(in_swarm).collect()
    }
}

impl Plan for Ours {
    fn begin_round(&mut self, dice: &mut Dice) -> Style {
        self.swarm.deal(dice);
        Style { iterations: ROUND, large_files: dice.percent(LARGE_FILE_ROUNDS) }
    }

    /// A round's last sequence ends by adding capacity. Whatever the round has made of its files
    /// then has to move, and a fault in moving them leaves the new volume starved.
    fn propose(&mut self, dice: &mut Dice, _: &Model, left: u32) -> Vec<Gene> {
        let mut genes = self.sequence(dice);
        if left == 0
            && let Some(grower) = self.swarm.grower(dice)
        {
            genes.truncate(self.max_length as usize - 1);
            genes.push(Gene::New(grower));
        }
        genes
    }

    fn ran(&mut self, op: &Op, succeeded: bool, _: &Model) {
        if succeeded {
            self.swarm.succeeded(op.operator());
        }
    }

    fn learn(&mut self, sequence: &[Op], gain: f64) {
        if gain > 0.0 {
            self.pool.keep(sequence.to_vec(), gain);
        }
    }

    fn failed(&mut self, failure: Failure) {
        if failure.is_new {
            self.pool.keep(failure.sequence.to_vec(), 1.0);
        }
        self.swarm.restrain(failure.leads.iter().copied());
    }

    fn seeds(&self) -> usize {
        self.pool.size()
    }
}
