//! The paper's Alternate, after Janus: a random change to the cluster, then file operations that
//! coverage guides until it stops growing, and so on.

use super::coverage::Coverage;
use super::queue::Queue;
use super::{Plan, Source};
use crate::ops::{Model, Op};
use crate::search::Gene;
use crate::search::dice::Dice;

/// Coverage has converged after this many iterations with nothing new.
const CONVERGED: u32 = 8;

pub struct Alternate {
    requests: Queue,
    changes: Source,
    coverage: Coverage,
    barren: u32,
}

impl Alternate {
    pub fn new(dice: &mut Dice, requests: Source, changes: Source) -> Self {
        Self { requests: Queue::new(dice, requests), changes, coverage: Coverage::default(), barren: CONVERGED }
    }
}

impl Plan for Alternate {
    fn propose(&mut self, dice: &mut Dice, _: &Model, _: u32) -> Vec<Gene> {
        if self.barren < CONVERGED {
            return self.requests.next(dice);
        }
        self.barren = 0;
        self.changes.sequence(dice)
    }

    fn ran(&mut self, op: &Op, succeeded: bool, model: &Model) {
        self.coverage.ran(op, succeeded, model);
    }

    fn learn(&mut self, sequence: &[Op], _: f64) -> bool {
        let has_grown = self.coverage.has_grown();
        self.barren = if has_grown { 0 } else { self.barren + 1 };
        has_grown && self.requests.keep(sequence)
    }

    fn adopt(&mut self, seed: &[Op]) {
        self.requests.keep(seed);
    }

    fn seeds(&self) -> usize {
        self.requests.size()
    }
}
