//! Waiting for a rebalance or a remove-brick to end, and deciding whether a removal is safe to commit.

use std::time::Duration;

use super::admin::gluster;
use super::complaints::{self, REBALANCE_LOG};
use super::last_run::{LastRun, overtaken_moves};
use super::planner::{GlusterPlanner, LOGS};
use super::server::{self, servers_of};
use super::xml::Migrator;
use crate::adapter::container::Fleet;
use crate::error::{ClusterError, ClusterResult};
use crate::history::{BalancerReport, Discrepancy};
use crate::interrupt;
use crate::program::{NodeId, Role, VolumeId};
use crate::timeout::Timeout;
use crate::waivers::Waiver;

/// The status is asked for when the processes have ended, and until then this often.
const POLL: Duration = Duration::from_secs(1);
/// After that, it should follow at once.
const PAUSE: Duration = Duration::from_millis(200);
/// After this long with the same status, the processes are asked too.
const DOUBT: Duration = Duration::from_secs(10);

pub fn await_rebalance(fleet: &Fleet, planner: &GlusterPlanner) -> ClusterResult<BalancerReport> {
    await_migration(fleet, planner, "the rebalance", &Vec::from_iter(planner.topology.nodes(Role::Storage)))
}

/// glusterd has forgotten the task, so only its processes tell.
pub fn await_stop(fleet: &Fleet, planner: &GlusterPlanner) -> ClusterResult {
    let servers = Vec::from_iter(planner.topology.nodes(Role::Storage).flat_map(|node| servers_of(fleet, node)));
    fleet.until("stopping the migration", || Ok(!server::any_migrates_after(&servers, POLL)?))
}

/// Gluster may report a drain as completed with files still on the brick, for example ones
/// renamed meanwhile, and tells the administrator to check. So we check, and drain once more with
/// no client at work. A brick that still holds files then stays in the volume.
pub fn await_removal(fleet: &Fleet, planner: &GlusterPlanner, volumes: &[VolumeId]) -> ClusterResult<BalancerReport> {
    let remove_bricks = |phase: &str| gluster(fleet, planner.admin, &planner.remove_bricks(volumes, phase));
    let mut report = await_drain(fleet, planner, volumes)?;
    if !report.is_clean() {
        fleet.waive(Waiver::GlusterSecondDrain, report.errors.first().unwrap_or(&report.status));
        remove_bricks("stop")?;
        remove_bricks("start")?;
        let first = std::mem::replace(&mut report, await_drain(fleet, planner, volumes)?);
        let is_work_left = first.discrepancies.iter().any(|(what, _)| *what == Discrepancy::WorkLeft);
        report.discrepancies.splice(0..0, first.discrepancies.clone());
        report.first_try = (!is_work_left).then(|| Box::new(first));
    }
    fleet.disarm()?;
    fleet.require_unfired()?;
    if !report.is_clean() {
        remove_bricks("stop")?;
        report.removal_abandoned = true;
    }
    Ok(report)
}

fn await_drain(fleet: &Fleet, planner: &GlusterPlanner, volumes: &[VolumeId]) -> ClusterResult<BalancerReport> {
    let mut nodes = Vec::from_iter(volumes.iter().map(|volume| volume.node));
    nodes.dedup();
    let mut report = await_migration(fleet, planner, "draining a brick", &nodes)?;
    fleet.require_unfired()?;
    for volume in volumes {
        let mut left = server::contents(server::fullest(fleet, *volume)?, *volume)?;
        left.retain(|entry| !entry.is_dir());
        if let Some(first) = left.first() {
            let text = format!("{} files are still on {volume}, such as {}", left.len(), first.path);
            report.discrepancies.extend(report.is_clean().then(|| (Discrepancy::WorkLeft, text.clone())));
            report.completed = false;
            report.errors.push(text);
        }
    }
    Ok(report)
}

