//! The nodes and volumes of a cluster, and which changes to them are legal.

use std::collections::{BTreeMap, BTreeSet};

use super::limits::{self, within};
use super::{Bytes, ClusterConfig, NodeId, Role, TopologyOp, VolumeId, VolumeRef, VolumeType};

/// A [`TopologyOp`] with every default filled in: what an adapter carries out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// A node joins with these volumes. A management node has none.
    Join(NodeId, Vec<(VolumeId, Bytes)>),
    /// A node leaves once these volumes, all that it has, are drained.
    Leave(NodeId, Vec<VolumeId>),
    AddVolume(VolumeId, Bytes),
    RemoveVolume(VolumeId),
    /// The volume's new size.
    Resize(VolumeId, Bytes),
}

impl Change {
    /// Whether data starts to move because of it.
    pub fn drains(&self) -> bool {
        !self.drained().is_empty()
    }

    pub fn drained(&self) -> &[VolumeId] {
        match self {
            Self::Leave(_, volumes) => volumes,
            Self::RemoveVolume(volume) => std::slice::from_ref(volume),
            _ => &[],
        }
    }
}

#[derive(Clone, Debug)]
pub struct Topology {
    nodes: BTreeSet<NodeId>,
    volumes: BTreeMap<VolumeId, Bytes>,
    pub(super) config: ClusterConfig,
    /// Each of these must be able to hold all copies of all files.
    pub(super) needed_types: BTreeSet<VolumeType>,
    /// The highest number in use so far, so that fresh names are never those of a removed node.
    last_node: BTreeMap<Role, u32>,
    last_volume: BTreeMap<NodeId, u32>,
}

impl Topology {
    pub fn new(config: &ClusterConfig) -> Self {
        let mut topology = Self {
            nodes: BTreeSet::new(),
            volumes: BTreeMap::new(),
            config: config.clone(),
            needed_types: [VolumeType::Disk].into(),
            last_node: BTreeMap::new(),
            last_volume: BTreeMap::new(),
        };
        for node in (1..=config.management_nodes).map(NodeId::management) {
            topology.apply(&Change::Join(node, Vec::new()));
        }
        for node in (1..=config.storage_nodes).map(NodeId::storage) {
            let volumes = topology.first_volumes(node, |volume| config.first_size_of(volume));
            topology.apply(&Change::Join(node, volumes));
        }
        topology
    }

