//! Swarm testing: each round uses only some operators.
//!
//! A fault in one kind of file shows only when that kind holds most of the bytes, and with every
//! operator in play, each undoes the others' work.

use std::collections::BTreeSet;

use super::dice::Dice;
use crate::ops::Operator;

const FILE_OPERATORS: usize = 5;
const OTHER_OPERATORS: usize = 4;
/// An operator that leads to a failure which is already on record is dealt this often, in percent.
const RESTRAINED: u64 = 15;

pub struct Swarm {
    operators: Vec<Operator>,
    /// Shuffled decks of file operators and of the others, so that each comes up equally often.
    decks: [Vec<Operator>; 2],
    hand: BTreeSet<Operator>,
    restrained: BTreeSet<Operator>,
    /// Operators that have succeeded in this campaign, and in this round.
    proven: BTreeSet<Operator>,
    played: BTreeSet<Operator>,
}

impl Swarm {
    /// `operators` must not be empty.
    pub fn new(operators: Vec<Operator>) -> Self {
        Self {
            operators,
            decks: Default::default(),
            hand: BTreeSet::new(),
            restrained: BTreeSet::new(),
            proven: BTreeSet::new(),
            played: BTreeSet::new(),
        }
    }

    /// Operators that have never succeeded stay in the hand.
    pub fn deal(&mut self, dice: &mut Dice) {
        self.hand.retain(|operator| !self.proven.contains(operator));
        self.played.clear();
        for (deck, (files, size)) in self.decks.iter_mut().zip([(true, FILE_OPERATORS), (false, OTHER_OPERATORS)]) {
            for _ in 0..size {
                if deck.is_empty() {
                    deck.extend(self.operators.iter().filter(|operator| operator.acts_on_files() == files));
                    dice.shuffle(deck);
                }
                self.hand.extend(
                    deck.pop().filter(|operator| !self.restrained.contains(operator) || dice.percent(RESTRAINED)),
                );
            }
        }
        if self.hand.is_empty() {
            self.hand.extend(&self.operators);
        }
    }

    pub fn holds(&self, operator: Operator) -> bool {
        self.hand.contains(&operator)
    }

    /// An operator that makes the cluster larger, if the search may use one.
    pub fn grower(&self, dice: &mut Dice) -> Option<Operator> {
        dice.pick([Operator::AddStorage, Operator::AddVolume].into_iter().filter(|op| self.operators.contains(op)))
    }

    /// Any of the hand, with equal chances. Those that have not succeeded in this round go first,
    /// so that even a short campaign tries them all.
    pub fn draw(&self, dice: &mut Dice) -> Operator {
        let untried = dice.pick(self.hand.iter().filter(|operator| !self.played.contains(operator)));
        *untried.filter(|_| dice.percent(75)).or_else(|| dice.pick(&self.hand)).unwrap_or(&self.operators[0])
    }

    pub fn succeeded(&mut self, operator: Operator) {
        self.proven.insert(operator);
        self.played.insert(operator);
    }

    pub fn restrain(&mut self, operators: impl IntoIterator<Item = Operator>) {
        self.restrained.extend(operators);
    }
}
