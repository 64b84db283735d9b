//! GlusterFS. A storage node is a peer with bricks, a volume is a brick on a tmpfs, and a
//! management node is a peer without bricks.
//!
//! Gluster grows by whole replica or disperse sets. So with redundancy a storage node is a group of
//! servers, and a volume is one set: a brick on each of them.

mod admin;
mod census;
mod client;
mod cluster;
mod graph;
mod migration;
mod native;
mod plan;
mod server;
mod trace;
mod xml;

use std::time::Duration;

use anyhow::{Context, Result};

use self::cluster::GlusterCluster;
use super::{Cluster, Deadlines, Demand, Focus, Identity, Lab, Profile, Support, Target};
use crate::docker::{BuildProgress, Engine, Recipe, Sandbox, Site};
use crate::load::Promise;
use crate::ops::{Bytes, ClusterConfig, Op, Operator, Outcome, Redundancy, Role};

pub struct GlusterFs;

const RECIPE: Recipe = Recipe {
    target: "glusterfs",
    dockerfile: include_str!("../../../adapters/glusterfs/Dockerfile"),
    releases: &["bookworm", "bullseye", "trixie"],
};

const PROFILE: Profile = Profile {
    name: RECIPE.target,
    summary: "GlusterFS in containers: distributed, replicated or dispersed",
    promise: Promise {
        statement: "After `rebalance start force` each file lies on the brick that the hash of its name points to, and \
                    each brick's range of hashes is in proportion to its size.",
        unit: "file",
        tolerance: 0.0,
        // There is no metadata server: clients talk to bricks, and a peer without bricks is idle.
        shares_work: &[Role::Storage],
    },
    recipe: Some(RECIPE),
    known: include_str!("../../../adapters/glusterfs/known.toml"),
};

/// With a margin: glusterd and the agent, or one brick or rebalance process.
const PROCESS_MEMORY: Bytes = Bytes::mib(40);
const CLIENT_MEMORY: Bytes = Bytes::mib(200);

impl Target for GlusterFs {
    fn profile(&self) -> &Profile {
        &PROFILE
    }

    fn support(&self, operator: Operator) -> Support {
        Support::Means(match operator {
            Operator::AddManagement => {
                "peer probe of a server with no bricks, which then takes its turn at admin commands"
            }
            Operator::RemoveManagement => "peer detach; the client mounts anew if this was its volfile server",
            Operator::AddStorage => "peer probe, then add-brick",
            Operator::RemoveStorage => "remove-brick start; commit and peer detach once its bricks are empty",
            Operator::AddVolume => "add-brick on a new tmpfs",
            Operator::RemoveVolume => "remove-brick start; commit once the brick is empty",
            Operator::ExpandVolume => "grows the brick's tmpfs",
            Operator::ReduceVolume => "shrinks the brick's tmpfs",
            Operator::Rebalance => "rebalance start force",
            Operator::Wait => "polls rebalance or remove-brick status until every server is done",
            Operator::Sleep => "does nothing for that long",
            _ => "system calls on a FUSE mount",
        })
    }

    fn check(&self, config: &ClusterConfig) -> Result<(), String> {
        match config.redundancy {
            Redundancy::Disperse { data, parity } if data <= parity || data + parity > 26 => {
                return Err(
                    "GlusterFS needs more data than redundancy bricks in a disperse set, and Themis at most 26 in all"
                        .to_owned(),
                );
            }
            _ => {}
        }
        config.options.iter().try_for_each(|(key, value)| plan::check_option(key, value))
    }

    fn open(
        &self,
        image: Option<&str>,
        config: &ClusterConfig,
        demand: Demand,
        progress: BuildProgress,
    ) -> Result<Box<dyn Lab>> {
        let engine = Engine::connect()?;
        let memory = memory_for(config.redundancy, demand);
        engine.require_memory(memory)?;
        let room = (engine.free_memory()?.0 / memory.0).max(1) as usize;
        let image = RECIPE.provide(&engine, image, progress)?;
        let site = Site::open(engine, image)?;
        let identity = Identity { version: version(&site)?, image: Some(site.image.clone()) };
        Ok(Box::new(GlusterLab { site, identity, room }))
    }

    fn native_script(&self, config: &ClusterConfig, history: &[(Op, Outcome)], focus: Focus) -> Option<String> {
        Some(native::script(config, history, focus))
    }
}

fn memory_for(redundancy: Redundancy, demand: Demand) -> Bytes {
    // A storage server runs glusterd, a rebalance and a self-heal daemon beside its bricks.
    let processes = u64::from(redundancy.width()) * u64::from(3 * demand.storage_nodes + demand.volumes);
    let daemons = Bytes(PROCESS_MEMORY.0 * (processes + u64::from(demand.management_nodes)));
    // A file that is being moved exists twice.
    CLIENT_MEMORY + daemons + redundancy.raw(demand.bytes + demand.bytes)
}

/// Starts one node as the client will be started, which also shows that the machine can.
fn version(site: &Site) -> Result<String> {
    let sandbox = Sandbox::create(site)?;
    let node = sandbox.start("client", client::PRIVILEGES)?;
    let ran = node.run(&["glusterfs", "--version"], Duration::from_secs(60));
    let ran = ran.with_context(|| format!("cannot use the image {}", site.image))?;
    let first = ran.stdout.lines().next().filter(|_| ran.success);
    Ok(first
        .with_context(|| format!("`glusterfs --version` fails in {}: {}", site.image, ran.stderr.trim()))?
        .to_owned())
}

struct GlusterLab {
    site: Site,
    identity: Identity,
    room: usize,
}

impl Lab for GlusterLab {
    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn room(&self) -> usize {
        self.room
    }

    fn start(&self, config: &ClusterConfig, deadlines: Deadlines) -> Result<Box<dyn Cluster + '_>> {
        Ok(Box::new(GlusterCluster::start(&self.site, config, deadlines)?))
    }
}

/// One output, as each supported version gave it for two replica-2 sets that hold 60 files.
#[cfg(test)]
fn recorded(name: &str) -> impl Iterator<Item = String> {
    let path = move |version| format!("{}/tests/fixtures/gluster/{version}/{name}", env!("CARGO_MANIFEST_DIR"));
    ["9.2", "10.3", "11.1"].into_iter().map(move |version| std::fs::read_to_string(path(version)).unwrap())
}
