//! A LeoFS cluster, and a client host that talks to its gateways and its console.

use std::time::{Duration, Instant};

use super::conf::{self, DISK};
use super::inventory::Inventory;
use super::planner::{LeoPlanner, LeoTask};
use super::reply::{ClusterStatus, NEEDLESS, Usage};
use super::{census, console, waits};
use crate::adapter::container::{Driver, Fleet, LOGS, NodeSpec, Planner, all_nodes, bad_options};
use crate::agent::{Request, Root};
use crate::docker::Privileges;
use crate::error::{ClusterError, ClusterResult, SystemError};
use crate::history::{BalancerReport, Census, Crash, NodeLoad, VolumeLoad, Work};
use crate::interrupt;
use crate::program::{Bytes, Change, ClientId, ClusterConfig, FileOp, NodeId, Outcome, Role};
use crate::waivers::Waiver;

const BAD_CONFIG: &str = "Error generating configuration";
/// A gateway may hold back a line of its access log for a second.
const LOG_DELAY: Duration = Duration::from_millis(1200);

/// Upstream's packages give the files to a user of their own.
fn privileges(host: &str) -> Privileges {
    let mounts = host.parse().is_ok_and(|node: NodeId| node.role == Role::Storage);
    Privileges { capabilities: &["DAC_OVERRIDE", "FOWNER"], mounts, opens_fuse: false }
}

pub struct LeoDriver {
    planner: LeoPlanner,
    inventory: Inventory,
    /// When LeoFS accepted the rebalance that is running, and the tag of its failure.
    accepted: Option<(Instant, &'static str)>,
    /// Of the last rebalance.
    report: BalancerReport,
    last_request: Option<Instant>,
}

impl LeoDriver {
    pub fn new(config: &ClusterConfig, prefix: &str) -> Self {
        let (inventory, accepted, last_request) = Default::default();
        let report = BalancerReport { completed: true, ..BalancerReport::default() };
        Self { planner: LeoPlanner::new(config, prefix), inventory, accepted, report, last_request }
    }

