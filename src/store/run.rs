//! A run's folder: who may write to it, what lies where, and how large it may grow.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use strum::VariantArray;

use super::files::{json, read_json, tidy, writing};
use super::setting::Setting;
use super::{Finding, Journal, Log, LogFile, Shelf, Stream, Stretch, Summary, write_atomic};
use crate::bad_input;
use crate::detect::Dismissal;
use crate::docker::this_process;
use crate::ops::{Bytes, Op};

pub const DEFAULT_CAP: Bytes = Bytes::mib(256);
const SUMMARY: &str = "run.json";
const CAMPAIGN: &str = "campaign.json";
const JOURNAL: &str = "current.log";
const LOCK: &str = "lock";
const DEFAULT_PARENT: &str = "themis-out";
/// How deep runs are looked for under a folder that is none.
const NESTING: usize = 4;
/// Of dismissed and undecided cases together.
const MOST_CASES: usize = 200;

/// A line of `dismissed.jsonl`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Dismissed {
    pub round: u64,
    #[serde(flatten)]
    pub dismissal: Dismissal,
}

/// The content of `campaign.json`. Keys and values are those of `--set`.
#[derive(Serialize, Deserialize)]
struct StoredConfig {
    config: BTreeMap<String, String>,
}

#[derive(Debug)]
pub struct RunFolder {
    dir: PathBuf,
    /// For the timeline, the dismissals, and the cases that are neither findings nor known.
    pub cap: Bytes,
    /// `None` if the folder is only read. The kernel lets go of it however the process ends.
    lock: Option<File>,
}

impl RunFolder {
    /// To be read. Another process may be writing to it.
    pub fn at(dir: &Path) -> Self {
        Self { dir: dir.to_owned(), cap: DEFAULT_CAP, lock: None }
    }

    /// `dir` if it holds a run, or else the runs under it.
    pub fn all_under(dir: &Path) -> Vec<Self> {
        let (mut runs, mut entries) =
            (Vec::new(), walkdir::WalkDir::new(dir).max_depth(NESTING).sort_by_file_name().into_iter());
        while let Some(entry) = entries.next() {
            if let Some(entry) = entry.ok().filter(|entry| entry.path().join(SUMMARY).is_file()) {
                runs.push(Self::at(entry.path()));
                if entry.file_type().is_dir() || entry.depth() == 0 {
                    entries.skip_current_dir();
                }
            }
        }
        runs
    }

    /// Of the campaigns in the default place, the one that was written to last.
    pub fn latest() -> Result<PathBuf> {
        let campaigns = Self::all_under(DEFAULT_PARENT.as_ref()).into_iter().filter(Self::holds_a_campaign);
        let latest = campaigns.max_by_key(|run| run.dir.join(SUMMARY).metadata().and_then(|file| file.modified()).ok());
        latest
            .map(|run| run.dir)
            .ok_or_else(|| bad_input!("--resume: {DEFAULT_PARENT} holds no campaign; name one with --out"))
    }

