//! A finding's folder: the case as it was caught and, in `minimal/`, the smallest one that fails alike.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use walkdir::WalkDir;

use super::files::{copy_all_but, json, json_line, read_json, remove_dir, replace_dir, write_lightly, writing};
use super::history::{HISTORY, read_history, write_history};
use super::{Log, LogFile, Stream, write_atomic};
use crate::adapter::Identity;
use crate::bad_input;
use crate::check::Failure;
use crate::docker::FailedStart;
use crate::history::{Recording, Sample};
use crate::program::Bytes;
use crate::text::read_text;

pub(super) const LOG: &str = "repro.log";
pub(super) const VERDICT: &str = "verdict.json";
pub(super) const SCRIPT: &str = "reproduce.sh";
const SAMPLES: &str = "samples.jsonl";
const DAEMONS: &str = "daemons";
const REPORT: &str = "report.md";
const MINIMAL: &str = "minimal";
const CANDIDATE: &str = "candidate";
const SIGHTINGS: &str = "sightings";
const WHY: &str = "why.txt";

/// A failure with everything that was saved from its cluster.
#[derive(Clone, Debug)]
pub struct Case {
    pub failure: Failure,
    pub log: Log,
    pub samples: Vec<Sample>,
    /// A case of release 1 has none.
    pub history: Option<Arc<Recording>>,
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
pub struct VerdictFile {
    #[serde(flatten)]
    pub failure: Failure,
    #[serde(flatten)]
    pub identity: Identity,
    pub promise: String,
    /// `None` if no replay was made.
    pub reproduced: Option<Reproduced>,
    /// For a case from a quickened cluster: the replays without that, once they have been made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub real_speed: Option<Reproduced>,
}

/// Where a case is filed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::VariantArray)]
#[strum(serialize_all = "lowercase")]
pub enum Category {
    Findings,
    Known,
    Dismissed,
    /// No verdict was reached.
    Undecided,
}

#[derive(Clone, Debug)]
pub struct CaseFolder {
    pub dir: PathBuf,
}

/// A case as read back from its folder.
#[derive(Clone, Debug)]
pub struct StoredCase {
    pub verdict: VerdictFile,
    pub log: Log,
    pub log_path: PathBuf,
    pub script: Option<String>,
}

impl CaseFolder {
    pub fn minimal(&self) -> Self {
        Self { dir: self.dir.join(MINIMAL) }
    }

    /// The minimal case, if there is one.
    pub fn best(&self) -> Self {
        Some(self.minimal()).filter(Self::holds_a_case).unwrap_or_else(|| self.clone())
    }

    pub fn log_path(&self) -> PathBuf {
        self.dir.join(LOG)
    }

    pub fn report_path(&self) -> PathBuf {
        self.dir.join(REPORT)
    }

    /// A better case, which takes this one's place if it reproduces as well.
    pub fn candidate(&self) -> Self {
        Self { dir: self.dir.join(CANDIDATE) }
    }

    /// Another case of the same finding, from 1.
    pub fn sighting(&self, nth: usize) -> Self {
        Self { dir: self.dir.join(SIGHTINGS).join(nth.to_string()) }
    }

    /// Gives it another name in the same place.
    pub fn rename(&mut self, id: &str) -> Result<()> {
        let dir = self.dir.with_file_name(id);
        writing(&dir, || fs::rename(&self.dir, &dir))?;
        self.dir = dir;
        Ok(())
    }

    pub fn holds_a_case(&self) -> bool {
        self.dir.join(VERDICT).exists()
    }

    /// Of an undecided round: nothing but its replays stands between it and a verdict.
    pub fn awaits_replays(&self) -> bool {
        !self.dir.join(WHY).exists()
    }

    /// Replaces all that the folder held, but for what a user has put there.
    pub fn save(&self, case: &Case, verdict: &VerdictFile, script: Option<&str>) -> Result<()> {
        const OURS: [&str; 10] = [LOG, HISTORY, VERDICT, SCRIPT, SAMPLES, DAEMONS, WHY, REPORT, MINIMAL, CANDIDATE];
        replace_dir(&self.dir, |dir| {
            copy_all_but(&OURS, &self.dir, dir)?;
            write_atomic(&dir.join(LOG), &case.log.to_string())?;
            write_atomic(&dir.join(SAMPLES), &case.samples.iter().map(json_line).collect::<Result<String>>()?)?;
            case.history.as_ref().map_or(Ok(()), |history| write_history(dir, history))?;
            script.map_or(Ok(()), |script| write_atomic(&dir.join(SCRIPT), script))?;
            write_daemon_logs(&dir.join(DAEMONS), &case.daemon_logs)?;
            write_atomic(&dir.join(VERDICT), &json(verdict)?)
        })
    }

