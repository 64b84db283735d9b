//! The commands that build and change a Ceph cluster.

use std::collections::BTreeMap;

use super::{options, quick};
use crate::adapter::container::{Act, CLIENT, HostStep, Planner, preload, words};
use crate::program::{
    AdminOp, Bytes, Change, ClientId, ClusterConfig, FailureDomain, NodeId, Redundancy, Role, Topology, VolumeId,
};

pub const MONITOR: &str = "mon";
pub const MOUNT: &str = "/mnt/cephfs";
/// The tree is in this directory of the mount, since the root cannot be pinned.
pub const TOP: &str = "/themis";
/// Pools are numbered in the order of their making, and no module is there to make one.
pub const DATA_POOL: u32 = 2;
pub const MDS_SOCKET: &str = "/ceph/mds.asok";
pub const OPTIMIZE: &str = "balancer optimize plan data";
pub const EXECUTE: &str = "balancer execute plan";
/// A smaller one can be filled before Ceph notices, and then crashes.
pub const SMALLEST_OSD: Bytes = Bytes::gib(1);
const MANAGER: &str = "ceph-mgr -f -i mon";
const INITIAL_WEIGHT: &str = "osd_crush_initial_weight";

pub type CephStep = HostStep<CephTask>;

#[derive(Clone, Debug, PartialEq)]
pub enum CephTask {
    /// The words after `ceph`.
    Ceph(Vec<String>),
    /// The library for the manager of a quickened cluster.
    Install,
    AwaitBalancer,
    /// Until this many OSDs are up.
    AwaitOsds(usize),
    /// Until this many ranks are active, each on one of these daemons.
    AwaitRanks(usize, Vec<NodeId>),
    AwaitMount(String),
    AwaitClean,
    AwaitEmpty(u32),
    /// Has the balancer make one plan, and begins it.
    BeginBalancing,
    FinishBalancing,
}

#[derive(Clone, Copy, Debug)]
pub struct Osd {
    pub id: u32,
    /// The size of its file, which never shrinks.
    disk: Bytes,
}

pub struct CephPlanner {
    pub config: ClusterConfig,
    /// Volumes that are being drained are still in it.
    pub topology: Topology,
    pub osds: BTreeMap<VolumeId, Osd>,
    /// The manager has been seen to take the library.
    pub has_quick_ticks: bool,
    made: u32,
    pub removals: Vec<Change>,
    pub moving: bool,
    pub balancing: bool,
}

impl CephPlanner {
    pub fn new(config: &ClusterConfig) -> Self {
        let (config, topology) = (config.clone(), Topology::new(config));
        let (osds, has_quick_ticks, made, removals, moving, balancing) = Default::default();
        Self { config, topology, osds, has_quick_ticks, made, removals, moving, balancing }
    }

    pub fn mount(path: &str, flags: &str) -> Vec<CephStep> {
        vec![
            Act::MakeDir(path.to_owned()).on(CLIENT),
            start(&client_name(path), &format!("ceph-fuse -f --admin-socket=/ceph/$pid.asok {flags} {path}"))
                .on(CLIENT),
            Act::Task(CephTask::AwaitMount(path.to_owned())).on(CLIENT),
        ]
    }

    pub fn unmount(path: &str) -> Vec<CephStep> {
        // On SIGTERM, ceph-fuse closes its session and unmounts.
        vec![Act::Stop(client_name(path)).on(CLIENT)]
    }

    /// The steps of `plan` for each client's mount point.
    pub fn on_mounts(&self, plan: fn(&str) -> Vec<CephStep>) -> Vec<CephStep> {
        ClientId::all(self.config.clients).flat_map(|client| plan(&client.mount_point(MOUNT))).collect()
    }

    fn prepare(&self, host: impl ToString) -> Vec<CephStep> {
        let (host, text) = (host.to_string(), conf_file(&self.config));
        vec![
            Act::Write { path: "/etc/ceph/ceph.conf".to_owned(), text }.on(&host),
            Act::MakeDir("/ceph".to_owned()).on(&host),
        ]
    }