/// Done means that every server of `nodes` says so: the aggregate ignores one that is missing.
/// But the status may never say so of all. With no rebalance process left, that is no hang.
fn await_migration(
    fleet: &Fleet,
    planner: &GlusterPlanner,
    what: &str,
    nodes: &[NodeId],
) -> ClusterResult<BalancerReport> {
    let servers: Vec<_> = nodes.iter().flat_map(|node| servers_of(fleet, *node)).collect();
    let status = || gluster(fleet, planner.admin, &planner.status()).map(|reply| reply.migrators());
    let anew = || (Timeout::new(DOUBT), Timeout::new(fleet.deadlines.migration));
    let (mut seen, (mut doubt, mut standstill)) = (Vec::new(), anew());
    let mut discrepancies = Vec::new();
    let mut migrators = loop {
        let is_migrating = server::any_migrates_after(&servers, POLL)?;
        fleet.require_unfired()?;
        let migrators = status()?;
        if migrators.len() >= servers.len() && migrators.iter().all(Migrator::has_ended) {
            break migrators;
        }
        if migrators != seen {
            (seen, (doubt, standstill)) = (migrators, anew());
        } else if doubt.is_spent() && !is_migrating {
            fleet.waive(Waiver::GlusterEndlessStatus, report(&migrators).status);
            let last = status()?;
            let running = last.iter().filter(|migrator| migrator.is_in_progress()).map(|one| one.node_name.clone());
            let told =
                |host| format!("{host} is \"in progress\" after {} s, and runs no rebalance process.", DOUBT.as_secs());
            discrepancies.extend(running.take(1).map(|host| (Discrepancy::NoProcess, told(host))));
            break last;
        } else if standstill.is_spent() {
            let what = format!("{what} ({})", report(&migrators).status.replace('\n', "; "));
            return Err(ClusterError::stalled(what, fleet.deadlines.migration));
        }
        interrupt::sleep(if is_migrating { Duration::ZERO } else { PAUSE })?;
    };
    for migrator in migrators.iter_mut().filter(|migrator| migrator.may_be_stale()) {
        if let Some(server) = servers.iter().find(|server| server.host() == migrator.node_name)
            && let Some(totals) = LastRun::of(&server.tail(format!("{LOGS}/{REBALANCE_LOG}"))?).totals()
        {
            fleet.waive(Waiver::GlusterStatusFromLog, format!("{}: {}", migrator.node_name, migrator.status_str));
            let told = format!(
                "The status of {} is \"failed\", and its log says \"Rebalance is completed\".",
                migrator.node_name
            );
            discrepancies.extend(migrator.has_ended().then_some((Discrepancy::ContradictsLog, told)));
            migrator.complete(totals);
        }
    }
    let logs = servers.iter().map(|server| server.tail(format!("{LOGS}/{REBALANCE_LOG}")));
    let overtaken = overtaken_moves(&logs.collect::<ClusterResult<Vec<_>>>()?);
    let mut report = BalancerReport { discrepancies, overtaken, ..report(&migrators) };
    if !report.is_clean() {
        for server in &servers {
            report.errors.extend(server::errors(server, REBALANCE_LOG)?);
        }
        let at_fault = at_fault(&servers, |server| server.host(), &migrators);
        report.complaint = complaints::of_daemons(&at_fault, REBALANCE_LOG)?.into_iter().next();
    }
    Ok(report)
}

/// The servers whose status shows a failure, or else all. Others log errors too, such as for a file that has just been deleted.
fn at_fault<S: Copy>(servers: &[S], host: impl Fn(&S) -> &str, migrators: &[Migrator]) -> Vec<S> {
    let failed = || migrators.iter().filter(|migrator| migrator.failures > 0 || !migrator.has_completed());
    let named =
        Vec::from_iter(servers.iter().copied().filter(|server| failed().any(|one| one.node_name == host(server))));
    if named.is_empty() { servers.to_vec() } else { named }
}

fn report(migrators: &[Migrator]) -> BalancerReport {
    let line = |m: &Migrator| {
        format!(
            "{}: {}, {} scanned, {} moved, {} skipped, {} failed",
            m.node_name, m.status_str, m.lookups, m.files, m.skipped, m.failures
        )
    };
    BalancerReport {
        completed: !migrators.is_empty() && migrators.iter().all(Migrator::has_completed),
        moved: migrators.iter().map(|migrator| migrator.files).sum(),
        skipped: migrators.iter().map(|migrator| migrator.skipped).sum(),
        failed: migrators.iter().map(|migrator| migrator.failures).sum(),
        status: migrators.iter().map(line).collect::<Vec<_>>().join("\n"),
        ..BalancerReport::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_is_explained_by_the_servers_that_count_one() {
        let blamed = |second: (u8, u64)| {
            let migrators = [("s1", (3, 0)), ("s2", second)].map(|(name, (status, failures))| {
                let reply = serde_json::json!({
                    "nodeName": name, "files": 0, "lookups": 0, "failures": failures, "skipped": 0, "status": status, "statusStr": "",
                });
                serde_json::from_value(reply).unwrap()
            });
            at_fault(&["s1", "s2"], |host| host, &migrators).join(" ")
        };
        assert_eq!([(3, 2), (4, 0), (3, 0)].map(blamed), ["s2", "s2", "s1 s2"]);
    }
}
