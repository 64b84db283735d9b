//! How a campaign treats luck, flaky failures and a failing environment. The simulator is wrapped
//! so that each cluster can be made to behave differently.

use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Result, bail};
use themis::adapter::{self, Cluster, ClusterFactory, Deadlines, Demand, Focus, Identity, Profile, Support, Target};
use themis::campaign::{self, Bounds, Campaign, RunState, Testbed};
use themis::docker::{BuildProgress, Containers};
use themis::program::{ClusterConfig, Op, Operator, Outcome};
use themis::store::{Log, LogFile, Reproduced, RunFolder, Summary};

use crate::harness::Workdir;

const LINKS: &str = "themis-log 1\ncreate /f 100KiB count=500\nlink /f /l count=500\nadd_storage s4\n";

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Healthy,
    Faulty,
    NoStart,
}

/// The simulator without `symlink`. `fate` decides on the nth cluster, from 0.
struct Fickle {
    sim: Box<dyn ClusterFactory>,
    started: AtomicU32,
    fate: fn(u32) -> Fate,
}

fn sim() -> &'static dyn Target {
    adapter::find("sim").unwrap()
}

impl Target for Fickle {
    fn profile(&self) -> &Profile {
        sim().profile()
    }

    fn meaning(&self, operator: Operator, config: &ClusterConfig) -> Support {
        if operator == Operator::Symlink {
            Support::Unsupported("it has none")
        } else {
            sim().meaning(operator, config)
        }
    }

    fn check(&self, config: &ClusterConfig) -> Result<(), String> {
        sim().check(config)
    }

    fn open(&self, _: Option<&str>, _: &ClusterConfig, _: Demand, _: BuildProgress) -> Result<Box<dyn ClusterFactory>> {
        bail!("it is its own factory")
    }
}

impl ClusterFactory for Fickle {
    fn native_script(&self, _: &ClusterConfig, _: &[(Op, Outcome)], _: Focus) -> Option<String> {
        None
    }

    fn identity(&self) -> &Identity {
        self.sim.identity()
    }

    fn room(&self) -> usize {
        1
    }

    fn start(
        &self,
        config: &ClusterConfig,
        deadlines: Deadlines,
        containers: Containers,
    ) -> Result<Box<dyn Cluster + '_>> {
        let mut config = config.clone();
        match (self.fate)(self.started.fetch_add(1, Ordering::Relaxed)) {
            Fate::Healthy => {}
            Fate::Faulty => _ = config.options.insert("move-linked".into(), "off".into()),
            Fate::NoStart => bail!("the engine is away"),
        }
        self.sim.start(&config, deadlines, containers)
    }
}

impl Fickle {
    fn new(fate: fn(u32) -> Fate) -> Self {
        let sim = sim().open(None, &ClusterConfig::default(), Demand::default(), &|_| ()).unwrap();
        Self { sim, started: AtomicU32::new(0), fate }
    }

    fn log(&self, text: &str) -> Result<Log> {
        LogFile::parse(text, "a.log")?.resolve(self, &[])
    }

    fn run(&self, workdir: &Workdir, work: impl FnOnce(Testbed, &RunState) -> Result<()>) -> Result<Summary> {
        let testbed = Testbed { target: self, factory: self, observer: &() };
        let run_state = RunState::open(RunFolder::create(Some(&workdir.path("out")), "sim")?, testbed, 1, Vec::new())?;
        work(testbed, &run_state).map(|()| run_state.summary())
    }

    fn replay(&self, workdir: &Workdir) -> Result<Summary> {
        self.run(workdir, |testbed, run_state| campaign::replay(testbed, &self.log(LINKS)?, run_state))
    }

    fn fuzz(&self) -> Result<Summary> {
        let bounds = Bounds { iterations: Some(100), ..Bounds::default() };
        let campaign = Campaign { seed: 1, bounds, ..Campaign::default() };
        self.run(&Workdir::new(), |testbed, run_state| campaign::fuzz(testbed, &campaign, run_state))
    }
}

#[test]
fn what_no_replay_shows_is_dismissed_and_kept() {
    let workdir = Workdir::new();
    let summary = Fickle::new(|nth| if nth == 0 { Fate::Faulty } else { Fate::Healthy }).replay(&workdir).unwrap();
    assert_eq!((summary.findings.len(), summary.tally.dismissed), (0, 1));
    assert!(workdir.read("out/dismissed.jsonl").contains("0 of 3 replays"));
    assert!(workdir.operations("out/dismissed/round-1/repro.log").contains(&"add_storage s4".to_owned()));
}

