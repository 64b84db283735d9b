//! Weighted rendezvous hashing: a change of volumes moves only the files that it must.

use crate::ops::{FsPath, Topology, VolumeId, mix};

pub fn hash(path: &FsPath) -> u64 {
    path.as_str().bytes().fold(0, |hash, byte| mix(hash, byte.into()))
}

/// The volumes and their weights as of the last rebalance or removal.
pub struct Layout(Vec<(VolumeId, f64)>);

impl Layout {
    pub fn new(topology: &Topology, weighted: bool) -> Self {
        Self(topology.volumes().iter().map(|(id, size)| (*id, if weighted { size.0 as f64 } else { 1.0 })).collect())
    }

    pub fn home(&self, hash: u64) -> VolumeId {
        let score = |(id, weight): &(VolumeId, f64)| {
            let draw = mix(hash, u64::from(id.node.number) << 32 | u64::from(id.number));
            let uniform = ((draw >> 11) + 1) as f64 / ((1u64 << 53) + 1) as f64;
            (*id, weight / -uniform.ln())
        };
        let best = self.0.iter().map(score).max_by(|a, b| a.1.total_cmp(&b.1));
        best.expect("a topology always has a volume").0
    }
}
