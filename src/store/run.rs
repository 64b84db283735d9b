//! A run's folder, and the summary that is both its `run.json` and the output of `--json`.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::files::{json, json_line, read_json};
use super::{Finding, Journal, Log, Reproduced, Shelf, write_atomic};
use crate::adapter::Identity;
use crate::bad_input;
use crate::detect::{Dismissal, Kind};
use crate::ops::Operator;

const SUMMARY: &str = "run.json";
const DEFAULT_PARENT: &str = "themis-out";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    pub ok: u64,
    pub failed: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub iterations: u64,
    pub operations: u64,
    pub rounds: u64,
    /// Rounds that ended in a fault of the environment.
    pub lost_rounds: u64,
    /// Rounds that ended early because the system refused a change, or was too full to judge.
    pub undecided_rounds: u64,
    pub double_checks: u64,
    pub dismissed: u64,
    /// Rounds in which raw max/mean of storage was over the threshold right after a rebalance.
    pub paper_rule_rounds: u64,
    pub operators: BTreeMap<Operator, Counts>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    pub id: String,
    pub kind: Kind,
    pub title: String,
    /// The shortest log.
    pub repro: PathBuf,
    pub report: PathBuf,
    pub occurrences: u64,
    pub reproduced: Option<Reproduced>,
    pub flaky: bool,
    /// Of a known case: where upstream describes it.
    pub source: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub target: String,
    #[serde(flatten)]
    pub identity: Identity,
    pub seed: u64,
    pub out: PathBuf,
    pub elapsed_secs: f64,
    #[serde(flatten)]
    pub tally: Tally,
    pub findings: Vec<Listing>,
    pub known: Vec<Listing>,
    /// Why the run ended early, if it did.
    pub error: Option<String>,
}

impl Summary {
    pub fn to_json(&self) -> Result<String> {
        json(self)
    }
}

#[derive(Debug)]
pub struct RunFolder {
    dir: PathBuf,
}

impl RunFolder {
    /// Refuses a folder that holds a run, without making anything.
    pub fn check_free(dir: &Path) -> Result<()> {
        if dir.join(SUMMARY).exists() {
            return Err(taken(dir));
        }
        Ok(())
    }

    /// `dir`, or else a new folder that is named after the target and the time.
    pub fn create(dir: Option<&Path>, target: &str) -> Result<Self> {
        if let Some(dir) = dir {
            return Self::claim(dir)?.ok_or_else(|| taken(dir));
        }
        let time = humantime::format_rfc3339_seconds(SystemTime::now()).to_string().replace(['-', ':'], "");
        let mut name = format!("{target}-{time}");
        for attempt in 2.. {
            if let Some(folder) = Self::claim(&Path::new(DEFAULT_PARENT).join(name))? {
                return Ok(folder);
            }
            name = format!("{target}-{time}-{attempt}");
        }
        unreachable!("the attempts never end")
    }

    /// `None` if another run has the folder.
    fn claim(dir: &Path) -> Result<Option<Self>> {
        let cannot = |error: std::io::Error| {
            bad_input!("cannot make the run folder {}: {error}; choose another with --out", dir.display())
        };
        if dir.to_str().is_none() {
            return Err(bad_input!("the name of the run folder {} is not UTF-8", dir.display()));
        }
        fs::create_dir_all(dir).map_err(cannot)?;
        match File::create_new(dir.join(SUMMARY)) {
            Ok(_) => Ok(Some(Self { dir: dir.to_owned() })),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(None),
            Err(error) => Err(cannot(error)),
        }
    }

    pub fn load_summary(dir: &Path) -> Result<Summary> {
        read_json(&dir.join(SUMMARY))
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn journal(&self, log: &Log) -> Result<Journal> {
        Journal::begin(&self.dir.join("current.log"), log)
    }

    pub fn finding(&self, shelf: Shelf, id: &str) -> Finding {
        Finding { dir: self.dir.join(shelf.to_string()).join(id) }
    }

    pub fn save_summary(&self, summary: &Summary) -> Result<()> {
        write_atomic(&self.dir.join(SUMMARY), &summary.to_json()?)
    }

    pub fn add_dismissal(&self, round: u64, dismissal: &Dismissal) -> Result<()> {
        #[derive(Serialize)]
        struct Line<'a> {
            round: u64,
            #[serde(flatten)]
            dismissal: &'a Dismissal,
        }
        let (path, line) = (self.dir.join("dismissed.jsonl"), json_line(&Line { round, dismissal })?);
        let append = || File::options().create(true).append(true).open(&path)?.write_all(line.as_bytes());
        append().with_context(|| format!("cannot write {}", path.display()))
    }
}

fn taken(dir: &Path) -> anyhow::Error {
    bad_input!("{} already holds a run: choose another folder with --out, or remove it", dir.display())
}
