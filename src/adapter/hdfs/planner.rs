//! The commands that build and change an HDFS cluster.

use std::collections::{BTreeMap, BTreeSet};

use super::conf::{self, Conf, DIR};
use super::hosts::{AdminState, Expiry};
use crate::adapter::container::{Act, CLIENT, HostStep, Planner, words};
use crate::agent::WebHdfs;
use crate::program::{AdminOp, Bytes, Change, NodeId, Redundancy, Role, Topology, VolumeId, VolumeType};
use crate::waivers::Waiver;

/// The directory that holds the tree. The balancers keep files of their own beside it.
pub const TOP: &str = "/themis";
/// The Balancer gives up after this many in a row that move nothing.
pub const IDLE_ITERATIONS: u32 = 3;
/// As in `site.properties`. Its checksums add under 1%.
const BLOCK: Bytes = Bytes::mib(1);
const JOURNAL: &str = "journal";

pub type HdfsStep = HostStep<HdfsTask>;

#[derive(Clone, Debug, PartialEq)]
pub enum HdfsTask {
    /// Until the NameNode on this host serves.
    AwaitNameNode(String),
    /// Until the NameNodes on these hosts all know each DataNode with this capacity.
    AwaitDataNodes(Vec<String>, BTreeMap<NodeId, Bytes>),
    AwaitDecommission(NodeId),
    /// Until the DataNode is in maintenance, or that has expired.
    AwaitMaintenance(NodeId, Option<Expiry>),
    /// Until the NameNode has given the DataNode up.
    AwaitDeath(NodeId),
    WriteHosts(Vec<(NodeId, AdminState)>),
    /// Until no block lacks a replica.
    AwaitRedundancy,
    /// For the Balancer that was launched under this name.
    AwaitBalancer(String),
    AwaitMover(String),
    /// Runs the Disk Balancer on those of these nodes that need it. Its plans go under the path.
    BalanceDisks(Vec<NodeId>, String),
    /// One plan, which goes under the path.
    BeginDiskPlan(NodeId, String),
    AwaitDiskPlan(NodeId),
}

#[derive(Clone, Copy, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Tool {
    Balancer,
    Mover,
}

pub struct HdfsPlanner {
    pub conf: Conf,
    /// A DataNode that is being decommissioned is still in it.
    pub topology: Topology,
    /// The host of each running NameNode.
    pub namenodes: BTreeMap<NodeId, String>,
    pub active: NodeId,
    /// It has been seen to die as its second iteration begins.
    pub balancer_dies: bool,
    /// DataNodes that have left, or are leaving. Their hosts stay, so that no other gets their address.
    pub excluded: BTreeSet<NodeId>,
    pub in_maintenance: BTreeMap<NodeId, Option<Expiry>>,
    /// Every DataNode that there has been.
    racked: BTreeSet<NodeId>,
    pub removals: Vec<Change>,
    /// The volume that is among those, with its size. The topology lacks it.
    pub swapped_out: Option<(VolumeId, Bytes)>,
    /// It runs under this name.
    pub tool: Option<(Tool, String)>,
    /// A volume has come back with its data. It counts blocks that another one has, from then on.
    pub has_reattached: bool,
    /// Its Disk Balancer has been given a plan, if it needed one.
    pub balancing_disks: Option<NodeId>,
    /// It has been lost, and the NameNode does not know yet.
    lost: Option<NodeId>,
    /// The NameNode has replicas to restore or to delete.
    pub is_repairing: bool,
    /// Counts the runs of tools, and the entries into maintenance.
    pub serial: u32,
}

impl HdfsPlanner {
    pub fn new(conf: Conf) -> Self {
        let (topology, active) = (Topology::new(&conf.cluster), NodeId::management(1));
        let (namenodes, balancer_dies, excluded, in_maintenance, racked) = Default::default();
        let (removals, swapped_out, has_reattached, tool, balancing_disks, lost, is_repairing, serial) =
            Default::default();
        Self {
            conf,
            topology,
            namenodes,
            active,
            balancer_dies,
            excluded,
            in_maintenance,
            racked,
            removals,
            swapped_out,
            has_reattached,
            tool,
            balancing_disks,
            lost,
            is_repairing,
            serial,
        }
    }

    pub fn active_host(&self) -> &str {
        &self.namenodes[&self.active]
    }

    pub fn is_observer(&self, node: NodeId) -> bool {
        self.conf.is_recent && node != self.active
    }

    /// The DataNodes that are to stay.
    pub fn serving(&self) -> impl Iterator<Item = NodeId> {
        self.topology.nodes(Role::Storage).filter(|node| !self.excluded.contains(node))
    }

