//! Campaigns of the binary on real GlusterFS: what more jobs gain, and what an hour does to its memory.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use themis::store::{RunFolder, Summary};

use crate::Args;
use crate::numbers::{heading, quantile, row};

const MINUTE: Duration = Duration::from_secs(60);

/// Stops a campaign after exactly that long. `each_second` is given its process id.
fn campaign(
    args: &Args,
    seed: u64,
    flags: &[&str],
    time: Duration,
    mut each_second: impl FnMut(u32) -> Result<()>,
) -> Result<Summary> {
    let (dir, began) = (tempfile::tempdir()?, Instant::now());
    let mut command = args.fuzz_command(seed, dir.path());
    let mut child = command.args(["--target", "glusterfs", "--duration", "7d"]).args(flags).spawn()?;
    let mut watched = Ok(());
    while began.elapsed() < time && watched.is_ok() {
        std::thread::sleep(Duration::from_secs(1));
        ensure!(
            child.try_wait()?.is_none(),
            "the campaign ended early: {:?}",
            RunFolder::at(dir.path()).summary()?.error
        );
        watched = each_second(child.id());
    }
    kill_process(Pid::from_child(&child), Signal::TERM)?;
    child.wait()?;
    let summary = RunFolder::at(dir.path()).summary()?;
    if !summary.findings.is_empty() {
        eprintln!("seed {seed} has findings: see {}", dir.keep().display());
    }
    watched.map(|()| summary)
}

pub fn jobs(args: &Args) -> Result<()> {
    let (time, mut sums) = (MINUTE * args.minutes.unwrap_or(5), [0, 0]);
    heading(["Seed", "Jobs", "Iterations", "Operations", "Lost rounds", "Cores busy"]);
    for seed in args.seeds(2) {
        for (sum, jobs) in sums.iter_mut().zip([1, 4]) {
            let (busy, began) = (busy_secs()?, Instant::now());
            let Summary { tally, search, .. } = campaign(args, seed, &["--jobs", &jobs.to_string()], time, |_| Ok(()))?;
            ensure!(search.is_some_and(|search| search.jobs == jobs), "there is no room for {jobs} jobs");
            // Each job may have been stopped in the middle of one.
            let completed = tally.iterations.saturating_sub(jobs.into());
            *sum += completed;
            let cores = format!("{:.2}", (busy_secs()? - busy) / began.elapsed().as_secs_f64());
            row([seed, jobs.into(), completed, tally.operations, tally.lost_rounds]
                .map(|n| n.to_string())
                .into_iter()
                .chain([cores]));
        }
    }
    println!("\nFour jobs complete {:.2} times the iterations of one.", sums[1] as f64 / sums[0] as f64);
    Ok(())
}

/// Of the whole machine: all but the idle, waiting and stolen time in proc_stat(5).
fn busy_secs() -> Result<f64> {
    let stat = std::fs::read_to_string("/proc/stat")?;
    let ticks: Vec<f64> = stat.split_whitespace().skip(1).take(7).flat_map(str::parse).collect();
    Ok([0, 1, 2, 5, 6].iter().map(|nth| ticks[*nth]).sum::<f64>() / rustix::param::clock_ticks_per_second() as f64)
}

pub fn memory(args: &Args) -> Result<()> {
    let (minutes, mut resident, mut peak) = (args.minutes.unwrap_or(60), Vec::new(), 0.0);
    let summary = campaign(args, args.from, &["--set", "cluster.storage_nodes=10"], MINUTE * minutes, |pid| {
        let status = std::fs::read_to_string(format!("/proc/{pid}/status"))?;
        let mib = |key: &str| {
            let kib =
                status.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().next()?.parse::<f64>().ok());
            kib.map(|kib| kib / 1024.0).with_context(|| format!("the process has no {key}"))
        };
        peak = mib("VmHWM:")?;
        mib("VmRSS:").map(|mib| resident.push(mib))
    })?;
    let sixths: Vec<&[f64]> = resident.chunks(resident.len().div_ceil(6)).collect();
    heading(["Up to minute".to_owned()].into_iter().chain((1..=6).map(|nth| (minutes * nth / 6).to_string())));
    for (name, part) in [("Median, MiB", 0.5), ("Most, MiB", 1.0)] {
        let cells = sixths.iter().map(|sixth| format!("{:.1}", quantile(sixth.iter().copied(), part)));
        row([name.to_owned()].into_iter().chain(cells));
    }
    let tally = summary.tally;
    println!(
        "\nThe peak was {peak:.1} MiB, in {} rounds ({} lost), {} iterations and {} operations.",
        tally.rounds, tally.lost_rounds, tally.iterations, tally.operations
    );
    Ok(())
}
