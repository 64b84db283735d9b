//! The arguments of every subcommand.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::{Args, Parser, Subcommand};

use super::Jobs;
use crate::adapter::{Plant, Target};
use crate::bad_input;
use crate::campaign::{MinimizeConfig, USUAL_LIST};
use crate::program::Rule;
use crate::search::{FaultChoice, Strategy};
use crate::store::setting::Setting;
use crate::store::{Log, LogFile};

pub const QUICKENED: &str = "cluster.quickened";

const EXIT_CODES: &str = "\
Exit codes: 0 nothing new found, 1 a finding, 2 bad usage or input,
3 the environment failed or no verdict was reached, 130 interrupted.";

const TEST_CODES: &str =
    "Exit codes: 0 every log met its expectation, 1 one did not, 2 bad usage or input, 3 one had no verdict.";

/// From pairs of what is wanted, and the words after `themis` that do it.
fn examples(pairs: &[(&str, &str)]) -> String {
    pairs.iter().fold("Examples:".to_owned(), |text, (what, words)| format!("{text}\n  # {what}\n  themis {words}"))
}

fn overview() -> String {
    let examples = examples(&[
        ("The simulator, in seconds", "fuzz"),
        ("Real GlusterFS in Docker", "fuzz --target glusterfs --duration 30m"),
        ("Read the result", "report themis-out"),
        ("Run a finding again", "replay path/to/repro.log"),
    ]);
    format!("{examples}\n\n{EXIT_CODES}")
}

fn faultfs_examples() -> String {
    examples(&[
        ("Then, for a power loss: echo lazyfs::clear-cache > mnt.fifo", "faultfs mount disk mnt"),
        ("With faults at chosen calls", "faultfs mount disk mnt --config faults.toml"),
    ])
}

