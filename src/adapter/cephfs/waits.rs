//! Knowing when Ceph is done.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::console::{mds_counters, query};
use super::planner::CephPlanner;
use super::quick;
use super::reply::{FileSystem, Mapping, MdsCounters, OsdCount, PgDump};
use crate::adapter::container::{Fleet, Poll, Steady, Watch, poll};
use crate::error::ClusterResult;
use crate::program::{Bytes, NodeId, Role, counted};
use crate::waivers::Waiver;

/// For what clients and MDSs do in the background to begin.
const SLACK: Duration = Duration::from_secs(1);
/// OSDs report each second, and the manager sums up each second.
pub const REPORTED: Duration = SLACK.saturating_add(Duration::from_secs(2));
/// An OSD may keep its old copy of a group that is clean elsewhere. That is no hang, and after this
/// long its bytes are for the checkers to judge.
const FOR_GOOD: Duration = Duration::from_secs(30);

/// A dead daemon ends the wait only if Ceph is not ready without it.
pub fn until(fleet: &Fleet, what: &str, is_ready: impl Fn() -> ClusterResult<bool>) -> ClusterResult {
    let check = || if is_ready()? { Ok(Some(())) } else { fleet.require_daemons().map(|()| None) };
    poll(what, fleet.deadlines.migration, check)
}

/// A group that is only misplaced has all its copies. Reports lag, so the news must last.
pub fn await_recovery(fleet: &Fleet, planner: &CephPlanner) -> ClusterResult {
    let mut whole_since = None;
    Watch::run(fleet.deadlines.migration, || {
        let down = planner.osds.len().saturating_sub(query::<OsdCount>(fleet, "osd stat")?.num_up_osds);
        let dump: PgDump = query(fleet, "pg dump")?;
        let short = dump.groups().iter().filter(|group| !group.is_whole()).count();
        whole_since = (down + short == 0).then(|| whole_since.unwrap_or_else(Instant::now));
        if whole_since.is_some_and(|since| since.elapsed() >= REPORTED) {
            return Ok(Poll::Done(()));
        }
        fleet.require_daemons()?;
        let what = format!("recovering from a fault ({down} OSDs are down, {short} groups lack a copy)");
        Ok(Poll::Pending((down, short, Vec::from_iter(planner.osds.values().map(|osd| dump.data_on(osd.id)))), what))
    })
}

pub fn await_ranks(fleet: &Fleet, count: usize, nodes: &[NodeId]) -> ClusterResult {
    let daemons: Vec<String> = nodes.iter().map(ToString::to_string).collect();
    Watch::run(fleet.deadlines.migration, || {
        let fs: FileSystem = query(fleet, "fs get themis")?;
        if fs.has_ranks(count, &daemons) {
            return Ok(Poll::Done(()));
        }
        fleet.require_daemons()?;
        Ok(Poll::Pending(fs.states(), format!("changing to {} ({})", counted(count as u64, "MDS rank"), fs.states())))
    })
    .map_err(|error| error.explained(|| query::<FileSystem>(fleet, "fs get themis").ok()?.damage()))
}

#[derive(Clone, PartialEq)]
pub struct Reports {
    /// What is not clean.
    left: Vec<String>,
    space: Vec<Bytes>,
    exported_subtrees: u64,
}

pub fn counters(fleet: &Fleet, planner: &CephPlanner) -> ClusterResult<BTreeMap<NodeId, MdsCounters>> {
    planner.topology.nodes(Role::Management).map(|node| Ok((node, mds_counters(fleet, node)?))).collect()
}

pub fn reports(
    planner: &CephPlanner,
    dump: &PgDump,
    left: Vec<String>,
    counters: &BTreeMap<NodeId, MdsCounters>,
) -> Reports {
    Reports {
        left,
        space: planner.osds.values().map(|osd| dump.data_on(osd.id)).collect(),
        exported_subtrees: counters.values().map(|counters| counters.mds.exported).sum(),
    }
}

/// Until every group is clean where the latest map puts it.
pub fn await_clean(fleet: &Fleet, planner: &CephPlanner) -> ClusterResult {
    await_quiet(fleet, planner, Duration::ZERO, Steady::default())
}

/// Until every group is clean, and space and subtrees stay the same. They may have been `steady` for a while.
pub fn await_rest(fleet: &Fleet, planner: &CephPlanner, steady: Steady<Reports>) -> ClusterResult {
    await_quiet(fleet, planner, if planner.has_quick_ticks { SLACK + 2 * quick::TICK } else { REPORTED }, steady)
}

fn await_quiet(fleet: &Fleet, planner: &CephPlanner, quiet: Duration, steady: Steady<Reports>) -> ClusterResult {
    let mut watch = Watch::after(steady, fleet.deadlines.migration);
    loop {
        let dump = if planner.has_quick_ticks { quick::fresh_dump(fleet, planner)? } else { query(fleet, "pg dump")? };
        let osds = || planner.osds.values().map(|osd| osd.id);
        let counters = if quiet.is_zero() { BTreeMap::new() } else { counters(fleet, planner)? };
        let mut left = dump.unfinished(osds());
        let unchanged = watch.see(reports(planner, &dump, left.clone(), &counters));
        let keeps_old_copies = unchanged >= FOR_GOOD && dump.is_clean_but_for_old_copies(osds());
        if (left.is_empty() || keeps_old_copies) && unchanged >= quiet {
            let Some(group) = (if quiet.is_zero() { outdated(fleet, &dump)? } else { None }) else {
                if !left.is_empty() {
                    fleet.waive(Waiver::CephOldCopy, left.join(", "));
                }
                return Ok(());
            };
            left.push(format!("group {group} has not followed the latest map"));
        }
        fleet.require_daemons()?;
        let what = || format!("moving placement groups ({})", left.join(", "));
        if planner.has_quick_ticks { watch.pause_for(Duration::ZERO, what) } else { watch.pause(what) }?;
    }
}

/// Just after a change, every report still says "clean". The monitor's map tells better.
fn outdated(fleet: &Fleet, dump: &PgDump) -> ClusterResult<Option<String>> {
    for group in dump.groups() {
        if query::<Mapping>(fleet, &format!("pg map {}", group.pgid))? != group.mapping {
            return Ok(Some(group.pgid.clone()));
        }
    }
    Ok(None)
}
