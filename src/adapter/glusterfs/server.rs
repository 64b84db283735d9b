//! One peer: a container that runs glusterd, and its bricks.

use std::time::{Duration, Instant};

use anyhow::Context;

use super::last_run::{LastRun, Level};
use super::planner::{self, LOGS};
use super::trace;
use crate::adapter::container::{Fleet, preload, words};
use crate::agent::{Listed, Process, Request};
use crate::bail_environment;
use crate::docker::Node;
use crate::error::ClusterResult;
use crate::history::{Complaint, Crash};
use crate::program::{Bytes, ClusterConfig, Host, NodeId, VolumeId};
use crate::waivers::Waiver;

/// The start of a folder in each replica's brick. Self-heal moves a stale name there if its file lives on.
pub const PARKING: &str = "/.glusterfs-anonymous-inode";

/// On the command line of a rebalance process. A drain is one too.
const REBALANCE: &str = "rebalance/themis";

pub fn first_boot(node: &Node, config: &ClusterConfig, timeout: Duration) -> ClusterResult {
    // An image made after glusterd has run holds its identity, which every peer would then share.
    node.run(&["rm", "-f", "/var/lib/glusterd/glusterd.info"], timeout)?;
    if config.quickened {
        preload::install(node, include_bytes!(concat!(env!("OUT_DIR"), "/glusterfs.so")))?;
    }
    boot(node, config, timeout)
}

/// glusterd starts the bricks, and takes up a migration that it had not finished.
pub fn boot(node: &Node, config: &ClusterConfig, timeout: Duration) -> ClusterResult {
    let argv = if config.quickened { preload::preloaded("glusterd") } else { words("glusterd") };
    let (ran, host) = (node.run(&argv, timeout)?, node.host());
    if !ran.success {
        let errors = errors(node, "glusterd.log")?.join("; ");
        bail_environment!("glusterd does not start on {host}: {}{errors}", ran.stderr.trim());
    }
    Ok(())
}

pub fn mount_disk(server: &Node, volume: VolumeId, size: Bytes, faultfs: bool, timeout: Duration) -> ClusterResult {
    let path = planner::disk_path(volume);
    server.ask::<()>(if faultfs {
        Request::MountFaultfs { path, size }
    } else {
        Request::MountVolume { path, size }
    })?;
    let has_id = server.counters(vec![planner::disk_path(volume)])?.volumes.iter().all(|space| space.has_id);
    if has_id { Ok(()) } else { tell_disks_apart(server, timeout) }
}

/// glusterd takes bricks whose file systems have the same id to share one, and divides their sizes by their
/// number. It runs whatever lies in `filter` on each volfile that it writes.
fn tell_disks_apart(server: &Node, timeout: Duration) -> ClusterResult {
    const FILTER: &str = "#!/bin/sh\nsed -i 's/shared-brick-count .*/shared-brick-count 1/' \"$1\"\n";
    let ran = server.run(&["glusterfs", "--print-xlatordir"], timeout)?;
    let dir = ran.stdout.trim().strip_suffix("/xlator").context("glusterfs does not say where its filters go")?;
    server.waivers.record(Waiver::GlusterSharedBrickCount, server.host());
    server.ask(Request::Write { path: format!("{dir}/filter/own-disks"), content: FILTER.into() })
}

pub fn servers_of<'f, 'a>(fleet: &'f Fleet<'a>, node: NodeId) -> Vec<&'f Node<'a>> {
    fleet.group(Host { node, member: None })
}

/// The server of a set whose brick is fullest, which is the one that Gluster goes by too. Of equal ones it is the first, and so no arbiter.
pub fn fullest<'f, 'a>(fleet: &'f Fleet<'a>, volume: VolumeId) -> ClusterResult<&'f Node<'a>> {
    let mut spaces = Vec::new();
    for server in servers_of(fleet, volume.node) {
        spaces
            .extend(server.counters(vec![planner::disk_path(volume)])?.volumes.pop().map(|space| (space.used, server)));
    }
    Ok(spaces.into_iter().rev().max_by_key(|(used, _)| *used).context("a volume with no brick")?.1)
}

