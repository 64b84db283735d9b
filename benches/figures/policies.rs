//! How many experiments `explore` needs for a bug that takes two faults, by brute force and with policies.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use themis::store::Summary;

use crate::Args;
use crate::numbers::{heading, row, spread};

const POLICIES: [&str; 7] = [
    "",
    "before-writes",
    "ignore-node",
    "same-recovery",
    "new-points",
    "before-writes,ignore-node,same-recovery",
    "before-writes,new-points",
];

/// The experiments that ran, and whether one of them showed the bug.
fn explore(policy: &str, flags: &[&str]) -> Result<(u64, bool)> {
    let dir = tempfile::tempdir()?;
    let planted = include_str!("../../tests/logs/planted/hasty-redo.log").lines();
    let log: String = planted.filter(|line| !line.starts_with("crash")).map(|line| format!("{line}\n")).collect();
    std::fs::write(dir.path().join("a.log"), log)?;
    let mut command = Command::new(env!("CARGO_BIN_EXE_themis"));
    command.args(["explore", "a.log", "--max-faults", "2", "--from", "3", "--json"]).args(flags).current_dir(&dir);
    let output = command.args(["--policy", policy].iter().filter(|_| !policy.is_empty())).output()?;
    let summary: Summary =
        serde_json::from_slice(&output.stdout).with_context(|| String::from_utf8_lossy(&output.stderr).into_owned())?;
    ensure!(summary.levels.iter().take(2).all(|level| level.failed == 0), "one fault is enough");
    Ok((summary.levels.iter().skip(1).map(|level| level.run).sum(), !summary.findings.is_empty()))
}

pub fn compare(args: &Args) -> Result<()> {
    heading(["Policies", "Found", "To the end", "Ratio", "To the bug", "Ratio", "To the bug, shuffled", "Ratio"]);
    let mut brute_force = None;
    for policy in POLICIES {
        let ((all, is_found), (first, _)) = (explore(policy, &[])?, explore(policy, &["--fail-fast"])?);
        let shuffle = |seed: u64| Ok(explore(policy, &["--fail-fast", "--seed", &seed.to_string()])?.0 as f64);
        let shuffled = args.seeds(20).into_iter().map(shuffle).collect::<Result<Vec<f64>>>()?;
        let counts = [all as f64, first as f64, crate::numbers::quantile(shuffled.iter().copied(), 0.5)];
        let base = *brute_force.get_or_insert(counts);
        let ratio = |nth: usize| format!("{:.3}", counts[nth] / base[nth]);
        let name = if policy.is_empty() { "none".to_owned() } else { format!("`{policy}`") };
        let found = if is_found { "yes" } else { "no" }.to_owned();
        row([name, found, all.to_string(), ratio(0), first.to_string(), ratio(1), spread(shuffled), ratio(2)]);
    }
    Ok(())
}
