//! One thing to do on one host, and what plans such things. Pure.

use std::time::Duration;

use crate::program::{AdminOp, Bytes, Change, NodeId};
use crate::waivers::Waiver;

/// The host on which file operations run.
pub const CLIENT: &str = "client";
/// Each started process writes to `NAME.log` in here.
pub const LOGS: &str = "/var/log/themis";

#[derive(Clone, Debug, PartialEq)]
pub struct HostStep<Task> {
    pub host: String,
    pub act: Act<Task>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Act<Task> {
    MakeDir(String),
    Write {
        path: String,
        text: String,
    },
    /// Runs a command to its end.
    Run(Vec<String>),
    /// Starts a daemon that stays in the foreground. Its kind is its name up to the first dot.
    Start {
        name: String,
        argv: Vec<String>,
    },
    Stop(String),
    /// Starts a command that is meant to end by itself.
    Launch {
        name: String,
        argv: Vec<String>,
    },
    MountDisk {
        path: String,
        size: Bytes,
    },
    ResizeDisk {
        path: String,
        size: Bytes,
    },
    Unmount(String),
    /// The host is no longer needed.
    Retire,
    /// Records that the steps around it get past a fault of the system.
    Waive(Waiver, String),
    /// What only the driver knows how to do, mostly a wait.
    Task(Task),
    /// The same for an option of the user's, so that a refusal is bad input.
    Configure(Task),
}

impl<Task> Act<Task> {
    pub fn on(self, host: impl ToString) -> HostStep<Task> {
        HostStep { host: host.to_string(), act: self }
    }
}

/// Knows the cluster as it should be, and never asks it anything.
pub trait Planner {
    type Task: std::fmt::Debug;

    /// How long a client may miss what another has changed.
    const CACHE_LIFETIME: Duration = Duration::ZERO;

    fn start(&mut self) -> Vec<HostStep<Self::Task>>;

    fn change(&mut self, change: &Change) -> Vec<HostStep<Self::Task>>;

    /// Called only with what the target supports, which by default is nothing.
    fn administer(&mut self, _: &AdminOp) -> Vec<HostStep<Self::Task>> {
        Vec::new()
    }

    /// The same. The node has been killed.
    fn lose(&mut self, _: NodeId) -> Vec<HostStep<Self::Task>> {
        Vec::new()
    }

    fn rebalance(&mut self) -> Vec<HostStep<Self::Task>>;

    /// Sees through whatever the changes and rebalances since the last call have set off.
    fn settle(&mut self) -> Vec<HostStep<Self::Task>>;
}

pub fn log_of(name: &str) -> String {
    format!("{LOGS}/{name}.log")
}

pub fn words(line: &str) -> Vec<String> {
    line.split_whitespace().map(str::to_owned).collect()
}
