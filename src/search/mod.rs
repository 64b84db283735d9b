//! Proposes operation sequences and learns from the load variance that they cause.
//! Pure, and a function of the seed and of what it is told.

mod admin;
mod callers;
mod choices;
mod config;
mod dimension;
mod directories;
mod generator;
mod mutation;
mod names;
mod nemesis;
mod novelty;
mod point;
mod policy;
mod rng;
mod searcher;
mod sizes;
mod strategy;
mod variation;

pub use choices::Choices;
pub use config::{Idea, SearchConfig, Strategy};
pub use dimension::Dimension;
pub use mutation::Gene;
pub use nemesis::{FaultChoice, Nemesis};
pub use point::Point;
pub use policy::{Policy, Pruner, serve_policy};
pub use rng::Rng;
pub use searcher::Searcher;
pub use variation::{Variant, Variation};
