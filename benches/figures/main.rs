//! The figures of `docs/benchmarks.md`, as Markdown tables: `cargo bench -- NAME`.

mod campaigns;
mod detection;
mod hard_links;
mod metadata;
mod numbers;
mod scaling;
mod search;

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
    /// A thousand campaigns on healthy clusters
    Healthy,
    /// The four ways to divide a namespace
    Metadata,
    /// Time and memory by the size of a cluster and the length of a campaign
    Scaling,
    /// How soon real GlusterFS shows its hard-link imbalance; needs Docker
    HardLinks,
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
    /// Of `strategies`, `ideas` and `healthy`, only the rows whose names begin like one of these
    #[arg(long, value_delimiter = ',')]
    only: Vec<String>,
    /// Set one config key in every campaign
    #[arg(long = "set", value_name = "KEY=VALUE")]
    settings: Vec<String>,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> Result<()> {
    let args = Args::parse();
    match args.name {
        Name::Strategies => search::strategies(&args),
        Name::Ideas => search::ideas(&args),
        Name::Weights => search::weights(&args),
        Name::Thresholds => detection::thresholds(&args),
        Name::Healthy => detection::healthy(&args),
        Name::Metadata => metadata::compare(&args),
        Name::Scaling => scaling::measure(&args),
        Name::HardLinks => hard_links::race(&args),
    }
}