#[test]
fn what_some_replays_show_is_a_flaky_finding() {
    let summary =
        Fickle::new(|nth| if nth < 2 { Fate::Faulty } else { Fate::Healthy }).replay(&Workdir::new()).unwrap();
    assert_eq!((summary.findings[0].reproduced, summary.findings[0].flaky), (Some(Reproduced { k: 1, n: 3 }), true));
}

#[test]
fn a_replay_that_could_not_run_is_tried_again_and_then_counts_neither_way() {
    let summary =
        Fickle::new(|nth| if nth == 2 { Fate::NoStart } else { Fate::Faulty }).replay(&Workdir::new()).unwrap();
    assert_eq!(summary.findings[0].reproduced, Some(Reproduced { k: 3, n: 3 }));
    let twice = |nth| if matches!(nth, 2 | 3) { Fate::NoStart } else { Fate::Faulty };
    let summary = Fickle::new(twice).replay(&Workdir::new()).unwrap();
    assert_eq!((summary.findings[0].reproduced, summary.findings[0].flaky), (Some(Reproduced { k: 2, n: 2 }), false));
    let workdir = Workdir::new();
    assert!(Fickle::new(|nth| if nth == 0 { Fate::Faulty } else { Fate::NoStart }).replay(&workdir).is_err());
    assert!(workdir.read("out/undecided/round-1/verdict.json").contains("hard-linked"));
}

#[test]
fn a_fault_of_the_environment_costs_a_round_unless_it_lasts() {
    let summary = Fickle::new(|nth| if nth == 2 { Fate::NoStart } else { Fate::Healthy }).fuzz().unwrap();
    assert_eq!((summary.tally.iterations, summary.tally.lost_rounds, summary.findings.len()), (100, 1, 0));
    let error = Fickle::new(|nth| if nth >= 2 { Fate::NoStart } else { Fate::Healthy }).fuzz().unwrap_err();
    assert_eq!(error.to_string(), "the engine is away");
}

#[test]
fn an_unsupported_operator_is_never_generated_and_an_error_in_a_log() {
    let fickle = Fickle::new(|_| Fate::Healthy);
    let operators = fickle.fuzz().unwrap().tally.operators;
    assert!(operators.contains_key(&Operator::Link) && !operators.contains_key(&Operator::Symlink));
    let error = fickle.log("themis-log 1\nmkdir /d\nsymlink /d /s\n").unwrap_err();
    assert_eq!(error.to_string(), "a.log:3: sim does not support symlink: it has none");
}

#[test]
fn a_small_log_that_does_not_reproduce_gives_way_to_the_first() {
    // The first run and its three replays fail, and so does the minimiser's first trial. Nothing after that does.
    let fickle = Fickle::new(|nth| if nth < 5 { Fate::Faulty } else { Fate::Healthy });
    let workdir = Workdir::new();
    let summary = fickle.run(&workdir, |testbed, run_state| {
        campaign::replay(testbed, &fickle.log(LINKS)?, run_state)?;
        campaign::minimize_findings(testbed, &Default::default(), Containers::New, run_state)
    });
    let finding = &summary.unwrap().findings[0];
    assert_eq!(finding.repro, workdir.path("out/findings/storage-stranded-hard-linked/repro.log"));
    assert_eq!(finding.reproduced, Some(Reproduced { k: 3, n: 3 }));
}

#[test]
fn a_case_whose_replays_were_cut_short_gets_them_when_the_run_is_resumed() {
    let (workdir, bounds) = (Workdir::new(), Bounds { iterations: Some(1), ..Bounds::default() });
    let mut campaign = Campaign { seed: 1, bounds, ..Campaign::default() };
    campaign.search.operators = vec![Operator::Link, Operator::AddStorage];
    let away = Fickle::new(|nth| if nth == 0 { Fate::Faulty } else { Fate::NoStart });
    assert!(away.run(&workdir, |testbed, run_state| campaign::fuzz(testbed, &campaign, run_state)).is_err());
    let samples = workdir.read("out/undecided/round-1/samples.jsonl");

    workdir.write("out/campaign.json", "");
    let back = Fickle::new(|_| Fate::Faulty);
    let testbed = Testbed { target: &back, factory: &back, observer: &() };
    let run_state = RunState::resume(RunFolder::reopen(&workdir.path("out")).unwrap(), testbed, Vec::new()).unwrap();
    campaign::fuzz(testbed, &campaign, &run_state).unwrap();
    assert_eq!(run_state.summary().findings[0].reproduced, Some(Reproduced { k: 3, n: 3 }));
    assert_eq!(workdir.read("out/findings/storage-stranded-hard-linked/samples.jsonl"), samples);
    assert!(!workdir.path("out/undecided/round-1").exists());
}
