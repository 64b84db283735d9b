//! Knowing when Ceph is done.

use std::time::{Duration, Instant};

use super::console::{mds_counters, query};
use super::planner::CephPlanner;
use super::reply::{FileSystem, Mapping, OsdCount, PgDump};
use crate::adapter::container::{Fleet, Poll, Steady, Watch, poll};
use crate::error::ClusterResult;
use crate::program::{Bytes, NodeId, Role, counted};
use crate::waivers::Waiver;

/// OSDs report each second, and the manager sums up each second.
pub const REPORTED: Duration = Duration::from_secs(3);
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
}

#[derive(Clone, PartialEq)]
pub struct Reports {
    /// What is not clean.
    left: Vec<String>,
    space: Vec<Bytes>,
    exported_subtrees: u64,
}

pub fn reports(fleet: &Fleet, planner: &CephPlanner, dump: &PgDump, asks_mds: bool) -> ClusterResult<Reports> {
    let (osds, mut exported_subtrees) = (|| planner.osds.values().map(|osd| osd.id), 0);
    for node in planner.topology.nodes(Role::Management).filter(|_| asks_mds) {
        exported_subtrees += mds_counters(fleet, node)?.mds.exported;
    }
    Ok(Reports {
        left: dump.unfinished(osds()),
        space: osds().map(|osd| dump.data_on(osd)).collect(),
        exported_subtrees,
    })
}

/// Until every group is clean where the latest map puts it.
pub fn await_clean(fleet: &Fleet, planner: &CephPlanner) -> ClusterResult {
    await_quiet(fleet, planner, Duration::ZERO, Steady::default())
}

/// Until every group is clean, and space and subtrees stay the same. They may have been `steady` for a while.
pub fn await_rest(fleet: &Fleet, planner: &CephPlanner, steady: Steady<Reports>) -> ClusterResult {
    await_quiet(fleet, planner, REPORTED, steady)
}

fn await_quiet(fleet: &Fleet, planner: &CephPlanner, quiet: Duration, steady: Steady<Reports>) -> ClusterResult {
    let mut watch = Watch::after(steady, fleet.deadlines.migration);
    loop {
        let dump: PgDump = query(fleet, "pg dump")?;
        let osds = || planner.osds.values().map(|osd| osd.id);
        let reports = reports(fleet, planner, &dump, !quiet.is_zero())?;
        let (mut left, unchanged) = (reports.left.clone(), watch.see(reports));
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
        watch.pause(|| format!("moving placement groups ({})", left.join(", ")))?;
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