    /// No request goes to `impaired`.
    pub fn web(&self, impaired: Option<NodeId>) -> WebHdfs {
        let write_through = format!("{}:8020", self.active_host());
        let observed = self.namenodes.keys().any(|node| self.is_observer(*node));
        WebHdfs {
            top: TOP.to_owned(),
            namenode: format!("{}:9870", self.active_host()),
            datanodes: self
                .serving()
                .filter(|node| impaired != Some(*node))
                .map(|node| format!("{node}:9864"))
                .collect(),
            read_through: if observed { "themis".to_owned() } else { write_through.clone() },
            write_through,
            create_flag: if self.conf.is_recent { "IGNORE_CLIENT_LOCALITY" } else { "NO_LOCAL_WRITE" }.to_owned(),
            is_draining: !(self.removals.is_empty() && self.in_maintenance.is_empty()),
        }
    }

    /// In points of capacity: the Balancer's and the Disk Balancer's. If a block were more than the
    /// first, the Balancer could move it back and forth without end.
    pub fn thresholds(&self) -> (f64, f64) {
        let (between, within) = self.conf.thresholds();
        let smallest = self.serving().map(|node| self.capacity_of(node)).min().unwrap_or(BLOCK);
        (between.max((101.0 * BLOCK.0 as f64 / smallest.0 as f64 * 100.0).ceil() / 100.0), within)
    }

    pub fn capacity_of(&self, node: NodeId) -> Bytes {
        self.topology.volumes_of(node).map(|volume| self.topology.volumes()[&volume]).sum()
    }

    pub fn balancer(&self) -> Vec<String> {
        let pause = if self.balancer_dies && self.conf.has_quick_timers() { conf::NO_BALANCER_PAUSE } else { "" };
        hdfs(&format!("balancer {pause} -threshold {} -idleiterations {IDLE_ITERATIONS}", self.thresholds().0))
    }

    pub fn recover(&mut self) -> Vec<HdfsStep> {
        let death = self.lost.take().map(|node| task(HdfsTask::AwaitDeath(node)));
        death.into_iter().chain([self.await_datanodes(), task(HdfsTask::AwaitRedundancy)]).collect()
    }

    pub fn slots(&self) -> impl Iterator<Item = String> + use<> {
        (1..=self.conf.slots).map(|slot| format!("nn{slot}"))
    }

