//! The FUSE clients, in a container of their own so that their work counts against no server.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::graph::{Graph, private_number};
use super::planner::{LOGS, MOUNT, VOLUME};
use super::server;
use crate::adapter::container::{CLIENT, Fleet, poll, words};
use crate::agent::Request;
use crate::bail_environment;
use crate::error::{ClusterError, ClusterResult};
use crate::history::Crash;
use crate::program::NodeId;
use crate::waivers::Waiver;

const FRESH_MOUNT: &str = "/mnt/fresh";

pub struct Client {
    /// Of the first client, whose requests are the ones that are counted.
    pub graph: Graph,
    mounts: Vec<String>,
    mounted: BTreeSet<String>,
    /// Per brick: requests in all, and how many of them the present graph has counted.
    requests: BTreeMap<String, (u64, u64)>,
}

impl Client {
    pub fn new(mounts: Vec<String>) -> Self {
        let (graph, mounted, requests) = Default::default();
        Self { graph, mounts, mounted, requests }
    }

    /// Mounts the volume where operations run, or mounts it anew, and waits until it uses exactly `bricks`.
    pub fn mount(&mut self, fleet: &Fleet, volfile_server: NodeId, bricks: &[String]) -> ClusterResult {
        let timeout = fleet.deadlines.operation;
        for path in &self.mounts {
            if self.mounted.remove(path) {
                unmount(fleet, path)?;
            }
            mount(fleet, volfile_server, path)?;
            self.mounted.insert(path.clone());
            await_new_client(fleet, volfile_server, path, || {
                await_bricks(fleet, path, bricks.iter(), timeout).map(drop)
            })?;
        }
        self.follow(fleet, bricks, timeout)
    }

    /// A client that Themis itself has unmounted has not died.
    pub fn crashes(&self, fleet: &Fleet) -> ClusterResult<Vec<Crash>> {
        server::crashes(fleet.node(CLIENT), &Vec::from_iter(self.mounted.iter().map(|path| ("client", path.clone()))))
    }

    /// Reads through a second mount, which has cached nothing.
    pub fn afresh<T>(
        &self,
        fleet: &Fleet,
        server: NodeId,
        read: impl FnOnce(&str) -> ClusterResult<T>,
    ) -> ClusterResult<T> {
        mount(fleet, server, FRESH_MOUNT)?;
        await_new_client(fleet, server, FRESH_MOUNT, || {
            // After a change that was refused, nobody knows which bricks the volume has.
            await_graph(fleet, FRESH_MOUNT, fleet.deadlines.operation, |graph| !graph.bricks.is_empty()).map(drop)
        })?;
        let seen = read(FRESH_MOUNT)?;
        unmount(fleet, FRESH_MOUNT).map(|()| seen)
    }

    /// A client learns of new bricks in its own time. Waits until it uses exactly `bricks`.
    pub fn follow(&mut self, fleet: &Fleet, bricks: &[String], timeout: Duration) -> ClusterResult {
        for path in self.mounts.iter().rev() {
            self.graph = await_bricks(fleet, path, bricks.iter(), timeout)?;
        }
        self.requests.values_mut().for_each(|(_, counted)| *counted = 0);
        Ok(())
    }

    /// Waits until it has found every brick again. A fault may have cut [`Self::follow`] short.
    pub fn await_connections(&mut self, fleet: &Fleet, bricks: &[String]) -> ClusterResult {
        if bricks.len() != self.graph.bricks.len() {
            return self.follow(fleet, bricks, fleet.deadlines.migration);
        }
        let reach = |path: &String| await_bricks(fleet, path, self.graph.bricks.values(), fleet.deadlines.migration);
        self.mounts.iter().try_for_each(|path| reach(path).map(drop))
    }

    /// The requests sent to each brick so far.
    pub fn requests(&mut self, fleet: &Fleet) -> ClusterResult<BTreeMap<String, u64>> {
        let sent = connection_numbers(fleet, MOUNT, &self.graph, "msgs_sent")?;
        for (brick, sent) in self.graph.bricks.values().zip(sent) {
            let (total, counted) = self.requests.entry(brick.clone()).or_default();
            let sent = sent.unwrap_or(*counted);
            *total += sent.saturating_sub(*counted);
            *counted = sent;
        }
        Ok(self.requests.iter().map(|(brick, (total, _))| (brick.clone(), *total)).collect())
    }
}

