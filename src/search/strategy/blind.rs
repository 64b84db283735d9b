//! The strategies with no feedback: a new sequence from each source, merged at random.

use super::{Plan, Source};
use crate::ops::Model;
use crate::search::Gene;
use crate::search::dice::Dice;

pub struct Blind(pub Vec<Source>);

impl Plan for Blind {
    fn propose(&mut self, dice: &mut Dice, _: &Model, _: u32) -> Vec<Gene> {
        let sequences = self.0.iter().map(|source| source.sequence(dice)).collect();
        dice.interleave(sequences)
    }
}
