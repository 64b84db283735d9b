//! How well a search finds the planted bugs.

use anyhow::Result;
use clap::ValueEnum;
use strum::VariantArray;
use themis::check::Kind;
use themis::search::{Idea, Strategy};

use crate::Args;
use crate::campaigns::{Effort, SIM, Score, on_all_cores};
use crate::numbers::{geometric_mean, heading, quantile, ratio, row, spread};

/// Those after Table 2 of the paper.
pub const ALL_BUGS: &str = "cluster.options.plant=move-cache,spill,null-id,heal-backlog,lost-resize,tombstone,double-slot,\
                            leaked-ticket,inode-conflict,stale-checkpoint";
/// The paper made about 60,000 operations on four systems.
const BUDGET: u64 = 15_000;
/// For the benchmarks that have many rows.
pub const SHORT_BUDGET: u64 = 4000;

impl Score {
    pub fn bugs(&self) -> f64 {
        self.found.iter().flatten().count() as f64
    }

    /// A bug that was not found counts as all that was spent.
    fn efforts(&self) -> impl Iterator<Item = Effort> {
        self.found.iter().map(|found| found.unwrap_or(self.spent))
    }

    fn operations(&self) -> impl Iterator<Item = f64> {
        self.efforts().map(|effort| effort.operations as f64)
    }
}

const COLUMNS: [&str; 8] = [
    "Bugs found",
    "Listed",
    "Seeds with all ten",
    "Operations to the first",
    "To the last",
    "Per bug",
    "Requests per bug",
    "Failures",
];

fn overview(name: &str, scores: &[Score]) {
    row([
        name.to_owned(),
        spread(scores.iter().map(Score::bugs)),
        spread(scores.iter().map(|score| score.listed as f64)),
        scores.iter().filter(|score| !score.found.iter().any(Option::is_none)).count().to_string(),
        spread(scores.iter().map(|score| quantile(score.operations(), 0.0))),
        spread(scores.iter().map(|score| quantile(score.operations(), 1.0))),
        format!("{:.0}", geometric_mean(scores.iter().flat_map(Score::operations))),
        format!("{:.0}", geometric_mean(scores.iter().flat_map(Score::efforts).map(|effort| effort.requests as f64))),
        spread(scores.iter().map(|score| score.failures as f64)),
    ]);
}

pub fn strategies(args: &Args) -> Result<()> {
    let strategies = || Strategy::value_variants().iter().filter(|strategy| args.wants(&strategy.to_string()));
    let mut all = Vec::new();
    heading([["Strategy"].as_slice(), &COLUMNS].concat());
    for strategy in strategies() {
        let setting = format!("search.strategy={strategy}");
        let scores = args.campaigns(&[ALL_BUGS, &setting], BUDGET)?;
        overview(&format!("`{strategy}`"), &scores);
        all.push(scores);
    }
    heading(["Bug".to_owned()].into_iter().chain(strategies().map(|name| format!("`{name}`"))));
    for (nth, (bug, _)) in SIM.bugs.iter().enumerate() {
        row([format!("`{bug}`")].into_iter().chain(all.iter().map(|scores| one_bug(nth, scores))));
    }
    Ok(())
}

/// The median of the operations, if most seeds found it, and how many did.
fn one_bug(nth: usize, scores: &[Score]) -> String {
    let seeds = scores.iter().filter(|score| score.found[nth].is_some()).count();
    let median = quantile(scores.iter().filter_map(|score| score.operations().nth(nth)), 0.5);
    if seeds * 2 > scores.len() { format!("{median:.0} [{seeds}]") } else { format!("– [{seeds}]") }
}

/// The faults that an option turns on. Each is the only one in its campaigns.
const OPTION_FAULTS: [&str; 3] = ["move-linked", "weighted", "spread-requests"];

pub fn ideas(args: &Args) -> Result<()> {
    let without = Idea::VARIANTS
        .iter()
        .filter(|idea| **idea != Idea::Survey)
        .map(|idea| (format!("`{idea}`"), format!("search.without=['{idea}']")));
    let short = ("short rounds".to_owned(), "search.round_iterations=250".to_owned());
    let variants = [("nothing".to_owned(), "search.without=[]".to_owned())]
        .into_iter()
        .chain(without.chain([short]).filter(|(name, _)| args.wants(name)));
    heading(["Without", "Bugs found", "Operations per bug", "Times as many", "Per option fault"]);
    let mut whole = None;
    for (name, setting) in variants {
        let scores = on_all_cores(&args.seeds(40), |seed| args.campaign(&[ALL_BUGS, &setting], *seed, SHORT_BUDGET))?;
        let per_seed: Vec<f64> = scores.iter().map(|score| geometric_mean(score.operations())).collect();
        let mut to_fault = Vec::new();
        for option in OPTION_FAULTS {
            let settings = [&format!("cluster.options.{option}=off"), "fail_fast=true", &setting];
            to_fault.extend(args.campaigns(&settings, SHORT_BUDGET)?.iter().map(|score| score.spent.operations as f64));
        }
        row([
            name,
            spread(scores.iter().map(Score::bugs)),
            format!("{:.0}", geometric_mean(per_seed.iter().copied())),
            whole.as_deref().map_or_else(String::new, |whole| ratio(&per_seed, whole)),
            format!("{:.0}", geometric_mean(to_fault)),
        ]);
        whole.get_or_insert(per_seed);
    }
    Ok(())
}

/// Table 8 of the paper. CPU time and network share the rest of the weight.
pub fn weights(args: &Args) -> Result<()> {
    let on_storage = |nth: &usize| SIM.bugs[*nth].1.kind == Kind::Storage;
    heading(["Weight of storage", "Storage bugs found", "Operations per storage bug", "Geometric mean"]);
    for (name, storage) in [("1/6", 2), ("1/3", 4), ("1/2", 6), ("2/3", 8), ("1", 12)] {
        let other = (12 - storage) / 2;
        let weights = [("storage", storage), ("cpu", other), ("network", other)];
        let [a, b, c] = weights.map(|(key, weight)| format!("search.weights.{key}={weight}"));
        let scores = args.campaigns(&[ALL_BUGS, "search.strategy=paper", &a, &b, &c], SHORT_BUDGET)?;
        let found = |score: &Score| (0..SIM.bugs.len()).filter(on_storage).filter_map(|nth| score.found[nth]).count();
        let per_seed = scores.iter().map(|score| {
            geometric_mean(score.operations().enumerate().filter(|(nth, _)| on_storage(nth)).map(|(_, count)| count))
        });
        row([
            name.to_owned(),
            spread(scores.iter().map(|score| found(score) as f64)),
            spread(per_seed.clone()),
            format!("{:.0}", geometric_mean(per_seed)),
        ]);
    }
    Ok(())
}
