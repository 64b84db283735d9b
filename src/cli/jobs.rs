//! `--jobs`: how many clusters run side by side.

use std::str::FromStr;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::adapter::Target;
use crate::docker::{Engine, ImageSource};
use crate::program::limits::{self, within};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub enum Jobs {
    Auto,
    Fixed(u32),
}

impl Jobs {
    pub fn check(self) -> Result<(), String> {
        match self {
            Self::Auto => Ok(()),
            Self::Fixed(jobs) => within("jobs", jobs, 1..=limits::JOBS),
        }
    }

    /// For a flag that no config stands behind.
    pub fn checked(text: &str) -> Result<Self, String> {
        text.parse().and_then(|jobs: Self| jobs.check().map(|()| jobs))
    }

    /// Enough to fill the cores. Whoever starts the clusters keeps to those that there is memory for.
    pub fn count_for(self, target: &dyn Target) -> Result<u32> {
        let jobs = match (self, target.profile().image) {
            (Self::Fixed(jobs), _) => return Ok(jobs),
            (Self::Auto, ImageSource::None) => std::thread::available_parallelism()?.get() as u32,
            // A cluster spends a part of its time waiting.
            (Self::Auto, _) => (3 * Engine::connect()?.cores()?).div_ceil(2),
        };
        Ok(jobs.clamp(1, limits::JOBS))
    }
}

impl FromStr for Jobs {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().parse() {
            Ok(jobs) => Ok(Self::Fixed(jobs)),
            Err(_) if text.trim().eq_ignore_ascii_case("auto") => Ok(Self::Auto),
            Err(_) => Err(format!("`{}` is neither a whole number nor auto", text.escape_debug())),
        }
    }
}

impl TryFrom<Value> for Jobs {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        value.as_str().map_or_else(|| value.to_string().parse(), str::parse)
    }
}

impl From<Jobs> for Value {
    fn from(jobs: Jobs) -> Self {
        match jobs {
            Jobs::Auto => "auto".into(),
            Jobs::Fixed(jobs) => jobs.into(),
        }
    }
}
