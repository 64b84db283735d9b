//! The paper's seed pool: a queue, from which each iteration takes a sequence to mutate.

use std::collections::VecDeque;

use super::Source;
use crate::ops::Op;
use crate::search::Gene;
use crate::search::dice::Dice;
use crate::search::mutation::mutate;

const FIRST_SEEDS: usize = 32;
const CAPACITY: usize = 256;

pub struct Queue {
    source: Source,
    seeds: VecDeque<Vec<Gene>>,
}

impl Queue {
    pub fn new(dice: &mut Dice, source: Source) -> Self {
        Self { seeds: (0..FIRST_SEEDS).map(|_| source.sequence(dice)).collect(), source }
    }

    pub fn size(&self) -> usize {
        self.seeds.len()
    }

    /// The seed goes to the back, as in AFL, which the paper follows.
    pub fn next(&mut self, dice: &mut Dice) -> Vec<Gene> {
        let mutant = mutate(dice, &self.seeds[0], self.source.max_length as usize, |dice| self.source.draw(dice));
        self.seeds.rotate_left(1);
        mutant
    }

    /// A new seed goes first. In a full queue it takes the place of the one that was used last.
    /// Says whether `sequence` had anything for this queue.
    pub fn keep(&mut self, sequence: &[Op]) -> bool {
        let own = sequence.iter().filter(|op| self.source.operators.contains(&op.operator()));
        let seed: Vec<Gene> = own.cloned().map(Gene::Inherited).collect();
        if seed.is_empty() {
            return false;
        }
        self.seeds.push_front(seed);
        self.seeds.truncate(CAPACITY);
        true
    }
}