    fn start_monitor(&self) -> Vec<CephStep> {
        let mut steps = self.prepare(MONITOR);
        let acts = [
            run("mkdir /ceph/mon /ceph/mgr"),
            run("ceph-mon --mkfs -i mon"),
            start("mon", "ceph-mon -f -i mon"),
            // With its usual 50 tries, CRUSH may find no second host beside a much larger one.
            run("ceph osd getcrushmap -o /ceph/crush"),
            run("crushtool -i /ceph/crush --set-choose-total-tries 2000 -o /ceph/crush"),
            run("ceph osd setcrushmap -i /ceph/crush"),
        ];
        let manager = match self.config.quickened {
            true => {
                let argv = preload::preloaded(&daemon_line(MANAGER));
                vec![Act::Task(CephTask::Install), Act::Start { name: "mgr".to_owned(), argv }]
            }
            false => vec![start("mgr", MANAGER)],
        };
        steps.extend(acts.into_iter().chain(manager).map(|act| act.on(MONITOR)));
        // The balancer leaves groups alone while they are scrubbed, and then says that it is done.
        steps.extend(["osd set noscrub", "osd set nodeep-scrub"].map(ceph));
        steps
    }

    fn configure(&self) -> Vec<CephStep> {
        let options = options::all(&self.config).into_iter().filter(|(key, _)| !key.starts_with(options::PIN));
        let set = |(key, value)| Act::Configure(CephTask::Ceph(words(&config_set(key, value)))).on(MONITOR);
        let mut steps = vec![task(CephTask::AwaitBalancer), ceph("balancer off"), ceph("balancer mode upmap")];
        steps.extend(options.map(set));
        steps
    }

    /// Metadata cannot be erasure-coded, and gets as many spare copies as the data has.
    fn make_file_system(&self) -> Vec<CephStep> {
        let Redundancy::Disperse { data, parity } = self.config.redundancy else {
            return ["osd pool create meta 8", "osd pool create data", "fs new themis meta data"].map(ceph).into();
        };
        let domain = if self.config.failure_domain == FailureDomain::Node { "host" } else { "osd" };
        let mut steps = vec![
            ceph(&format!("osd erasure-code-profile set ec k={data} m={parity} crush-failure-domain={domain}")),
            ceph("osd crush rule create-erasure ec ec"),
        ];
        // The rule has a number of tries of its own.
        let more_tries = [
            "ceph osd getcrushmap -o /ceph/crush",
            "crushtool -d /ceph/crush -o /ceph/crush.txt",
            "sed -i /set_choose_tries/s/100/2000/ /ceph/crush.txt",
            "crushtool -c /ceph/crush.txt -o /ceph/crush",
            "ceph osd setcrushmap -i /ceph/crush",
        ];
        steps.extend(more_tries.map(|line| run(line).on(MONITOR)));
        let groups = self.config.options.get("osd_pool_default_pg_num").map_or("64", String::as_str);
        steps.extend([
            ceph("osd pool create meta 8"),
            ceph(&format!("osd pool create data {groups} {groups} erasure ec ec")),
            ceph("osd pool set data allow_ec_overwrites true"),
            ceph(&format!("osd pool set data min_size {data}")),
            // It would rather have a replicated pool first.
            ceph("fs new themis meta data --force"),
        ]);
        steps
    }

    pub fn add_osds(&mut self, volumes: &[(VolumeId, Bytes)]) -> Vec<CephStep> {
        let mut steps = Vec::new();
        for &(volume, size) in volumes {
            let (id, host) = (self.made, volume.node);
            self.made += 1;
            self.osds.insert(volume, Osd { id, disk: size });
            let uuid = format!("7e3a1500-0000-4000-8000-1{id:011}");
            steps.extend([
                ceph(&format!("osd new {uuid} {id}")),
                Act::MakeDir(format!("/ceph/osd.{id}")).on(host),
                run(&format!("truncate -s {} /ceph/osd.{id}/block", size.0)).on(host),
                run(&format!("ceph-osd -i {id} --mkfs --osd-uuid {uuid} --no-mon-config")).on(host),
                self.start_osd(id, size).on(host),
            ]);
        }
        steps
    }

    fn start_osd(&self, id: u32, size: Bytes) -> Act<CephTask> {
        // The option is often 0, with which the first OSDs would form no cluster.
        let is_first = id < self.config.storage_nodes * self.config.volumes_per_node;
        let ours = is_first || !self.config.options.contains_key(INITIAL_WEIGHT);
        let flag = if ours { format!("--{INITIAL_WEIGHT}={}", weight(size)) } else { String::new() };
        start(&format!("osd.{id}"), &format!("ceph-osd -f -i {id} {flag}"))
    }

    pub fn start_mds(&self, node: NodeId) -> Vec<CephStep> {
        let acts = [
            Act::MakeDir("/ceph/mds".to_owned()),
            start("mds", &format!("ceph-mds -f -i {node} --admin-socket={MDS_SOCKET}")),
        ];
        self.prepare(node).into_iter().chain(acts.map(|act| act.on(node))).collect()
    }

