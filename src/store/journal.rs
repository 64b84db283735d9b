//! The log of the cluster that is running now. Each line is in the file before its operation
//! starts, so the log outlives SIGKILL.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::log::outcome_line;
use super::{Log, Step, write_atomic};
use crate::ops::Outcome;

pub struct Journal {
    path: PathBuf,
    file: File,
}

impl Journal {
    /// Replaces the journal of the round before.
    pub(super) fn begin(path: &Path, log: &Log) -> Result<Self> {
        write_atomic(path, &log.to_string())?;
        let file =
            File::options().append(true).open(path).with_context(|| format!("cannot open {}", path.display()))?;
        Ok(Self { path: path.to_owned(), file })
    }

    pub fn step(&mut self, step: &Step) -> Result<()> {
        self.append(&step.line())
    }

    pub fn outcome(&mut self, outcome: &Outcome) -> Result<()> {
        self.append(&outcome_line(outcome))
    }

    fn append(&mut self, line: &str) -> Result<()> {
        self.file.write_all(line.as_bytes()).with_context(|| format!("cannot write {}", self.path.display()))
    }
}
