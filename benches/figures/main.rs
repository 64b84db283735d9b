//! The figures of `docs/results.md`, as Markdown tables: `cargo bench -- NAME`.

mod blind;
mod campaigns;
mod detection;
mod faultfs;
mod floor;
mod hard_links;
mod linear;
mod long_runs;
mod metadata;
mod numbers;
mod overhead;
mod pace;
mod pairs;
mod policies;
mod scaling;
mod search;
#[path = "../../tests/harness/shapes.rs"]
mod shapes;
mod upstream;

use anyhow::Result;
use clap::{Parser, ValueEnum};

#[derive(Clone, Copy, ValueEnum)]
enum Name {
    /// The planted bugs that each strategy finds, and how soon
    Strategies,
    /// What each idea of the default strategy is worth
    Ideas,
    /// The weight of storage in the load variance
    Weights,
    /// False and true findings by threshold, under both detectors
    Thresholds,
    /// Campaigns on 2,000 healthy configurations
    Healthy,
    /// Whether accepting one planted bug hides it, and no other
    Pairs,
    /// The four ways to divide a namespace
    Metadata,
    /// Time and memory by the size of a cluster and the length of a campaign
    Scaling,
    /// The time for ten times the operations, for each operator
    Linear,
    /// The experiments that `explore` needs for a bug of two faults, with each policy
    Policies,
    /// How soon real GlusterFS shows its hard-link imbalance; needs Docker
    HardLinks,
    /// A sample of ten nodes beside `docker exec df` on each; needs Docker
    Sampling,
    /// File operations beside a plain loop on the same mount; needs Docker
    Files,
    /// The iterations of four jobs and of one; needs Docker
    Jobs,
    /// Migrations an hour, beside release 1 running at the same time; needs Docker and the git history
    Pace,
    /// From `fuzz --fail-fast` to a minimised report on GlusterFS 9.2, beside release 1; needs the same
    FirstReport,
    /// That each upstream bug's log fails on its release, and passes on the fixed one; needs Docker
    Upstream,
    /// Which of those bugs a campaign on each release finds, and when; needs Docker
    Blind,
    /// What a migration costs with nothing around it; needs Docker
    Floor,
    /// Resident memory over an hour on ten nodes; needs Docker
    Memory,
    /// The throughput of faultfs beside a plain passthrough; needs FUSE and bindfs
    Faultfs,
}

#[derive(Parser)]
#[command(bin_name = "cargo bench --")]
pub struct Args {
    name: Name,
    /// The first seed
    #[arg(long, default_value_t = 1)]
    from: u64,
    /// How many seeds, in place of the benchmark's own number
    #[arg(long)]
    seeds: Option<u64>,
    /// The budget of each campaign, in place of the benchmark's own
    #[arg(long)]
    operations: Option<u64>,
    /// Of `jobs`, `pace`, `blind` and `memory`, the length of each campaign
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    minutes: Option<u32>,
    /// Of `pace`, `first-report` and `blind`, the jobs of each campaign
    #[arg(long, default_value_t = 1)]
    jobs: u32,
    /// Of `strategies`, `ideas`, `linear`, `pairs`, `pace`, `floor`, `upstream` and `blind`, only the rows whose names begin like one of these
    #[arg(long, value_delimiter = ',')]
    only: Vec<String>,
    /// Of `blind`: also score the bugs that are set aside. That is for a search that is no longer being tuned
    #[arg(long)]
    set_aside: bool,
    /// Of `blind`: release 1 searches, in place of this build
    #[arg(long)]
    release_1: bool,
    /// Of `blind`: where the run folders are kept. A campaign that is there already is only scored [default: a new folder]
    #[arg(long, value_name = "DIR")]
    runs: Option<std::path::PathBuf>,
    /// Set one config key in every campaign
    #[arg(long = "set", value_name = "KEY=VALUE")]
    settings: Vec<String>,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> Result<()> {
    // Inside a node of `overhead`.
    match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [agent, ..] if agent == "agent" => std::process::exit(themis::cli::main() as i32),
        [name, stem, size, count] if name == overhead::PLAIN_LOOP => {
            return overhead::plain_loop(stem, size.parse()?, count.parse()?);
        }
        _ => {}
    }
    let args = Args::parse();
    match args.name {
        Name::Strategies => search::strategies(&args),
        Name::Ideas => search::ideas(&args),
        Name::Weights => search::weights(&args),
        Name::Thresholds => detection::thresholds(&args),
        Name::Healthy => detection::healthy(&args),
        Name::Pairs => pairs::measure(&args),
        Name::Metadata => metadata::compare(&args),
        Name::Scaling => scaling::measure(&args),
        Name::Linear => linear::measure(&args),
        Name::Policies => policies::compare(&args),
        Name::HardLinks => hard_links::race(&args),
        Name::Sampling => overhead::sampling(),
        Name::Files => overhead::files(),
        Name::Jobs => long_runs::jobs(&args),
        Name::Pace => pace::migrations(&args),
        Name::FirstReport => pace::first_report(&args),
        Name::Upstream => upstream::logs(&args),
        Name::Blind => blind::measure(&args),
        Name::Floor => floor::measure(&args),
        Name::Faultfs => faultfs::throughput(),
        Name::Memory => long_runs::memory(&args),
    }
}
