//! Knowing when HDFS has caught up. It does nearly everything at some later heartbeat.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use anyhow::Context;

use super::jmx::{Backlog, Bean, DataNodeInfo, LiveNode, NameNodeInfo, Repairs, Staleness};
use super::planner::HdfsPlanner;
use super::repairs;
use crate::adapter::container::{Fleet, Poll, Steady, Watch, log_of};
use crate::agent::{Request, Unreachable};
use crate::error::{ClusterError, ClusterResult};
use crate::program::{Bytes, NodeId, Role, counted};
use crate::waivers::Waiver;

/// Longer than a heartbeat, and than the NameNode puts off a deletion.
const QUIET: Duration = Duration::from_millis(1500);
/// The same with quick timers.
const QUICK_QUIET: Duration = Duration::from_millis(700);
/// Longer than a block report takes to come round. What still disagrees then will stay so, and is
/// for the checkers to judge.
const FOR_GOOD: Duration = Duration::from_secs(15);

/// The state of a DataNode that the NameNode does not list as live.
pub const DEAD: &str = "Dead";

/// The active NameNode's view of the DataNodes that stay.
#[derive(Clone, PartialEq)]
pub struct NameNodeView {
    backlog: Backlog,
    nodes: Vec<Option<LiveNode>>,
}

impl NameNodeView {
    /// What must change for a wait to go on. A NameNode that copies and deletes the same blocks for ever takes the
    /// DataNodes through ever new counts, so while blocks lack a replica only the backlog tells.
    fn progress(&self) -> Self {
        let nodes = if self.backlog.lacking() > 0 { Vec::new() } else { self.nodes.clone() };
        Self { backlog: self.backlog, nodes }
    }

    /// The same for a drain. Its monitor may admit only a few blocks at a time, which keeps the backlog level. So the sum of
    /// the replicas counts too: it grows with each copy, and has few values if the copies are deleted again.
    fn drain_progress(&self) -> (Backlog, u64) {
        (self.backlog, self.nodes.iter().flatten().map(|node| node.num_blocks).sum())
    }
}

pub fn bean<B: Bean>(fleet: &Fleet, host: impl ToString) -> ClusterResult<B> {
    let host = host.to_string();
    Ok(try_bean(fleet, &host)?.with_context(|| format!("cannot read the state of {host}"))?)
}

/// The inner error is of a daemon that does not serve, which may be as it should.
fn try_bean<B: Bean>(fleet: &Fleet, host: &str) -> ClusterResult<anyhow::Result<B>> {
    let (what, request) = (format!("reading the state of {host}"), Request::Get { url: B::url(host) });
    let page: Result<String, Unreachable> = fleet.on_client(&what, request)?;
    Ok(page.map_err(Into::into).and_then(|page| B::parse(&page)))
}

pub fn view(fleet: &Fleet, planner: &HdfsPlanner) -> ClusterResult<NameNodeView> {
    let info: NameNodeInfo = bean(fleet, planner.active_host())?;
    let nodes = planner.serving().map(|node| info.node(node).cloned()).collect();
    Ok(NameNodeView { backlog: bean(fleet, planner.active_host())?, nodes })
}

/// Of the DataNodes that serve. That one has died is for the checkers to say.
pub fn repairs(fleet: &Fleet, planner: &HdfsPlanner) -> ClusterResult<u64> {
    let nodes = planner.topology.nodes(Role::Storage).filter(|node| fleet.impaired != Some(*node));
    let count = |done: Repairs| done.blocks_replicated + done.ec_reconstruction_tasks;
    nodes.map(|node| Ok(try_bean(fleet, &node.to_string())?.map_or(0, count))).sum()
}

pub fn await_namenode(fleet: &Fleet, host: &str) -> ClusterResult {
    fleet.until(&format!("starting the NameNode on {host}"), || {
        Ok(try_bean::<NameNodeInfo>(fleet, host)?.is_ok_and(|info| info.safemode.is_empty()))
    })
}

/// Until nothing is left to copy or delete, and the NameNode knows what each DataNode holds.
/// With `redundant`, blocks that lack a replica for good are a stall. The NameNode's view may have been `steady` for a while.
pub fn await_rest(
    fleet: &Fleet,
    planner: &HdfsPlanner,
    redundant: bool,
    steady: &mut Steady<NameNodeView>,
) -> ClusterResult {
    let quiet = if planner.conf.has_quick_timers() { QUICK_QUIET } else { QUIET };
    let (mut watch, mut in_this_wait) = (Watch::new(fleet.deadlines.migration), Steady::default());
    loop {
        let view = view(fleet, planner)?;
        let (lacking, undeleted) = (view.backlog.lacking(), view.backlog.pending_deletion_blocks);
        let mut agreed = lacking + undeleted == 0;
        for (node, seen) in planner.serving().zip(&view.nodes) {
            let volumes = bean::<DataNodeInfo>(fleet, node)?.volume_info.into_values();
            let held = volumes.fold((0, 0), |sum, volume| (sum.0 + volume.used_space, sum.1 + volume.num_blocks));
            agreed &= seen
                .as_ref()
                .is_some_and(|seen| seen.used_space == held.0 && (seen.num_blocks == held.1 || planner.has_reattached));
        }
        watch.see(view.progress());
        let (steady_for, unchanged) = (steady.see(view.clone()), in_this_wait.see(view));
        if agreed && steady_for >= quiet {
            return Ok(());
        }
        if agreed {
            watch.pause_for(quiet - steady_for, || "coming to rest".to_owned())?;
            continue;
        }
        if unchanged >= FOR_GOOD && !(redundant && lacking > 0) {
            fleet.waive(Waiver::HdfsCountsDisagree, format!("{lacking} blocks to copy, {undeleted} to delete"));
            return Ok(());
        }
        let paused = watch.pause(|| format!("restoring the {lacking} blocks that lack a replica"));
        paused.map_err(|error| explained(fleet, planner, error))?;
    }
}

