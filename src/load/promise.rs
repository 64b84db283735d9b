//! What a system says its balancer achieves. Imbalance inside the promise is no failure.

use crate::ops::Role;

/// A volume's fair share of the bytes is its share of the capacity.
#[derive(Clone, Copy, Debug)]
pub struct Promise {
    /// The promise in words, for reports.
    pub statement: &'static str,
    /// What the system places as a whole, in the singular: file, block, chunk.
    pub unit: &'static str,
    /// How far from its fair share the balancer leaves a volume on purpose, as a fraction of it.
    pub tolerance: f64,
    /// The roles whose nodes are meant to share CPU and requests.
    pub shares_work: &'static [Role],
}