    /// One rank for each management node, on any of them or on `also`.
    fn set_ranks(&self, also: Option<NodeId>) -> Vec<CephStep> {
        let nodes: Vec<NodeId> = self.topology.nodes(Role::Management).collect();
        let count = nodes.len();
        vec![
            // Recent releases ask for the flag while the cluster has a health warning. Older ones accept it.
            ceph(&format!("fs set themis max_mds {count} --yes-i-really-mean-it")),
            task(CephTask::AwaitRanks(count, nodes.into_iter().chain(also).collect())),
        ]
    }

    /// Only the highest rank can be given up, whichever daemon has it.
    fn remove_mds(&self, node: NodeId) -> Vec<CephStep> {
        let mut steps = self.set_ranks(Some(node));
        steps.extend([Act::Stop("mds".to_owned()).on(node), ceph(&format!("mds fail {node}")), Act::Retire.on(node)]);
        steps.extend(self.set_ranks(None).pop());
        steps
    }

    fn resize(&mut self, volume: VolumeId, size: Bytes) -> Vec<CephStep> {
        let Osd { id, disk } = self.osds[&volume];
        let mut steps = Vec::new();
        if size > disk {
            self.osds.insert(volume, Osd { id, disk: size });
            steps.extend(stop_osd(volume, id));
            // The tool reads no config file.
            let poll = if self.config.quickened { format!("--{}", quick::DISK_POLL) } else { String::new() };
            let acts = [
                run(&format!("truncate -s {} /ceph/osd.{id}/block", size.0)),
                run(&format!("ceph-bluestore-tool bluefs-bdev-expand --path /ceph/osd.{id} {poll}")),
                self.start_osd(id, size),
            ];
            steps.extend(acts.map(|act| act.on(volume.node)));
            steps.push(self.await_osds());
        }
        steps.push(self.reweight(volume, size));
        steps
    }

    pub fn await_osds(&self) -> CephStep {
        task(CephTask::AwaitOsds(self.osds.len()))
    }

    pub fn purge(&mut self, volume: VolumeId) -> Vec<CephStep> {
        let Some(Osd { id, .. }) = self.osds.remove(&volume) else { return Vec::new() };
        let (purge, wipe) = (format!("osd purge {id} --yes-i-really-mean-it"), format!("rm -r /ceph/osd.{id}"));
        stop_osd(volume, id).into_iter().chain([ceph(&purge), run(&wipe).on(volume.node)]).collect()
    }

    pub fn reweight(&self, volume: VolumeId, size: Bytes) -> CephStep {
        ceph(&format!("osd crush reweight osd.{} {}", self.osds[&volume].id, weight(size)))
    }

    fn finish_removal(&mut self, change: &Change) -> Vec<CephStep> {
        let mut steps = Vec::new();
        for volume in change.drained() {
            steps.push(task(CephTask::AwaitEmpty(self.osds[volume].id)));
            steps.extend(self.purge(*volume));
        }
        if let Change::Leave(node, _) = change {
            steps.extend([ceph(&format!("osd crush rm {node}")), Act::Retire.on(node)]);
        }
        self.topology.apply(change);
        // A map without the OSD can place other groups differently.
        steps.push(task(CephTask::AwaitClean));
        steps
    }
}

impl Planner for CephPlanner {
    type Task = CephTask;

    fn start(&mut self) -> Vec<CephStep> {
        let topology = self.topology.clone();
        let mut steps = self.start_monitor();
        steps.extend(topology.nodes(Role::Storage).flat_map(|node| self.prepare(node)));
        steps.extend(self.add_osds(&topology.volumes().clone().into_iter().collect::<Vec<_>>()));
        steps.extend(topology.nodes(Role::Management).flat_map(|node| self.start_mds(node)));
        steps.extend(self.configure());
        steps.push(self.await_osds());
        steps.extend(self.make_file_system());
        steps.extend(
            [self.set_ranks(None), self.prepare(CLIENT), self.on_mounts(|path| Self::mount(path, ""))].concat(),
        );
        steps.push(Act::MakeDir(format!("{MOUNT}{TOP}")).on(CLIENT));
        let pins = options::all(&self.config).into_iter().filter(|(key, _)| key.starts_with(options::PIN));
        steps.extend(pins.map(|(key, value)| run(&format!("setfattr -n {key} -v {value} {MOUNT}{TOP}")).on(CLIENT)));
        steps.push(task(CephTask::AwaitClean));
        steps
    }