pub fn await_datanodes(fleet: &Fleet, hosts: &[String], capacities: &BTreeMap<NodeId, Bytes>) -> ClusterResult {
    let mut watch = Watch::new(fleet.deadlines.migration);
    loop {
        fleet.require_daemons()?;
        let infos = hosts.iter().map(|host| bean::<NameNodeInfo>(fleet, host)).collect::<ClusterResult<Vec<_>>>()?;
        // A tmpfs rounds its size up to whole pages.
        let knows = |info: &NameNodeInfo, node: NodeId, size: Bytes| {
            info.node(node)
                .is_some_and(|seen| seen.admin_state == "In Service" && seen.capacity.abs_diff(size.0) < 1 << 20)
        };
        let mut unknown = None;
        for (&node, &size) in capacities {
            // A NameNode lists a DataNode for some time after it has stopped, so one that comes back is asked too.
            let serves =
                try_bean::<DataNodeInfo>(fleet, &node.to_string())?.is_ok_and(|info| !info.volume_info.is_empty());
            unknown =
                unknown.or((!serves || !infos.iter().all(|info| knows(info, node, size))).then_some((node, size)));
        }
        // A NameNode that has just started must also hear of the blocks before it can serve.
        let blocks = |info: &NameNodeInfo| {
            capacities.keys().map(|node| info.node(node).map(|seen| seen.num_blocks)).collect::<Vec<_>>()
        };
        let counts: Vec<_> = infos.iter().map(blocks).collect();
        let agreed = counts.iter().all(|count| *count == counts[0]);
        let unchanged = watch.see(counts);
        match unknown {
            None if agreed => return Ok(()),
            None if unchanged >= FOR_GOOD => {
                fleet.waive(Waiver::HdfsNamenodesDisagree, hosts.join(", "));
                return Ok(());
            }
            None => watch.pause(|| "reporting blocks to a NameNode".to_owned())?,
            Some((node, size)) => watch.pause(|| format!("bringing {node} into service with {size}"))?,
        }
    }
}

/// Until the NameNode has `node` in one of these `states`. `doing` names the wait.
pub fn await_state(fleet: &Fleet, planner: &HdfsPlanner, node: NodeId, states: &[&str], doing: &str) -> ClusterResult {
    Watch::run(fleet.deadlines.migration, || {
        let info: NameNodeInfo = bean(fleet, planner.active_host())?;
        let state = info.node(node).map_or(DEAD, |seen| &seen.admin_state);
        if states.contains(&state) {
            return Ok(Poll::Done(()));
        }
        fleet.require_daemons()?;
        let view = view(fleet, planner)?;
        let what = format!("{doing} (\"{state}\", with {} blocks that lack a replica)", view.backlog.lacking());
        Ok(Poll::Pending(view.drain_progress(), what))
    })
    .map_err(|error| explained(fleet, planner, error))
}

/// Gives a stall the repair that the NameNode orders in vain, if there is one.
fn explained(fleet: &Fleet, planner: &HdfsPlanner, error: ClusterError) -> ClusterError {
    let log = || fleet.node(planner.active_host()).tail(log_of("namenode")).ok();
    error.explained(|| repairs::endless(&log()?, SystemTime::now()))
}

/// Why the NameNode deletes no surplus replica and gives the Balancer no block, if that will last.
pub fn awaited_reports(fleet: &Fleet, planner: &HdfsPlanner) -> ClusterResult<Option<String>> {
    let stale = bean::<Staleness>(fleet, planner.active_host())?.num_stale_storages;
    let lasts = stale > 0 && planner.conf.reports_seldom();
    Ok(lasts.then(|| format!("the NameNode waits for the block reports of {}", counted(stale, "volume"))))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn view(pending_replication_blocks: u64, num_blocks: u64) -> NameNodeView {
        let backlog = Backlog { under_replicated_blocks: 0, pending_replication_blocks, pending_deletion_blocks: 0 };
        let node = LiveNode { admin_state: "In Service".to_owned(), capacity: 100, used_space: num_blocks, num_blocks };
        NameNodeView { backlog, nodes: vec![Some(node)] }
    }

    #[test]
    fn copies_that_leave_the_backlog_as_it_is_are_no_progress() {
        assert!(view(6, 10).progress() == view(6, 11).progress());
        assert!(view(6, 10).progress() != view(5, 10).progress());
        assert!(view(0, 10).progress() != view(0, 9).progress());
    }

    #[test]
    fn a_drain_goes_on_while_replicas_are_added_and_not_while_they_change_places() {
        let drain = |counts: [u64; 2]| {
            let nodes = counts.into_iter().flat_map(|count| view(6, count).nodes).collect();
            NameNodeView { nodes, ..view(6, 0) }.drain_progress()
        };
        assert!(drain([10, 10]) != drain([10, 11]));
        assert!(drain([11, 10]) == drain([10, 11]));
    }
}
