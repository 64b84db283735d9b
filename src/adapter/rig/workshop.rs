//! What every container lab has: an image that was seen to run, and memory for its clusters.

use std::time::Duration;

use anyhow::{Context, Result};

use crate::adapter::Identity;
use crate::docker::{BuildProgress, Engine, Privileges, Recipe, Sandbox, Site};
use crate::ops::Bytes;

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
        let room = (engine.free_memory()?.0 / memory.0).max(1) as usize;
        let image = recipe.provide(&engine, image, progress)?;
        let site = Site::open(engine, image.clone())?;

        let sandbox = Sandbox::create(&site)?;
        let ran = sandbox.start("client", privileges)?.run(version, Duration::from_secs(60));
        let ran = ran.with_context(|| format!("cannot use the image {image}"))?;
        drop(sandbox);
        let first = ran.stdout.lines().next().filter(|_| ran.success);
        let first =
            first.with_context(|| format!("`{}` fails in {image}: {}", version.join(" "), ran.stderr.trim()))?;
        Ok(Self { site, identity: Identity { version: first.to_owned(), image: Some(image) }, room })
    }
}
