//! Measurements of a cluster, and the paper's load variance model. Pure.

mod census;
mod promise;
mod sample;
mod sighting;
mod spread;
mod variance;

pub use census::{BalancerReport, Casualty, Census, Clue, Damage, Harm, Tolerance, Unit};
pub use promise::Promise;
pub use sample::{NodeLoad, Sample, VolumeLoad, Work};
pub use sighting::{Blend, Found, Question, Questions, Sighting};
pub use spread::{Reading, Resource, Spread};
pub use variance::Weights;