/// Finds load-imbalance failures in distributed file systems
#[derive(Parser)]
#[command(name = "themis", version, after_help = overview())]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Search for failures
    #[command(after_help = examples(&[
        ("The simulator, with a bug to find", "fuzz --plant spill"),
        ("A night on real GlusterFS", "fuzz --target glusterfs --duration 8h --jobs auto --out night"),
        ("With nodes that fail", "fuzz --target cephfs --faults kill,pause,partition"),
        ("Go on after Ctrl-C, a kill or a full disk", "fuzz --resume --out night"),
        ("One of several machines", "fuzz --config team.toml --seed 2 --corpus /shared/seeds"),
    ]))]
    Fuzz(FuzzArgs),
    /// Run a reproduction log on a fresh cluster, and judge the result
    #[command(after_help = examples(&[
        ("Does it still fail?", "replay night/findings/ID/repro.log"),
        ("And on your own build?", "replay repro.log --image my-gluster:dev"),
    ]))]
    Replay(ReplayArgs),
    /// Run logs as a regression suite: each must end as its `expect` lines say, or else clean
    #[command(after_help = format!("{}\n\n{TEST_CODES}", examples(&[
        ("A folder of logs, on your own build", "test regressions --image my-gluster:dev --jobs 3"),
        ("A race, which must show in at least one run", "test race.log --repeat 5"),
        ("Logs for several systems", "test regressions --image glusterfs=my-gluster:dev,hdfs=my-hadoop:dev"),
    ])))]
    Test(TestArgs),
    /// Judge stored histories again, with no Docker
    #[command(after_help = examples(&[
        ("Do last night's findings stand under this release's checkers?", "check night"),
    ]))]
    Check {
        /// A finding's folder, a run folder, or a folder with some under it
        #[arg(value_name = "DIR", required = true)]
        dirs: Vec<PathBuf>,
    },
    /// Add a finding, or all of a run's, to your known list, so that it no longer fails a search
    #[command(after_help = examples(&[
        ("One finding", "accept night/findings/ID"),
        ("All of a night's, into the list that the team's config names", "accept night --known team/known.toml"),
    ]))]
    Accept {
        /// A finding's folder, a run folder, or a folder with runs under it
        dir: PathBuf,
        /// The list, which is made if need be. `themis fuzz` reads the default one by itself
        #[arg(long, value_name = "FILE", default_value = USUAL_LIST)]
        known: PathBuf,
    },
    /// Shrink a log for as long as it fails in the same way
    #[command(after_help = examples(&[
        ("For longer than a campaign does", "minimize repro.log --duration 20m"),
    ]))]
    Minimize(MinimizeArgs),
    /// Run a log again and again, with a fault at each call that reaches a volume
    #[command(after_help = examples(&[
        ("Every crash of a small program", "explore wal.log --target glusterfs --set detector.consistency=causal"),
        ("Pairs of crashes, pruned", "explore rebalance.log --max-faults 2 --policy before-writes,new-points"),
    ]))]
    Explore(ExploreArgs),
    /// Write an HTML page, JUnit XML and a Markdown summary of one run or several
    #[command(after_help = examples(&[
        ("One run", "report night"),
        ("Merge all shards, and fail if one has a finding", "report shards --out public --check"),
    ]))]
    Report(ReportArgs),
    /// Lose and tear the writes that any program has not synced
    #[command(subcommand, after_help = faultfs_examples())]
    Faultfs(FaultfsCommand),
    /// Build a target's image
    #[command(after_help = examples(&[
        ("GlusterFS 11.1", "image glusterfs --release trixie"),
        ("Another Hadoop", "image hdfs --release 3.2.4"),
    ]))]
    Image(ImageArgs),
    /// List the targets, or describe one
    #[command(after_help = examples(&[
        ("Its promise, known cases, operators and waivers", "targets cephfs"),
    ]))]
    Targets { name: Option<String> },
    /// Check that this machine can run the container targets, or that one target works
    #[command(after_help = examples(&[
        ("This machine", "doctor"),
        ("Your own adapter", "doctor --target ./my-dfs"),
    ]))]
    Doctor(DoctorArgs),
    /// Remove the containers, networks and volumes that a killed run left behind
    #[command(after_help = examples(&[
        ("After a kill", "clean"),
    ]))]
    Clean {
        /// Also those of runs that are still going, or that were started on another host
        #[arg(long)]
        all: bool,
    },
    /// Print a completion script
    #[command(after_help = examples(&[
        ("Bash", "completions bash > ~/.local/share/bash-completion/completions/themis"),
        ("Zsh, with ~/.zfunc in fpath", "completions zsh > ~/.zfunc/_themis"),
        ("Fish", "completions fish > ~/.config/fish/completions/themis.fish"),
    ]))]
    Completions { shell: clap_complete::Shell },
    /// Run the script of a policy for `explore`
    #[command(hide = true)]
    Policy,
    /// Serve requests inside a node
    #[command(hide = true)]
    Agent {
        #[arg(long)]
        init: bool,
        /// Bring the network link up or down, and end
        #[arg(long, conflicts_with = "init")]
        link: Option<bool>,
    },
}

#[derive(Subcommand)]
pub enum FaultfsCommand {
    /// Show ROOT at MOUNTPOINT, until that is unmounted or a fault crashes it
    #[command(after_help = faultfs_examples())]
    Mount {
        /// The folder that gets what is synced
        root: PathBuf,
        mountpoint: PathBuf,
        /// A TOML config, in the syntax of LazyFS
        #[arg(long, value_name = "FILE")]
        config: Option<PathBuf>,
        /// After a crash, answer no call until standard input ends
        #[arg(long, hide = true)]
        hold_crash: bool,
    },
}