    fn configure<'a>(&self, host: &str, own: impl IntoIterator<Item = (&'a str, String)>) -> Vec<HdfsStep> {
        let files = self.conf.files().into_iter().chain([("hdfs-site.xml", Conf::own_file(own))]);
        files.map(|(name, text)| write(name, text).on(host)).collect()
    }

    /// Writes, wherever a NameNode may run, which DataNodes are out of service and which rack each is in.
    fn write_tables(&self) -> Vec<HdfsStep> {
        let mut acts = vec![write("exclude", self.excluded.iter().map(|node| format!("{node}\n")).collect())];
        if conf::has_json_hosts(&self.conf.cluster) {
            let leaving = self.excluded.iter().map(|node| (*node, AdminState::Decommissioned));
            let resting = self.in_maintenance.iter().map(|(node, expiry)| (*node, AdminState::InMaintenance(*expiry)));
            acts.push(Act::Task(HdfsTask::WriteHosts(leaving.chain(resting).collect())));
        }
        if self.conf.cluster.racks > 1 {
            let racks = self.racked.iter().map(|node| format!("{node} /rack{}\n", self.conf.cluster.rack_of(*node)));
            acts.extend([
                write("racks", racks.collect()),
                write("rack.sh", include_str!("../../../adapters/hdfs/rack.sh").to_owned()),
            ]);
        }
        self.slots().flat_map(|host| acts.iter().map(move |act| act.clone().on(&host))).collect()
    }

    fn refresh_nodes(&self) -> Vec<HdfsStep> {
        self.namenodes.values().map(|host| tool(&format!("dfsadmin -fs hdfs://{host}:8020 -refreshNodes"))).collect()
    }

    pub fn publish_hosts(&self) -> Vec<HdfsStep> {
        [self.write_tables(), self.refresh_nodes()].concat()
    }

    fn data_dirs(&self, node: NodeId) -> (&'static str, String) {
        let typed = |volume| match self.conf.cluster.type_of(volume) {
            VolumeType::Disk => data_dir(volume),
            other => format!("[{}]{}", other.to_string().to_uppercase(), data_dir(volume)),
        };
        ("dfs.datanode.data.dir", self.topology.volumes_of(node).map(typed).collect::<Vec<_>>().join(","))
    }

    fn start_datanode(&self, node: NodeId) -> Vec<HdfsStep> {
        let mut steps = self.configure(&node.to_string(), Some(self.data_dirs(node)));
        steps.extend(self.topology.volumes_of(node).map(|volume| mount(volume, self.topology.volumes()[&volume])));
        steps.push(daemon("datanode").on(node));
        steps
    }

    /// `preparation` fills its name directory.
    fn start_namenode(&mut self, node: NodeId, preparation: &str) -> Vec<HdfsStep> {
        let host = self.slots().find(|host| self.namenodes.values().all(|taken| taken != host)).unwrap_or_default();
        self.namenodes.insert(node, host.clone());
        let prepare = Act::Run(hdfs(&format!("namenode {preparation} -force")));
        vec![prepare.on(&host), daemon("namenode").on(&host), task(HdfsTask::AwaitNameNode(host))]
    }

    fn add_namenode(&mut self, node: NodeId) -> Vec<HdfsStep> {
        let mut steps = self.start_namenode(node, "-bootstrapStandby");
        steps.push(self.await_datanodes());
        steps.extend(self.is_observer(node).then(|| self.transition("Observer", node)));
        steps
    }

    fn remove_namenode(&mut self, node: NodeId) -> Vec<HdfsStep> {
        let host = self.namenodes.remove(&node).unwrap_or_default();
        let mut steps = vec![Act::Stop("namenode".to_owned()).on(host)];
        if let Some(&next) = self.namenodes.keys().next().filter(|_| node == self.active) {
            // An observer cannot become active in one step.
            steps.extend(self.is_observer(next).then(|| self.transition("Standby", next)));
            self.active = next;
            steps.push(self.activate());
        }
        steps
    }

    pub fn transition(&self, state: &str, node: NodeId) -> HdfsStep {
        tool(&format!("haadmin -transitionTo{state} {}", self.namenodes[&node]))
    }

    /// Without the flag it would refuse because the other NameNodes do not answer.
    pub fn activate(&self) -> HdfsStep {
        tool(&format!("haadmin -transitionToActive --forceactive {}", self.active_host()))
    }

    pub fn swap_volumes(&self, node: NodeId) -> Vec<HdfsStep> {
        let file = write("hdfs-site.xml", Conf::own_file(Some(self.data_dirs(node))));
        vec![file.on(node), tool(&format!("dfsadmin -reconfig datanode {node}:9867 start")), self.await_datanodes()]
    }

    pub fn await_datanodes(&self) -> HdfsStep {
        task(HdfsTask::AwaitDataNodes(
            self.namenodes.values().cloned().collect(),
            self.serving().map(|node| (node, self.capacity_of(node))).collect(),
        ))
    }

    /// Where the Disk Balancer's plans go.
    pub fn plans(&self) -> String {
        format!("/system/plans/{}", self.serial)
    }

    /// Returns the name to launch it under.
    pub fn begin(&mut self, tool: Tool) -> String {
        self.serial += 1;
        self.tool.insert((tool, format!("{tool}.{}", self.serial))).1.clone()
    }
}

impl Planner for HdfsPlanner {
    type Task = HdfsTask;

    fn start(&mut self) -> Vec<HdfsStep> {
        let topology = self.topology.clone();
        self.racked.extend(topology.nodes(Role::Storage));
        let provider = (conf::PROVIDER, conf::ACTIVE_ONLY.to_owned());
        let mut steps =
            self.configure(CLIENT, self.conf.own_heartbeat(conf::BALANCER_HEARTBEAT).into_iter().chain([provider]));
        let heartbeat = self.conf.own_heartbeat(conf::NAMENODE_HEARTBEAT);
        steps
            .extend(self.slots().chain([JOURNAL.to_owned()]).flat_map(|host| self.configure(&host, heartbeat.clone())));
        steps.extend(self.write_tables());
        steps.push(daemon("journalnode").on(JOURNAL));
        steps.extend(self.start_namenode(self.active, "-format"));
        steps.push(self.activate());
        // One that had reported before that would count as stale until its next report.
        steps.extend(topology.nodes(Role::Storage).flat_map(|node| self.start_datanode(node)));
        steps.extend([tool(&format!("dfs -mkdir {TOP}")), self.await_datanodes()]);
        if let Redundancy::Disperse { .. } = self.conf.cluster.redundancy {
            steps.push(tool(&format!("ec -setPolicy -path {TOP}")));
        }
        steps.extend(topology.nodes(Role::Management).skip(1).flat_map(|node| self.add_namenode(node)));
        steps
    }

