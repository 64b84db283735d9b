//! What was going on around a migration or a failed operation. Waivers and signatures go by it.

use std::time::Duration;

use super::BalancerReport;
use crate::program::Retry;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::VariantNames)]
#[strum(serialize_all = "kebab-case")]
pub enum Purpose {
    Rebalance,
    Drain,
    /// The system moves data by itself after a change.
    Backfill,
}

#[derive(Clone, Copy, Debug)]
pub struct Migration {
    pub began: Duration,
    pub purpose: Purpose,
    /// Since it began, a file has been used, a volume resized, or an admin command run.
    pub had_clients: bool,
    /// A fault has been injected or has ended since then.
    pub was_disturbed: bool,
    /// Among the records, the checkpoint just before it, if it had one.
    pub start: Option<usize>,
    /// It is a rebalance right after one that said that it had done all its work.
    pub is_repeat: bool,
}

impl Migration {
    /// Nobody else is to blame for what it did.
    pub fn ran_alone(&self) -> bool {
        !self.had_clients && !self.was_disturbed
    }
}

#[derive(Clone, Debug)]
pub struct EndedMigration {
    pub migration: Migration,
    pub report: BalancerReport,
    /// The `start` of the one before.
    pub previous_start: Option<usize>,
}

#[derive(Clone, Debug)]
pub struct FailedOperation {
    pub retry: Retry,
    pub error: String,
    pub during: Option<Purpose>,
    /// Its file was in doubt already.
    pub was_in_doubt: bool,
    /// A fault was in force, or the cluster had not healed from one.
    pub was_under_fault: bool,
}

/// The worst that a cluster has been through.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, strum::Display, strum::VariantNames)]
#[strum(serialize_all = "kebab-case")]
pub enum PastFaults {
    #[default]
    None,
    Outage,
    PowerLoss,
}