/// What every run takes.
#[derive(Args)]
pub struct RunArgs {
    /// The system to test (see `themis targets`), or an adapter's folder, such as ./my-dfs
    #[arg(long, value_name = "NAME|DIR")]
    pub target: Option<String>,
    /// Your own image, in place of the one that Themis builds
    #[arg(long, value_name = "REF")]
    pub image: Option<String>,
    /// Where LeoFS is installed in the image
    #[arg(long, value_name = "DIR")]
    pub prefix: Option<String>,
    /// Set one config key, such as cluster.redundancy=replica-3
    #[arg(long = "set", value_name = "KEY=VALUE")]
    settings: Vec<String>,
    /// Give the simulator a bug, several with commas, or `all`; see `themis targets`
    #[arg(long, value_name = "BUG")]
    plant: Vec<String>,
    /// Cut the system's fixed waits short [default: for a search, and where a log says so]
    #[arg(long, conflicts_with = "real_speed")]
    quicken: bool,
    /// Turn all quickening off
    #[arg(long)]
    real_speed: bool,
    /// The rule that judges imbalance [default: calibrated]
    #[arg(long, value_name = "RULE")]
    pub detector: Option<Rule>,
    /// The run folder [default: a new one under themis-out]
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// Print the summary as one JSON object
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct FuzzArgs {
    #[command(flatten)]
    pub run: RunArgs,
    /// A TOML config; --set and the other flags go over it
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Start every round with this log's cluster and operations; the config goes over its settings
    #[arg(long, value_name = "LOG")]
    pub from: Option<PathBuf>,
    /// [default: random]
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
    /// How long to search [default: 10m for a container target]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    pub duration: Option<Duration>,
    /// How many sequences to run [default: 1000 for sim]
    #[arg(long, value_name = "N")]
    pub iterations: Option<u64>,
    /// How many operations to run; a sequence that has begun is finished
    #[arg(long, value_name = "N")]
    pub operations: Option<u64>,
    /// How sequences are chosen
    #[arg(long, value_name = "NAME")]
    pub strategy: Option<Strategy>,
    /// Clusters that search side by side, as far as memory allows; auto fills the cores [default: 1]
    #[arg(long, value_name = "N|auto")]
    pub jobs: Option<Jobs>,
    /// A folder of seeds, which other runs and machines may share [default: in the run folder]
    #[arg(long, value_name = "DIR")]
    pub corpus: Option<PathBuf>,
    /// Go on with the campaign in --out, or else the latest under themis-out, up to its bound
    #[arg(long)]
    pub resume: bool,
    /// End the search at the first finding
    #[arg(long)]
    pub fail_fast: bool,
    /// Faults to inject, with commas: kill, pause, partition, power_loss, crash, io_error, torn_write,
    /// torn_sequence, or all [default: none]
    #[arg(long, value_name = "LIST")]
    pub faults: Vec<String>,
}

#[derive(Args)]
pub struct ExploreArgs {
    #[command(flatten)]
    pub replay: ReplayArgs,
    /// The longest sequence of faults
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=8))]
    pub max_faults: u32,
    /// Prunes the sequences, in the order given: ignore-node, new-points, same-recovery, before-writes, or
    /// a script of yours [default: none]
    #[arg(long, value_name = "NAME|FILE.rhai", value_delimiter = ',')]
    pub policy: Vec<String>,
    /// What to do at a call: crash, io_error, torn_write, torn_sequence, or all
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "crash")]
    pub faults: Vec<FaultChoice>,
    /// The number of the first operation that may get a fault
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    pub from: u32,
    /// Shuffles the experiments of each level [default: the order of their calls]
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
    /// How long to explore for
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration, default_value = "1h")]
    pub duration: Duration,
    /// Clusters side by side, as far as memory allows
    #[arg(long, value_name = "N|auto", default_value = "1", value_parser = Jobs::checked)]
    pub jobs: Jobs,
    /// End at the first finding
    #[arg(long)]
    pub fail_fast: bool,
}

#[derive(Args)]
pub struct ReplayArgs {
    pub log: PathBuf,
    #[command(flatten)]
    pub run: RunArgs,
}

#[derive(Args)]
pub struct TestArgs {
    /// A log, or a folder with files that end in .log in or under it
    #[arg(value_name = "PATH", required = true)]
    pub paths: Vec<PathBuf>,
    #[command(flatten)]
    pub run: RunArgs,
    /// How often to run each log. An expected failure must show in one run, and any other in none
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    pub repeat: u32,
    /// Clusters side by side
    #[arg(long, value_name = "N|auto", default_value = "1", value_parser = Jobs::checked)]
    pub jobs: Jobs,
}

#[derive(Args)]
pub struct MinimizeArgs {
    #[command(flatten)]
    pub replay: ReplayArgs,
    /// How long to shrink for [default: 5m]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
    /// Clusters side by side [default: 4, as far as memory allows]
    #[arg(long, value_name = "N|auto")]
    jobs: Option<Jobs>,
}