pub fn list(server: &Node, volume: VolumeId) -> ClusterResult<Vec<Listed>> {
    server.ask(Request::List { root: planner::brick_path(volume), skip: ".glusterfs".to_owned() })
}

/// Whether it only points to the brick that has the file. Its mode is then the sticky bit alone.
pub fn is_pointer(entry: &Listed) -> bool {
    !entry.is_dir() && entry.mode & 0o7777 == 0o1000
}

/// What a brick holds, without Gluster's own folders and without pointers.
pub fn contents(server: &Node, volume: VolumeId) -> ClusterResult<Vec<Listed>> {
    let mut listed = list(server, volume)?;
    listed.retain(|entry| !is_pointer(entry));
    listed.retain(|entry| !entry.path.to_string().starts_with(PARKING));
    Ok(listed)
}

/// How many names self-heal has moved to [`PARKING`], and not yet deleted.
pub fn parked(server: &Node, volume: VolumeId) -> ClusterResult<usize> {
    Ok(list(server, volume)?.iter().filter(|entry| entry.path.parent().to_string().starts_with(PARKING)).count())
}

/// `expected` pairs a daemon's name with a test for one word of its command line.
pub fn crashes(node: &Node, expected: &[(&str, String)]) -> ClusterResult<Vec<Crash>> {
    node.counters(Vec::new())?;
    let crash = |daemon: &str, trace: &str, detail: String| Crash {
        host: node.host().to_owned(),
        daemon: daemon.to_owned(),
        place: trace::place(trace),
        stack: trace::stack(trace),
        detail,
    };
    let crashes: Vec<(String, String)> =
        node.ask(Request::Find { root: LOGS.to_owned(), needle: trace::MARK.to_owned(), lines: 30 })?;
    if !crashes.is_empty() {
        return Ok(crashes
            .into_iter()
            .map(|(log, text)| crash(daemon_of(&log), &text, format!("crashed; {log} says:\n{text}")))
            .collect());
    }
    let processes: Vec<Process> = node.ask(Request::Processes)?;
    let runs = |word: &String| processes.iter().any(|process| process.argv.contains(word));
    Ok(expected
        .iter()
        .filter(|(_, word)| !runs(word))
        .map(|(daemon, word)| crash(daemon, "", format!("no longer runs ({word})")))
        .collect())
}

/// Waits for the rebalance processes on these servers to end, and says whether one still runs.
pub fn any_migrates_after(servers: &[&Node], wait: Duration) -> ClusterResult<bool> {
    let began = Instant::now();
    for server in servers {
        let at_most = wait.saturating_sub(began.elapsed());
        if server.ask(Request::AwaitExit { word: REBALANCE.to_owned(), at_most })? {
            return Ok(true);
        }
    }
    Ok(false)
}

fn daemon_of(log: &str) -> &'static str {
    let kinds = [
        ("/bricks/", "brick"),
        ("rebalance", "rebalance"),
        ("glustershd", "self-heal"),
        ("glusterd", "glusterd"),
        ("cli.log", "cli"),
    ];
    kinds.into_iter().find(|(part, _)| log.contains(part)).map_or("client", |(_, daemon)| daemon)
}

/// The last few error lines of one log, since its daemon last started.
pub fn errors(node: &Node, log: &str) -> ClusterResult<Vec<String>> {
    let text = node.tail(format!("{LOGS}/{log}"))?;
    Ok(LastRun::of(&text).errors().iter().map(|line| format!("{}: {}", node.host(), line.trim())).collect())
}

/// The errors and warnings in one log, since its daemon last started.
pub fn complaints(node: &Node, log: &str, levels: &[Level]) -> ClusterResult<Vec<Complaint>> {
    let named = |complaint: Complaint| Complaint { line: format!("{}: {}", node.host(), complaint.line), ..complaint };
    Ok(LastRun::of(&node.tail(format!("{LOGS}/{log}"))?).complaints(levels).map(named).collect())
}
