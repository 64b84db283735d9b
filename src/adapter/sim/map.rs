//! The balancer's map of the storage nodes, and where by that map files belong.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::bugs::Bug;
use super::disks::{Disks, File, Move};
use super::options::{Options, Placement};
use super::ranges::{Apart, Ranges};
use super::threshold;
use crate::program::{Bytes, Change, ClusterConfig, NodeId, Role, Topology, VolumeId};

/// New sizes, of files and of volumes, wait for the balancer in one list of this length.
const SIZE_LIST: u64 = 512;
/// The slot of a node that leaves sooner than this is marked, and not yet freed.
const SETTLING_IN: Duration = Duration::from_secs(60);
const ROUNDING: f64 = 0.005;

pub struct Map {
    options: Options,
    pub apart: Apart,
    /// The size of each volume, as far as the balancer has heard.
    sizes: BTreeMap<VolumeId, Bytes>,
    /// The volumes' entries in the list of sizes, each with its place, and how many entries there have been.
    resized: Vec<(VolumeId, Bytes, u64)>,
    listed: u64,
    joined: BTreeMap<NodeId, Duration>,
    tombstones: u32,
    /// Nodes in a slot that says "leaving". Nobody bothers to delete from them.
    leaving: BTreeSet<NodeId>,
    /// What rounding has left over since a volume was resized, as a part of the circle.
    remainder: Option<f64>,
    pub ranges: Ranges,
    /// Those from before the last drain.
    old_ranges: Option<Ranges>,
}

impl Map {
    pub fn new(topology: &Topology, config: &ClusterConfig, options: Options) -> Self {
        let (apart, sizes) = (Apart::new(config), topology.volumes().clone());
        Self {
            options,
            apart,
            ranges: ranges(&sizes, apart, options),
            sizes,
            resized: Vec::new(),
            listed: 0,
            joined: BTreeMap::new(),
            tombstones: 0,
            leaving: BTreeSet::new(),
            remainder: None,
            old_ranges: None,
        }
    }

    pub fn file_resized(&mut self) {
        self.listed += 1;
    }

    pub fn is_leaving(&self, volume: VolumeId) -> bool {
        self.leaving.contains(&volume.node)
    }

    pub fn change(&mut self, change: &Change, now: Duration) {
        match change {
            Change::Join(node, volumes) if node.role == Role::Storage => {
                self.sizes.extend(volumes.iter().copied());
                self.joined.insert(*node, now);
                if let Some(rest) = self.tombstones.checked_sub(1) {
                    self.tombstones = rest;
                    // Taking the slot over must clear the mark.
                    self.leaving.extend(self.options.bugs.has(Bug::Tombstone).then_some(*node));
                }
            }
            Change::Join(..) => {}
            Change::Leave(node, _) => {
                self.sizes.retain(|volume, _| volume.node != *node);
                self.leaving.remove(node);
                self.tombstones += u32::from(self.joined.remove(node).is_some_and(|then| now - then < SETTLING_IN));
            }
            Change::AddVolume(volume, size) => _ = self.sizes.insert(*volume, *size),
            Change::RemoveVolume(volume) => _ = self.sizes.remove(volume),
            Change::Resize(volume, size) => {
                self.resized.push((*volume, *size, self.listed));
                self.listed += 1;
                self.remainder.get_or_insert_default();
            }
        }
        if change.drains() {
            self.old_ranges = Some(self.ranges.clone());
        }
        // Files with a home stay findable only if the ranges change together with a migration.
        if self.options.placement == Placement::Threshold || change.drains() {
            self.refresh();
        }
    }

    fn refresh(&mut self) {
        for (volume, size, place) in self.resized.drain(..) {
            // After an overflow, the balancer must ask the volumes themselves.
            let overwritten = self.listed - place > SIZE_LIST && self.options.bugs.has(Bug::LostResize);
            self.sizes.entry(volume).and_modify(|known| *known = if overwritten { *known } else { size });
        }
        self.ranges = ranges(&self.sizes, self.apart, self.options);
        // The remainder must not carry over from one rebalance to the next.
        self.ranges.origin = self.remainder.filter(|_| self.options.bugs.has(Bug::CreepingRanges)).unwrap_or(0.0);
    }

    /// Whether a name went to a volume that has left, before the last drain.
    pub fn had_gone_home(&self, hash: u64) -> bool {
        self.old_ranges.as_ref().is_some_and(|old| old.homes(hash).any(|home| !self.sizes.contains_key(&home)))
    }

    /// The moves, and how many files it skips.
    pub fn plan_rebalance(&mut self, disks: &Disks) -> (Vec<Move>, u64) {
        self.remainder = self.remainder.map(|remainder| remainder + ROUNDING);
        self.refresh();
        // The mover runs as root.
        let may_read = |file: &File| !(file.is_locked && self.options.bugs.has(Bug::ShyMover));
        let movable = |file: &File| !file.pinned && may_read(file) && (self.options.move_linked || !file.linked);
        if self.options.placement == Placement::Threshold {
            let skipped = disks.files.values().filter(|file| !movable(file)).count() as u64;
            return (threshold::plan(disks, &self.ranges, self.apart, movable), skipped);
        }
        let (mut moves, mut skipped) = (Vec::new(), 0);
        for (id, file) in &disks.files {
            let homes = || self.ranges.homes_for(file.hash, &file.copies);
            if !homes().eq(file.copies.iter().copied()) {
                if movable(file) {
                    moves.push(Move { file: *id, copies: homes().collect() });
                } else {
                    skipped += 1;
                }
            }
        }
        (moves, skipped)
    }

    /// Moves only what lies on volumes that have left.
    pub fn plan_drain(&self, disks: &Disks) -> Vec<Move> {
        let is_gone = |volume: &VolumeId| !self.sizes.contains_key(volume);
        let stranded = disks.files.iter().filter(|(_, file)| file.copies.iter().any(is_gone));
        let moves = stranded.map(|(id, file)| {
            let mut copies = file.copies.clone();
            for nth in (0..copies.len()).filter(|nth| is_gone(&file.copies[*nth])) {
                // The homes are in more domains than the other copies can take up.
                let home = self.ranges.homes(file.hash).find(|home| self.apart.allows(&copies, nth, *home));
                copies[nth] = home.unwrap_or(copies[nth]);
            }
            Move { file: *id, copies }
        });
        moves.collect()
    }
}

fn ranges(sizes: &BTreeMap<VolumeId, Bytes>, apart: Apart, options: Options) -> Ranges {
    let weight = |size: &Bytes| if options.weighted { size.0 as f64 } else { 1.0 };
    Ranges::new(&sizes.iter().map(|(volume, size)| (*volume, weight(size))).collect(), apart)
}
