//! A node's load, read from its disks and not asked of the system.

use super::fleet::Fleet;
use crate::agent::{Listed, Request};
use crate::docker::Node;
use crate::error::ClusterResult;
use crate::history::{NodeLoad, Unit, VolumeLoad};
use crate::program::{Bytes, NodeId, Topology, VolumeId};

/// `sizes` finds the units of placement among the files of one disk, each with its id if it has one. They are added to `units`.
pub fn disk_loads(
    fleet: &Fleet,
    topology: &Topology,
    node: NodeId,
    disk_path: fn(VolumeId) -> String,
    sizes: impl Fn(&[Listed]) -> Vec<(Option<String>, Bytes)>,
    units: &mut Vec<Unit>,
) -> ClusterResult<NodeLoad> {
    let (host, mut loads) = (fleet.node(node), Vec::new());
    let counters = host.counters(topology.volumes_of(node).map(disk_path).collect())?;
    for (volume, space) in topology.volumes_of(node).zip(counters.volumes) {
        let sizes = sizes(&host.ask::<Vec<Listed>>(Request::List { root: disk_path(volume), skip: String::new() })?);
        loads.push(VolumeLoad::new(volume, sizes.iter().map(|(_, size)| *size).sum(), space.capacity));
        units.extend(sizes.into_iter().map(|(id, size)| Unit { id, ..Unit::new(volume, size) }));
    }
    Ok(NodeLoad::new(node, counters.work, loads))
}

/// The regular files under `root` that `is_wanted`, each with a digest of its content. One that goes meanwhile is left out.
pub fn stored_files(node: &Node, root: &str, is_wanted: impl Fn(&Listed) -> bool) -> ClusterResult<Vec<(Listed, u64)>> {
    let mut files: Vec<Listed> = node.ask(Request::List { root: root.to_owned(), skip: String::new() })?;
    files.retain(|entry| entry.is_file() && is_wanted(entry));
    let paths = files.iter().map(|file| format!("{root}{}", file.path)).collect();
    let digests: Vec<Option<u64>> = node.ask(Request::Digests { paths })?;
    Ok(files.into_iter().zip(digests).filter_map(|(file, digest)| Some((file, digest?))).collect())
}
