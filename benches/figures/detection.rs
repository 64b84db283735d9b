//! How often a detector is wrong.

use anyhow::{Context, Result, ensure};
use themis::store::{Summary, Tally};

use crate::Args;
use crate::campaigns::{Score, on_all_cores};
use crate::numbers::{heading, row, spread};
use crate::search::{ALL_BUGS, SHORT_BUDGET};
use crate::shapes::healthy_settings;

const HEALTHY_BUDGET: u64 = 1000;

/// Table 7 of the paper. A failure of a cluster with nothing planted is false.
pub fn thresholds(args: &Args) -> Result<()> {
    heading(["Detector", "t", "False findings", "Rounds that fail falsely", "Seeds with none", "Bugs found"]);
    for rule in ["calibrated", "paper"] {
        for percent in (5..=35).step_by(5) {
            let settings = [&format!("detector.rule={rule}"), &format!("detector.threshold=0.{percent:02}"), ALL_BUGS];
            let healthy = args.campaigns(&settings[..2], HEALTHY_BUDGET)?;
            let planted = args.campaigns(&settings, SHORT_BUDGET)?;
            let rounds: u64 = healthy.iter().map(|score| score.summary.tally.rounds).sum();
            row([
                format!("`{rule}`"),
                format!("{percent}%"),
                spread(healthy.iter().map(|score| score.summary.findings.len() as f64)),
                format!("{} of {rounds}", healthy.iter().map(|score| score.failures).sum::<u64>()),
                healthy.iter().filter(|score| score.summary.findings.is_empty()).count().to_string(),
                spread(planted.iter().map(Score::bugs)),
            ]);
        }
    }
    Ok(())
}

/// Each seed has a configuration of its own. Fails if there is a finding.
pub fn healthy(args: &Args) -> Result<()> {
    let campaign = |seed: &u64| {
        let settings = healthy_settings(*seed);
        let score = args.campaign(&Vec::from_iter(settings.iter().map(String::as_str)), *seed, HEALTHY_BUDGET);
        score.map(|score| score.summary).with_context(|| format!("seed {seed}: {}", settings.join(" ")))
    };
    let summaries = on_all_cores(&args.seeds(2000), campaign)?;
    let sum = |count: fn(&Tally) -> u64| summaries.iter().map(|summary| count(&summary.tally)).sum::<u64>();
    let wrong = summaries.iter().filter_map(|Summary { seed, findings, .. }| {
        Some(format!("seed {seed}: {} with {}", findings.first()?.id, healthy_settings(*seed).join(" ")))
    });
    let wrong: Vec<String> = wrong.collect();
    heading(["Configurations", "Rounds", "Without a verdict", "Double checks", "Paper", "With a finding"]);
    let counts = [
        summaries.len() as u64,
        sum(|tally| tally.rounds),
        sum(|tally| tally.undecided_rounds),
        sum(|tally| tally.double_checks),
        sum(|tally| tally.paper_rule_rounds),
        wrong.len() as u64,
    ];
    row(counts.map(|count| count.to_string()));
    ensure!(wrong.is_empty(), "false findings:\n{}", wrong.join("\n"));
    Ok(())
}
