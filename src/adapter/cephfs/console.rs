//! Asks the cluster. One `ceph` process takes 0.3 s of CPU, so a helper keeps a connection open.

use anyhow::Context;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::planner::{MDS_SOCKET, MONITOR};
use super::reply::MdsCounters;
use crate::adapter::container::{Fleet, words};
use crate::agent::{Request, Unreachable};
use crate::error::{ClusterError, ClusterResult};
use crate::program::NodeId;

const HELPER: &str = include_str!("../../../adapters/cephfs/console.py");

#[derive(Debug, Deserialize)]
pub struct CephReply {
    /// 0, or a negative errno.
    pub code: i32,
    output: String,
    pub message: String,
}

pub fn try_ceph(fleet: &Fleet, command: &[String]) -> ClusterResult<CephReply> {
    let argv = ["python3", "-c", HELPER].map(str::to_owned).to_vec();
    let request = Request::Converse { argv, line: serde_json::to_string(command)? };
    let what = format!("`ceph {}`", command.join(" "));
    let line: String = fleet.node(MONITOR).attempt(&what, request, fleet.deadlines.migration)?;
    let reply: CephReply = serde_json::from_str(&line)?;
    tracing::trace!("{what}: {reply:?}");
    Ok(reply)
}

pub fn ceph(fleet: &Fleet, command: &[String]) -> ClusterResult<String> {
    let CephReply { code, output, message } = try_ceph(fleet, command)?;
    if code == 0 { Ok(output) } else { Err(ClusterError::refused(format!("ceph {}", command.join(" ")), message)) }
}

pub fn query<T: DeserializeOwned>(fleet: &Fleet, line: &str) -> ClusterResult<T> {
    let output = ceph(fleet, &words(line))?;
    Ok(serde_json::from_str(&output).with_context(|| format!("cannot read the answer to `ceph {line}`"))?)
}

/// A daemon's own socket costs it next to nothing. `members` are those of the command's JSON object.
pub fn admin_socket(
    fleet: &Fleet,
    node: NodeId,
    path: &str,
    members: &str,
    what: &str,
) -> ClusterResult<Result<Vec<u8>, Unreachable>> {
    let request = Request::Socket { path: path.to_owned(), send: format!("{{{members}, \"format\": \"json\"}}\0") };
    let reply: Result<Vec<u8>, Unreachable> = fleet.node(node).attempt(what, request, fleet.deadlines.operation)?;
    // The first four bytes are the length.
    Ok(reply.map(|bytes| bytes.get(4..).unwrap_or_default().to_vec()))
}

pub fn mds_counters(fleet: &Fleet, node: NodeId) -> ClusterResult<MdsCounters> {
    let what = format!("reading the counters of the MDS on {node}");
    let reply = admin_socket(fleet, node, MDS_SOCKET, r#""prefix": "perf dump", "logger": "mds""#, &what)?;
    Ok(serde_json::from_slice(&reply.context(what.clone())?).context(what)?)
}
