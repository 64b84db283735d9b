//! The lines of `timeline.jsonl`: what each cluster was asked and how its load moved.

use serde::{Deserialize, Serialize};

use crate::history::Sample;

/// One iteration, or the end of a round.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TimelineEntry {
    pub round: u64,
    /// The run's wall time at its end. The other times are seconds since the cluster came up.
    pub elapsed_secs: f64,
    pub variance: Option<f64>,
    pub operations: Vec<TimedOp>,
    /// The start of each, and when its end was seen.
    pub migrations: Vec<(f64, f64)>,
    pub samples: Vec<Sample>,
    /// The failure that ended the round and what became of it, or why there is no verdict.
    pub ending: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TimedOp {
    pub at: f64,
    /// As in a log.
    pub op: String,
    pub ok: bool,
}
