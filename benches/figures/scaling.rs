//! What the binary's time and memory grow with.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use themis::store::Summary;

use crate::Args;
use crate::numbers::{heading, quantile, row};

const OPERATIONS: u64 = 2000;

#[derive(Clone, Copy)]
struct Cost {
    cpu_secs: f64,
    operations: f64,
    peak_kib: f64,
}

/// Of the children that have ended. Unlike wall time, it does not depend on what else runs.
pub fn children_cpu_secs() -> Result<f64> {
    let stat = std::fs::read_to_string("/proc/self/stat")?;
    let fields = stat.rsplit(") ").next().context("an empty /proc/self/stat")?.split(' ');
    let ticks = fields.skip(13).take(2).map(str::parse::<f64>).sum::<Result<f64, _>>()?;
    Ok(ticks / rustix::param::clock_ticks_per_second() as f64)
}

fn peak_kib(pid: u32) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?.trim_end_matches("kB").trim().parse().ok()
}

fn campaign(args: &Args, seed: u64, nodes: u32, operations: u64) -> Result<Cost> {
    let (dir, before) = (tempfile::tempdir()?, children_cpu_secs()?);
    let flags = ["--operations", &operations.to_string(), "--set", &format!("cluster.storage_nodes={nodes}")];
    let (mut child, mut peak) = (args.fuzz_command(seed, dir.path()).args(flags).spawn()?, 0.0);
    while child.try_wait()?.is_none() {
        peak = peak_kib(child.id()).unwrap_or(peak);
        std::thread::sleep(Duration::from_millis(10));
    }
    ensure!(child.wait()?.success(), "seed {seed} on {nodes} nodes: {}", child.wait()?);
    let summary: Summary = serde_json::from_str(&std::fs::read_to_string(dir.path().join("run.json"))?)?;
    Ok(Cost { cpu_secs: children_cpu_secs()? - before, operations: summary.tally.operations as f64, peak_kib: peak })
}

/// Prints a row of medians.
fn usual(args: &Args, nodes: u32, operations: u64) -> Result<Cost> {
    let costs = args.seeds(5).into_iter().map(|seed| campaign(args, seed, nodes, operations));
    let costs = costs.collect::<Result<Vec<Cost>>>()?;
    let median = |read: fn(&Cost) -> f64| quantile(costs.iter().map(read), 0.5);
    let cost = Cost {
        cpu_secs: median(|cost| cost.cpu_secs),
        operations: median(|cost| cost.operations),
        peak_kib: median(|cost| cost.peak_kib),
    };
    row([
        nodes.to_string(),
        operations.to_string(),
        format!("{:.1}", cost.cpu_secs),
        format!("{:.0}", cost.operations / cost.cpu_secs),
        format!("{:.1}", cost.peak_kib / 1024.0),
    ]);
    Ok(cost)
}

pub fn measure(args: &Args) -> Result<()> {
    let operations = args.operations.unwrap_or(OPERATIONS);
    heading(["Storage nodes", "Operations", "CPU seconds", "Operations per second", "Peak MiB"]);
    let (short, long) = (usual(args, 3, operations)?, usual(args, 3, 10 * operations)?);
    let (small, large) = (usual(args, 100, operations)?, usual(args, 1000, operations)?);
    let per_operation = |cost: Cost| cost.cpu_secs / cost.operations;
    heading(["Ratio", "Measured", "Target"]);
    for (name, measured, most) in [
        ("Time per operation, 1,000 nodes over 100", per_operation(large) / per_operation(small), 15),
        ("Time, 10 times the operations", long.cpu_secs / short.cpu_secs, 12),
        ("Memory, 10 times the operations", long.peak_kib / short.peak_kib, 2),
    ] {
        row([name.to_owned(), format!("{measured:.1}"), format!("at most {most}")]);
    }
    Ok(())
}
