//! Runs campaigns on the simulator, and tells which planted bug each failure comes from.

use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{LazyLock, Mutex};

use anyhow::{Context, Result};
use themis::adapter::{self, ClusterFactory, Demand, Plant, Target};
use themis::campaign::{self, Bounds, Campaign, Notice, Observer, RunState, Testbed};
use themis::check::Signature;
use themis::cli::Config;
use themis::program::ClusterConfig;
use themis::store::setting::Setting;
use themis::store::{Log, LogFile, RunFolder, Summary};

use crate::Args;
use crate::search::ALL_BUGS;

pub static SIM: LazyLock<Simulator> = LazyLock::new(|| Simulator::open().expect("the simulator needs nothing"));

pub struct Simulator {
    target: &'static dyn Target,
    factory: &'static dyn ClusterFactory,
    /// Each bug, with the signature that its own log gives.
    pub bugs: Vec<(&'static str, Signature)>,
}

impl Simulator {
    fn open() -> Result<Self> {
        let target = adapter::find("sim")?;
        let factory = Box::leak(target.open(None, &ClusterConfig::default(), Demand::default(), &|_| ())?);
        let mut simulator = Self { target, factory, bugs: Vec::new() };
        for Plant { name, .. } in target.plants().iter().filter(|plant| ALL_BUGS.contains(plant.name)) {
            let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/logs/planted/{name}.log"));
            let log = LogFile::read(&path)?.resolve(target, &[])?;
            let signature = simulator.with_only(name, &log);
            simulator.bugs.push((name, signature.context("a planted bug does not show")?));
        }
        Ok(simulator)
    }

    fn with_only(&self, bug: &str, log: &Log) -> Option<Signature> {
        let mut log = log.clone();
        log.setup.cluster.options.insert(Plant::OPTION.to_owned(), bug.to_owned());
        let failure = campaign::try_out(Testbed { target: self.target, factory: self.factory, observer: &() }, &log);
        failure.expect("the simulator has no environment to fail").map(|failure| failure.signature)
    }

    /// Whether `log` fails like this with bug `nth` alone, and not without it.
    fn blames(&self, nth: usize, log: &Log, signature: &Signature) -> bool {
        let (bug, own) = &self.bugs[nth];
        let alike = |other: &Signature| other.family().0 == signature.family().0;
        alike(own)
            && signature.family().1.is_none_or(|cause| own.cause == Some(cause))
            && self.with_only(bug, log).is_some_and(|other| alike(&other))
            && !self.with_only("none", log).is_some_and(|other| alike(&other))
    }
}

/// How much a search had done at some moment.
#[derive(Clone, Copy, Default)]
pub struct Effort {
    pub operations: u64,
    /// With each file of a batch counted.
    pub requests: u64,
}

#[derive(Clone, Default)]
pub struct Score {
    pub spent: Effort,
    /// For each bug, when it first ended a round.
    pub found: Vec<Option<Effort>>,
    /// Rounds that ended in a failure.
    pub failures: u64,
    pub summary: Summary,
    /// The bugs that a listed finding shows.
    pub listed: usize,
}

struct Scorer {
    score: Mutex<Score>,
    has_bugs: bool,
}

impl Observer for Scorer {
    fn notice(&self, notice: Notice) {
        let score = &mut *self.score.lock().unwrap();
        match notice {
            Notice::Running(op) => {
                score.spent.operations += 1;
                score.spent.requests += op.requests();
            }
            Notice::Failed(case) => {
                score.failures += 1;
                for (nth, found) in score.found.iter_mut().enumerate() {
                    if self.has_bugs && found.is_none() && SIM.blames(nth, &case.log, &case.failure.signature) {
                        *found = Some(score.spent);
                    }
                }
            }
            _ => {}
        }
    }
}

/// One campaign, as `themis fuzz` runs it, without minimising.
fn run(settings: &[String], seed: u64, operations: u64) -> Result<Score> {
    let settings: Vec<Setting> = settings.iter().map(|text| Setting::from_flag(text)).collect::<Result<_>>()?;
    let Config { setup, search, fail_fast, corpus, .. } = Config::load(None, &settings, None)?.0;
    let scorer = Scorer {
        score: Mutex::new(Score { found: vec![None; SIM.bugs.len()], ..Score::default() }),
        has_bugs: setup.cluster.options.contains_key(Plant::OPTION),
    };
    let (testbed, dir) =
        (Testbed { target: SIM.target, factory: SIM.factory, observer: &scorer }, tempfile::tempdir()?);
    let run_state = RunState::open(RunFolder::create(Some(dir.path()), "sim")?, testbed, seed, Vec::new())?;
    let bounds = Bounds { operations: Some(operations), fail_fast, ..Bounds::default() };
    campaign::fuzz(testbed, &Campaign { seed, bounds, setup, search, corpus, ..Campaign::default() }, &run_state)?;

    let summary = run_state.summary();
    let load = |path: &Path| themis::store::CaseFolder { dir: path.with_file_name("") }.load();
    let cases = summary.findings.iter().map(|finding| load(&finding.repro)).collect::<Result<Vec<_>>>()?;
    let is_listed = |nth: &usize| cases.iter().any(|case| SIM.blames(*nth, &case.log, &case.verdict.failure.signature));
    let listed = if scorer.has_bugs { (0..SIM.bugs.len()).filter(is_listed).count() } else { 0 };
    let mut score = scorer.score.into_inner().unwrap();
    // The last sequence may run past the budget.
    score.found.iter_mut().for_each(|found| *found = found.filter(|effort| effort.operations <= operations));
    Ok(Score { summary, listed, ..score })
}

impl Args {
    pub fn seeds(&self, usual: u64) -> Vec<u64> {
        (self.from..self.from + self.seeds.unwrap_or(usual).max(1)).collect()
    }

