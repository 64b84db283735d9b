//! Which objects lie on which node, and how far a ring may be from the capacities.

use std::collections::BTreeMap;

use super::conf::{fair_vnodes, name_of};
use super::planner::LeoPlanner;
use super::reply::Whereabouts;
use crate::history::{Tolerance, Unit};
use crate::program::{Bytes, FsPath};

/// What a record in a container file takes besides its key and its data.
const RECORD: u64 = 136;
/// Standard deviations of a node's share of the ring.
const DEVIATIONS: f64 = 4.0;

/// The chunks of a large object are placed on their own. The console reads `\n` as a line break.
pub fn chunk_keys(key: &str, chunks: u64) -> impl Iterator<Item = String> {
    (1..=chunks).map(move |nth| format!("{key}\\n{nth}"))
}

/// `whereis` shows only owners, so each is at home. An old copy is space that belongs to no object.
pub fn units(planner: &LeoPlanner, path: Option<&FsPath>, key: &str, found: &Whereabouts) -> Vec<Unit> {
    let units = found.assigned_info.iter().filter_map(|copy| {
        let volume = *planner.topology.volumes().keys().find(|volume| name_of(volume.node) == copy.node)?;
        let data = if copy.num_of_chunks > 0 { 0 } else { copy.size };
        let size = Bytes(RECORD + key.replace("\\n", "\n").len() as u64 + data);
        Some(Unit { path: path.cloned(), home: Some(volume), ..Unit::new(volume, size) })
    });
    units.collect()
}

/// LeoFS states none, so this is what consistent hashing gives. A node's share is the sum of one random
/// arc for each virtual node and replica. Besides, a large node is passed over for a replica more often
/// than a small one, since it more often has the first.
pub fn tolerance(planner: &LeoPlanner) -> Tolerance {
    let (copies, capacity) = (f64::from(planner.config.redundancy.width()), planner.topology.capacity().0 as f64);
    let volumes = planner.topology.volumes();
    let fair: Vec<f64> = volumes.values().map(|size| size.0 as f64 / capacity).collect();
    let expected = expected_shares(&fair, copies);
    let shares = volumes.iter().zip(fair.iter().zip(expected)).map(|((volume, size), (fair, expected))| {
        let deviation = expected / (fair_vnodes(&planner.config, *size) as f64 * copies).sqrt();
        (volume.to_string(), (expected - fair).abs() + DEVIATIONS * deviation)
    });
    Tolerance { text: "what the hashing of its virtual nodes gives".to_owned(), shares: BTreeMap::from_iter(shares) }
}

/// Rosén's approximation for drawing `copies` different nodes by weight: each is drawn with the
/// probability 1 - exp(-weight t), for the t at which those add up.
fn expected_shares(weights: &[f64], copies: f64) -> Vec<f64> {
    let drawn = |t: f64| weights.iter().map(move |weight| 1.0 - (-weight * t).exp());
    let (mut low, mut high) = (0.0, 1e9);
    for _ in 0..64 {
        let middle = (low + high) / 2.0;
        *(if drawn(middle).sum::<f64>() < copies { &mut low } else { &mut high }) = middle;
    }
    drawn(high).map(|probability| probability / copies).collect()
}

#[cfg(test)]
mod tests {
    use super::super::reply::recorded;
    use super::*;
    use crate::program::{ClusterConfig, Redundancy};

    fn plan() -> LeoPlanner {
        LeoPlanner::new(&ClusterConfig { redundancy: Redundancy::Replica(2), ..ClusterConfig::default() }, "/leofs")
    }

    #[test]
    fn the_bytes_of_a_large_object_lie_in_its_chunks() {
        let sizes = |key: &str, name: &str| {
            let units = units(&plan(), None, key, &recorded(name).unwrap());
            Vec::from_iter(units.iter().map(|unit| format!("{} {}", unit.volume, unit.size.0)))
        };
        assert_eq!(sizes("themis/f30", "whereis"), ["s2:v1 409746", "s3:v1 409746"]);
        assert_eq!(sizes("themis/big", "whereis-chunked"), ["s3:v1 146", "s2:v1 146"]);
        let chunks =
            Vec::from_iter(chunk_keys("themis/big", recorded::<Whereabouts>("whereis-chunked").unwrap().chunks()));
        assert_eq!(chunks, [r"themis/big\n1", r"themis/big\n2", r"themis/big\n3"]);
        assert_eq!(sizes(&chunks[1], "whereis-chunk"), ["s3:v1 5243028", "s2:v1 5243028"]);
    }

    #[test]
    fn the_tolerance_is_what_hashing_gives_and_no_more() {
        assert!(tolerance(&plan()).shares.values().all(|share| (0.072..0.074).contains(share)));
        // Exactly, the large node is among two with probability 0.7, and each other with 0.433.
        let shares = expected_shares(&[0.4, 0.2, 0.2, 0.2], 2.0);
        assert!((shares[0] - 0.35).abs() < 0.01 && (shares[1] - 0.217).abs() < 0.005, "{shares:?}");
    }
}
