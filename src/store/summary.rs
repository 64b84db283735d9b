//! The summary of a run, which is both its `run.json` and the output of `--json`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::{CaseFolder, Category, Reproduced, VerdictFile};
use crate::adapter::Identity;
use crate::check::Kind;
use crate::exec::Phase;
use crate::program::Operator;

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
    /// Those that were awaited to their end, and then checked.
    #[serde(default)]
    pub migrations: u64,
    /// Rounds that ended in a fault of the environment.
    pub lost_rounds: u64,
    /// Rounds that ended early because the system refused a change, or was too full to judge.
    pub undecided_rounds: u64,
    pub double_checks: u64,
    pub dismissed: u64,
    /// Rounds in which raw max/mean of storage was over the threshold right after a rebalance.
    pub paper_rule_rounds: u64,
    pub operators: BTreeMap<Operator, Counts>,
    /// How often each waiver was used, by its id.
    #[serde(default)]
    pub waived: BTreeMap<String, u64>,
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
    /// How long the run had lasted when it was filed. Release 1 did not record that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first_seen_secs: Option<u64>,
    pub reproduced: Option<Reproduced>,
    pub flaky: bool,
    /// Of a finding from a quickened round: the replays without that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub real_speed: Option<Reproduced>,
    /// Of a known case: where upstream describes it.
    pub source: Option<String>,
    /// Minimising has come to its end.
    #[serde(default)]
    pub minimised: bool,
}

impl Listing {
    /// Of a case that has been seen once. [`Self::describe`] fills in the rest.
    pub fn new(id: String, kind: Kind) -> Self {
        let (title, repro, report, first_seen_secs, reproduced, flaky, real_speed, source, minimised) =
            Default::default();
        Self {
            id,
            kind,
            title,
            repro,
            report,
            occurrences: 1,
            first_seen_secs,
            reproduced,
            flaky,
            real_speed,
            source,
            minimised,
        }
    }

    /// Brings it in line with the log and the verdict of the best case in `folder`. A known case keeps its title.
    pub fn describe(
        &mut self,
        folder: &CaseFolder,
        log_path: PathBuf,
        VerdictFile { failure, reproduced, real_speed, .. }: VerdictFile,
    ) {
        (self.repro, self.report) = (log_path, folder.report_path());
        (self.reproduced, self.flaky) = (reproduced, reproduced.is_some_and(Reproduced::is_flaky));
        let of_first_log = || folder.verdict().ok()?.real_speed.filter(|replays| replays.k > 0);
        self.real_speed = real_speed.map(|own| if own.k == 0 { of_first_log().unwrap_or(own) } else { own });
        if self.source.is_none() {
            self.title = failure.title;
        }
    }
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
    /// Summed over the jobs.
    #[serde(default)]
    pub time_secs: BTreeMap<Phase, f64>,
    /// Of all processes in the rounds' containers. Replays and minimising do not count.
    #[serde(default)]
    pub cpu_secs: f64,
    /// `None` for a replay.
    #[serde(default)]
    pub search: Option<Progress>,
    /// Of an exploration.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub levels: Vec<Level>,
    pub findings: Vec<Listing>,
    pub known: Vec<Listing>,
    /// Why the run ended early, if it did.
    pub error: Option<String>,
    /// It stays so if the run was killed, or its disk was full.
    #[serde(default)]
    pub running: bool,
}

/// How fast a search on real clusters goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pace {
    pub migrations_an_hour: f64,
    pub cpu_secs_each: f64,
}

impl Summary {
    pub fn pace(&self) -> Option<Pace> {
        let (migrations, secs) = (self.tally.migrations as f64, self.search.as_ref()?.secs);
        (migrations > 0.0 && secs > 0.0 && self.cpu_secs > 0.0)
            .then(|| Pace { migrations_an_hour: 3600.0 * migrations / secs, cpu_secs_each: self.cpu_secs / migrations })
    }

    pub fn listings(&self, category: Category) -> &[Listing] {
        match category {
            Category::Findings => &self.findings,
            Category::Known => &self.known,
            Category::Dismissed | Category::Undecided => &[],
        }
    }
}

/// How far a search has come. A resumed one goes on from here.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    pub jobs: u32,
    /// Wall time, without what follows the search.
    pub secs: f64,
    /// With those whose cluster did not start.
    pub rounds: u64,
    /// Those that ended healthy, or in a failure.
    pub judged_rounds: u64,
    /// States that were tested against chance.
    #[serde(rename = "looks")]
    pub tests: u64,
    /// Suspects that passed the double check, and were dismissed all the same.
    pub false_positives: u32,
    pub seeds_kept: u64,
    /// Those that other runs, or this one before it was resumed, had put in the corpus.
    pub seeds_read: u64,
}

/// The experiments with one number of faults.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Level {
    pub faults: u32,
    /// Before the policies, and after them.
    pub candidates: u64,
    pub chosen: u64,
    pub run: u64,
    /// Of those that have run: a trap never fired, there was no verdict, and there was a failure.
    pub missed: u64,
    pub undecided: u64,
    pub failed: u64,
}
