//! What an adapter provides: a [`Target`] opens a [`ClusterFactory`], which starts [`Cluster`]s.
//!
//! An operation that the system under test refuses is an [`Outcome`]. Any other failure is a
//! [`ClusterError`](crate::error::ClusterError), which says whether the system or the environment is to blame.

use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::docker::{BuildProgress, Containers, Engine, ImageSource};
use crate::error::ClusterResult;
use crate::history::{
    Audit, BalancerReport, Census, Complaint, Crash, Damage, ObservedEntry, Promise, Questions, Sample, Subject,
};
use crate::program::{
    AdminOp, Bytes, Change, ClusterConfig, Expected, FileOp, FsPath, Host, Impairment, Op, Operator, Outcome, Retry,
    Stamp, Traced, Trap,
};
use crate::waivers::Waiver;

/// What is true of a target before anything runs.
pub struct Profile {
    pub name: &'static str,
    pub summary: &'static str,
    pub promise: Promise,
    pub image: ImageSource,
    /// The text of its `known.toml`.
    pub known: &'static str,
    /// The text of its `defaults.toml`: the config keys that differ for this system.
    pub defaults: &'static str,
    /// The text of its `vary.toml`. With none, neither its shape nor its options vary.
    pub choices: &'static str,
    pub tags: Tags,
}

/// The tags that an adapter gives failures, beyond the checkers' own. Known lists are checked against them.
#[derive(Clone, Copy, Debug)]
pub struct Tags {
    pub storage: &'static [&'static str],
    pub migration: &'static [&'static str],
    pub daemons: &'static [&'static str],
}

/// A bug that a system can be given on purpose.
#[derive(Clone, Copy, Debug)]
pub struct Plant {
    pub name: &'static str,
    pub fault: &'static str,
}

impl Plant {
    /// The key in `cluster.options` that names the planted bugs, so that a log keeps them.
    pub const OPTION: &str = "plant";
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Support {
    /// What the operator does on this system.
    Means(&'static str),
    /// Why it has no meaning there. It is never generated, and is an error in a log.
    Unsupported(&'static str),
}

/// The most that one cluster of a run will hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Demand {
    pub storage_nodes: u32,
    pub management_nodes: u32,
    pub volumes: u32,
    pub bytes: Bytes,
}

/// How long the system may get nowhere before it counts as hung.
#[derive(Clone, Copy, Debug)]
pub struct Deadlines {
    pub operation: Duration,
    pub migration: Duration,
}

/// What was tested.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub version: String,
    pub image: Option<String>,
    /// Where the system lies in the image, if the user has said.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub prefix: Option<String>,
    /// The folder of an adapter that is not built in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub adapter: Option<String>,
}

/// What a native script shows at its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Focus {
    Space,
    Work,
    Files,
    /// Nothing: it ends at the first operation that fails.
    Errors,
    /// What lies on each disk.
    Copies,
    Daemons,
}

pub trait Target: Sync {
    fn profile(&self) -> &Profile;

    /// What `--target` must be to choose it again, from any folder.
    fn choice(&self) -> String {
        self.profile().name.to_owned()
    }

    fn promise(&self, _: &ClusterConfig) -> Promise {
        self.profile().promise
    }

