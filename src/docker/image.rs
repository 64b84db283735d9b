//! Builds a target's image from the Dockerfile that comes with its adapter.

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bollard::query_parameters::BuildImageOptions;
use futures_util::StreamExt;

use super::engine::{interruptible, is_not_found};
use super::{Engine, context, labels, payload};
use crate::bad_input;

/// How long a build may print nothing.
const SILENCE: Duration = Duration::from_secs(600);
const LINES_IN_ERROR: usize = 15;

/// Receives each line that a build prints.
pub type BuildProgress<'a> = &'a dyn Fn(&str);

/// Where hosts keep their trusted certificates, unless `SSL_CERT_FILE` says.
const CA_BUNDLES: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];
/// The host's bundle in the build context.
const HOST_CA: &str = "host-ca.pem";

/// Where a target's image comes from.
#[derive(Clone, Copy, Debug)]
pub enum ImageSource {
    /// It needs no Docker.
    None,
    Built(Recipe),
    /// The user must bring one. The text says what it needs.
    Supplied(&'static str),
}

#[derive(Clone, Copy, Debug)]
pub struct Recipe {
    pub target: &'static str,
    /// Takes its base image from the build argument `BASE`, and may take `RELEASE`.
    pub dockerfile: &'static str,
    /// The names and contents of the other files that it copies.
    pub files: &'static [(&'static str, &'static [u8])],
    pub releases: Releases,
}

#[derive(Clone, Copy, Debug)]
pub enum Releases {
    /// Debian suites. The first is the default.
    Suites(&'static [&'static str]),
    /// Any version with the default's major number, on one suite.
    Versions { default: &'static str, suite: &'static str },
}

impl Releases {
    pub fn default(self) -> &'static str {
        match self {
            Self::Suites(suites) => suites[0],
            Self::Versions { default, .. } => default,
        }
    }

    /// The suite that `release` is built on, if it is one of these.
    fn suite_of(self, release: &str) -> Option<&'static str> {
        match self {
            Self::Suites(suites) => suites.iter().copied().find(|suite| *suite == release),
            Self::Versions { default, suite } => {
                let numbers: Vec<&str> = release.split('.').collect();
                let plain = |number: &&str| !number.is_empty() && number.bytes().all(|byte| byte.is_ascii_digit());
                (numbers.len() == 3 && numbers.iter().all(plain) && default.split('.').next() == Some(numbers[0]))
                    .then_some(suite)
            }
        }
    }
}

impl fmt::Display for Releases {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Suites(suites) => write!(f, "one of {}", suites.join(", ")),
            Self::Versions { default, .. } => {
                write!(
                    f,
                    "any version {}.MINOR.PATCH, such as {default}",
                    default.split('.').next().unwrap_or_default()
                )
            }
        }
    }
}

impl Recipe {
    pub fn tag(&self, release: &str) -> String {
        format!("themis-{}:{release}", self.target)
    }

    pub fn default_tag(&self) -> String {
        self.tag(self.releases.default())
    }

    /// Refuses a release that there is none of.
    pub fn suite_of(&self, release: &str) -> Result<&'static str> {
        let suite = self.releases.suite_of(release);
        suite.ok_or_else(|| {
            bad_input!("{} has no release `{}`: choose {}", self.target, release.escape_debug(), self.releases)
        })
    }

    /// The image to run: the user's, which must exist, or ours, built if it is missing or outdated.
    pub fn provide(&self, engine: &Engine, wanted: Option<&str>, progress: BuildProgress) -> Result<String> {
        let image = wanted.map_or_else(|| self.default_tag(), str::to_owned);
        let ours = image.strip_prefix(&self.tag("")).filter(|release| self.releases.suite_of(release).is_some());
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
        let suite = self.suite_of(release)?;
        let local_base = format!("themis-base:{suite}");
        let (base, hint) = match engine.image_labels(&local_base)? {
            Some(_) => (local_base, String::new()),
            None => (
                format!("debian:{suite}-slim"),
                format!(
                    " (if no registry can be reached, `scripts/setup.sh {suite}` makes the base image without one)"
                ),
            ),
        };
        progress(&format!("building {tag} from {base}"));
        let mut arguments = context::proxy_arguments(&engine.endpoint, engine.is_local());
        arguments.insert("BASE".to_owned(), base);
        if let Releases::Versions { .. } = self.releases {
            arguments.insert("RELEASE".to_owned(), release.to_owned());
        }
        let options = BuildImageOptions {
            t: Some(tag.to_owned()),
            buildargs: Some(arguments),
            labels: Some(HashMap::from([(labels::RECIPE.to_owned(), self.checksum())])),
            // Packages come from wherever the host gets its own.
            networkmode: Some("host".to_owned()),
            rm: true,
            forcerm: true,
            ..Default::default()
        };
        let context = self.context()?;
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

    fn context(&self) -> Result<Vec<u8>> {
        let bundles = std::env::var("SSL_CERT_FILE").into_iter().chain(CA_BUNDLES.map(str::to_owned));
        let trusted = bundles.filter_map(|path| std::fs::read(path).ok()).next().unwrap_or_default();
        payload::archive(
            self.contents()
                .map(|(name, content)| (name.to_owned(), content.into()))
                .chain([(HOST_CA.to_owned(), trusted)]),
        )
    }

    fn checksum(&self) -> String {
        let mut sum = crc32fast::Hasher::new();
        self.contents().for_each(|(_, content)| sum.update(content));
        format!("{:08x}", sum.finalize())
    }

    fn contents(&self) -> impl Iterator<Item = (&'static str, &'static [u8])> {
        [("Dockerfile", self.dockerfile.as_bytes())].into_iter().chain(self.files.iter().copied())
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
