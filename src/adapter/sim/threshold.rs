//! The threshold balancer: once a volume is too far from its share of the bytes, it levels them all.

use std::collections::{BTreeMap, BTreeSet};

use super::disks::{Disks, File};
use super::mover::Move;
use super::ranges::{Apart, Ranges};
use crate::ops::{InodeId, VolumeId};

/// As a part of a volume's fair share.
pub const THRESHOLD: f64 = 0.1;
/// A copy cannot go where another one is, so space may have to pass through a third volume.
const PASSES: usize = 8;

/// The volumes by how full they are for their share.
struct Levels {
    /// Each volume's bytes, and its fair number of them.
    volumes: BTreeMap<VolumeId, (f64, f64)>,
    /// The bits of a float that is not negative sort as the float does.
    order: BTreeSet<(u64, VolumeId)>,
}

impl Levels {
    fn with(&self, volume: VolumeId, more: f64) -> f64 {
        let (used, fair) = self.volumes[&volume];
        ((used + more) / fair).max(0.0)
    }

    fn add(&mut self, volume: VolumeId, more: f64) {
        self.order.remove(&(self.with(volume, 0.0).to_bits(), volume));
        self.volumes.entry(volume).and_modify(|(used, _)| *used += more);
        self.order.insert((self.with(volume, 0.0).to_bits(), volume));
    }
}

pub fn plan(disks: &Disks, ranges: &Ranges, apart: Apart, movable: impl Fn(&File) -> bool) -> Vec<Move> {
    let total: f64 = ranges.shares().map(|(volume, _)| disks.used(volume).0 as f64).sum();
    let volumes = ranges.shares().map(|(volume, share)| (volume, (disks.used(volume).0 as f64, share * total)));
    let mut levels = Levels { volumes: volumes.collect(), order: BTreeSet::new() };
    if levels.volumes.values().all(|(used, fair)| (used - fair).abs() <= THRESHOLD * fair) {
        return Vec::new();
    }
    ranges.shares().for_each(|(volume, _)| levels.add(volume, 0.0));

    let files = disks.files.iter().filter(|(_, file)| file.size.0 > 0 && movable(file));
    let mut plans: Vec<(InodeId, f64, Vec<VolumeId>)> =
        files.map(|(id, file)| (*id, file.size.0 as f64, file.copies.clone())).collect();
    for _ in 0..PASSES {
        let mut moved = false;
        for (_, size, copies) in &mut plans {
            for nth in 0..copies.len() {
                let (from, half) = (copies[nth], *size / 2.0);
                // At half the size, the comparison says whether the move narrows the gap. The emptiest
                // volume may be too small for that.
                let is_lower =
                    |to: &VolumeId, more| levels.with(*to, more) + THRESHOLD / 4.0 < levels.with(from, -half);
                let mut emptier = levels.order.iter().map(|(_, to)| *to).take_while(|to| is_lower(to, 0.0));
                if let Some(to) = emptier.find(|to| apart.allows(copies, nth, *to) && is_lower(to, half)) {
                    levels.add(from, -*size);
                    levels.add(to, *size);
                    (copies[nth], moved) = (to, true);
                }
            }
        }
        if !moved {
            break;
        }
    }
    let moves = plans.into_iter().filter(|(id, _, copies)| disks.files[id].copies != *copies);
    moves.map(|(file, _, copies)| Move { file, copies }).collect()
}
