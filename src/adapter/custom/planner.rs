//! Which command of an adapter runs when, where, and with what values.

use std::collections::BTreeMap;
use std::time::Duration;

use super::command::{Placeholder, Values};
use super::manifest::{Duties, Hook, Manifest, Place, Quickened};
use crate::adapter::container::{Act, CLIENT, HostStep, Planner};
use crate::program::{Bytes, Change, ClusterConfig, NodeId, Operator, Role, Topology, VolumeId};

pub type CustomStep = HostStep<CustomTask>;

/// A command with its values, and the host on which it runs.
#[derive(Clone, Debug, PartialEq)]
pub struct HookCall {
    pub hook: &'static Hook,
    pub host: String,
    pub argv: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum CustomTask {
    Run(HookCall),
    /// Runs it again and again until it succeeds.
    Await(HookCall),
    /// The same for the balancer's status, which may never succeed.
    AwaitBalance(HookCall),
}

pub struct CustomPlanner {
    pub manifest: &'static Manifest,
    /// What is being drained is still in it.
    pub topology: Topology,
    pub copies: u8,
    quickened: Option<&'static Quickened>,
    options: BTreeMap<String, String>,
    removal: Option<Change>,
    is_rebalancing: bool,
}

pub fn disk_path(volume: VolumeId) -> String {
    format!("/data/v{}", volume.number)
}

impl CustomPlanner {
    pub fn new(manifest: &'static Manifest, config: &ClusterConfig) -> Self {
        let defaults = manifest.options.iter().map(|(key, value)| (key.get_ref().clone(), value.clone()));
        Self {
            manifest,
            topology: Topology::new(config),
            copies: config.redundancy.width(),
            quickened: manifest.quickened.as_ref().filter(|_| config.quickened),
            options: defaults.chain(config.options.clone()).collect(),
            removal: None,
            is_rebalancing: false,
        }
    }

    /// `change` is what the command is about, if anything.
    pub fn call(&self, hook: &'static Hook, host: impl ToString, change: Option<&Change>) -> HookCall {
        let (host, topology) = (host.to_string(), &self.topology);
        let (node, volume) = change.map(subject).unzip();
        let volumes = Vec::from_iter(node.or(host.parse().ok()).into_iter().flat_map(|node| topology.volumes_of(node)));
        let names = |role| topology.nodes(role).map(|node| node.to_string()).collect();
        let capacity = |node| topology.volumes_of(node).map(|volume| topology.volumes()[&volume]).sum::<Bytes>().0;
        let mut values = Values::from([
            (Placeholder::Host, vec![host.clone()]),
            (Placeholder::Disks, volumes.iter().copied().map(disk_path).collect()),
            (Placeholder::ManagementNodes, names(Role::Management)),
            (Placeholder::StorageNodes, names(Role::Storage)),
            (Placeholder::Capacities, topology.nodes(Role::Storage).map(|node| capacity(node).to_string()).collect()),
            (Placeholder::Copies, vec![self.copies.to_string()]),
            (Placeholder::Mount, vec![self.manifest.mount.get_ref().clone()]),
            (Placeholder::Quickened, vec![self.quickened.is_some().to_string()]),
        ]);
        values.extend(node.map(|node| (Placeholder::Node, vec![node.to_string()])));
        if let Some(volume) = volume.flatten() {
            values.extend([
                (Placeholder::Disk, vec![disk_path(volume)]),
                (Placeholder::Size, vec![topology.volumes()[&volume].0.to_string()]),
            ]);
        }
        HookCall { hook, host, argv: hook.command().argv(&values, &self.options) }
    }

    /// How long the balancer may get nowhere before it has given up.
    pub fn gives_up_after(&self) -> Option<Duration> {
        self.quickened.and_then(|quickened| quickened.gives_up_after).or(self.manifest.rebalance.gives_up_after)
    }

    pub fn recover(&self) -> Vec<CustomStep> {
        let wait = |hook, host: String| Act::Task(CustomTask::Await(self.call(hook, &host, None))).on(host);
        let leaving = self.removal.as_ref().map(subject).and_then(|(node, volume)| volume.is_none().then_some(node));
        let staying = self.topology.nodes(Role::Storage).filter(|node| Some(*node) != leaving);
        let ready = staying.map(|node| wait(&self.manifest.roles.storage.ready, node.to_string()));
        ready.chain(self.manifest.faults.iter().map(|faults| wait(&faults.recovered, self.manager(None)))).collect()
    }

    /// The first management node, other than one that is about to leave.
    fn manager(&self, but: Option<NodeId>) -> String {
        self.topology
            .nodes(Role::Management)
            .find(|node| Some(*node) != but)
            .map(|node| node.to_string())
            .unwrap_or_default()
    }

    /// All are started before any is waited for, since one may need the others to become ready.
    fn bring_up(&self, duties: &'static Duties, daemon: &str, hosts: &[String]) -> Vec<CustomStep> {
        let starts = hosts.iter().flat_map(|host| {
            let volumes = host.parse().into_iter().flat_map(|node| self.topology.volumes_of(node));
            let setup = duties.setup.iter().map(|hook| Act::Task(CustomTask::Run(self.call(hook, host, None))));
            let start =
                duties.start.iter().map(|hook| Act::Start { name: daemon.to_owned(), argv: self.daemon(hook, host) });
            volumes
                .map(|volume| self.mount(volume))
                .chain(setup)
                .chain(start)
                .map(|act| act.on(host))
                .collect::<Vec<_>>()
        });
        starts
            .chain(hosts.iter().map(|host| Act::Task(CustomTask::Await(self.call(&duties.ready, host, None))).on(host)))
            .collect()
    }