    pub fn wants(&self, row: &str) -> bool {
        self.only.is_empty() || self.only.iter().any(|name| row.trim_matches('`').starts_with(name))
    }

    /// One campaign, with the flags over the benchmark's own settings and budget.
    pub fn campaign(&self, settings: &[&str], seed: u64, operations: u64) -> Result<Score> {
        let settings: Vec<String> = settings.iter().map(|text| text.to_string()).chain(self.settings.clone()).collect();
        run(&settings, seed, self.operations.unwrap_or(operations))
    }

    /// The same campaign for each of 20 seeds.
    pub fn campaigns(&self, settings: &[&str], operations: u64) -> Result<Vec<Score>> {
        on_all_cores(&self.seeds(20), |seed| self.campaign(settings, *seed, operations))
    }

    /// The binary itself, ready to search one cluster without minimising.
    pub fn fuzz_command(&self, seed: u64, out: &Path) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_themis"));
        command.args(["fuzz", "--set", "minimize.enabled=false", "--set", "search.vary=[]"]);
        command.args(["--seed", &seed.to_string(), "--out"]).arg(out);
        command.args(self.settings.iter().flat_map(|setting| ["--set", setting]));
        command.stdout(Stdio::null()).stderr(Stdio::null());
        command
    }
}

pub fn on_all_cores<T: Sync, R: Send>(jobs: &[T], work: impl Fn(&T) -> Result<R> + Sync) -> Result<Vec<R>> {
    in_lanes(std::thread::available_parallelism()?.get(), jobs, work)
}

/// Starts the jobs in order, `lanes` at a time.
pub fn in_lanes<T: Sync, R: Send>(lanes: usize, jobs: &[T], work: impl Fn(&T) -> Result<R> + Sync) -> Result<Vec<R>> {
    let (next, results) = (AtomicUsize::new(0), Mutex::new(Vec::new()));
    std::thread::scope(|scope| {
        for _ in 0..lanes {
            scope.spawn(|| {
                loop {
                    let nth = next.fetch_add(1, Ordering::Relaxed);
                    let Some(result) = jobs.get(nth).map(&work) else { break };
                    results.lock().unwrap().push((nth, result));
                }
            });
        }
    });
    let mut results = results.into_inner().unwrap();
    results.sort_by_key(|(nth, _)| *nth);
    results.into_iter().map(|(_, result)| result).collect()
}
