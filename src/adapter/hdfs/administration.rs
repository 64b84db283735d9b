//! The commands for the admin operators.

use super::conf::{self, DISK_THRESHOLD};
use super::hosts::Expiry;
use super::planner::{HdfsPlanner, HdfsStep, HdfsTask, TOP, Tool, daemon, disk_path, hdfs, mount, task, tool, write};
use crate::adapter::container::{Act, CLIENT, Planner};
use crate::program::{AdminOp, Change, NodeId, Role};

/// What every 3.x from 3.2.3 changes by `dfsadmin -reconfig`.
const OF_NAMENODES: [&str; 3] = [
    "dfs.namenode.replication.max-streams",
    "dfs.namenode.replication.max-streams-hard-limit",
    "dfs.namenode.replication.work.multiplier.per.iteration",
];
const OF_DATANODES: &str = "dfs.datanode.balance.max.concurrent.moves";
/// A tool reads these each time that it starts.
const OF_TOOLS: [&str; 5] = ["balancer.", "diskbalancer.", "dfs.balancer.", "dfs.mover.", DISK_THRESHOLD];

/// The nodes whose daemons must be told of a change, if any. Fails for an option that they read only as they start.
pub fn reader_of(key: &str) -> Result<Option<Role>, String> {
    match key {
        OF_DATANODES => Ok(Some(Role::Storage)),
        _ if OF_NAMENODES.contains(&key) => Ok(Some(Role::Management)),
        _ if OF_TOOLS.iter().any(|start| key.starts_with(start)) => Ok(None),
        _ => Err(format!(
            "a running cluster cannot change {key}, but only {}, {OF_DATANODES}, and what starts with {}",
            OF_NAMENODES.join(", "),
            OF_TOOLS.join(" ")
        )),
    }
}

impl HdfsPlanner {
    pub(super) fn admin_steps(&mut self, op: &AdminOp) -> Vec<HdfsStep> {
        match op {
            AdminOp::SetOption { key, value } => self.set_option(key, value),
            AdminOp::Decommission(nodes) => {
                self.removals = self.topology.departures(nodes);
                self.excluded.extend(nodes);
                self.publish_hosts()
            }
            AdminOp::StopMigration => self.stop_migration(),
            AdminOp::Mover => {
                let name = self.begin(Tool::Mover);
                vec![Act::Launch { name, argv: hdfs(&format!("mover -p {TOP}")) }.on(CLIENT)]
            }
            AdminOp::BalanceVolumes(node) => {
                (self.serial, self.balancing_disks) = (self.serial + 1, Some(*node));
                vec![task(HdfsTask::BeginDiskPlan(*node, format!("{}/{node}", self.plans())))]
            }
            AdminOp::EnterMaintenance { nodes, lasts } => {
                self.serial += 1;
                let expiry = lasts.map(|after| Expiry { id: self.serial, after });
                self.in_maintenance.extend(nodes.iter().map(|node| (*node, expiry)));
                self.publish_hosts()
            }
            AdminOp::ExitMaintenance => {
                self.in_maintenance.clear();
                [self.publish_hosts(), vec![self.await_datanodes()]].concat()
            }
            AdminOp::ReplaceVolume(volume) => {
                let Ok((volume, size)) = self.topology.find(*volume) else { return Vec::new() };
                self.is_repairing = true;
                let [stop, unmount] =
                    [stop("datanode"), Act::Unmount(disk_path(volume))].map(|act| act.on(volume.node));
                let start = daemon("datanode").on(volume.node);
                vec![task(HdfsTask::AwaitRedundancy), stop, unmount, mount(volume, size), start, self.await_datanodes()]
            }
            AdminOp::ReattachVolume(volume) => {
                let Ok((volume, _)) = self.topology.find(*volume) else { return Vec::new() };
                let out = self.change(&Change::RemoveVolume(volume));
                [out, vec![task(HdfsTask::AwaitRedundancy)], self.stop_migration()].concat()
            }
            AdminOp::Failover => self.fail_over(),
            AdminOp::RestartManagement(node) => self.restart(&[*node], &[]),
            AdminOp::RestartService => {
                self.restart(&Vec::from_iter(self.namenodes.keys().copied()), &Vec::from_iter(self.serving()))
            }
            AdminOp::FixLayout | AdminOp::SoftRebalance => Vec::new(),
        }
    }

