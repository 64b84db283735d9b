//! The load of every node at one moment.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::program::{Bytes, NodeId, VolumeId};

/// Counters that only grow while a node lives.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Work {
    pub cpu_micros: u64,
    pub requests: u64,
    /// Network input operations.
    pub reads: u64,
    /// Network output operations.
    pub writes: u64,
}

impl Work {
    fn combine(self, other: Self, with: fn(u64, u64) -> u64) -> Self {
        Self {
            cpu_micros: with(self.cpu_micros, other.cpu_micros),
            requests: with(self.requests, other.requests),
            reads: with(self.reads, other.reads),
            writes: with(self.writes, other.writes),
        }
    }
}

impl std::ops::AddAssign for Work {
    fn add_assign(&mut self, other: Self) {
        *self = self.combine(other, u64::saturating_add);
    }
}

/// Stops at zero.
impl std::ops::Sub for Work {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self.combine(other, u64::saturating_sub)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeLoad {
    pub volume: VolumeId,
    pub used: Bytes,
    pub capacity: Bytes,
    /// For a system that balances groups of data, and not bytes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub placement_groups: Option<u32>,
    /// What the system's options tell it to keep free.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reserve: Bytes,
}

impl VolumeLoad {
    pub fn new(volume: VolumeId, used: Bytes, capacity: Bytes) -> Self {
        Self { volume, used, capacity, placement_groups: None, reserve: Bytes::ZERO }
    }

    /// Whether, with `more` on it, a system may turn data away from it. They act on figures that lag.
    pub fn is_nearly_full_with(&self, more: Bytes) -> bool {
        let kept_free = (self.reserve.0 + self.capacity.0 / 20).max(self.capacity.0 / 100 * 15);
        self.used + more + Bytes(kept_free) > self.capacity
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeLoad {
    pub node: NodeId,
    #[serde(flatten)]
    pub work: Work,
    pub volumes: Vec<VolumeLoad>,
    /// By design it does other work than the rest of its role, as a leader or a standby does.
    #[serde(default, skip_serializing_if = "is_default")]
    pub apart: bool,
}

impl NodeLoad {
    pub fn new(node: NodeId, work: Work, volumes: Vec<VolumeLoad>) -> Self {
        Self { node, work, volumes, apart: false }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    /// Seconds since the cluster came up.
    pub at: f64,
    pub nodes: Vec<NodeLoad>,
    /// See [`Topology::displaced_share`](crate::program::Topology::displaced_share).
    #[serde(default, skip_serializing_if = "is_default")]
    pub displaced_share: f64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub oversized: BTreeMap<VolumeId, f64>,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Sample {
    pub fn new(at: Duration, nodes: Vec<NodeLoad>) -> Self {
        Self { at: at.as_secs_f64(), nodes, ..Self::default() }
    }

    pub fn volumes(&self) -> impl Iterator<Item = &VolumeLoad> {
        self.nodes.iter().flat_map(|node| &node.volumes)
    }

    /// This sample with only the work done since `earlier`: a window.
    pub fn since(&self, earlier: &Self) -> Self {
        let before: BTreeMap<NodeId, Work> = earlier.nodes.iter().map(|load| (load.node, load.work)).collect();
        let mut window = self.clone();
        for load in &mut window.nodes {
            load.work = load.work - before.get(&load.node).copied().unwrap_or_default();
        }
        window
    }
}