    pub fn nodes(&self, role: Role) -> impl Iterator<Item = NodeId> + '_ {
        self.nodes.range(NodeId { role, number: 0 }..=NodeId { role, number: u32::MAX }).copied()
    }

    pub fn volumes(&self) -> &BTreeMap<VolumeId, Bytes> {
        &self.volumes
    }

    pub fn volumes_of(&self, node: NodeId) -> impl Iterator<Item = VolumeId> + '_ {
        self.volumes.range(VolumeId { node, number: 0 }..=VolumeId { node, number: u32::MAX }).map(|(id, _)| *id)
    }

    pub fn capacity(&self) -> Bytes {
        self.volumes.values().copied().sum()
    }

    pub fn fresh_node(&self, role: Role) -> NodeId {
        NodeId { role, number: self.last_node.get(&role).map_or(1, |last| last + 1) }
    }

    pub fn fresh_volume(&self, node: NodeId) -> VolumeId {
        VolumeId { node, number: self.last_volume.get(&node).map_or(1, |last| last + 1) }
    }

    /// What `op` would change in a cluster that holds `stored` bytes, or why it is not legal.
    pub fn resolve(&self, op: TopologyOp, stored: Bytes) -> Result<Change, String> {
        let size_or_default = |size: Option<Bytes>| checked_size(size.unwrap_or(self.config.volume_size));
        match op {
            TopologyOp::AddManagement(node) => Ok(Change::Join(self.absent(node)?, Vec::new())),
            TopologyOp::AddStorage(node, size) => {
                let (node, size) = (self.absent(node)?, size_or_default(size)?);
                Ok(Change::Join(node, self.first_volumes(node, |_| size)))
            }
            TopologyOp::RemoveManagement(node) | TopologyOp::RemoveStorage(node) => {
                self.present(node)?;
                if self.nodes(node.role).nth(1).is_none() {
                    return Err(format!("{node} is the last {} node", node.role));
                }
                let change = Change::Leave(node, self.volumes_of(node).collect());
                if change.drains() { self.can_spare(change, stored) } else { Ok(change) }
            }
            TopologyOp::AddVolume(VolumeRef { node, number }, size) => {
                self.present(node)?;
                let id = number.map_or_else(|| self.fresh_volume(node), |number| VolumeId { node, number });
                if self.volumes.contains_key(&id) {
                    return Err(format!("volume {id} already exists"));
                }
                if self.volumes_of(node).count() >= limits::VOLUMES_PER_NODE as usize {
                    return Err(format!("a node has at most {} volumes", limits::VOLUMES_PER_NODE));
                }
                Ok(Change::AddVolume(id, size_or_default(size)?))
            }
            TopologyOp::RemoveVolume(volume) => {
                let (id, _) = self.find(volume)?;
                if self.volumes_of(id.node).nth(1).is_none() {
                    return Err(format!("{id} is the last volume of {}: use remove_storage", id.node));
                }
                self.can_spare(Change::RemoveVolume(id), stored)
            }
            TopologyOp::ExpandVolume(_, Bytes::ZERO) | TopologyOp::ReduceVolume(_, Bytes::ZERO) => {
                Err("a volume cannot be resized by 0".to_owned())
            }
            TopologyOp::ExpandVolume(volume, by) => {
                let (id, size) = self.find(volume)?;
                Ok(Change::Resize(id, checked_size(size + by)?))
            }
            TopologyOp::ReduceVolume(volume, by) => {
                let (id, size) = self.find(volume)?;
                self.can_spare(Change::Resize(id, checked_size(size - by)?), stored)
            }
        }
    }

    /// The same for an operation that was admitted. Its room may have come from a file operation that is still running,
    /// so that is not asked again.
    pub fn resolve_admitted(&self, op: TopologyOp) -> Result<Change, String> {
        self.resolve(op, Bytes::ZERO)
    }

    pub fn apply(&mut self, change: &Change) {
        match change {
            Change::Join(node, volumes) => {
                self.nodes.insert(*node);
                let last = self.last_node.entry(node.role).or_default();
                *last = node.number.max(*last);
                for (id, size) in volumes {
                    self.apply(&Change::AddVolume(*id, *size));
                }
            }
            Change::Leave(node, _) => {
                self.nodes.remove(node);
                self.volumes.retain(|id, _| id.node != *node);
            }
            Change::AddVolume(id, size) | Change::Resize(id, size) => {
                self.volumes.insert(*id, *size);
                let last = self.last_volume.entry(id.node).or_default();
                *last = id.number.max(*last);
            }
            Change::RemoveVolume(id) => {
                self.volumes.remove(id);
            }
        }
    }

    /// For a removal that has not been applied: what would bring its volumes back.
    pub fn return_after(&self, change: &Change) -> Option<Change> {
        match change {
            Change::Leave(node, volumes) if change.drains() => {
                Some(Change::Join(*node, volumes.iter().map(|id| (*id, self.volumes[id])).collect()))
            }
            Change::RemoveVolume(id) => Some(Change::AddVolume(*id, self.volumes[id])),
            _ => None,
        }
    }

    fn first_volumes(&self, node: NodeId, size: impl Fn(VolumeId) -> Bytes) -> Vec<(VolumeId, Bytes)> {
        let volumes = (1..=self.config.volumes_per_node).map(|number| VolumeId { node, number });
        volumes.map(|volume| (volume, size(volume))).collect()
    }

    pub(super) fn present(&self, node: NodeId) -> Result<(), String> {
        if self.nodes.contains(&node) { Ok(()) } else { Err(format!("there is no node {node}")) }
    }

    fn absent(&self, node: NodeId) -> Result<NodeId, String> {
        if self.nodes.contains(&node) {
            return Err(format!("node {node} already exists"));
        }
        if self.nodes(node.role).count() >= limits::NODES as usize {
            return Err(format!("a cluster has at most {} {} nodes", limits::NODES, node.role));
        }
        Ok(node)
    }

    pub fn find(&self, volume: VolumeRef) -> Result<(VolumeId, Bytes), String> {
        self.present(volume.node)?;
        self.volumes_of(volume.node)
            .filter(|id| volume.number.is_none_or(|number| number == id.number))
            .last()
            .map(|id| (id, self.volumes[&id]))
            .ok_or_else(|| format!("there is no volume {volume}"))
    }

    /// For a change that takes capacity away.
    fn can_spare(&self, change: Change, stored: Bytes) -> Result<Change, String> {
        let mut after = self.clone();
        after.apply(&change);
        after.can_hold(stored).map(|()| change)
    }

    pub(super) fn can_hold(&self, stored: Bytes) -> Result<(), String> {
        self.check_domains()?;
        if stored > self.usable() {
            return Err(format!(
                "{} of files would fill more than 80% of the {} that is left",
                stored.rounded(),
                self.room().rounded()
            ));
        }
        Ok(())
    }
}

fn checked_size(size: Bytes) -> Result<Bytes, String> {
    within("the size of a volume", size, limits::VOLUME_SIZE).map(|()| size)
}
