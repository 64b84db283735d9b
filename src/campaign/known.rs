//! The known list: failures that upstream documents, or that the user has accepted.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::adapter::Target;
use crate::bad_input;
use crate::detect::{Cause, Kind, Signature};
use crate::ops::{ClusterConfig, Operator};
use crate::store::Setup;
use crate::text::{line_of, read_text, toml_error};

/// The `[known]` table of a config.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KnownConfig {
    pub enabled: bool,
    /// The user's own lists, on top of the target's.
    pub files: Vec<PathBuf>,
}

impl Default for KnownConfig {
    fn default() -> Self {
        Self { enabled: true, files: Vec::new() }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KnownCase {
    #[serde(deserialize_with = "plain_name")]
    pub id: String,
    pub title: String,
    pub source: String,
    kind: Kind,
    cause: Option<Cause>,
    tag: Option<String>,
    /// Operators that lead to the case. They become rare once it has been seen.
    #[serde(default)]
    pub restrain: Vec<Operator>,
    /// The system's own options that avoid the case. Most rounds have them once it has been seen.
    #[serde(default)]
    pub workaround: BTreeMap<String, String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct KnownList {
    #[serde(default)]
    known: Vec<toml::Spanned<KnownCase>>,
}

impl KnownConfig {
    pub fn load(&self, target: &dyn Target) -> Result<Vec<KnownCase>> {
        if !self.enabled {
            return Ok(Vec::new());
        }
        let mut cases = parse(target.profile().known, "known.toml", target)?;
        for path in &self.files {
            cases.extend(parse(&read_text(path)?, &path.display().to_string(), target)?);
        }
        Ok(cases)
    }
}

impl KnownCase {
    /// A key that the entry leaves out matches anything.
    pub fn covers(&self, signature: &Signature) -> bool {
        self.kind == signature.kind
            && self.cause.is_none_or(|cause| signature.cause == Some(cause))
            && self.tag.as_ref().is_none_or(|tag| signature.tags.contains(tag))
    }
}

fn parse(text: &str, name: &str, target: &dyn Target) -> Result<Vec<KnownCase>> {
    let cases = toml::from_str::<KnownList>(text).map_err(|error| toml_error(&error, text, name))?.known;
    let usual = Setup::of(target)?.cluster;
    let checked = cases.into_iter().map(|case| {
        let cluster = ClusterConfig { options: case.get_ref().workaround.clone(), ..usual.clone() };
        let line = line_of(text, case.span().start);
        target.check(&cluster).map_err(|cause| bad_input!("{name}:{line}: workaround: {cause}"))?;
        Ok(case.into_inner())
    });
    checked.collect()
}

/// The id becomes the name of a folder.
fn plain_name<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let id = String::deserialize(deserializer)?;
    if !(1..=100).contains(&id.len()) || !id.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '_') {
        return Err(serde::de::Error::custom("an id is 1 to 100 letters, digits, - and _"));
    }
    Ok(id)
}
