//! The seed pool: sequences that made the load more uneven.

use std::collections::VecDeque;

use super::dice::Dice;
use crate::ops::Op;

const CAPACITY: usize = 256;

#[derive(Default)]
pub struct Pool(VecDeque<(Vec<Op>, f64)>);

impl Pool {
    pub fn size(&self) -> usize {
        self.0.len()
    }

    /// When the pool is full the oldest seed goes, so that early luck does not rule forever.
    pub fn keep(&mut self, sequence: Vec<Op>, gain: f64) {
        if sequence.is_empty() {
            return;
        }
        if self.0.len() == CAPACITY {
            self.0.pop_front();
        }
        self.0.push_back((sequence, gain));
    }

    /// The better of two random seeds.
    pub fn choose(&self, dice: &mut Dice) -> Option<&[Op]> {
        let (a, b) = (self.0.get(dice.index(self.0.len()))?, self.0.get(dice.index(self.0.len()))?);
        Some(if a.1 >= b.1 { &a.0 } else { &b.0 })
    }
}
