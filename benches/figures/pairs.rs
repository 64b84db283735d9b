//! Whether `themis accept` hides one planted bug, and no other.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use themis::adapter;

use crate::Args;
use crate::campaigns::on_all_cores;
use crate::numbers::{heading, row};

/// Enough for the rarest bug to show on nearly every seed.
const BUDGET: u64 = 30_000;
/// It shows only under `explore`.
const NEEDS_CRASHES: &str = "hasty-redo";
const NEEDS_REPLICAS: &str = "split-write";

/// Each bug is accepted from a campaign of its own. Then each seed runs it alone, and with each other bug.
pub fn measure(args: &Args) -> Result<()> {
    let bugs = adapter::find("sim")?.plants().iter().map(|plant| plant.name).filter(|bug| *bug != NEEDS_CRASHES);
    let bugs: Vec<&str> = bugs.collect();
    let seeds = args.seeds(1);
    let wanted: Vec<&str> = bugs.iter().copied().filter(|bug| args.wants(bug)).collect();
    let rows = on_all_cores(&wanted, |first| {
        let dir = tempfile::tempdir()?;
        ensure!(fuzz(args, dir.path(), &[first], 0, "first", false)? == 1, "{first} does not show");
        let mut accept = std::process::Command::new(env!("CARGO_BIN_EXE_themis"));
        ensure!(accept.args(["accept", "first"]).current_dir(dir.path()).output()?.status.success());
        let (mut alarms, mut hidden) = (0, Vec::new());
        for (second, seed) in bugs.iter().flat_map(|bug| seeds.iter().map(move |seed| (bug, *seed))) {
            let code = fuzz(args, dir.path(), &[first, second], seed, &format!("{second}-{seed}"), true)?;
            alarms += u64::from(second == first && code != 0);
            hidden.extend((second != first && code != 1).then(|| format!("{second} (seed {seed})")));
        }
        let entries = std::fs::read_to_string(dir.path().join("themis-known.toml"))?.matches("[[known]]").count();
        Ok((*first, entries, alarms, hidden))
    })?;
    heading(["Accepted", "Entries", "Alone, not exit 0", "With another, not exit 1"]);
    for (bug, entries, alarms, hidden) in &rows {
        let hidden = if hidden.is_empty() { "0".to_owned() } else { hidden.join(", ") };
        row([format!("`{bug}`"), entries.to_string(), alarms.to_string(), hidden]);
    }
    ensure!(rows.iter().all(|(.., alarms, hidden)| *alarms == 0 && hidden.is_empty()), "some exit codes are wrong");
    Ok(())
}

/// The exit code of a campaign in `dir`, which reads the known list there.
fn fuzz(args: &Args, dir: &Path, bugs: &[&str], seed: u64, out: &str, is_a_check: bool) -> Result<i32> {
    let mut command = args.fuzz_command(seed, Path::new(out));
    command.current_dir(dir).args(["--plant", &bugs.join(",")]);
    command.args(["--operations", &args.operations.unwrap_or(BUDGET).to_string()]);
    command.args(if is_a_check { &["--fail-fast"][..] } else { &["--set", "minimize.enabled=true"] });
    if bugs.contains(&NEEDS_REPLICAS) {
        command.args(["--set", "cluster.redundancy=replica-2", "--set", "cluster.failure_domain=node"]);
    }
    command.status()?.code().context("the campaign was killed")
}
