//! The stored form of a history: a head, and one event after another.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{
    Audit, BalancerReport, Census, Checkpoint, Complaint, Crash, Damage, Need, ObservedEntry, RecordedPromise, Sample,
};
use crate::error::SystemError;
use crate::program::{Actor, Bytes, FsPath, Host, NodeId, Op, Outcome, Setup};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Head {
    pub target: String,
    /// Of the system.
    pub version: String,
    /// All data is derived from it.
    pub seed: u64,
    pub setup: Setup,
    pub promise: RecordedPromise,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Recording {
    pub head: Head,
    pub records: Vec<Record>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// Seconds since the cluster came up.
    pub at: f64,
    pub event: Event,
}

impl Record {
    pub fn time(&self) -> Duration {
        Duration::try_from_secs_f64(self.at).unwrap_or_default()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    Invoked {
        actor: Actor,
        op: Op,
    },
    /// Of the actor's last operation. If none follows an invocation, its outcome is unknown.
    Completed {
        actor: Actor,
        outcome: Outcome,
    },
    /// An operation on these names has failed, so a power loss may leave anything there.
    Untracked(Vec<FsPath>),
    /// The program could not run as it was written.
    Deviated(String),
    /// Themis has got past something with the waiver of this id.
    WorkedAround {
        waiver: String,
        detail: String,
    },

    /// The running operation has set one off.
    MigrationBegan,
    /// The wait for it is over. Without a report that wait has failed, and the migration may still run.
    MigrationAwaited {
        began: f64,
        report: Option<BalancerReport>,
    },

    TrapFired(Host),
    CacheLost(Host),
    HealBegan,
    Healed,
    /// What the last survey has found is the state from here on.
    SurveyAdopted,

    Sample(Sample),
    Census(Census),
    /// The work that each node did under a probe, or for a second run.
    Window(Sample),
    /// The bytes that a probe's files have added to each node.
    Scattered(BTreeMap<NodeId, Bytes>),
    ProbeFailed {
        op: Op,
        outcome: Outcome,
    },
    Crashes(Vec<Crash>),
    /// `whole` unless only some names were read.
    ReadBack {
        whole: bool,
        damage: Vec<Damage>,
    },
    Survey(Vec<ObservedEntry>),
    Audit(Audit),
    Complaints(Vec<Complaint>),
    Retried(Outcome),
    /// With what has kept the cluster from recovering, if anything has.
    Recovered(Option<SystemError>),

    /// Checkpoints nest, since gathering evidence may reach one.
    Checkpoint(Checkpoint),
    Asked {
        checker: String,
        needs: Vec<Need>,
    },
    Answered,
    /// The checker has found a known case. The program goes on, and the model gives up on these names.
    WentPast {
        checker: String,
        signature: String,
        doubted: Vec<FsPath>,
    },
    CheckpointLeft,
}