#[derive(Args)]
pub struct ReportArgs {
    /// A run folder, or a folder with some under it
    #[arg(value_name = "DIR", required = true)]
    pub dirs: Vec<PathBuf>,
    /// Where to write [default: the run folder if one is given, else themis-report]
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// Exit 1 if there is a finding, or else 3 if a run did not finish
    #[arg(long)]
    pub check: bool,
    /// Print the merged counters and findings as one JSON object
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct DoctorArgs {
    /// Run the conformance suite on one cluster of this target, or of the adapter in this folder
    #[arg(long, value_name = "NAME|DIR")]
    pub target: Option<String>,
    /// Your own image, in place of the one that Themis builds
    #[arg(long, value_name = "REF", requires = "target")]
    pub image: Option<String>,
    /// Where LeoFS is installed in the image
    #[arg(long, value_name = "DIR", requires = "target")]
    pub prefix: Option<String>,
    /// Set one config key, such as cluster.redundancy=replica-3
    #[arg(long = "set", value_name = "KEY=VALUE", requires = "target")]
    pub settings: Vec<String>,
    /// Also try these faults, with commas, or `all`
    #[arg(long, value_name = "LIST", requires = "target")]
    pub faults: Vec<String>,
}

#[derive(Args)]
pub struct ImageArgs {
    pub target: String,
    /// A Debian suite, or a Hadoop version; see `themis targets TARGET`
    #[arg(long, value_name = "R")]
    pub release: Option<String>,
    /// [default: themis-TARGET:RELEASE]
    #[arg(long, value_name = "REF")]
    pub tag: Option<String>,
}

/// Of `--faults`, which may be given several times.
pub fn fault_setting(lists: &[String]) -> Option<Setting> {
    let list = lists.join(",");
    lists.first().map(|_| Setting::from_text("search.faults", &list, format!("--faults {list}")))
}

impl RunArgs {
    /// The log, with the flags over its settings.
    pub fn resolve(&self, file: LogFile, target: &dyn Target) -> Result<Log> {
        let mut log = file.resolve(target, &self.settings()?)?;
        log.setup.detector.rule = self.detector.unwrap_or(log.setup.detector.rule);
        Ok(log)
    }

    pub fn settings(&self) -> Result<Vec<Setting>> {
        let bugs = self.plant.join(",");
        let key = format!("cluster.options.{}", Plant::OPTION);
        let plant = self.plant.first().map(|_| Ok(Setting::from_text(&key, &bugs, format!("--plant {bugs}"))));
        let flag = if self.quicken { "--quicken" } else { "--real-speed" };
        let speed = (self.quicken || self.real_speed)
            .then(|| Ok(Setting::from_text(QUICKENED, &self.quicken.to_string(), flag.to_owned())));
        self.settings.iter().map(|text| Setting::from_flag(text)).chain(plant).chain(speed).collect()
    }
}

impl MinimizeArgs {
    pub fn config(&self, target: &dyn Target) -> Result<MinimizeConfig> {
        let default = MinimizeConfig::default();
        let config = MinimizeConfig {
            budget: self.duration.unwrap_or(default.budget),
            jobs: match self.jobs {
                Some(Jobs::Auto) => Jobs::Auto.count_for(target)?.min(MinimizeConfig::MOST_JOBS),
                Some(Jobs::Fixed(jobs)) => jobs,
                None => default.jobs,
            },
            ..default
        };
        config.check().map_err(|cause| {
            bad_input!("{}", cause.replace("minimize.budget", "--duration").replace("minimize.", "--"))
        })?;
        Ok(config)
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_has_examples_that_parse() {
        let top = Cli::command();
        for command in top.get_subcommands().filter(|command| !command.is_hide_set()).chain([&top]) {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            let examples: Vec<&str> = help.lines().filter(|line| line.starts_with("  themis ")).collect();
            assert!(!examples.is_empty(), "{}", command.get_name());
            for example in examples {
                assert!(
                    Cli::try_parse_from(example.split_whitespace().take_while(|word| *word != ">")).is_ok(),
                    "{example}"
                );
            }
        }
    }
}
