//! How nodes and volumes are named in Gluster's terms, and the commands that build and change a pool with one volume.

use std::collections::BTreeMap;
use std::time::Duration;

use super::options;
use crate::adapter::container::{Act, CLIENT, HostStep, Planner, all_nodes, words};
use crate::program::{AdminOp, Bytes, Change, ClientId, ClusterConfig, NodeId, Redundancy, Role, Topology, VolumeId};
use crate::waivers::Waiver;

pub const VOLUME: &str = "themis";
pub const MOUNT: &str = "/mnt/themis";
/// The number of a volume follows.
pub const DISKS: &str = "/bricks/v";
pub const LOGS: &str = "/var/log/glusterfs";

/// With flush-behind, `close` returns before the writes have reached a brick and their errors are
/// lost, so nothing would ever be acknowledged.
const NO_FLUSH_BEHIND: &str = "performance.flush-behind off";

/// md-cache answers for a name that another client has taken away, for as long as the file is in use under any other.
const STAT_PREFETCH: &str = "performance.stat-prefetch";

/// A brick runs one request of a rebalance at a time, and its other I/O threads spin until it is done (`iot_worker`).
const NO_SPINNING: &str = "performance.enable-least-priority off";
/// The thread that receives a request also runs it.
pub const PASS_THROUGH: &str = "performance.iot-pass-through";

/// The words after `gluster`.
pub type GlusterCommand = Vec<String>;

pub type GlusterStep = HostStep<GlusterTask>;

#[derive(Clone, Debug, PartialEq)]
pub enum GlusterTask {
    Gluster(GlusterCommand),
    /// Starts glusterd on the servers of these nodes, side by side.
    Boot(Vec<NodeId>),
    /// Kills it on this host, and starts it again.
    RestartGlusterd,
    /// Until every peer has accepted every other.
    AwaitPeers,
    MountDisk(VolumeId, Bytes),
    UnmountDisk(VolumeId),
    /// Mounts the volume, or mounts it anew, from this volfile server.
    Mount(NodeId),
    /// The volume now consists of these. Until the client uses just their bricks.
    UseBricks(Vec<VolumeId>),
    /// Removes the servers of a node that has been detached.
    Retire(NodeId),
}

pub enum Migration {
    Rebalance,
    /// Of these volumes, with the changes that are complete once they are empty.
    Drain(Vec<VolumeId>, Vec<Change>),
    /// Its processes end after the file that they are at.
    Stopped,
    Heal,
}

pub struct GlusterPlanner {
    pub config: ClusterConfig,
    /// Volumes that are being drained are still in it.
    pub topology: Topology,
    /// The management node whose turn it is, and the admin operations that each has had.
    pub admin: NodeId,
    pub turns: BTreeMap<NodeId, u64>,
    /// Where the client hears of changes to the volume.
    pub volfile_server: NodeId,
    pub migration: Option<Migration>,
    /// Each resized volume's earlier sizes.
    pub past_sizes: Vec<(VolumeId, Bytes)>,
}

impl GlusterPlanner {
    pub fn new(config: &ClusterConfig) -> Self {
        let (config, topology, admin) = (config.clone(), Topology::new(config), NodeId::management(1));
        let (turns, migration, past_sizes) = Default::default();
        Self { config, topology, admin, turns, volfile_server: admin, migration, past_sizes }
    }

    /// `s1`, or `s1a`, `s1b`, ... for the servers of a group.
    pub fn hosts(&self, node: NodeId) -> Vec<String> {
        match (node.role, self.config.redundancy.width()) {
            (Role::Management, _) | (_, 1) => vec![node.to_string()],
            (Role::Storage, width) => ('a'..='z').take(width.into()).map(|letter| format!("{node}{letter}")).collect(),
        }
    }