fn mount(fleet: &Fleet, volfile_server: NodeId, path: &str) -> ClusterResult {
    let node = fleet.node(CLIENT);
    node.ask::<()>(Request::MakeDir { path: path.to_owned() })?;
    let log = log_of(path);
    let line =
        format!("glusterfs --volfile-server={volfile_server} --volfile-id={VOLUME} --log-file={LOGS}/{log} {path}");
    let ran = node.run(&words(&line), fleet.deadlines.operation)?;
    if !ran.success {
        bail_environment!("cannot mount the volume: {}{}", ran.stderr.trim(), server::errors(node, &log)?.join("; "));
    }
    Ok(())
}

pub fn log_of(mount: &str) -> String {
    format!("{}.log", mount.trim_start_matches('/').replace('/', "-"))
}

/// A client learns the volume's id from the first brick to answer, while its handshake with another brick may be
/// clearing the same buffer, with no lock. Bricks then refuse it for as long as it lives.
fn await_new_client(
    fleet: &Fleet,
    volfile_server: NodeId,
    path: &str,
    mut wait: impl FnMut() -> ClusterResult,
) -> ClusterResult {
    let waited = wait();
    if !waited.as_ref().is_err_and(ClusterError::is_stall) {
        return waited;
    }
    let errors = server::errors(fleet.node(CLIENT), &log_of(path))?;
    let Some(refusal) = errors.into_iter().find(|line| line.contains("Volume-ID different")) else { return waited };
    fleet.waive(Waiver::GlusterWrongVolumeId, refusal);
    unmount(fleet, path)?;
    mount(fleet, volfile_server, path)?;
    wait()
}

fn unmount(fleet: &Fleet, path: &str) -> ClusterResult {
    fleet.on_client("unmounting the volume", Request::Unmount { path: path.to_owned() })
}

fn await_bricks<'b>(
    fleet: &Fleet,
    mount: &str,
    bricks: impl Iterator<Item = &'b String>,
    timeout: Duration,
) -> ClusterResult<Graph> {
    let bricks: BTreeSet<&String> = bricks.collect();
    await_graph(fleet, mount, timeout, |graph| graph.bricks.values().collect::<BTreeSet<_>>() == bricks)
}

/// Until the client runs a graph that `is_due`, and reaches all its bricks. A trap that fires ends a wait on the mount
/// where operations run.
fn await_graph(fleet: &Fleet, mount: &str, timeout: Duration, is_due: impl Fn(&Graph) -> bool) -> ClusterResult<Graph> {
    poll("connecting a client to every brick", timeout, || {
        if mount == MOUNT {
            fleet.require_unfired()?;
        }
        let graph = Graph::parse(&read_meta(fleet, mount, ["volfile".to_owned()])?.pop().flatten().unwrap_or_default());
        let ready = is_due(&graph)
            && connection_numbers(fleet, mount, &graph, "connected")?.iter().all(|connected| *connected == Some(1));
        Ok(ready.then_some(graph))
    })
}

fn connection_numbers(fleet: &Fleet, mount: &str, graph: &Graph, key: &str) -> ClusterResult<Vec<Option<u64>>> {
    let texts = read_meta(fleet, mount, graph.bricks.keys().map(|connection| format!("{connection}/private")))?;
    Ok(texts.iter().map(|text| private_number(text.as_ref()?, key)).collect())
}

fn read_meta(
    fleet: &Fleet,
    mount: &str,
    files: impl IntoIterator<Item = String>,
) -> ClusterResult<Vec<Option<String>>> {
    let paths = files.into_iter().map(|file| format!("{mount}/.meta/graphs/active/{file}")).collect();
    fleet.on_client("reading the client's state", Request::Read { paths, tail: 1 << 24 })
}
