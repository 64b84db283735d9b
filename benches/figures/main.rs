//! The figures of `docs/benchmarks.md`, as Markdown tables: `cargo bench -- NAME`.

mod campaigns;
mod numbers;
mod search;

use anyhow::Result;
use clap::{Parser, ValueEnum};

#[derive(Clone, Copy, ValueEnum)]
enum Name {
    /// The planted bugs that each strategy finds, and how soon
    Strategies,
    Tune,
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
        Name::Tune => search::tune(&args),
    }
}
