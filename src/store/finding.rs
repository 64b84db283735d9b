//! A finding's folder: the case as it was caught and, in `minimal/`, the smallest one that fails alike.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::files::{json, json_line, read_json};
use super::{Log, LogFile, write_atomic};
use crate::adapter::Identity;
use crate::detect::Alarm;
use crate::load::Sample;
use crate::text::read_text;

const LOG: &str = "repro.log";
const VERDICT: &str = "verdict.json";
const SCRIPT: &str = "reproduce.sh";

/// A failure with everything that was saved from its cluster.
#[derive(Clone, Debug)]
pub struct Case {
    pub alarm: Alarm,
    pub log: Log,
    pub samples: Vec<Sample>,
    pub daemon_logs: Vec<(String, String)>,
}

/// `k` of `n` replays on fresh clusters, under other file names, failed the same way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reproduced {
    pub k: u32,
    pub n: u32,
}

impl Reproduced {
    pub fn is_flaky(self) -> bool {
        self.k < self.n
    }
}

impl std::fmt::Display for Reproduced {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} of {}{}", self.k, self.n, if self.is_flaky() { " (flaky)" } else { "" })
    }
}

/// The content of `verdict.json`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Verdict {
    #[serde(flatten)]
    pub alarm: Alarm,
    #[serde(flatten)]
    pub identity: Identity,
    pub promise: String,
    /// `None` if no replay was made.
    pub reproduced: Option<Reproduced>,
}

/// Where a case is filed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Shelf {
    Findings,
    Known,
    Dismissed,
    /// No verdict was reached.
    Undecided,
}

#[derive(Clone, Debug)]
pub struct Finding {
    pub dir: PathBuf,
}

/// A case as read back from its folder.
#[derive(Debug)]
pub struct StoredCase {
    pub verdict: Verdict,
    pub log: Log,
    pub log_path: PathBuf,
    pub script: Option<String>,
}

impl Finding {
    pub fn minimal(&self) -> Self {
        Self { dir: self.dir.join("minimal") }
    }

    /// The minimal case, if there is one.
    pub fn best(&self) -> Self {
        Some(self.minimal()).filter(|minimal| minimal.dir.join(VERDICT).exists()).unwrap_or_else(|| self.clone())
    }

    pub fn log_path(&self) -> PathBuf {
        self.dir.join(LOG)
    }

    pub fn report_path(&self) -> PathBuf {
        self.dir.join("report.md")
    }

    /// Replaces what the folder held. The verdict comes last, and marks the case as whole.
    pub fn save(&self, case: &Case, verdict: &Verdict, script: Option<&str>) -> Result<()> {
        write_atomic(&self.log_path(), &case.log.to_string())?;
        write_atomic(
            &self.dir.join("samples.jsonl"),
            &case.samples.iter().map(json_line).collect::<Result<String>>()?,
        )?;
        script.map_or(Ok(()), |script| write_atomic(&self.dir.join(SCRIPT), script))?;
        let daemons = self.dir.join("daemons");
        remove_dir(&daemons)?;
        for (name, text) in &case.daemon_logs {
            write_atomic(&daemons.join(name.replace('/', "_")), text)?;
        }
        write_atomic(&self.dir.join(VERDICT), &json(verdict)?)
    }

    /// A shelf goes with its last case.
    pub fn remove(&self) -> Result<()> {
        remove_dir(&self.dir)?;
        let _ = self.dir.parent().map(fs::remove_dir);
        Ok(())
    }

    pub fn load(&self) -> Result<StoredCase> {
        let (log_path, script) = (self.log_path(), self.dir.join(SCRIPT));
        Ok(StoredCase {
            verdict: read_json(&self.dir.join(VERDICT))?,
            log: LogFile::read(&log_path)?.recorded()?,
            log_path,
            script: Some(script.as_path()).filter(|path| path.exists()).map(read_text).transpose()?,
        })
    }
}

fn remove_dir(dir: &Path) -> Result<()> {
    if dir.exists() {
        fs::remove_dir_all(dir).with_context(|| format!("cannot remove {}", dir.display()))?;
    }
    Ok(())
}
