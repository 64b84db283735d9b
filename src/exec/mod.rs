//! Runs a program on a cluster, and records its history. It judges nothing: at each checkpoint it asks its
//! [`Monitor`] whether to go on, to gather more evidence, or to stop.

mod executor;
mod faults;
mod phase;
mod play;
pub mod probe;
mod recorder;

pub use executor::Executor;
pub use phase::Phase;
pub use play::{JudgedAs, play};
pub use recorder::{Flow, MOST_CHARTED_NODES, Monitor, Next, Recorder, Stop, deadlines};
