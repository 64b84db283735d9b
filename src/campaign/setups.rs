//! The set-up of each round of a job: what the user has pinned, what known cases call for, and what is drawn.

use std::sync::atomic::Ordering;

use super::KnownCase;
use super::workers::Workers;
use crate::docker::FailedStart;
use crate::error::BadInput;
use crate::parallel::lock;
use crate::program::{AdminOp, ClusterConfig, Op, Outcome, Setup, Step};
use crate::search::{Rng, Variant};

/// The adaptive threshold starts below the configured one, and climbs with each false positive.
const ADAPTIVE_START: f64 = -0.05;
const ADAPTIVE_STEP: f64 = 0.01;
const ADAPTIVE_END: f64 = 0.10;
/// One round in this many goes without workarounds, so that what they turn off is still tested.
const PLAIN_ROUNDS: u64 = 7;
/// And one in this many without the settings that help the system along.
const UNAIDED_ROUNDS: u64 = 4;

pub struct Setups<'a> {
    pub workers: &'a Workers<'a>,
    pub rng: Rng,
}

impl Setups<'_> {
    /// All that is not drawn. The round's log records the threshold that was in force.
    pub fn pinned(&self, round: u64, seen: &[KnownCase]) -> Setup {
        let mut setup = self.workers.campaign.setup.clone();
        if !round.is_multiple_of(PLAIN_ROUNDS) {
            // The user's own options win.
            let workarounds = seen.iter().flat_map(|known| known.workaround.clone());
            setup.cluster.options = workarounds.chain(setup.cluster.options).collect();
        }
        if round.is_multiple_of(UNAIDED_ROUNDS) && self.workers.campaign.search.faults.is_empty() {
            for (key, value) in self.workers.testbed.target.unaided_options() {
                setup.cluster.options.entry((*key).to_owned()).or_insert_with(|| (*value).to_owned());
            }
        }
        if std::mem::take(&mut setup.detector.adaptive) {
            let false_positives = self.workers.run_state.progress(|progress| progress.false_positives);
            let shift = (ADAPTIVE_START + ADAPTIVE_STEP * f64::from(false_positives)).min(ADAPTIVE_END);
            setup.detector.threshold =
                (((setup.detector.threshold + shift) * 1000.0).round() / 1000.0).clamp(0.01, 100.0);
        }
        setup
    }

    /// Until one cluster has come up, it is the configured one, so that a mistake of the user's is told as such.
    pub fn draw(&mut self, pinned: &ClusterConfig) -> Variant {
        let mut variation = lock(&self.workers.variation);
        let may_vary = !self.workers.campaign.search.vary.is_empty() && self.workers.has_worked.load(Ordering::Relaxed);
        if may_vary { variation.next(&mut self.rng, pinned) } else { variation.plain(pinned) }
    }

    /// For a cluster that has not started. If what was drawn for it may be the cause, says what is not drawn again.
    pub fn refuse(&self, cluster: &ClusterConfig, pinned: &ClusterConfig, error: &anyhow::Error) -> Option<String> {
        let is_the_system_s = error.is::<BadInput>() || error.is::<FailedStart>();
        is_the_system_s.then(|| lock(&self.workers.variation).refuse(cluster, pinned, &format!("{error:#}")))?
    }

    /// For the last step of a round without a verdict.
    pub fn refuse_change(&self, step: &Step) {
        if let (Op::Admin(AdminOp::SetOption { key, .. }), Some(Outcome::Failed { .. })) = (&step.op, &step.outcome) {
            lock(&self.workers.variation).refuse_option(key);
        }
    }
}
