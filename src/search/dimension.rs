//! The words of `search.vary`, and the config keys that pin each.

use serde::{Deserialize, Serialize};
use strum::VariantArray;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display, VariantArray)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Dimension {
    /// Each that is not pinned.
    All,
    /// The optional ones are used too, and some run in the background.
    Operators,
    Options,
    /// Those that hold the first files.
    Directories,
    StorageNodes,
    ManagementNodes,
    VolumesPerNode,
    VolumeSize,
    VolumeTypes,
    Redundancy,
    FailureDomain,
    Racks,
    Clients,
}

impl Dimension {
    /// Those of `wanted` for which no key `is_set`, with `all` spelt out.
    pub fn free(wanted: &[Self], is_set: impl Fn(&str) -> bool) -> Vec<Self> {
        let is_wanted = |one: &Self| *one != Self::All && one.is_among(wanted);
        Self::VARIANTS
            .iter()
            .copied()
            .filter(|one| is_wanted(one) && !one.keys().iter().any(|key| is_set(key)))
            .collect()
    }

    /// For those that [`Self::free`] gives: they, or the others if those are fewer.
    pub fn describe(free: &[Self]) -> String {
        let list = |some: &[Self]| Vec::from_iter(some.iter().map(Self::to_string)).join(", ");
        let mut others = Self::free(&[Self::All], |_| false);
        others.retain(|one| !free.contains(one));
        match others.len() {
            0 => "the cluster".to_owned(),
            count if count < free.len() => format!("the cluster but for its {}", list(&others)),
            _ => list(free),
        }
    }

    pub fn is_among(self, wanted: &[Self]) -> bool {
        wanted.contains(&self) || wanted.contains(&Self::All)
    }

    pub fn is_shape(self) -> bool {
        !matches!(self, Self::Operators | Self::Options | Self::Directories)
    }

    /// An option pins only itself, and `search.operators` is the whole list.
    fn keys(self) -> &'static [&'static str] {
        match self {
            Self::All | Self::Operators | Self::Options | Self::Directories => &[],
            Self::StorageNodes => &["cluster.storage_nodes"],
            Self::ManagementNodes => &["cluster.management_nodes"],
            Self::VolumesPerNode => &["cluster.volumes_per_node"],
            Self::VolumeSize => &["cluster.volume_size", "cluster.volume_sizes"],
            Self::VolumeTypes => &["cluster.volume_types"],
            Self::Redundancy => &["cluster.redundancy"],
            Self::FailureDomain => &["cluster.failure_domain"],
            Self::Racks => &["cluster.racks", "cluster.rack_order"],
            Self::Clients => &["cluster.clients"],
        }
    }
}