    fn begin_rebalance(&mut self, fleet: &Fleet, tag: &'static str) -> ClusterResult {
        self.report = BalancerReport { completed: true, status: NEEDLESS.to_owned(), ..BalancerReport::default() };
        match console::run(fleet, "rebalance") {
            Err(ClusterError::System(SystemError::Refused { cause, .. })) if cause == NEEDLESS => {
                fleet.waive(Waiver::LeofsNeedlessRebalance, cause);
                return Ok(());
            }
            other => other?,
        }
        let began = Instant::now();
        // A gateway learns of the ring some seconds later, and would write to the old owners until then.
        match waits::await_ring(fleet) {
            Ok(()) => self.accepted = Some((began, tag)),
            Err(error) if error.is_stall() => {
                crate::docker::require_awake(fleet.nodes())?;
                let status: ClusterStatus = console::query(fleet, "status")?;
                let node = status.straggler().ok_or(error)?;
                self.report.status =
                    format!("{node} kept another ring than the managers', so they refuse every later rebalance");
                self.report.failed_for_good = Some(tag.to_owned());
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn finish_rebalance(&mut self, fleet: &Fleet, nodes: &[NodeId]) -> ClusterResult {
        let Some((began, tag)) = self.accepted.take() else { return Ok(()) };
        let (units, lacking) = waits::await_moves(fleet, &self.planner, &self.inventory, began)?;
        let (copies, failed) = (units.len(), lacking.len() as u64);
        let errors = lacking.iter().take(10).map(|key| format!("An owner of {key} has no copy, or an outdated one."));
        self.report = BalancerReport {
            completed: true,
            failed,
            status: format!(
                "the queues were empty, with {copies} copies on their owners and {failed} objects short of one"
            ),
            failed_for_good: lacking.first().map(|_| tag.to_owned()),
            errors: errors.collect(),
            ..BalancerReport::default()
        };
        // A compaction drops an old copy without asking whether there is another.
        if lacking.is_empty() { waits::compact(fleet, nodes) } else { Ok(()) }
    }

    fn load_of(&self, fleet: &Fleet, node: NodeId) -> ClusterResult<NodeLoad> {
        let host = fleet.node(node);
        if node.role == Role::Management {
            let requests = host.ask(Request::CountLines { dir: format!("{LOGS}/app"), stem: "access".to_owned() })?;
            return Ok(NodeLoad::new(node, Work { requests, ..host.counters(Vec::new())?.work }, Vec::new()));
        }
        let counters = host.counters(vec![DISK.to_owned()])?;
        let used = Bytes(waits::usage(fleet, node)?.active_size_of_objects);
        let disks = self.planner.topology.volumes_of(node).zip(counters.volumes);
        let volumes = disks.map(|(volume, disk)| VolumeLoad::new(volume, used, disk.capacity));
        Ok(NodeLoad::new(node, counters.work, volumes.collect()))
    }
}

impl Driver for LeoDriver {
    type Planner = LeoPlanner;

    const NODES: NodeSpec = NodeSpec {
        privileges,
        logs: LOGS,
        crash_marks: &[BAD_CONFIG, "Kernel pid terminated"],
        crash_place: |_| None,
        crash_stack: |_| Vec::new(),
    };

    fn planner(&mut self) -> &mut LeoPlanner {
        &mut self.planner
    }

    fn run_task(&mut self, fleet: &mut Fleet, _: &str, task: LeoTask) -> ClusterResult {
        match task {
            // The round ends at the next wait, which must still find the failure.
            _ if self.report.failed_for_good.is_some() => Ok(()),
            LeoTask::Console(command) => console::run(fleet, &command),
            LeoTask::AwaitConsole => {
                fleet.until("starting the master", || Ok(console::send(fleet, vec!["version".to_owned()])?.is_ok()))
            }
            LeoTask::AwaitManagers => console::await_status(fleet, "starting the managers", |_| true),
            LeoTask::AwaitState(nodes, state) => waits::await_state(fleet, nodes, state),
            LeoTask::AwaitRing(gateways) => {
                waits::await_ring(fleet)?;
                gateways.into_iter().try_for_each(|node| waits::await_gateway(fleet, node))
            }
            LeoTask::Rebalance(tag) => self.begin_rebalance(fleet, tag),
            LeoTask::AwaitMoves(nodes) => self.finish_rebalance(fleet, &nodes),
        }
    }

    fn root(&self, _: &Fleet, _: ClientId) -> Root {
        Root::Objects(self.planner.objects())
    }

    fn settle(&mut self, fleet: &mut Fleet) -> ClusterResult<BalancerReport> {
        self.follow(fleet, Planner::settle).map(|()| self.report.clone())
    }

    /// The others keep what a node has missed in their queues.
    fn await_redundancy(&mut self, fleet: &mut Fleet) -> ClusterResult {
        waits::await_state(fleet, self.planner.running(), "running")?;
        waits::await_ring(fleet)?;
        waits::await_queues(fleet, &self.planner).map(drop)
    }

    fn loads(&mut self, fleet: &Fleet) -> ClusterResult<Vec<NodeLoad>> {
        let wait = self.last_request.take().map(|last| LOG_DELAY.saturating_sub(last.elapsed()));
        interrupt::sleep(wait.unwrap_or_default())?;
        all_nodes(&self.planner.topology).map(|node| self.load_of(fleet, node)).collect()
    }

    fn census(&mut self, fleet: &Fleet, _: bool) -> ClusterResult<Census> {
        let (units, _) = self.inventory.locate(fleet, &self.planner)?;
        Ok(Census { units, tolerance: census::tolerance(&self.planner), ..Census::default() })
    }

    /// Only a dead daemon's log tells that an option was refused.
    fn start(&mut self, fleet: &mut Fleet) -> ClusterResult {
        self.follow(fleet, Planner::start).or_else(|error| self.crashes(fleet).and(Err(error)))
    }

    /// The slave ends itself if the master has not made its tables within 3 s, as on a busy machine.
    fn start_waiver(error: &ClusterError) -> Option<Waiver> {
        let ClusterError::System(SystemError::Refused { command, .. }) = error else { return None };
        command.ends_with(conf::SLAVE).then_some(Waiver::LeofsStartRetry)
    }

    fn moves_data(&self, change: &Change) -> bool {
        let joins = matches!(change, Change::Join(node, _) if node.role == Role::Storage);
        change.drains() || (joins && conf::rebalances_each_join(&self.planner.config))
    }

    /// A refusal ends the round, since the planner takes the nodes to have joined.
    fn rebalance(&mut self, fleet: &mut Fleet) -> ClusterResult<Outcome> {
        self.follow(fleet, Planner::rebalance).map(|()| Outcome::Done)
    }

    fn after_files(&mut self, op: &FileOp, outcome: &Outcome) {
        self.inventory.record(op, outcome, &self.planner.config);
        self.last_request = Some(Instant::now());
    }

    /// Until deletions have left the queues. A disk that dead records are filling is compacted.
    fn rest(&mut self, fleet: &Fleet) -> ClusterResult {
        let (usages, topology) = (waits::await_queues(fleet, &self.planner)?, &self.planner.topology);
        let is_littered = |(node, usage): &(NodeId, Usage)| {
            let disk = topology.volumes_of(*node).map(|volume| topology.volumes()[&volume].0);
            usage.total_size_of_objects.saturating_sub(usage.active_size_of_objects) > disk.sum::<u64>() / 8
        };
        let littered = Vec::from_iter(self.planner.running().zip(usages).filter(is_littered).map(|(node, _)| node));
        littered.iter().for_each(|node| fleet.waive(Waiver::LeofsCompaction, node));
        waits::compact(fleet, &littered)
    }

    /// The gateways have no cache.
    fn read_back<T>(
        &mut self,
        fleet: &mut Fleet,
        read: impl FnOnce(&Fleet, Root) -> ClusterResult<T>,
    ) -> ClusterResult<T> {
        let seen = read(fleet, self.root(fleet, ClientId::FIRST));
        self.last_request = Some(Instant::now());
        seen
    }

    fn crashes(&self, fleet: &Fleet) -> ClusterResult<Vec<Crash>> {
        let crashes = fleet.crashes()?;
        let Some(dead) = crashes.iter().find(|dead| dead.detail.contains(BAD_CONFIG)) else { return Ok(crashes) };
        Err(bad_options(format!("LeoFS on {} refuses its config: it {}", dead.host, dead.detail)))
    }
}