    /// `HOST:PATH` of each brick, set by set.
    pub fn bricks(&self, volumes: &[VolumeId]) -> Vec<String> {
        let set = |volume: &VolumeId| {
            let path = brick_path(*volume);
            self.hosts(volume.node).into_iter().map(move |host| format!("{host}:{path}"))
        };
        volumes.iter().flat_map(set).collect()
    }

    fn create(&self, volumes: &[VolumeId]) -> GlusterCommand {
        let kind = match self.config.redundancy {
            Redundancy::None => String::new(),
            Redundancy::Replica(_) if options::has_arbiter(&self.config) => "replica 3 arbiter 1".to_owned(),
            Redundancy::Replica(copies) => format!("replica {copies}"),
            Redundancy::Disperse { data, parity } => format!("disperse {} redundancy {parity}", data + parity),
        };
        [words(&format!("volume create {VOLUME} {kind}")), self.bricks(volumes)].concat()
    }

    fn add_brick(&self, volumes: &[VolumeId]) -> GlusterCommand {
        [words(&format!("volume add-brick {VOLUME}")), self.bricks(volumes)].concat()
    }

    /// `phase` is start, status, stop or commit.
    pub fn remove_bricks(&self, volumes: &[VolumeId], phase: &str) -> GlusterCommand {
        [words(&format!("volume remove-brick {VOLUME}")), self.bricks(volumes), words(phase)].concat()
    }

    /// One for each client.
    pub fn mounts(&self) -> Vec<String> {
        ClientId::all(self.config.clients).map(|client| client.mount_point(MOUNT)).collect()
    }

    pub fn volumes(&self) -> Vec<VolumeId> {
        self.topology.volumes().keys().copied().collect()
    }

    /// Shows the running migration.
    pub fn status(&self) -> GlusterCommand {
        match &self.migration {
            Some(Migration::Drain(volumes, _)) => self.remove_bricks(volumes, "status"),
            _ => words(&format!("volume rebalance {VOLUME} status")),
        }
    }

    pub fn gluster(&self, command: GlusterCommand) -> GlusterStep {
        self.on_admin(GlusterTask::Gluster(command))
    }

    pub fn on_admin(&self, task: GlusterTask) -> GlusterStep {
        Act::Task(task).on(self.admin)
    }

    fn on_servers(&self, node: NodeId, act: Act<GlusterTask>) -> Vec<GlusterStep> {
        self.hosts(node).into_iter().map(|host| act.clone().on(host)).collect()
    }

    /// `action` is probe or detach.
    fn peer(&self, action: &str, node: NodeId) -> Vec<GlusterStep> {
        self.hosts(node).iter().map(|host| self.gluster(words(&format!("peer {action} {host}")))).collect()
    }

    pub fn next_turn(&mut self, leaving: Option<NodeId>) {
        let peers: Vec<_> = self.topology.nodes(Role::Management).filter(|node| Some(*node) != leaving).collect();
        self.admin = peers.iter().find(|node| **node > self.admin).or(peers.first()).copied().unwrap_or(self.admin);
        *self.turns.entry(self.admin).or_default() += 1;
    }

    fn join(&self, nodes: Vec<NodeId>) -> Vec<GlusterStep> {
        let mut steps = vec![self.on_admin(GlusterTask::Boot(nodes.clone()))];
        steps.extend(nodes.into_iter().filter(|node| *node != self.admin).flat_map(|node| self.peer("probe", node)));
        steps.push(self.on_admin(GlusterTask::AwaitPeers));
        steps
    }

    fn detach(&self, node: NodeId) -> Vec<GlusterStep> {
        [self.peer("detach", node), vec![self.on_admin(GlusterTask::Retire(node))]].concat()
    }

    /// For volumes that are in the topology.
    fn mount_disks(&self, volumes: &[VolumeId]) -> Vec<GlusterStep> {
        let mount = |volume: VolumeId| Act::Task(GlusterTask::MountDisk(volume, self.topology.volumes()[&volume]));
        volumes.iter().flat_map(|volume| self.on_servers(volume.node, mount(*volume))).collect()
    }