    fn change(&mut self, change: &Change) -> Vec<CephStep> {
        self.moving |= moves_data(change);
        if change.drains() {
            self.removals.push(change.clone());
        } else {
            self.topology.apply(change);
        }
        match change {
            Change::Join(node, _) if node.role == Role::Management => {
                [self.start_mds(*node), self.set_ranks(None)].concat()
            }
            Change::Leave(node, _) if node.role == Role::Management => self.remove_mds(*node),
            Change::Join(node, volumes) => {
                [self.prepare(node), self.add_osds(volumes), vec![self.await_osds()]].concat()
            }
            Change::AddVolume(volume, size) => [self.add_osds(&[(*volume, *size)]), vec![self.await_osds()]].concat(),
            Change::Resize(volume, size) => self.resize(*volume, *size),
            Change::Leave(..) | Change::RemoveVolume(_) => {
                change.drained().iter().map(|volume| self.reweight(*volume, Bytes::ZERO)).collect()
            }
        }
    }

    fn administer(&mut self, op: &AdminOp) -> Vec<CephStep> {
        self.admin_steps(op)
    }

    fn lose(&mut self, node: NodeId) -> Vec<CephStep> {
        let mut steps = Vec::from_iter(self.topology.volumes_of(node))
            .into_iter()
            .flat_map(|volume| self.purge(volume))
            .collect::<Vec<_>>();
        steps.extend([ceph(&format!("osd crush rm {node}")), Act::Retire.on(node)]);
        self.topology.departures(&[node]).iter().for_each(|change| self.topology.apply(change));
        steps
    }

    fn rebalance(&mut self) -> Vec<CephStep> {
        self.balancing = true;
        vec![task(CephTask::BeginBalancing)]
    }

    fn settle(&mut self) -> Vec<CephStep> {
        let mut steps = Vec::from_iter(std::mem::take(&mut self.moving).then(|| task(CephTask::AwaitClean)));
        steps.extend(std::mem::take(&mut self.balancing).then(|| task(CephTask::FinishBalancing)));
        steps.extend(std::mem::take(&mut self.removals).iter().flat_map(|change| self.finish_removal(change)));
        steps
    }
}

/// Where `client` has the tree.
pub fn top_of(client: ClientId) -> String {
    client.mount_point(MOUNT) + TOP
}

pub fn conf_file(config: &ClusterConfig) -> String {
    let leaf = u8::from(config.failure_domain == FailureDomain::Node);
    let mut text = format!(
        "{}\nosd_pool_default_size = {}\nosd_crush_chooseleaf_type = {leaf}\n",
        include_str!("../../../adapters/cephfs/ceph.conf"),
        config.redundancy.most_copies()
    );
    if config.quickened {
        text.extend(quick::MDS_TIMERS.into_iter().chain([quick::DISK_POLL]).map(|line| format!("{line}\n")));
    }
    // Of two lines with one key, the later counts.
    let own = options::all(config)
        .into_iter()
        .filter(|(key, _)| !key.starts_with(options::PIN) && !key.starts_with(options::BALANCER));
    text.extend(own.map(|(key, value)| format!("{key} = {value}\n")));
    text
}

/// Ceph follows every change of its OSDs by itself.
pub fn moves_data(change: &Change) -> bool {
    !matches!(change, Change::Join(node, _) | Change::Leave(node, _) if node.role == Role::Management)
}

pub fn config_set(key: &str, value: &str) -> String {
    format!("config set {} {key} {value}", if key.starts_with(options::BALANCER) { "mgr" } else { "global" })
}

/// In GiB. Ceph's own unit is the TiB, in which it rounds small disks badly.
fn weight(size: Bytes) -> f64 {
    size.0 as f64 / Bytes::gib(1).0 as f64
}

fn stop_osd(volume: VolumeId, id: u32) -> [CephStep; 2] {
    [Act::Stop(format!("osd.{id}")).on(volume.node), ceph(&format!("osd down {id}"))]
}

fn client_name(mount: &str) -> String {
    format!("client{}", mount.replace('/', "."))
}

pub fn task(task: CephTask) -> CephStep {
    Act::Task(task).on(MONITOR)
}

pub fn ceph(line: &str) -> CephStep {
    task(CephTask::Ceph(words(line)))
}

fn run(line: &str) -> Act<CephTask> {
    Act::Run(words(line))
}

/// A daemon's address ends in a nonce, by default its pid. In containers both the IP address and the pid repeat, so peers
/// would take a new OSD for a removed one, and lose what they send it. Ceph's own `cephadm` sets this variable too.
fn daemon_line(line: &str) -> String {
    format!("env CEPH_USE_RANDOM_NONCE=1 {line}")
}

fn start(name: &str, line: &str) -> Act<CephTask> {
    Act::Start { name: name.to_owned(), argv: words(&daemon_line(line)) }
}