    fn set_option(&mut self, key: &str, value: &str) -> Vec<HdfsStep> {
        self.conf.cluster.options.insert(key.to_owned(), value.to_owned());
        let [(name, text), ..] = self.conf.files();
        let datanodes = || self.topology.nodes(Role::Storage).map(|node| node.to_string());
        let hosts = self.slots().chain(datanodes()).chain([CLIENT.to_owned()]);
        let daemons = match reader_of(key) {
            Ok(Some(Role::Management)) => self.namenodes.values().map(|host| format!("namenode {host}:8020")).collect(),
            Ok(Some(Role::Storage)) => datanodes().map(|host| format!("datanode {host}:9867")).collect(),
            _ => Vec::new(),
        };
        let reconfigure = daemons.iter().map(|daemon| tool(&format!("dfsadmin -reconfig {daemon} start")));
        hosts.map(|host| write(name, text.clone()).on(host)).chain(reconfigure).collect()
    }

    /// The NameNode then deletes the replicas that have become surplus.
    fn stop_migration(&mut self) -> Vec<HdfsStep> {
        let mut steps = Vec::from_iter(self.tool.take().map(|(_, name)| Act::Stop(name).on(CLIENT)));
        let removals = std::mem::take(&mut self.removals);
        self.is_repairing |= !(steps.is_empty() && removals.is_empty());
        if let Some((volume, size)) = self.swapped_out.take() {
            self.topology.apply(&Change::AddVolume(volume, size));
            if conf::scans_soon(&self.conf.cluster) {
                self.has_reattached = true;
            } else {
                steps.extend([Act::Unmount(disk_path(volume)).on(volume.node), mount(volume, size)]);
            }
            steps.extend(self.swap_volumes(volume.node));
        } else if !removals.is_empty() {
            removals.iter().flat_map(Change::drained).for_each(|volume| _ = self.excluded.remove(&volume.node));
            steps.extend(self.publish_hosts().into_iter().chain([self.await_datanodes()]));
        }
        steps
    }

    fn fail_over(&mut self) -> Vec<HdfsStep> {
        let (old, nodes) = (self.active, || self.namenodes.keys().copied());
        let Some(next) = nodes().find(|node| *node > old).or(nodes().next()) else { return Vec::new() };
        // An observer cannot become active in one step.
        let leaving = [next, old].into_iter().filter(|node| *node == old || self.is_observer(*node));
        let mut steps = Vec::from_iter(leaving.map(|node| self.transition("Standby", node)));
        self.active = next;
        steps.push(self.activate());
        steps.extend(self.is_observer(old).then(|| self.transition("Observer", old)));
        steps
    }

    fn restart(&self, namenodes: &[NodeId], datanodes: &[NodeId]) -> Vec<HdfsStep> {
        let hosts = || namenodes.iter().map(|node| self.namenodes[node].clone());
        let daemons = || {
            hosts().map(|host| ("namenode", host)).chain(datanodes.iter().map(|node| ("datanode", node.to_string())))
        };
        let mut steps = Vec::from_iter(daemons().map(|(name, host)| stop(name).on(host)));
        steps.extend(daemons().map(|(name, host)| daemon(name).on(host)));
        steps.extend(hosts().map(|host| task(HdfsTask::AwaitNameNode(host))));
        steps.extend(namenodes.contains(&self.active).then(|| self.activate()));
        steps.push(self.await_datanodes());
        steps.extend(
            namenodes.iter().filter(|node| self.is_observer(**node)).map(|node| self.transition("Observer", *node)),
        );
        steps
    }
}

fn stop(daemon: &str) -> Act<HdfsTask> {
    Act::Stop(daemon.to_owned())
}