    /// Refuses a folder that holds a run, without making anything.
    pub fn check_free(dir: &Path) -> Result<()> {
        if !dir.join(SUMMARY).exists() && Shelf::VARIANTS.iter().all(|shelf| Self::at(dir).ids(*shelf).is_empty()) {
            return Ok(());
        }
        let is_locked = |file: File| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock));
        if File::open(dir.join(LOCK)).is_ok_and(is_locked) {
            return Err(in_use(dir));
        }
        let resume = if Self::at(dir).holds_a_campaign() { "go on with it (--resume), " } else { "" };
        Err(bad_input!("{} already holds a run: {resume}choose another folder with --out, or remove it", dir.display()))
    }

    /// `dir`, or else a new folder that is named after the target and the time.
    pub fn create(dir: Option<&Path>, target: &str) -> Result<Self> {
        if let Some(dir) = dir {
            Self::check_free(dir)?;
            return Self::claim(dir)?.ok_or_else(|| in_use(dir));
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

    /// Takes over the folder of a campaign that has stopped.
    pub fn reopen(dir: &Path) -> Result<Self> {
        if !Self::at(dir).holds_a_campaign() {
            let lacking = if dir.join(SUMMARY).exists() { CAMPAIGN } else { SUMMARY };
            return Err(bad_input!("--resume: {} holds no campaign: it has no {lacking}", dir.display()));
        }
        let folder = Self::lock(dir)?.ok_or_else(|| in_use(dir))?;
        Shelf::VARIANTS.iter().try_for_each(|shelf| tidy(&dir.join(shelf.to_string()), 2))?;
        Ok(folder)
    }

    /// `None` if another run has the folder, or has had it.
    fn claim(dir: &Path) -> Result<Option<Self>> {
        Ok(Self::lock(dir)?.filter(|_| !dir.join(SUMMARY).exists()))
    }

    fn lock(dir: &Path) -> Result<Option<Self>> {
        let cannot = |error: std::io::Error| {
            bad_input!("cannot use the run folder {}: {error}; choose another with --out", dir.display())
        };
        if dir.to_str().is_none() {
            return Err(bad_input!("the name of the run folder {} is not UTF-8", dir.display()));
        }
        fs::create_dir_all(dir).map_err(cannot)?;
        let file = File::options().write(true).create(true).truncate(false).open(dir.join(LOCK)).map_err(cannot)?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Self { lock: Some(file), ..Self::at(dir) })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(cannot(error)),
        }
    }

    fn holds_a_campaign(&self) -> bool {
        self.dir.join(SUMMARY).exists() && self.dir.join(CAMPAIGN).exists()
    }

    /// The process that signed last, as its containers are labelled.
    pub fn last_owner(&self) -> Option<String> {
        last_owner(&self.dir)
    }

    pub fn sign(&self) -> Result<()> {
        let owner = this_process();
        let sign = |file: &File| file.write_all_at(owner.as_bytes(), 0).and_then(|()| file.set_len(owner.len() as u64));
        writing(&self.dir.join(LOCK), || self.lock.as_ref().map_or(Ok(()), sign))
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn summary(&self) -> Result<Summary> {
        read_json(&self.dir.join(SUMMARY))
    }

    pub fn save_summary(&self, summary: &Summary) -> Result<()> {
        write_atomic(&self.dir.join(SUMMARY), &json(summary)?)
    }

    pub fn config(&self) -> Result<Vec<Setting>> {
        let path = self.dir.join(CAMPAIGN);
        let StoredConfig { config } = read_json(&path)?;
        Ok(config.iter().map(|(key, value)| Setting::from_text(key, value, path.display().to_string())).collect())
    }

    pub fn save_config(&self, config: BTreeMap<String, String>) -> Result<()> {
        write_atomic(&self.dir.join(CAMPAIGN), &json(&StoredConfig { config })?)
    }

    /// The command that goes on with this campaign.
    pub fn resume_command(&self) -> String {
        format!("themis fuzz --resume --out {}", Op::quote(&self.dir.display().to_string()))
    }

    /// Jobs count from 0.
    pub fn journal(&self, job: usize, log: &Log) -> Result<Journal> {
        let name = if job == 0 { JOURNAL.to_owned() } else { format!("current-{}.log", job + 1) };
        Journal::begin(&self.dir.join(name), log)
    }

    /// The first job's journal.
    pub fn latest_log(&self) -> Result<Log> {
        LogFile::read(&self.dir.join(JOURNAL))?.recorded()
    }

    pub fn corpus_dir(&self) -> PathBuf {
        self.dir.join("corpus")
    }

    pub fn timeline(&self) -> Stream<Stretch> {
        Stream::new(self.dir.join("timeline.jsonl"), Bytes(self.cap.0 / 8 * 3))
    }

    pub fn dismissals(&self) -> Stream<Dismissed> {
        Stream::new(self.dir.join("dismissed.jsonl"), Bytes(self.cap.0 / 8))
    }

    pub fn finding(&self, shelf: Shelf, id: &str) -> Finding {
        Finding { dir: self.dir.join(shelf.to_string()).join(id) }
    }

    pub fn round(&self, shelf: Shelf, round: u64) -> Finding {
        self.finding(shelf, &format!("round-{round}"))
    }

    /// The names of the folders on a shelf, in order.
    pub fn ids(&self, shelf: Shelf) -> Vec<String> {
        let entries = fs::read_dir(self.dir.join(shelf.to_string())).into_iter().flatten().flatten();
        let names = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
        let mut ids: Vec<String> =
            names.flat_map(|entry| entry.file_name().into_string()).filter(|id| !id.contains('.')).collect();
        ids.sort();
        ids
    }

    /// The rounds that have a folder on a shelf, in order.
    pub fn rounds(&self, shelf: Shelf) -> Vec<u64> {
        let mut rounds: Vec<u64> =
            self.ids(shelf).iter().filter_map(|id| id.strip_prefix("round-")?.parse().ok()).collect();
        rounds.sort_unstable();
        rounds
    }

    /// Not while a job may be about to use one.
    pub fn drop_empty_shelves(&self) {
        Shelf::VARIANTS.iter().for_each(|shelf| _ = fs::remove_dir(self.dir.join(shelf.to_string())));
    }

    /// Drops the oldest dismissed and undecided cases that are over their half of the cap.
    pub fn trim(&self) -> Result<()> {
        let on = |shelf| self.rounds(shelf).into_iter().map(move |round| (round, self.round(shelf, round), shelf));
        let mut cases: Vec<_> = on(Shelf::Dismissed).chain(on(Shelf::Undecided)).collect();
        cases.retain(|(_, case, shelf)| *shelf == Shelf::Dismissed || !case.awaits_replays());
        cases.sort_by_key(|(round, ..)| std::cmp::Reverse(*round));
        let mut total = Bytes::ZERO;
        for (nth, (_, case, _)) in cases.iter().enumerate() {
            total = total + case.size();
            if nth >= MOST_CASES || total.0 > self.cap.0 / 2 {
                case.remove()?;
            }
        }
        Ok(())
    }
}

fn last_owner(dir: &Path) -> Option<String> {
    crate::text::read_text(&dir.join(LOCK)).ok().filter(|owner| !owner.is_empty())
}

fn in_use(dir: &Path) -> anyhow::Error {
    let owner = last_owner(dir).map(|owner| format!(" ({}: host/process/start)", owner.escape_debug()));
    bad_input!(
        "{} is in use by another run{}: choose another folder with --out",
        dir.display(),
        owner.unwrap_or_default()
    )
}
