//! One resource's load across the members that should share it, beside their fair shares.

use serde::{Deserialize, Serialize};

use super::{NodeLoad, Sample, VolumeLoad, Work};
use crate::program::Role;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Resource {
    Storage,
    #[strum(serialize = "placement group")]
    PlacementGroups,
    #[strum(serialize = "CPU")]
    Cpu,
    Network,
}

/// One member's load. A fair share is a range, because load can have more than one fair division.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reading {
    pub member: String,
    pub load: f64,
    pub least_share: f64,
    pub most_share: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Spread {
    pub resource: Resource,
    pub readings: Vec<Reading>,
}

impl Spread {
    /// Bytes on each volume, against its share of the capacity.
    pub fn storage(sample: &Sample) -> Self {
        Self::by_capacity(sample, Resource::Storage, |load| load.used.0 as f64)
    }

    /// The same for placement groups, if the system has them.
    pub fn placement_groups(sample: &Sample) -> Option<Self> {
        let count = |load: &VolumeLoad| load.placement_groups.map_or(0.0, f64::from);
        Some(Self::by_capacity(sample, Resource::PlacementGroups, count)).filter(|spread| spread.total() > 0.0)
    }

    fn by_capacity(sample: &Sample, resource: Resource, read: impl Fn(&VolumeLoad) -> f64) -> Self {
        let capacity: f64 = sample.volumes().map(|load| load.capacity.0 as f64).sum();
        let readings = sample.volumes().map(|load| {
            let share = load.capacity.0 as f64 / capacity;
            // Only a volume in a domain that is too large loses bytes, and only to those outside it.
            let own = sample.oversized.get(&load.volume).copied().unwrap_or(0.0);
            Reading {
                member: load.volume.to_string(),
                load: read(load),
                least_share: (share - own).max(0.0),
                most_share: (share + (sample.displaced_share - own).max(0.0)).min(1.0),
            }
        });
        Self { resource, readings: readings.collect() }
    }

    /// CPU time or requests of each node of `role` in a window.
    pub fn work(window: &Sample, role: Role, resource: Resource) -> Self {
        Self::counter(
            window,
            role,
            resource,
            |work| if resource == Resource::Cpu { work.cpu_micros } else { work.requests },
        )
    }

    /// Some work goes to every node, some to every volume and some to where the data is, so any
    /// mix of those three divisions is fair.
    pub(super) fn counter(window: &Sample, role: Role, resource: Resource, read: impl Fn(&Work) -> u64) -> Self {
        let nodes: Vec<&NodeLoad> = window.nodes.iter().filter(|load| load.node.role == role && !load.apart).collect();
        let sizes = |load: &NodeLoad| {
            [1.0, load.volumes.len() as f64, load.volumes.iter().map(|volume| volume.capacity.0 as f64).sum()]
        };
        let totals =
            nodes.iter().map(|load| sizes(load)).fold([0.0; 3], |sum, own| std::array::from_fn(|i| sum[i] + own[i]));
        // Work follows the copies that cannot follow capacity.
        let displaced = if role == Role::Storage { window.displaced_share } else { 0.0 };
        let readings = nodes.iter().map(|load| {
            let shares =
                sizes(load).into_iter().zip(totals).filter(|(_, total)| *total > 0.0).map(|(own, total)| own / total);
            Reading {
                member: load.node.to_string(),
                load: read(&load.work) as f64,
                least_share: shares.clone().fold(1.0, f64::min),
                most_share: (shares.fold(0.0, f64::max) + displaced).min(1.0),
            }
        });
        Self { resource, readings: readings.collect() }
    }

    /// The paper's view: bytes per storage node, or work per management node, all shares equal.
    pub fn unweighted(window: &Sample, resource: Resource) -> Self {
        if resource != Resource::Storage {
            return Self::work(window, Role::Management, resource);
        }
        let nodes: Vec<&NodeLoad> = window.nodes.iter().filter(|load| load.node.role == Role::Storage).collect();
        let share = 1.0 / nodes.len() as f64;
        let readings = nodes.iter().map(|load| Reading {
            member: load.node.to_string(),
            load: load.volumes.iter().map(|volume| volume.used.0 as f64).sum(),
            least_share: share,
            most_share: share,
        });
        Self { resource, readings: readings.collect() }
    }

    pub fn total(&self) -> f64 {
        self.readings.iter().map(|reading| reading.load).sum()
    }

    /// Each member with its load over its fair share. Inside the fair range that is 1.
    pub fn ratios(&self) -> impl Iterator<Item = (&Reading, f64)> {
        let total = self.total();
        self.readings.iter().map(move |reading| {
            let share = reading.load / total;
            let fair = share.clamp(reading.least_share, reading.most_share);
            (reading, if total > 0.0 && fair > 0.0 { share / fair } else { 1.0 })
        })
    }

    pub fn highest_ratio(&self) -> f64 {
        self.ratios().map(|(_, ratio)| ratio).fold(1.0, f64::max)
    }

    /// A load of this resource, for people to read.
    pub fn show(&self, load: f64) -> String {
        match self.resource {
            Resource::Storage => crate::program::Bytes(load as u64).rounded(),
            Resource::PlacementGroups => crate::program::counted(load as u64, "placement group"),
            Resource::Cpu => format!("{:.0} ms of CPU", load / 1000.0),
            Resource::Network => format!("{load:.0} requests"),
        }
    }
}