    fn add_volumes(&self, volumes: &[VolumeId]) -> Vec<GlusterStep> {
        [self.mount_disks(volumes), vec![self.gluster(self.add_brick(volumes)), self.use_bricks()]].concat()
    }

    pub fn use_bricks(&self) -> GlusterStep {
        Act::Task(GlusterTask::UseBricks(self.volumes())).on(CLIENT)
    }

    pub fn drain(&mut self, changes: Vec<Change>) -> Vec<GlusterStep> {
        let volumes = Vec::from_iter(changes.iter().flat_map(Change::drained).copied());
        let start = self.gluster(self.remove_bricks(&volumes, "start"));
        self.migration = Some(Migration::Drain(volumes, changes));
        vec![start]
    }

    /// `how` follows `volume rebalance VOLUME`.
    pub fn start_rebalance(&mut self, how: &str) -> Vec<GlusterStep> {
        self.migration = Some(Migration::Rebalance);
        vec![self.gluster(words(&format!("volume rebalance {VOLUME} {how}")))]
    }

    fn remove_management(&mut self, node: NodeId) -> Vec<GlusterStep> {
        let mut steps = Vec::new();
        // A client stays with a detached peer, and would never again hear of a new brick.
        if self.volfile_server == node {
            self.volfile_server = self.admin;
            steps.push(Act::Waive(Waiver::GlusterRemount, format!("from {}, not {node}", self.admin)).on(CLIENT));
            steps.push(Act::Task(GlusterTask::Mount(self.admin)).on(CLIENT));
        }
        [steps, self.detach(node)].concat()
    }
}

impl Planner for GlusterPlanner {
    type Task = GlusterTask;

    /// The kernel keeps for a second what md-cache has kept for a second.
    const CACHE_LIFETIME: Duration = Duration::from_millis(2100);

    fn start(&mut self) -> Vec<GlusterStep> {
        let mut steps = [self.join(all_nodes(&self.topology).collect()), self.mount_disks(&self.volumes())].concat();
        steps.push(self.gluster(self.create(&self.volumes())));
        // A call that faultfs holds must not hold up all others.
        let passes = if self.config.faultfs { "off" } else { "on" };
        let quick =
            if self.config.quickened { format!("{NO_SPINNING} {PASS_THROUGH} {passes}") } else { String::new() };
        steps.push(self.gluster(words(&format!("volume set {VOLUME} {NO_FLUSH_BEHIND} {quick}"))));
        if self.config.clients > 1 && !self.config.options.contains_key(STAT_PREFETCH) {
            steps.push(Act::Waive(Waiver::GlusterStaleNames, format!("{STAT_PREFETCH} is off")).on(self.admin));
            steps.push(self.gluster(words(&format!("volume set {VOLUME} {STAT_PREFETCH} off"))));
        }
        // The user's options come last, so they win.
        for (key, value) in self.config.options.iter().filter(|(key, _)| *key != options::ARBITER) {
            let command = ["volume", "set", VOLUME, key, value].map(str::to_owned).to_vec();
            steps.push(Act::Configure(GlusterTask::Gluster(command)).on(self.admin));
        }
        steps.push(self.gluster(words(&format!("volume start {VOLUME}"))));
        steps.push(Act::Task(GlusterTask::Mount(self.admin)).on(CLIENT));
        steps
    }

