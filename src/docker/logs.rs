//! The ends of the daemons' logs.

use std::time::Duration;

use super::node::{LOG_TAIL, Node};
use crate::agent::{Listed, Request};
use crate::error::ClusterResult;
use crate::parallel;
use crate::program::{Bytes, limits};

/// How long a node may take to show that it still answers.
const SILENCE: Duration = Duration::from_secs(10);
/// What is kept of the nodes that one removal takes away, and of all removed nodes.
const ONE_REMOVAL: u64 = limits::DAEMON_LOGS.0 / 8;
const ALL_REMOVALS: u64 = 2 * ONE_REMOVAL;

/// Pairs of a name that tells the node and the file, and the end of that file.
type Tails = Vec<(String, String)>;

/// The logs of one cluster. They outlast a node, since a drain is logged on the node that it empties.
pub struct DaemonLogs {
    dir: &'static str,
    /// The latest removal is first.
    removed: Tails,
}

impl DaemonLogs {
    /// `dir` holds the logs on each node.
    pub fn new(dir: &'static str) -> Self {
        Self { dir, removed: Tails::new() }
    }

    /// Of `nodes`, and of those that were removed last.
    pub fn read<'a>(&self, nodes: impl Iterator<Item = &'a Node<'a>>) -> ClusterResult<Tails> {
        let budget = limits::DAEMON_LOGS.0 - self.removed.iter().map(|(_, text)| text.len() as u64).sum::<u64>();
        Ok([read_tails(nodes, self.dir, budget)?, self.removed.clone()].concat())
    }

    /// Before `nodes` are removed. Logs that cannot be read are no reason to keep a node.
    pub fn keep<'a>(&mut self, nodes: impl Iterator<Item = &'a Node<'a>>) {
        self.add(read_tails(nodes, self.dir, ONE_REMOVAL).unwrap_or_default());
    }

    fn add(&mut self, tails: Tails) {
        let latest = Tails::from_iter(tails.into_iter().map(|(name, text)| (format!("removed-{name}"), text)));
        self.removed.retain(|(name, _)| latest.iter().all(|(other, _)| name != other));
        self.removed.splice(0..0, latest);
        let mut length = 0;
        self.removed.retain(|(_, text)| {
            length += text.len() as u64;
            length <= ALL_REMOVALS
        });
    }
}

/// The files under `dir`, in `budget` bytes. A silent node has none.
fn read_tails<'a>(nodes: impl Iterator<Item = &'a Node<'a>>, dir: &str, budget: u64) -> ClusterResult<Tails> {
    let mut files = Vec::new();
    let make_dir = |node: &'a Node| node.attempt("", Request::MakeDir { path: dir.to_owned() }, SILENCE).map(|()| node);
    for node in parallel::map(nodes, make_dir).into_iter().flatten() {
        let listed: Vec<Listed> = node.ask(Request::List { root: dir.to_owned(), skip: String::new() })?;
        let logs = listed.into_iter().filter(|entry| !entry.is_dir() && entry.length > Bytes::ZERO);
        files.extend(logs.map(|entry| (node, entry)));
    }
    let tail = longest_tail(files.iter().map(|(_, entry)| entry.length.0).collect(), budget);
    let read = |(node, Listed { path, .. }): (&Node, Listed)| {
        Ok((format!("{}-{}", node.host(), path.name()), node.last_bytes(format!("{dir}{path}"), tail)?))
    };
    files.into_iter().map(read).collect()
}

/// With every file cut to this length, all fit in `budget`. Short ones stay whole.
fn longest_tail(mut lengths: Vec<u64>, mut budget: u64) -> u64 {
    lengths.sort_unstable_by(|a, b| b.cmp(a));
    while let Some(shortest) = lengths.pop() {
        let share = budget / (lengths.len() as u64 + 1);
        if shortest > share {
            return share.min(LOG_TAIL);
        }
        budget -= shortest;
    }
    LOG_TAIL
}

/// The last `count` lines that are not blank.
pub fn last_lines(text: &str, count: usize) -> Vec<&str> {
    let mut lines: Vec<&str> = text.lines().rev().filter(|line| !line.trim().is_empty()).take(count).collect();
    lines.reverse();
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_logs_share_what_the_short_ones_leave() {
        assert_eq!(longest_tail(vec![900, 10, 5000, 30], 1000), 480);
        assert_eq!(longest_tail(vec![900, 10], 1000), LOG_TAIL);
    }

    #[test]
    fn the_logs_of_the_latest_removals_are_kept_once_each() {
        let mut logs = DaemonLogs::new("/logs");
        let mut remove = |name: &str, length: u64| {
            logs.add(vec![(name.to_owned(), "x".repeat(length as usize))]);
            Vec::from_iter(logs.read([].into_iter()).unwrap().into_iter().map(|(name, _)| name)).join(" ")
        };
        remove("s1-a", 1);
        remove("s2-a", ONE_REMOVAL);
        assert_eq!(remove("s1-a", 2), "removed-s1-a removed-s2-a");
        assert_eq!(remove("s3-a", ONE_REMOVAL), "removed-s3-a removed-s1-a");
    }
}
