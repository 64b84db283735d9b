//! Starts container clusters from an image that was seen to run, as many as there is memory for.

use std::time::Duration;

use anyhow::{Context, Result};

use super::cluster::ContainerCluster;
use super::driver::Driver;
use super::script;
use crate::adapter::{Cluster, ClusterFactory, Deadlines, Focus, Identity};
use crate::docker::{BuildProgress, Containers, Engine, Node, Privileges, Recipe, RunResources, Sandbox};
use crate::error::{ClusterError, ClusterResult};
use crate::parallel;
use crate::program::{Bytes, ClusterConfig, Op, Outcome};
use crate::waivers::Waiver;

const TIMEOUT: Duration = Duration::from_secs(60);

/// Docker's default address pools have 31 networks, and a job takes a second one for its replays.
const MOST_CLUSTERS: u64 = 14;

struct ContainerFactory<F> {
    image: TestedImage,
    /// Of the settings with which every cluster starts.
    waivers: Vec<Waiver>,
    new_driver: F,
}

impl<D: Driver + 'static, F: Fn(&ClusterConfig) -> D + Sync> ClusterFactory for ContainerFactory<F> {
    fn identity(&self) -> &Identity {
        &self.image.identity
    }

    fn room(&self) -> usize {
        self.image.room
    }

    fn start(&self, config: &ClusterConfig, deadlines: Deadlines, from: Containers) -> Result<Box<dyn Cluster + '_>> {
        let prepare = || Ok((Sandbox::create(&self.image.run, from)?, (self.new_driver)(config)));
        Ok(Box::new(ContainerCluster::start(prepare, config.clients, deadlines, &self.waivers)?))
    }

    fn recover(&self) -> Result<()> {
        self.image.run.recover()
    }

    fn native_script(&self, config: &ClusterConfig, history: &[(Op, Outcome)], focus: Focus) -> Option<String> {
        // A script cannot cut a host off, nor its power.
        let has_faults = history.iter().any(|(op, _)| op.operator().is_fault());
        (!has_faults).then(|| script::write((self.new_driver)(config).planner(), config, history, focus))
    }
}

/// An image in which the system was found, on an engine whose nodes reach each other.
pub struct TestedImage {
    run: RunResources,
    pub identity: Identity,
    /// How many clusters fit side by side.
    room: usize,
}

impl TestedImage {
    pub fn into_factory<D: Driver + 'static>(
        self,
        target: &str,
        new_driver: impl Fn(&ClusterConfig) -> D + Sync + 'static,
    ) -> Box<dyn ClusterFactory> {
        let waivers = Waiver::all_for(target).filter(|waiver| waiver.is_standing()).collect();
        Box::new(ContainerFactory { image: self, waivers, new_driver })
    }

    /// `memory` is for one cluster. `version` is a command that prints it in its first line. It runs
    /// with the most `privileges` that a node will need, which also shows that the machine has them.
    pub fn open(
        engine: Engine,
        recipe: &Recipe,
        image: Option<&str>,
        memory: Bytes,
        (version, privileges): (&[&str], Privileges),
        progress: BuildProgress,
    ) -> Result<Self> {
        engine.require_memory(memory)?;
        let image = recipe.provide(&engine, image, progress)?;
        Self::with_image(engine, image, memory, privileges, |node| Self::version_on(node, version))
    }

    pub fn version_on(node: &Node, command: &[&str]) -> ClusterResult<String> {
        let ran = node.run(command, TIMEOUT)?;
        let first = ran.stdout.lines().next().filter(|_| ran.success);
        Ok(first.with_context(|| format!("`{}` fails: {}", command.join(" "), ran.stderr.trim()))?.to_owned())
    }

    /// `version` is given a node of the image to inspect.
    pub fn with_image(
        engine: Engine,
        image: String,
        memory: Bytes,
        privileges: Privileges,
        version: impl FnOnce(&Node) -> ClusterResult<String>,
    ) -> Result<Self> {
        let room = (engine.free_memory()?.0 / memory.0).clamp(1, MOST_CLUSTERS) as usize;
        let run = RunResources::open(engine, image.clone())?;
        let sandbox = Sandbox::create(&run, Containers::New)?;
        let nodes = parallel::try_map(["client", "peer"], |host| sandbox.start(host, privileges))?;
        let version = version(&nodes[0])
            .map_err(ClusterError::into_anyhow)
            .with_context(|| format!("cannot use the image {image}"))?;
        nodes[0].require_path_to(&nodes[1]).map_err(ClusterError::into_anyhow)?;
        drop(sandbox);
        Ok(Self { run, identity: Identity { version, image: Some(image), ..Identity::default() }, room })
    }
}