    fn daemon(&self, start: &'static Hook, host: &str) -> Vec<String> {
        let library = self.quickened.and_then(|quickened| quickened.preload.as_ref()).filter(|_| host != CLIENT);
        let preload = library.into_iter().flat_map(|path| ["env".to_owned(), format!("LD_PRELOAD={path}")]);
        preload.chain(self.call(start, host, None).argv).collect()
    }

    fn join(&self, role: Role, nodes: impl Iterator<Item = NodeId>) -> Vec<CustomStep> {
        self.bring_up(self.manifest.role(role), &role.to_string(), &Vec::from_iter(nodes.map(|node| node.to_string())))
    }

    fn mount(&self, volume: VolumeId) -> Act<CustomTask> {
        Act::MountDisk { path: disk_path(volume), size: self.topology.volumes()[&volume] }
    }

    /// The operator's `run`, and its `done` with its `then`.
    fn hooks(&self, operator: Operator, change: &Change) -> (Vec<CustomStep>, Vec<CustomStep>) {
        let Some(hooks) = self.manifest.operator(operator) else { return Default::default() };
        let node = subject(change).0;
        let host = match hooks.on {
            Place::Node => node.to_string(),
            Place::Management => self.manager(Some(node)),
            Place::Client => CLIENT.to_owned(),
        };
        let step = |hook: &'static Option<Hook>, task: fn(HookCall) -> CustomTask| {
            Vec::from_iter(hook.iter().map(|hook| Act::Task(task(self.call(hook, &host, Some(change)))).on(&host)))
        };
        (
            step(&hooks.run, CustomTask::Run),
            [step(&hooks.done, CustomTask::Await), step(&hooks.then, CustomTask::Run)].concat(),
        )
    }

    fn finish_removal(&mut self, change: &Change) -> Vec<CustomStep> {
        let (node, volume) = subject(change);
        let acts = match volume {
            Some(volume) => vec![Act::Unmount(disk_path(volume))],
            None => {
                let stop = self.manifest.role(node.role).start.iter().map(|_| Act::Stop(node.role.to_string()));
                stop.chain([Act::Retire]).collect()
            }
        };
        let steps = self.hooks(self.operator_of(change), change).1;
        self.topology.apply(change);
        steps.into_iter().chain(acts.into_iter().map(|act| act.on(node))).collect()
    }

    /// Before the change is applied.
    fn operator_of(&self, change: &Change) -> Operator {
        match change {
            Change::Join(node, _) if node.role == Role::Management => Operator::AddManagement,
            Change::Leave(node, _) if node.role == Role::Management => Operator::RemoveManagement,
            Change::Join(..) => Operator::AddStorage,
            Change::Leave(..) => Operator::RemoveStorage,
            Change::AddVolume(..) => Operator::AddVolume,
            Change::RemoveVolume(_) => Operator::RemoveVolume,
            Change::Resize(volume, size) if *size > self.topology.volumes()[volume] => Operator::ExpandVolume,
            Change::Resize(..) => Operator::ReduceVolume,
        }
    }
}

fn subject(change: &Change) -> (NodeId, Option<VolumeId>) {
    match *change {
        Change::Join(node, _) | Change::Leave(node, _) => (node, None),
        Change::AddVolume(volume, _) | Change::RemoveVolume(volume) | Change::Resize(volume, _) => {
            (volume.node, Some(volume))
        }
    }
}

impl Planner for CustomPlanner {
    type Task = CustomTask;

    fn start(&mut self) -> Vec<CustomStep> {
        let [management, storage] =
            [Role::Management, Role::Storage].map(|role| self.join(role, self.topology.nodes(role)));
        let mount = Act::MakeDir(self.manifest.mount.get_ref().clone()).on(CLIENT);
        [management, storage, vec![mount], self.bring_up(&self.manifest.roles.client, CLIENT, &[CLIENT.to_owned()])]
            .concat()
    }

    fn change(&mut self, change: &Change) -> Vec<CustomStep> {
        let operator = self.operator_of(change);
        if matches!(change, Change::Leave(..) | Change::RemoveVolume(_)) {
            let begin = self.hooks(operator, change).0;
            self.removal = change.drains().then(|| change.clone());
            return [begin, if change.drains() { Vec::new() } else { self.finish_removal(change) }].concat();
        }
        self.topology.apply(change);
        let first = match *change {
            Change::AddVolume(volume, _) => vec![self.mount(volume).on(volume.node)],
            Change::Resize(volume, size) => vec![Act::ResizeDisk { path: disk_path(volume), size }.on(volume.node)],
            _ => self.join(subject(change).0.role, [subject(change).0].into_iter()),
        };
        let (run, finish) = self.hooks(operator, change);
        [first, run, finish].concat()
    }

    fn rebalance(&mut self) -> Vec<CustomStep> {
        self.is_rebalancing = true;
        let host = self.manager(None);
        self.manifest
            .rebalance
            .start
            .iter()
            .map(|hook| Act::Task(CustomTask::Run(self.call(hook, &host, None))).on(&host))
            .collect()
    }

    fn settle(&mut self) -> Vec<CustomStep> {
        let mut steps = self.removal.take().map(|change| self.finish_removal(&change)).unwrap_or_default();
        if std::mem::take(&mut self.is_rebalancing) {
            let status = self.call(&self.manifest.rebalance.status, self.manager(None), None);
            steps.push(Act::Task(CustomTask::AwaitBalance(status)).on(self.manager(None)));
        }
        steps
    }
}
