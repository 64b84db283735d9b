//! Which lines of the daemons' logs tell why something has failed.

use std::collections::BTreeMap;

use super::client::log_of;
use super::last_run::Level;
use super::planner::GlusterPlanner;
use super::server::{self, servers_of};
use crate::adapter::container::{CLIENT, Fleet};
use crate::docker::Node;
use crate::error::ClusterResult;
use crate::history::{Complaint, Subject};
use crate::program::Role;

pub const REBALANCE_LOG: &str = "themis-rebalance.log";
const MOST: usize = 20;
/// This many lines from one function are a loop.
const LOOP: usize = 50;

pub fn about(fleet: &Fleet, planner: &GlusterPlanner, subject: &Subject) -> ClusterResult<Vec<Complaint>> {
    let servers: Vec<&Node> = planner.topology.nodes(Role::Storage).flat_map(|node| servers_of(fleet, node)).collect();
    match subject {
        Subject::Operation(path) => {
            let mut all = Vec::new();
            for mount in planner.mounts() {
                all.extend(server::complaints(fleet.node(CLIENT), &log_of(&mount), &[Level::Error, Level::Warning])?);
            }
            let is_part = |c: char| c.is_alphanumeric() || "-_.".contains(c);
            let names_it = |line: &str| line.split(path.as_str()).skip(1).any(|rest| !rest.starts_with(is_part));
            all.retain(|complaint| names_it(&complaint.line));
            Ok(telling(all))
        }
        Subject::Migration => repeated(&servers, REBALANCE_LOG),
        Subject::Heal => repeated(&servers, "glustershd.log"),
    }
}

/// What the daemons keep complaining of, if they go round in a loop.
fn repeated(servers: &[&Node], log: &str) -> ClusterResult<Vec<Complaint>> {
    let mut by_site: BTreeMap<String, Vec<Complaint>> = BTreeMap::new();
    for server in servers {
        for complaint in server::complaints(server, log, &[Level::Error, Level::Warning])? {
            by_site.entry(complaint.site.clone()).or_default().push(complaint);
        }
    }
    // A failed lookup is how a daemon learns that there is work to do.
    by_site.retain(|site, all| all.len() >= LOOP && !site.contains("lookup") && !site.contains("socket"));
    Ok(Vec::from_iter(by_site.into_values().max_by_key(Vec::len).and_then(|mut all| all.pop())))
}

/// The errors in one log of each of these servers, the earliest first.
pub fn of_daemons(servers: &[&Node], log: &str) -> ClusterResult<Vec<Complaint>> {
    let each = servers.iter().map(|server| server::complaints(server, log, &[Level::Error]));
    let mut all = each.collect::<ClusterResult<Vec<_>>>()?.concat();
    // The time follows the host.
    all.sort_by_cached_key(|complaint| complaint.line.split_once('[').map(|(_, rest)| rest.to_owned()));
    Ok(telling(all))
}

/// Without those of the layers that only pass an error on, or that tell of a connection.
fn telling(mut all: Vec<Complaint>) -> Vec<Complaint> {
    const RELAYS: [&str; 7] = ["fuse_", "client", "socket_", "rpc_", "saved_frames", "mgmt_", "__"];
    all.retain(|Complaint { site, .. }| {
        site.starts_with("__dht") || !RELAYS.iter().any(|relay| site.starts_with(relay))
    });
    // The function that has failed often leaves it to its caller to name the error.
    let error = all.iter().find_map(|complaint| complaint.error.clone());
    all.iter_mut().take(1).for_each(|first| first.error = first.error.take().or(error.clone()));
    all.truncate(MOST);
    all
}