    fn plants(&self) -> &'static [Plant] {
        &[]
    }

    /// Refuses an engine that it cannot run on, with the cause and the remedy.
    fn check_engine(&self, _: &Engine) -> Result<()> {
        Ok(())
    }

    /// Whether its volumes can lie under faultfs.
    fn takes_faultfs(&self) -> bool {
        false
    }

    /// Whether a power loss there can store a part of what was written.
    fn tears_writes(&self) -> bool {
        true
    }

    /// The same system, installed under `prefix` in the image.
    fn installed_at(&self, _prefix: &str) -> Result<&'static dyn Target, String> {
        Err(format!("{} takes no prefix: its commands must be on the image's PATH", self.profile().name))
    }

    /// Settings with which the system notices a failed node within seconds. They are added to `cluster.options`
    /// of a run with faults.
    fn fault_options(&self) -> &'static [(&'static str, &'static str)] {
        &[]
    }

    /// The system's own values for settings with which Themis usually helps it along, where that help would hide a class
    /// of bugs. Some rounds of a search without faults have them.
    fn unaided_options(&self) -> &'static [(&'static str, &'static str)] {
        &[]
    }

    fn runs_in_containers(&self) -> bool {
        !matches!(self.profile().image, ImageSource::None)
    }

    /// What `cluster.quickened` does to it, if anything.
    fn quickening(&self) -> Option<&str> {
        None
    }

    /// Why its nodes cannot be made to fail, if so.
    fn bars_faults(&self, _: &ClusterConfig) -> Option<&'static str> {
        None
    }

    /// Whether nodes and volumes can be added and drained while another node is out.
    fn changes_in_an_outage(&self) -> bool {
        false
    }

    /// Whether `cluster.clients` may be more than 1.
    fn has_several_clients(&self) -> bool {
        false
    }

    /// Whether it tells the types of `cluster.volume_types` apart.
    fn has_volume_types(&self) -> bool {
        false
    }

    /// For an operator that is neither optional nor a fault.
    fn meaning(&self, operator: Operator, config: &ClusterConfig) -> Support;

    /// For one that is optional, and for `lose`. `None` if the adapter does not have it.
    fn optional_meaning(&self, _: Operator, _: &ClusterConfig) -> Option<Support> {
        None
    }

    /// For a target that has `set_option`: refuses what it cannot change in a cluster that started with this config.
    fn check_option_change(&self, key: &str, value: &str, config: &ClusterConfig) -> Result<(), String> {
        self.check(&ClusterConfig { options: [(key.to_owned(), value.to_owned())].into(), ..config.clone() })
    }

    fn support(&self, operator: Operator, config: &ClusterConfig) -> Support {
        let means = match operator {
            Operator::Kill => "SIGKILL for every process of the host",
            Operator::Restart => "starts the host's daemons again",
            Operator::Pause => "SIGSTOP for every process of the host",
            Operator::Resume => "SIGCONT for every process of the host",
            Operator::Partition => "takes the host's network link down",
            Operator::Heal => "brings the host's network link up",
            Operator::Lose => match self.optional_meaning(operator, config) {
                Some(Support::Means(means)) => means,
                other => return other.unwrap_or(Support::Unsupported("its adapter does not have it")),
            },
            Operator::Throttle | Operator::Unthrottle if !self.runs_in_containers() => {
                return Support::Unsupported("its nodes have no processes to slow down");
            }
            Operator::Throttle => "every process of the host is stopped for nine tenths of each 200 ms",
            Operator::Unthrottle => "ends that",
            Operator::PowerLoss => "kills the host, drops what it has not synced, and restarts it",
            Operator::Crash => "a power loss at a call to a volume",
            Operator::IoError => "a call to a volume fails with EIO; then the host is restarted",
            Operator::TornWrite => "a power loss that stores only parts of one write",
            Operator::TornSequence => "a power loss that stores only some of the writes since a sync",
            _ if !operator.is_optional() => return self.meaning(operator, config),
            _ => {
                let drops_copies = matches!(operator, Operator::ReplaceVolume | Operator::ReattachVolume);
                return match self.optional_meaning(operator, config) {
                    None => Support::Unsupported("its adapter does not have it"),
                    Some(_) if drops_copies && config.redundancy.spare() == 0 => {
                        Support::Unsupported("with cluster.redundancy none, the volume's data is nowhere else")
                    }
                    Some(support) => support,
                };
            }
        };
        Support::Unsupported(match self.bars_faults(config) {
            Some(why) => why,
            None if operator.needs_faultfs() && !self.takes_faultfs() => "its volumes cannot lie under faultfs",
            None if operator >= Operator::TornWrite && !self.tears_writes() => {
                "it stores each write whole or not at all"
            }
            None if operator.needs_redundancy() && config.redundancy.spare() == 0 => {
                "with cluster.redundancy none, the system does not promise to survive it"
            }
            None => return Support::Means(means),
        })
    }

    fn supports(&self, operator: Operator, config: &ClusterConfig) -> bool {
        matches!(self.support(operator, config), Support::Means(_))
    }

    /// Refuses a cluster that this system cannot form.
    fn check(&self, config: &ClusterConfig) -> Result<(), String>;

    /// What such a cluster takes at its largest, with a margin.
    fn memory(&self, _: &ClusterConfig, _: Demand) -> Bytes {
        Bytes::ZERO
    }

    /// Gets everything ready for clusters of this size, or says what the machine lacks.
    fn open(
        &self,
        image: Option<&str>,
        config: &ClusterConfig,
        demand: Demand,
        progress: BuildProgress,
    ) -> Result<Box<dyn ClusterFactory>>;
}

