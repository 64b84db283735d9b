//! Where execution stops to have its history checked, and the evidence that a checker may then ask for.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Sample;
use crate::error::SystemError;
use crate::program::{FsPath, Host};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Checkpoint {
    /// The last operation was on files, and failed. One of `survivors` must still exist.
    OperationFailed {
        survivors: Vec<FsPath>,
    },
    /// A host has lost its cache, and the cluster has healed.
    PowerRestored,
    /// A rebalance is about to start, and no trap is armed.
    Rebalancing,
    MigrationEnded,
    /// Something has happened since the files were last read back.
    FilesChanged,
    /// A rebalance that a checker asked for has ended.
    Rebalanced,
    SequenceEnded(Sequence),
    /// The last checkpoint of every history.
    End {
        cause: EndCause,
        outage: Option<Outage>,
    },
}

impl Checkpoint {
    pub fn is_end(&self) -> bool {
        matches!(self, Self::End { .. })
    }
}

/// The operations of one iteration, or of a whole log. No migration is running after them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sequence {
    /// The work that each node did for it.
    pub window: Sample,
    /// How many states the run has tested against chance, with this one.
    pub tests: u64,
    /// A search drops at once what is within the promise. A replay gives it the double check too.
    pub is_search: bool,
    /// The round's full check is due.
    pub is_last: bool,
    /// The round then goes on in place of a reset, so a probe can still be put off.
    #[serde(default)]
    pub goes_on: bool,
    /// In the trial of a smaller log, for a failure that no probe shows.
    #[serde(default)]
    pub skips_probes: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EndCause {
    Finished,
    /// A checker has said this.
    Verdict(String),
    System(SystemError),
    Environment(String),
}

/// An injected fault that is in force.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Outage {
    pub host: Host,
    /// It follows "was".
    pub state: String,
}

/// What a daemon may have complained of.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Subject {
    Operation(FsPath),
    Migration,
    Heal,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, strum::IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Need {
    /// Which daemons have died.
    Crashes,
    Sample,
    /// A sample, once the system has done what it does in its own time.
    SampleAtRest,
    /// Of the last sample. A deep one also says where each unit belongs.
    Census {
        deep: bool,
    },
    /// Every copy, once the system has done what it does in its own time.
    Audit,
    /// The errors that the daemons have logged about this.
    Complaints(Subject),
    /// The operation that has failed, once more.
    Retry {
        new_client: bool,
    },
    /// Ends the outage, waits for the heal, and has the client write a file.
    Recovery,
    /// The whole tree, or only these names.
    ReadBack {
        only: Option<Vec<FsPath>>,
    },
    /// Whether these names exist.
    Lookup(Vec<FsPath>),
    /// What each name holds after a power loss.
    Survey,
    Pause(Duration),
    /// Marks what follows as the double check of this suspect.
    DoubleCheck(String),
    /// A rebalance with no client at work.
    RetryRebalance,
    /// The same, then the checkpoint [`Checkpoint::Rebalanced`], then a sample at rest.
    Rebalance,
    /// The last sequence once more. If it is measured, its window is recorded.
    Rerun {
        measured: bool,
    },
    /// The window of an even load. The first of a checkpoint tells whether more are worth their time.
    Probe {
        first: bool,
    },
    /// How the bytes of a probe's files fall on the nodes.
    Scatter,
}
