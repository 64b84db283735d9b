//! Proposes operation sequences and learns from the load variance that they cause.
//! Pure, and a function of the seed and of what it is told.

mod config;
mod dice;
mod generator;
mod mutation;
mod names;
mod searcher;
mod sizes;
mod strategy;

pub use config::SearchConfig;
pub use mutation::Gene;
pub use searcher::Searcher;
pub use strategy::{Idea, Strategy};
