//! A pool of peers with one volume. glusterd starts the daemons, so the fleet knows none of them.

use std::collections::{BTreeMap, BTreeSet};

use super::client::Client;
use super::planner::{GlusterPlanner, GlusterTask, LOGS, MOUNT, Migration, brick_path, disk_path};
use super::server::{self, servers_of};
use super::{admin, audit, census, complaints, heal, migration, options, stored};
use crate::adapter::container::{CLIENT, Driver, Fleet, NodeSpec, Placement, Planner, StoredLayout, all_nodes};
use crate::agent::{Request, Root, Space};
use crate::docker::{Node, Privileges};
use crate::error::{ClusterError, ClusterResult, SystemError};
use crate::history::{Audit, BalancerReport, Census, Complaint, Crash, NodeLoad, Subject, VolumeLoad, Work};
use crate::parallel;
use crate::program::{Bytes, ClientId, ClusterConfig, Host, NodeId, Redundancy, Role, VolumeId};

fn privileges(host: &str) -> Privileges {
    if host == CLIENT {
        // Root on the mount must be able to reach a file of any mode.
        return Privileges {
            capabilities: &["DAC_OVERRIDE", "FOWNER", "NET_BIND_SERVICE"],
            mounts: true,
            opens_fuse: true,
        };
    }
    // A brick acts as whichever user sent the request, and daemons call out from ports under 1024.
    let capabilities = &["CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID", "SETGID", "SETUID", "NET_BIND_SERVICE"];
    // Each peer refuses a reset-brick unless it can open the device.
    Privileges {
        capabilities,
        mounts: host.parse().is_ok_and(|host: Host| host.node.role == Role::Storage),
        opens_fuse: true,
    }
}

pub struct GlusterDriver {
    planner: GlusterPlanner,
    client: Client,
    /// The nodes and volumes whose daemons should run. After a change that failed, the planner has others.
    booted: BTreeSet<NodeId>,
    volumes: Vec<VolumeId>,
    /// Crashes on servers that have left, or were restarted.
    departed: Vec<Crash>,
}

impl GlusterDriver {
    pub fn new(config: &ClusterConfig) -> Self {
        let (planner, (booted, departed)) = (GlusterPlanner::new(config), Default::default());
        Self { volumes: planner.volumes(), client: Client::new(planner.mounts()), planner, booted, departed }
    }

    fn boot(&mut self, fleet: &mut Fleet, nodes: &[NodeId]) -> ClusterResult {
        let hosts: Vec<String> = nodes.iter().flat_map(|node| self.planner.hosts(*node)).collect();
        fleet.provide(&hosts)?;
        let (config, timeout) = (&self.planner.config, fleet.deadlines.migration);
        for some in hosts.chunks(8) {
            parallel::try_map(some.iter().map(|host| fleet.node(host)), |node| {
                server::first_boot(node, config, timeout)
            })?;
        }
        self.booted.extend(nodes);
        Ok(())
    }

    fn load_of(&self, fleet: &Fleet, node: NodeId, requests: &BTreeMap<String, u64>) -> ClusterResult<NodeLoad> {
        let volumes: Vec<_> = self.planner.topology.volumes_of(node).collect();
        let sent = self.planner.bricks(&volumes).iter().filter_map(|brick| requests.get(brick)).sum::<u64>();
        let mut work = Work { requests: sent + self.planner.turns.get(&node).unwrap_or(&0), ..Work::default() };
        let mut loads: Vec<_> =
            volumes.iter().map(|&volume| VolumeLoad::new(volume, Bytes::ZERO, Bytes::ZERO)).collect();
        for server in servers_of(fleet, node) {
            let counters = server.counters(volumes.iter().copied().map(disk_path).collect())?;
            work += counters.work;
            for (load, Space { used, capacity, .. }) in loads.iter_mut().zip(counters.volumes) {
                let reserve = options::reserve(&self.planner.config, capacity);
                *load = VolumeLoad { used: load.used.max(used), capacity, reserve, ..*load };
            }
        }
        Ok(NodeLoad::new(node, work, loads))
    }
}

impl Driver for GlusterDriver {
    type Planner = GlusterPlanner;

    const NODES: NodeSpec =
        NodeSpec { privileges, logs: LOGS, crash_marks: &[], crash_place: |_| None, crash_stack: |_| Vec::new() };
    const FAULTFS: Option<StoredLayout> = Some(stored::LAYOUT);

    fn planner(&mut self) -> &mut GlusterPlanner {
        &mut self.planner
    }

