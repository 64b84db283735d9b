//! What every container lab has: an image that was seen to run, and memory for its clusters.

use std::time::Duration;

use anyhow::{Context, Result};

use crate::adapter::Identity;
use crate::docker::{BuildProgress, Engine, Node, Privileges, Recipe, Sandbox, Site};
use crate::ops::Bytes;

const PATIENCE: Duration = Duration::from_secs(60);

pub struct Workshop {
    pub site: Site,
    pub identity: Identity,
    /// How many clusters fit side by side.
    pub room: usize,
}

impl Workshop {
    /// `memory` is for one cluster. `version` is a command that prints it in its first line. It runs
    /// with the most `privileges` that a node will need, which also shows that the machine has them.
    pub fn open(
        recipe: &Recipe,
        image: Option<&str>,
        memory: Bytes,
        (version, privileges): (&[&str], Privileges),
        progress: BuildProgress,
    ) -> Result<Self> {
        let engine = Engine::connect()?;
        engine.require_memory(memory)?;
        let image = recipe.provide(&engine, image, progress)?;
        Self::with_image(engine, image, memory, privileges, |node| {
            let ran = node.run(version, PATIENCE)?;
            let first = ran.stdout.lines().next().filter(|_| ran.success);
            first.map(str::to_owned).with_context(|| format!("`{}` fails: {}", version.join(" "), ran.stderr.trim()))
        })
    }

    /// `version` is given a node of the image to look around in.
    pub fn with_image(
        engine: Engine,
        image: String,
        memory: Bytes,
        privileges: Privileges,
        version: impl FnOnce(&Node) -> Result<String>,
    ) -> Result<Self> {
        let room = (engine.free_memory()?.0 / memory.0).max(1) as usize;
        let site = Site::open(engine, image.clone())?;
        let sandbox = Sandbox::create(&site)?;
        let version = version(&sandbox.start("client", privileges)?);
        let version = version.with_context(|| format!("cannot use the image {image}"))?;
        drop(sandbox);
        Ok(Self { site, identity: Identity { version, image: Some(image), ..Identity::default() }, room })
    }
}
