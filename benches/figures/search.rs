//! How well a search finds the planted bugs.

use anyhow::Result;
use clap::ValueEnum;
use themis::search::Strategy;

use crate::Args;
use crate::campaigns::{Effort, SIM, Score};
use crate::numbers::{geometric_mean, heading, quantile, row, spread};

pub const ALL_BUGS: &str = "cluster.options.plant=all";
const BUDGET: u64 = 10_000;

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
    let mut all = Vec::new();
    heading([["Strategy"].as_slice(), &COLUMNS].concat());
    for strategy in Strategy::value_variants() {
        let setting = format!("search.strategy={strategy}");
        let scores = args.campaigns(&[ALL_BUGS, &setting], args.operations.unwrap_or(BUDGET))?;
        overview(&format!("`{strategy}`"), &scores);
        all.push(scores);
    }
    heading(["Bug".to_owned()].into_iter().chain(Strategy::value_variants().iter().map(|name| format!("`{name}`"))));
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

pub fn tune(args: &Args) -> Result<()> {
    let scores = args.campaigns(&[ALL_BUGS], args.operations.unwrap_or(BUDGET))?;
    overview("", &scores);
    row(SIM.bugs.iter().enumerate().map(|(nth, (bug, _))| format!("{} {}", &bug[..5], one_bug(nth, &scores))));
    Ok(())
}