    fn run_task(&mut self, fleet: &mut Fleet, host: &str, task: GlusterTask) -> ClusterResult {
        match task {
            GlusterTask::Gluster(command) => admin::gluster(fleet, host, &command).map(drop),
            GlusterTask::Boot(nodes) => self.boot(fleet, &nodes),
            GlusterTask::RestartGlusterd => {
                self.departed.extend(server::crashes(fleet.node(host), &[("glusterd", "glusterd".to_owned())])?);
                fleet.node(host).ask::<()>(Request::Halt { loses_cache: false })?;
                self.restart(fleet, fleet.node(host))
            }
            GlusterTask::AwaitPeers => admin::await_peers(fleet),
            GlusterTask::MountDisk(volume, size) => server::mount_disk(
                fleet.node(host),
                volume,
                size,
                self.planner.config.faultfs,
                fleet.deadlines.operation,
            ),
            GlusterTask::UnmountDisk(volume) => fleet.node(host).ask(Request::Unmount { path: disk_path(volume) }),
            GlusterTask::Mount(server) => self.client.mount(fleet, server, &self.planner.bricks(&self.volumes)),
            GlusterTask::UseBricks(volumes) => {
                self.volumes = volumes;
                match self.client.follow(fleet, &self.planner.bricks(&self.volumes), fleet.deadlines.operation) {
                    // After a trap, the client is waited for as the cluster heals.
                    Err(ClusterError::System(SystemError::TrapFired)) => Ok(()),
                    other => other,
                }
            }
            GlusterTask::Retire(node) => {
                for server in servers_of(fleet, node) {
                    self.departed.extend(server::crashes(server, &[])?);
                }
                self.booted.remove(&node);
                fleet.remove(&self.planner.hosts(node))
            }
        }
    }

    fn root(&self, _: &Fleet, client: ClientId) -> Root {
        Root::Mount(client.mount_point(MOUNT))
    }

    /// A wait that a trap has ended leaves the planner as it was, and can be begun again.
    fn settle(&mut self, fleet: &mut Fleet) -> ClusterResult<BalancerReport> {
        let ended = |status: &str| BalancerReport { completed: true, status: status.to_owned(), ..Default::default() };
        let report = match &self.planner.migration {
            Some(Migration::Drain(volumes, _)) => migration::await_removal(fleet, &self.planner, volumes)?,
            Some(Migration::Stopped) => migration::await_stop(fleet, &self.planner).map(|()| ended("stopped"))?,
            Some(Migration::Heal) => self.await_redundancy(fleet).map(|()| ended("healed"))?,
            Some(Migration::Rebalance) | None => migration::await_rebalance(fleet, &self.planner)?,
        };
        self.planner.migration.take_if(|_| report.removal_abandoned);
        self.follow(fleet, Planner::settle).map(|()| report)
    }

    fn await_redundancy(&mut self, fleet: &mut Fleet) -> ClusterResult {
        admin::await_peers(fleet)?;
        self.client.await_connections(fleet, &self.planner.bricks(&self.volumes))?;
        if self.planner.config.redundancy == Redundancy::None {
            Ok(())
        } else {
            heal::await_heals(fleet, &self.planner)
        }
    }

    fn loads(&mut self, fleet: &Fleet) -> ClusterResult<Vec<NodeLoad>> {
        let requests = self.client.requests(fleet)?;
        all_nodes(&self.planner.topology).map(|node| self.load_of(fleet, node, &requests)).collect()
    }

    fn census(&mut self, fleet: &Fleet, deep: bool) -> ClusterResult<Census> {
        census::take(fleet, &self.planner, &self.client, deep)
    }

    fn audit(&mut self, fleet: &Fleet) -> ClusterResult<Audit> {
        audit::take(fleet, &self.planner)
    }

    fn complaints(&self, fleet: &Fleet, subject: &Subject) -> ClusterResult<Vec<Complaint>> {
        complaints::about(fleet, &self.planner, subject)
    }

    fn read_back<T>(
        &mut self,
        fleet: &mut Fleet,
        read: impl FnOnce(&Fleet, Root) -> ClusterResult<T>,
    ) -> ClusterResult<T> {
        self.client.afresh(fleet, self.planner.volfile_server, |path| read(fleet, Root::Mount(path.to_owned())))
    }

    fn placement(&mut self, fleet: &mut Fleet) -> ClusterResult<Option<Placement>> {
        let mut bricks = Vec::new();
        for &volume in &self.volumes {
            for server in servers_of(fleet, volume.node) {
                bricks.push(((server.host(), volume.number), server::list(server, volume)?));
            }
        }
        let stored = || {
            bricks.iter().flat_map(|(brick, listed)| listed.iter().map(move |entry| (entry.path.clone(), brick, entry)))
        };
        // A shard does not name its file.
        let has_shards = stored().any(|(path, ..)| path.as_str().starts_with("/.shard/"));
        Ok((!has_shards).then(|| Placement::of_stored(stored())))
    }

    fn remount(&mut self, fleet: &Fleet) -> ClusterResult {
        self.client.mount(fleet, self.planner.volfile_server, &self.planner.bricks(&self.volumes))
    }

    fn restart(&self, fleet: &Fleet, node: &Node) -> ClusterResult {
        server::boot(node, &self.planner.config, fleet.deadlines.migration)
    }

    fn crashes(&self, fleet: &Fleet) -> ClusterResult<Vec<Crash>> {
        let mut found = [self.departed.clone(), self.client.crashes(fleet)?].concat();
        for &node in &self.booted {
            let own = self.volumes.iter().filter(|volume| volume.node == node);
            let bricks = own.map(|volume| ("brick", brick_path(*volume)));
            let expected: Vec<_> = bricks.chain([("glusterd", "glusterd".to_owned())]).collect();
            for server in servers_of(fleet, node) {
                found.extend(server::crashes(server, &expected)?);
            }
        }
        Ok(found)
    }
}