    pub fn save_replays(&self, reproduced: Reproduced) -> Result<()> {
        write_atomic(&self.dir.join(VERDICT), &json(&VerdictFile { reproduced: Some(reproduced), ..self.verdict()? })?)
    }

    pub fn save_real_speed(&self, replays: Reproduced) -> Result<()> {
        write_atomic(&self.dir.join(VERDICT), &json(&VerdictFile { real_speed: Some(replays), ..self.verdict()? })?)
    }

    /// For a round that has no verdict, and will get none.
    pub fn save_undecided(&self, log: &Log, why: &str) -> Result<()> {
        write_atomic(&self.log_path(), &log.to_string()).and_then(|()| self.give_up(why))
    }

    pub fn give_up(&self, why: &str) -> Result<()> {
        write_atomic(&self.dir.join(WHY), &format!("{why}\n"))
    }

    pub fn why_undecided(&self) -> Option<String> {
        read_text(&self.dir.join(WHY)).ok()
    }

    pub fn remove(&self) -> Result<()> {
        remove_dir(&self.dir)
    }

    pub fn size(&self) -> Bytes {
        let files = WalkDir::new(&self.dir).into_iter().flatten().filter(|entry| entry.file_type().is_file());
        files.flat_map(|file| file.metadata()).map(|metadata| Bytes(metadata.len())).sum()
    }

    pub fn verdict(&self) -> Result<VerdictFile> {
        read_json(&self.dir.join(VERDICT))
    }

    /// Its folder is written whole, so a log that is cut off is damaged.
    pub fn log(&self) -> Result<Log> {
        let file = LogFile::read(&self.log_path())?;
        match file.cut_at {
            Some(line) => Err(bad_input!("{}:{line}: the log is cut off", self.log_path().display())),
            None => file.recorded(),
        }
    }

    pub(super) fn script(&self) -> Result<Option<String>> {
        Some(self.dir.join(SCRIPT)).filter(|path| path.exists()).as_deref().map(read_text).transpose()
    }

    pub fn load(&self) -> Result<StoredCase> {
        Ok(StoredCase { verdict: self.verdict()?, log: self.log()?, log_path: self.log_path(), script: self.script()? })
    }

    /// Those that can be read, and what is wrong with the first that cannot.
    pub fn samples(&self) -> (Vec<Sample>, Option<anyhow::Error>) {
        let mut samples = Vec::new();
        let read = Stream::new(self.dir.join(SAMPLES), Bytes::ZERO).read(|sample| samples.push(sample));
        (samples, read.err())
    }

    /// All that [`Self::save`] was given. The case stands without its history, samples or daemons' logs.
    pub fn load_case(&self) -> Result<Case> {
        let StoredCase { verdict, log, .. } = self.load()?;
        let files = WalkDir::new(self.dir.join(DAEMONS)).sort_by_file_name().into_iter().flatten();
        let daemon_logs = files.filter_map(|file| {
            let text = String::from_utf8_lossy(&fs::read(file.path()).ok()?).into_owned();
            Some((file.file_name().to_string_lossy().into_owned(), text))
        });
        Ok(Case {
            failure: verdict.failure,
            log: Log { identity: Some(verdict.identity), ..log },
            samples: self.samples().0,
            history: read_history(&self.dir.join(HISTORY)).ok().map(Arc::new),
            daemon_logs: daemon_logs.collect(),
        })
    }
}

fn write_daemon_logs(dir: &Path, logs: &[(String, String)]) -> Result<()> {
    logs.iter().try_for_each(|(name, text)| write_lightly(&dir.join(name.replace('/', "_")), text))
}

/// If `error` is that of a cluster that did not start, its daemons' logs replace the last such ones under `parent`.
pub fn keep_daemon_logs(mut error: anyhow::Error, parent: &Path) -> anyhow::Error {
    if let Some(start) = error.downcast_mut::<FailedStart>().filter(|start| !start.daemon_logs.is_empty()) {
        let dir = parent.join("failed-start");
        // The error quotes them even so.
        let kept = replace_dir(&dir, |dir| write_daemon_logs(dir, &start.daemon_logs));
        start.kept_in = kept.is_ok().then_some(dir);
    }
    error
}
