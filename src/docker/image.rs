//! Builds a target's image from the Dockerfile that is embedded in the binary.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bollard::query_parameters::BuildImageOptions;
use futures_util::StreamExt;

use super::engine::{interruptible, is_not_found};
use super::{Engine, labels, payload};
use crate::bad_input;

/// How long a build may print nothing.
const SILENCE: Duration = Duration::from_secs(600);
const LINES_IN_ERROR: usize = 15;

/// Receives each line that a build prints.
pub type BuildProgress<'a> = &'a dyn Fn(&str);

#[derive(Clone, Copy, Debug)]
pub struct Recipe {
    pub target: &'static str,
    /// Takes its base image from the build argument `BASE`.
    pub dockerfile: &'static str,
    /// Debian suites. The first is the default.
    pub releases: &'static [&'static str],
}

impl Recipe {
    pub fn tag(&self, release: &str) -> String {
        format!("themis-{}:{release}", self.target)
    }

    pub fn default_tag(&self) -> String {
        self.tag(self.releases[0])
    }

    pub fn release<'a>(&self, wanted: Option<&'a str>) -> Result<&'a str> {
        let release = wanted.unwrap_or(self.releases[0]);
        if !self.releases.contains(&release) {
            return Err(bad_input!(
                "{} has no release `{release}`: choose one of {}",
                self.target,
                self.releases.join(", ")
            ));
        }
        Ok(release)
    }

    /// The image to run: the user's, which must exist, or ours, built if it is missing or outdated.
    pub fn provide(&self, engine: &Engine, wanted: Option<&str>, progress: BuildProgress) -> Result<String> {
        let image = wanted.map_or_else(|| self.default_tag(), str::to_owned);
        let ours = self.releases.iter().find(|release| self.tag(release) == image);
        let outdated = |found: &labels::Labels| found.get(labels::RECIPE).is_some_and(|sum| *sum != self.checksum());
        match (engine.image_labels(&image)?, ours) {
            (None, None) => {
                return Err(bad_input!(
                    "the Docker host has no image `{image}`: build or pull it first, or leave out --image"
                ));
            }
            (found, Some(release)) if found.as_ref().is_none_or(outdated) => {
                self.build(engine, release, &image, progress)?
            }
            _ => {}
        }
        Ok(image)
    }

    pub fn build(&self, engine: &Engine, release: &str, tag: &str, progress: BuildProgress) -> Result<()> {
        let local_base = format!("themis-base:{release}");
        let (base, hint) = match engine.image_labels(&local_base)? {
            Some(_) => (local_base, String::new()),
            None => (
                format!("debian:{release}-slim"),
                format!(
                    " (if no registry can be reached, `scripts/setup.sh {release}` makes the base image without one)"
                ),
            ),
        };
        progress(&format!("building {tag} from {base}"));
        let options = BuildImageOptions {
            t: Some(tag.to_owned()),
            buildargs: Some(HashMap::from([("BASE".to_owned(), base)])),
            labels: Some(HashMap::from([(labels::RECIPE.to_owned(), self.checksum())])),
            // Packages come from wherever the host gets its own.
            networkmode: Some("host".to_owned()),
            rm: true,
            forcerm: true,
            ..Default::default()
        };
        let context = payload::archive([("Dockerfile".to_owned(), self.dockerfile.as_bytes().to_vec())])?;
        let build = async {
            let mut output = engine.api.build_image(options, None, Some(bollard::body_full(context.into())));
            let mut recent = VecDeque::new();
            while let Some(message) =
                tokio::time::timeout(SILENCE, output.next()).await.context("the build went silent")?
            {
                let message = message.map_err(|error| {
                    let cause = match error {
                        bollard::errors::Error::DockerStreamError { error } => error,
                        other => other.to_string(),
                    };
                    anyhow!("{cause}{}", recent.iter().map(|line| format!("\n  | {line}")).collect::<String>())
                })?;
                let text = message.stream.or(message.status).unwrap_or_default();
                for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
                    progress(line);
                    recent.push_back(line.to_owned());
                    recent.drain(..recent.len().saturating_sub(LINES_IN_ERROR));
                }
            }
            anyhow::Ok(())
        };
        engine.runtime.block_on(interruptible(build))?.with_context(|| format!("cannot build {tag}{hint}"))
    }

    fn checksum(&self) -> String {
        format!("{:08x}", crc32fast::hash(self.dockerfile.as_bytes()))
    }
}

impl Engine {
    pub fn has_image(&self, image: &str) -> Result<bool> {
        Ok(self.image_labels(image)?.is_some())
    }

    fn image_labels(&self, image: &str) -> Result<Option<labels::Labels>> {
        match self.call(&format!("inspect the image `{image}`"), self.api.inspect_image(image)) {
            Ok(found) => Ok(Some(found.config.and_then(|config| config.labels).unwrap_or_default())),
            Err(error) if is_not_found(&error) => Ok(None),
            Err(error) => Err(error),
        }
    }
}
