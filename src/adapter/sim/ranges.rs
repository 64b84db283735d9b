//! Hash ranges: the volumes lie side by side on a circle, each as long as its share.
//!
//! The copies of a file stand at equal distances round the circle, from where its hash points. No
//! failure domain is longer than that distance, so no two copies meet, and shares are exact.

use std::collections::BTreeMap;

use crate::program::{ClusterConfig, FailureDomain, NodeId, VolumeId, mix};

pub fn hash(name: &str) -> u64 {
    let word = |chunk: &[u8]| chunk.iter().fold(0, |word, byte| word << 8 | u64::from(*byte));
    name.as_bytes().chunks(8).fold(0, |hash, chunk| mix(mix(hash, 0), word(chunk)))
}

/// How many copies a file has, and what they are kept apart by.
#[derive(Clone, Copy, Debug)]
pub struct Apart {
    pub copies: usize,
    by_node: bool,
}

impl Apart {
    /// A group keeps all copies within one volume, which counts them as one.
    pub fn new(config: &ClusterConfig) -> Self {
        let grouped = config.failure_domain == FailureDomain::Group;
        Self {
            copies: if grouped { 1 } else { config.redundancy.width().into() },
            by_node: config.failure_domain == FailureDomain::Node,
        }
    }

    fn domain(self, volume: VolumeId) -> (NodeId, Option<u32>) {
        (volume.node, (!self.by_node).then_some(volume.number))
    }

    /// Whether copy `nth` may go to `volume`, given where the others are.
    pub fn allows(self, copies: &[VolumeId], nth: usize, volume: VolumeId) -> bool {
        copies.iter().enumerate().all(|(other, copy)| other == nth || self.domain(*copy) != self.domain(volume))
    }
}

#[derive(Clone)]
pub struct Ranges {
    /// Where each volume's range ends, from 0 to 1.
    ends: Vec<(f64, VolumeId)>,
    copies: usize,
    /// Where on the circle the first range begins.
    pub origin: f64,
}

impl Ranges {
    pub fn new(weights: &BTreeMap<VolumeId, f64>, apart: Apart) -> Self {
        let mut domains: BTreeMap<_, f64> = BTreeMap::new();
        weights.iter().for_each(|(volume, weight)| *domains.entry(apart.domain(*volume)).or_default() += weight);
        // The most that a domain may weigh: the largest few are cut down until each has one copy's share.
        let mut sizes: Vec<f64> = domains.values().copied().collect();
        sizes.sort_by(|a, b| b.total_cmp(a));
        let without = |largest: usize| sizes.iter().skip(largest).sum::<f64>() / (apart.copies - largest) as f64;
        let most = (0..apart.copies).map(without).fold(f64::INFINITY, f64::min);

        let mut end = 0.0;
        let ends = weights.iter().map(|(volume, weight)| {
            end += weight * (most / domains[&apart.domain(*volume)]).min(1.0) / (most * apart.copies as f64);
            (end, *volume)
        });
        Self { ends: ends.collect(), copies: apart.copies, origin: 0.0 }
    }

    pub fn homes(&self, hash: u64) -> impl Iterator<Item = VolumeId> + '_ {
        let first = self.origin + (hash >> 11) as f64 / (1u64 << 53) as f64;
        (0..self.copies).map(move |nth| {
            let point = (first + nth as f64 / self.copies as f64).fract();
            self.ends[self.ends.partition_point(|(end, _)| *end <= point).min(self.ends.len() - 1)].1
        })
    }

    /// The home of each of `copies`: a copy that lies on one of them has that one.
    pub fn homes_for(&self, hash: u64, copies: &[VolumeId]) -> impl Iterator<Item = VolumeId> {
        let mut vacant = self.homes(hash).filter(|home| !copies.contains(home));
        copies.iter().map(move |copy| {
            if self.homes(hash).any(|home| home == *copy) { *copy } else { vacant.next().unwrap_or(*copy) }
        })
    }

    /// Each volume's share of all copies.
    pub fn shares(&self) -> impl Iterator<Item = (VolumeId, f64)> + '_ {
        self.ends.iter().scan(0.0, |start, (end, volume)| Some((*volume, end - std::mem::replace(start, *end))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ranges(copies: usize, weights: &[(&str, f64)]) -> Ranges {
        let weights = weights.iter().map(|(name, weight)| (name.parse().unwrap(), *weight)).collect();
        Ranges::new(&weights, Apart { copies, by_node: true })
    }

    #[test]
    fn a_node_that_is_too_large_gets_one_copy_of_everything() {
        let ranges = ranges(2, &[("s1:v1", 6.0), ("s1:v2", 2.0), ("s2:v1", 1.0), ("s3:v1", 3.0)]);
        assert_eq!(ranges.shares().map(|(_, share)| share).collect::<Vec<_>>(), [0.375, 0.125, 0.125, 0.375]);
    }

    #[test]
    fn copies_lie_apart_and_in_proportion() {
        let ranges = ranges(3, &[("s1:v1", 1.0), ("s1:v2", 2.0), ("s2:v1", 1.0), ("s3:v1", 3.0), ("s4:v1", 2.0)]);
        let mut counts: BTreeMap<VolumeId, f64> = BTreeMap::new();
        for nth in 0..20_000 {
            let homes: Vec<VolumeId> = ranges.homes(hash(&format!("/dir/file{nth}"))).collect();
            assert!(homes[0].node != homes[1].node && homes[1].node != homes[2].node && homes[0].node != homes[2].node);
            homes.into_iter().for_each(|home| *counts.entry(home).or_default() += 1.0 / 60_000.0);
        }
        for (count, weight) in counts.values().zip([1.0, 2.0, 1.0, 3.0, 2.0]) {
            assert!((count - weight / 9.0).abs() < 0.005, "{counts:?}");
        }
    }
}