    fn change(&mut self, change: &Change) -> Vec<GlusterStep> {
        match *change {
            Change::Resize(volume, _) => self.past_sizes.push((volume, self.topology.volumes()[&volume])),
            Change::Leave(node, _) => self.next_turn(Some(node)),
            _ => self.next_turn(None),
        }
        if !change.drains() {
            self.topology.apply(change);
        }
        match change {
            Change::Resize(volume, size) => {
                self.on_servers(volume.node, Act::ResizeDisk { path: disk_path(*volume), size: *size })
            }
            Change::Join(node, _) if node.role == Role::Management => self.join(vec![*node]),
            Change::Join(node, _) => {
                [self.join(vec![*node]), self.add_volumes(&Vec::from_iter(self.topology.volumes_of(*node)))].concat()
            }
            Change::AddVolume(volume, _) => self.add_volumes(&[*volume]),
            Change::Leave(node, _) if node.role == Role::Management => self.remove_management(*node),
            Change::Leave(..) | Change::RemoveVolume(_) => self.drain(vec![change.clone()]),
        }
    }

    fn administer(&mut self, op: &AdminOp) -> Vec<GlusterStep> {
        self.admin_steps(op)
    }

    /// Without `force`, Gluster skips any file whose new brick is fuller, and promises nothing.
    fn rebalance(&mut self) -> Vec<GlusterStep> {
        self.next_turn(None);
        self.start_rebalance("start force")
    }

    /// The migration has ended, and the bricks that are to leave were found empty.
    fn settle(&mut self) -> Vec<GlusterStep> {
        let Some(Migration::Drain(volumes, changes)) = self.migration.take() else { return Vec::new() };
        changes.iter().for_each(|change| self.topology.apply(change));
        let unmount = |volume: &VolumeId| self.on_servers(volume.node, Act::Task(GlusterTask::UnmountDisk(*volume)));
        let release = changes.iter().flat_map(|change| match change {
            Change::Leave(node, _) => self.detach(*node),
            _ => change.drained().iter().flat_map(unmount).collect(),
        });
        [self.gluster(self.remove_bricks(&volumes, "commit")), self.use_bricks()].into_iter().chain(release).collect()
    }
}

pub fn disk_path(volume: VolumeId) -> String {
    format!("{DISKS}{}", volume.number)
}

/// Gluster wants a brick below its mount point, so that it notices a disk that is not mounted.
pub fn brick_path(volume: VolumeId) -> String {
    format!("{}/brick", disk_path(volume))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_has_one_brick_on_each_server_of_its_group() {
        let volumes = ["s1:v1", "s2:v3"].map(|text| text.parse().unwrap());
        let config = ClusterConfig { redundancy: Redundancy::Replica(2), ..ClusterConfig::default() };
        assert_eq!(
            GlusterPlanner::new(&config).create(&volumes).join(" "),
            "volume create themis replica 2 s1a:/bricks/v1/brick s1b:/bricks/v1/brick s2a:/bricks/v3/brick s2b:/bricks/v3/brick"
        );
    }

    #[test]
    fn management_nodes_take_turns_and_a_drain_is_committed_before_its_detach() {
        let config = ClusterConfig { management_nodes: 2, storage_nodes: 2, ..ClusterConfig::default() };
        let mut planner = GlusterPlanner::new(&config);
        let mut steps = Vec::new();
        for line in ["remove_storage s1", "remove_MN m1"] {
            let Ok(crate::program::Op::Topology(op)) = line.parse() else { panic!("{line}") };
            steps.extend(planner.change(&planner.topology.resolve(op, Bytes::ZERO).unwrap()));
            steps.extend(planner.settle());
        }
        let commands = steps.into_iter().filter_map(|HostStep { host, act }| match act {
            Act::Task(GlusterTask::Gluster(command)) => Some(format!("{host}: {}", command.join(" "))),
            Act::Task(GlusterTask::Mount(server)) => Some(format!("{host}: mount from {server}")),
            _ => None,
        });
        let due = [
            "m2: volume remove-brick themis s1:/bricks/v1/brick start",
            "m2: volume remove-brick themis s1:/bricks/v1/brick commit",
            "m2: peer detach s1",
            "client: mount from m2",
            "m2: peer detach m1",
        ];
        assert_eq!(Vec::from_iter(commands), due);
    }
}
