//! Runs the `gluster` command on a peer.

use std::time::{Duration, Instant};

use super::xml::GlusterReply;
use crate::adapter::container::{CLIENT, Fleet, words};
use crate::error::{ClusterError, ClusterResult};
use crate::interrupt;
use crate::waivers::Waiver;

const RETRY_FOR: Duration = Duration::from_secs(20);
const PAUSE: Duration = Duration::from_millis(300);

/// Refusals that pass by themselves: a migration is reported as completed before its process has
/// left, a new peer is accepted before every other peer knows it, and a stop is sent to a process that is just leaving.
const PASSING: [&str; 8] = [
    "brick op 'Rebalance' failed",
    "is in progress",
    "is already started",
    "Locking failed",
    "Peer in Cluster",
    "is not connected",
    "peers is probably down",
    "Connection failed",
];

pub fn gluster(fleet: &Fleet, peer: impl ToString, command: &[String]) -> ClusterResult<GlusterReply> {
    let (peer, line) = (fleet.node(peer), format!("gluster {}", command.join(" ")));
    let mut argv = [&words("gluster --mode=script --xml"), command].concat();
    let (start, mut is_retry) = (Instant::now(), false);
    loop {
        let ran = peer.run(&argv, fleet.deadlines.migration)?;
        let cause = match GlusterReply::parse(&ran.stdout) {
            Ok(reply) => return Ok(reply),
            Err(cause) => format!("{cause} {}", ran.stderr.trim()).trim().to_owned(),
        };
        tracing::debug!("{}: {line}: {cause}", peer.host());
        // The first try of an add-brick may have marked its new bricks before another peer refused it.
        if is_retry && cause.contains("is already part of a volume") && !argv.ends_with(&words("force")) {
            argv.push("force".to_owned());
            continue;
        }
        // A question is safe to repeat, and fails in many ways while a daemon starts or leaves.
        let is_question = command.last().is_some_and(|word| word == "status");
        if start.elapsed() > RETRY_FOR || !(is_question || PASSING.iter().any(|passing| cause.contains(passing))) {
            return Err(ClusterError::refused(line, cause));
        }
        if !std::mem::replace(&mut is_retry, true) {
            fleet.waive(Waiver::GlusterRetriedRefusal, format!("{line}: {cause}"));
        }
        interrupt::sleep(PAUSE)?;
    }
}

/// Waits until every peer has accepted every other.
pub fn await_peers(fleet: &Fleet) -> ClusterResult {
    let peers: Vec<&str> = fleet.nodes().map(|node| node.host()).filter(|host| *host != CLIENT).collect();
    peers.iter().try_for_each(|peer| {
        fleet.until(&format!("joining {peer} to the pool"), || {
            Ok(gluster(fleet, peer, &words("peer status"))?.settled_peers() >= peers.len() - 1)
        })
    })
}