pub trait ClusterFactory: Sync {
    fn identity(&self) -> &Identity;

    /// How many clusters fit side by side. At least 1.
    fn room(&self) -> usize;

    /// How many times the memory that it was opened for each of them may take.
    fn leeway(&self) -> f64 {
        1.0
    }

    /// A fresh, empty cluster. Dropping it ends it.
    fn start(&self, config: &ClusterConfig, deadlines: Deadlines, _: Containers) -> Result<Box<dyn Cluster + '_>>;

    /// After a fault of the environment, waits until a cluster may start again. Fails if it never will.
    fn recover(&self) -> Result<()> {
        Ok(())
    }

    /// A shell script that runs legal operations with the system's own tools, if it has any.
    fn native_script(&self, config: &ClusterConfig, history: &[(Op, Outcome)], focus: Focus) -> Option<String>;
}

pub trait Cluster {
    /// The time since the cluster came up, which is virtual in a simulator.
    fn now(&self) -> Duration;

    fn sleep(&mut self, duration: Duration) -> ClusterResult;

    /// Member n of a batch writes the bytes of `stamp.nth(n)`.
    fn files(&mut self, op: &FileOp, stamp: Stamp) -> ClusterResult<Outcome>;

    /// The same, and returns at once. Its client has nothing else in the background.
    fn begin_files(&mut self, op: &FileOp, stamp: Stamp) -> ClusterResult;

    /// Waits for the end of an operation that was begun.
    fn finish_files(&mut self, op: &FileOp) -> ClusterResult<Outcome>;

    /// Whether a migration follows from this change alone, with no rebalance.
    fn moves_data(&self, change: &Change) -> bool {
        change.drains()
    }

    /// A change that moves data returns once that has begun. Only a resize may be asked for while a
    /// migration runs.
    fn change(&mut self, change: &Change) -> ClusterResult<Outcome>;

    /// For a target that supports it. What begins a migration returns once that has begun. A migration that is stopped is
    /// still awaited.
    fn administer(&mut self, op: &AdminOp) -> ClusterResult<Outcome> {
        Err(anyhow::anyhow!("this cluster has no {}", op.operator()).into())
    }

    /// Starts the balancer. No migration may be running.
    fn rebalance(&mut self) -> ClusterResult<Outcome>;

    /// Waits until the running migration is really over, and completes the removal that it was for.
    fn settle(&mut self) -> ClusterResult<BalancerReport>;

    /// Waits for what the system does in its own time after file operations, such as freeing space,
    /// reporting it, or handing out directories. No migration may be running.
    fn rest(&mut self) -> ClusterResult {
        Ok(())
    }

    fn sample(&mut self) -> ClusterResult<Sample>;

    /// Goes with the last sample. A deep census also asks the system where each unit belongs, which may be slow.
    fn census(&mut self, deep: bool) -> ClusterResult<Census>;

