//! The load of every node at one moment.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::ops::{Bytes, NodeId, VolumeId};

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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeLoad {
    pub volume: VolumeId,
    pub used: Bytes,
    pub capacity: Bytes,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeLoad {
    pub node: NodeId,
    #[serde(flatten)]
    pub work: Work,
    pub volumes: Vec<VolumeLoad>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    /// Seconds since the cluster came up.
    pub at: f64,
    pub nodes: Vec<NodeLoad>,
}

impl Sample {
    pub fn volumes(&self) -> impl Iterator<Item = &VolumeLoad> {
        self.nodes.iter().flat_map(|node| &node.volumes)
    }

    /// This sample with only the work done since `earlier`: a window.
    pub fn since(&self, earlier: &Self) -> Self {
        let before: BTreeMap<NodeId, Work> = earlier.nodes.iter().map(|load| (load.node, load.work)).collect();
        let mut window = self.clone();
        for load in &mut window.nodes {
            load.work = load.work.combine(before.get(&load.node).copied().unwrap_or_default(), u64::saturating_sub);
        }
        window
    }
}
