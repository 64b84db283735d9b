//! How often a detector is wrong.

use anyhow::{Result, ensure};

use crate::Args;
use crate::campaigns::{Score, on_all_cores};
use crate::numbers::{heading, row, spread};
use crate::search::{ALL_BUGS, SHORT_BUDGET};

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

/// Each seed takes the next of these in turn.
const CLUSTERS: [(&str, &[&str]); 5] = [
    ("the default", &[]),
    ("the default, searched by `paper`", &["search.strategy=paper"]),
    (
        "5 nodes of 2 volumes, 2 copies, static subtrees",
        &[
            "cluster.storage_nodes=5",
            "cluster.volumes_per_node=2",
            "cluster.redundancy=replica-2",
            "cluster.failure_domain=node",
            "cluster.options.metadata=static-subtree",
            "detector.probe_directories=50",
        ],
    ),
    (
        "threshold balancer, dynamic subtrees",
        &[
            "cluster.options.placement=threshold",
            "cluster.options.metadata=dynamic-subtree",
            "detector.probe_directories=50",
        ],
    ),
    (
        "threshold balancer, 3 copies, D²-Tree on 3 servers",
        &[
            "cluster.storage_nodes=4",
            "cluster.management_nodes=3",
            "cluster.redundancy=replica-3",
            "cluster.failure_domain=volume",
            "cluster.options.placement=threshold",
            "cluster.options.metadata=d2-tree",
            "detector.probe_directories=50",
        ],
    ),
];

/// Fails if there is a finding.
pub fn healthy(args: &Args) -> Result<()> {
    heading(["Cluster", "Campaigns", "Rounds", "Double checks", "Paper", "With a finding"]);
    let mut wrong = Vec::new();
    for (nth, (name, settings)) in (0..).zip(CLUSTERS).filter(|(_, (name, _))| args.wants(name)) {
        let seeds: Vec<u64> = args.seeds(1000).into_iter().filter(|seed| seed % CLUSTERS.len() as u64 == nth).collect();
        let summaries = on_all_cores(&seeds, |seed| Ok(args.campaign(settings, *seed, HEALTHY_BUDGET)?.summary))?;
        let alarmed = summaries.iter().filter(|summary| !summary.findings.is_empty());
        let tallies = || summaries.iter().map(|summary| &summary.tally);
        row([
            name.to_owned(),
            seeds.len().to_string(),
            tallies().map(|tally| tally.rounds).sum::<u64>().to_string(),
            tallies().map(|tally| tally.double_checks).sum::<u64>().to_string(),
            tallies().map(|tally| tally.paper_rule_rounds).sum::<u64>().to_string(),
            alarmed.clone().count().to_string(),
        ]);
        wrong.extend(alarmed.map(|summary| format!("seed {}: {}", summary.seed, summary.findings[0].id)));
    }
    ensure!(wrong.is_empty(), "false findings: {}", wrong.join(", "));
    Ok(())
}