    fn change(&mut self, change: &Change) -> Vec<HdfsStep> {
        if change.drains() {
            self.removals = vec![change.clone()];
        }
        if let Change::RemoveVolume(volume) = change {
            self.swapped_out = Some((*volume, self.topology.volumes()[volume]));
        }
        if !matches!(change, Change::Leave(node, _) if node.role == Role::Storage) {
            self.topology.apply(change);
        }
        match change {
            Change::Join(node, _) if node.role == Role::Management => self.add_namenode(*node),
            Change::Leave(node, _) if node.role == Role::Management => self.remove_namenode(*node),
            Change::Join(node, _) => {
                self.racked.insert(*node);
                let refresh = if self.excluded.remove(node) { self.refresh_nodes() } else { Vec::new() };
                [self.write_tables(), refresh, self.start_datanode(*node), vec![self.await_datanodes()]].concat()
            }
            Change::Leave(node, _) => {
                self.excluded.insert(*node);
                self.publish_hosts()
            }
            Change::AddVolume(volume, size) => [vec![mount(*volume, *size)], self.swap_volumes(volume.node)].concat(),
            // Its blocks are dropped, so none may be the last of its kind.
            Change::RemoveVolume(volume) => {
                [vec![task(HdfsTask::AwaitRedundancy)], self.swap_volumes(volume.node)].concat()
            }
            Change::Resize(volume, size) => {
                vec![Act::ResizeDisk { path: disk_path(*volume), size: *size }.on(volume.node), self.await_datanodes()]
            }
        }
    }

    fn administer(&mut self, op: &AdminOp) -> Vec<HdfsStep> {
        self.admin_steps(op)
    }

    fn lose(&mut self, node: NodeId) -> Vec<HdfsStep> {
        let steps = self.topology.volumes_of(node).map(|volume| Act::Unmount(disk_path(volume)).on(node)).collect();
        self.topology.departures(&[node]).iter().for_each(|change| self.topology.apply(change));
        self.balancing_disks.take_if(|busy| *busy == node);
        self.lost = Some(node);
        steps
    }

    fn rebalance(&mut self) -> Vec<HdfsStep> {
        let (asked, used) = (self.conf.thresholds().0, self.thresholds().0);
        let raised = (used > asked).then(|| Act::Waive(Waiver::HdfsRaisedThreshold, format!("{used}%, not {asked}%")));
        let launch = Act::Launch { name: self.begin(Tool::Balancer), argv: self.balancer() };
        raised.into_iter().chain([launch]).map(|act| act.on(CLIENT)).collect()
    }

    fn settle(&mut self) -> Vec<HdfsStep> {
        let mut steps = Vec::new();
        match self.tool.take() {
            Some((Tool::Balancer, name)) => {
                let several = self.serving().filter(|node| self.topology.volumes_of(*node).nth(1).is_some());
                steps.push(task(HdfsTask::AwaitBalancer(name)));
                steps.push(task(HdfsTask::BalanceDisks(several.collect(), self.plans())));
            }
            Some((Tool::Mover, name)) => steps.push(task(HdfsTask::AwaitMover(name))),
            None => {}
        }
        steps.extend(self.balancing_disks.take().map(|node| task(HdfsTask::AwaitDiskPlan(node))));
        steps.extend(self.in_maintenance.iter().map(|(node, expiry)| task(HdfsTask::AwaitMaintenance(*node, *expiry))));
        let (removals, unmount) =
            (std::mem::take(&mut self.removals), |volume: &VolumeId| Act::Unmount(disk_path(*volume)).on(volume.node));
        for change in &removals {
            if let Change::Leave(node, volumes) = change {
                self.topology.apply(change);
                steps.extend([task(HdfsTask::AwaitDecommission(*node)), Act::Stop("datanode".to_owned()).on(node)]);
                steps.extend(volumes.iter().map(unmount));
            }
        }
        if std::mem::take(&mut self.is_repairing) || !removals.is_empty() {
            steps.push(task(HdfsTask::AwaitRedundancy));
        }
        steps.extend(self.swapped_out.take().map(|(volume, _)| unmount(&volume)));
        steps
    }
}

pub fn disk_path(volume: VolumeId) -> String {
    format!("/hdfs/v{}", volume.number)
}

pub fn data_dir(volume: VolumeId) -> String {
    format!("{}/data", disk_path(volume))
}

pub fn hdfs(line: &str) -> Vec<String> {
    words(&format!("hdfs --config {DIR} {line}"))
}

pub fn mount(volume: VolumeId, size: Bytes) -> HdfsStep {
    Act::MountDisk { path: disk_path(volume), size }.on(volume.node)
}

pub fn write(name: &str, text: String) -> Act<HdfsTask> {
    Act::Write { path: format!("{DIR}/{name}"), text }
}

pub fn daemon(name: &str) -> Act<HdfsTask> {
    Act::Start { name: name.to_owned(), argv: hdfs(name) }
}

pub fn tool(line: &str) -> HdfsStep {
    Act::Run(hdfs(line)).on(CLIENT)
}

pub fn task(task: HdfsTask) -> HdfsStep {
    Act::Task(task).on(CLIENT)
}