    /// For a target whose promise gives one. The system has had its [`Self::rest`].
    fn audit(&mut self) -> ClusterResult<Audit> {
        Ok(Audit::default())
    }

    /// For a target whose promise gives them. The most telling comes first.
    fn complaints(&mut self, _: &Subject) -> ClusterResult<Vec<Complaint>> {
        Ok(Vec::new())
    }

    /// Reads names back, past any client's cache. If they are the `whole` tree, no directory may list another.
    fn verify(&mut self, expected: Vec<(FsPath, Expected)>, whole: bool) -> ClusterResult<Vec<Damage>>;

    /// The same for the whole tree. It may leave out the content of a file that was intact at the last such call, if
    /// neither a client nor the system has touched it since.
    fn verify_changes(&mut self, expected: Vec<(FsPath, Expected)>) -> ClusterResult<Vec<Damage>> {
        self.verify(expected, true)
    }

    /// Does what is left of an operation that has failed.
    fn retry(&mut self, retry: &Retry, new_client: bool) -> ClusterResult<Outcome>;

    fn node_faults(&mut self) -> &mut dyn NodeFaults;

    /// For a target that takes faultfs.
    fn faultfs(&mut self) -> ClusterResult<&mut dyn FaultfsControl> {
        Err(anyhow::anyhow!("the volumes of this cluster do not lie under faultfs").into())
    }

    /// Fails unless every node answers Themis at once and gets the CPU that it wants, as it does while the system
    /// itself hangs.
    fn require_awake(&mut self) -> ClusterResult;

    /// Includes those on nodes that have left.
    fn crashes(&mut self) -> ClusterResult<Vec<Crash>>;

    /// Pairs of a file name and the end of that log.
    fn daemon_logs(&mut self) -> ClusterResult<Vec<(String, String)>>;

    /// What all processes in its containers have used since the last call.
    fn take_cpu_time(&mut self) -> Duration {
        Duration::ZERO
    }

    /// Those used since the last call, each with one line of detail.
    fn take_waivers(&mut self) -> Vec<(Waiver, String)> {
        Vec::new()
    }
}

/// Kills, pauses and partitions the hosts of a cluster.
pub trait NodeFaults {
    /// Returns at once. Until the host is restored, only files are used, and one change may be begun.
    fn impair(&mut self, host: Host, how: Impairment) -> ClusterResult;

    /// Returns once the host's daemons have been told to go on. A host with no member is all of its group.
    fn restore(&mut self, host: Host, how: Impairment) -> ClusterResult;

    /// For a target that supports it. Returns once the host is gone.
    fn lose(&mut self, _: Host) -> ClusterResult {
        Err(anyhow::anyhow!("this cluster cannot lose a node").into())
    }

    /// Waits until every node is back, and all data has its full redundancy. A migration may be running.
    fn await_redundancy(&mut self) -> ClusterResult;
}

/// A cluster whose volumes lie under faultfs. Once a trap has fired, its waits end with
/// [`TrapFired`](crate::error::SystemError::TrapFired), and can be begun again.
pub trait FaultfsControl {
    /// Kills the host, and takes its trap away. A host with no member is all of its group.
    fn halt(&mut self, host: Host, loses_cache: bool) -> ClusterResult;

    /// One trap at a time. Its host may be draining, or may have left, and then it never fires.
    fn arm(&mut self, host: Host, trap: &Trap) -> ClusterResult;

    fn disarm(&mut self) -> ClusterResult;

    /// Stays so until the host is halted.
    fn has_fired(&mut self) -> ClusterResult<bool>;

    /// Those since the last time, in the order in which each volume had them. The first time begins the trace.
    fn calls(&mut self) -> ClusterResult<Vec<Traced>>;

    /// Past any client's cache. The answers come first and in order, and then any other names.
    fn survey(&mut self, questions: Questions) -> ClusterResult<Vec<ObservedEntry>>;
}
