//! What ten times the operations cost, for each operator, under a cap on memory.

use std::collections::BTreeSet;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use themis::program::Operator;
use themis::store::LogFile;

use crate::Args;
use crate::numbers::{heading, row};
use crate::scaling::children_cpu_secs;

const OPERATIONS: u64 = 100_000;
const MOST_RATIO: f64 = 15.0;
const MEMORY_KIB: u64 = 1 << 20;
/// A log is replayed until this much CPU time has gone by, since the clock ticks in hundredths.
const LEAST_SECS: f64 = 0.5;
/// The quickest turn counts, since other work on the host only ever adds time.
const TURNS: usize = 3;

const COPIES: &str =
    "set cluster.redundancy replica-2; set cluster.failure_domain node; create /f 1KiB count=10; fsync /f count=10";
const GLUSTER: &str = "target glusterfs; create /f 1";
const HDFS: &str =
    "target hdfs; set cluster.management_nodes 2; set cluster.volumes_per_node 2; set cluster.options.hosts.json on";
const LOSS: &str = "power_loss s1";

/// The start of a log, the lines that repeat, and its end. `#` is the number of the turn, `+` the next, and `*`
/// the number of turns. A change, a migration or a fault looks at every volume and file, so these have few.
const LOGS: [(&str, &str, &str); 48] = [
    ("", "create /f# 1KiB", ""),
    ("create /f 1KiB count=*", "delete /f#", ""),
    ("create /f 1", "append /f 100", ""),
    ("create /f 1", "append /f 100", LOSS),
    ("set detector.consistency causal; create /f 1", "append /f 100", LOSS),
    ("create /f 1", "append /f 100; fsync /f", LOSS),
    ("create /f 1MiB", "overwrite /f 100", LOSS),
    ("create /f 1MiB", "truncate-overwrite /f 100", LOSS),
    ("create /f 1", "write /f 5 offset=#0", LOSS),
    ("create /f 1", "append /f 100; truncate /f #0", LOSS),
    ("create /f 1", "fallocate /f 5 offset=#0", LOSS),
    ("create /f 1", "append /f 100; setattr /f mode=600", LOSS),
    ("create /f 1", "append /f 100; open /f", ""),
    ("", "mkdir /d#", LOSS),
    ("mkdir /d count=*", "rmdir /d#", LOSS),
    ("create /f0 1KiB", "rename /f# /f+", LOSS),
    ("mkdir /d0; create /d0/f 1KiB count=*", "rename /d# /d+", ""),
    ("create /f 1KiB", "link /f /l#", LOSS),
    ("create /f 1KiB", "append /f 100; link /f /l#", LOSS),
    ("create /f0 1KiB", "append /f# 100; rename /f# /f+", LOSS),
    ("mkdir /d; create /d/f 1 count=*; delete /d/f count=*", "rename /d /e; rename /e /d", LOSS),
    ("create /f 1MiB", "write /f 5 offset=#0; write /f 5 offset=0", LOSS),
    ("create /f 1", "append /f 100; rebalance", ""),
    ("create /f 1KiB", "symlink /f /l#", LOSS),
    ("", "create /f# 1KiB; fsync /", LOSS),
    ("", "create /f# 1KiB; fsync /f#", LOSS),
    ("", "create /f# 1KiB; sleep 11s", ""),
    ("", "create /f# 1KiB; wait", ""),
    ("", "create /f# 1KiB", "add_storage s4; crash s4 write nth=50; rebalance"),
    (COPIES, "add_MN m2; remove_MN m2", ""),
    (COPIES, "add_storage s4; remove_storage s4", ""),
    (COPIES, "add_volume s1:v2; remove_volume s1:v2", ""),
    (COPIES, "expand_volume s1:v1 1GiB; reduce_volume s1:v1 1GiB", ""),
    (COPIES, "rebalance", ""),
    (COPIES, "kill s1; restart s1", ""),
    (COPIES, "pause s1; resume s1", ""),
    (COPIES, "partition s1; heal s1", ""),
    (COPIES, LOSS, ""),
    (COPIES, "crash s1 write", ""),
    (COPIES, "io_error s1 read; open /f count=10", ""),
    ("create /f 1MiB", "punch /f 5 offset=#0", LOSS),
    (GLUSTER, "hold /f; seek /f; setxattr /f 9; removexattr /f; list /; release /f", ""),
    (GLUSTER, "fix_layout; soft_rebalance; set_option cluster.lookup-optimize off", ""),
    (HDFS, "decommission s1; stop_migration; replace_volume s1; reattach_volume s1", ""),
    (HDFS, "set_policy / warm; mover; enter_maintenance s1; exit_maintenance", ""),
    (HDFS, "failover; restart_MN m1; restart_service", ""),
    (GLUSTER, "torn_write s1 parts=2 persist=1", ""),
    (GLUSTER, "torn_sequence s1 persist=1", ""),
];

fn log((start, turn, end): (&str, &str, &str), operations: u64) -> String {
    let turns = (operations / turn.split("; ").count() as u64).max(1);
    let body = (0..turns).map(|nth| turn.replace('#', &nth.to_string()).replace('+', &(nth + 1).to_string()));
    let parts = ["themis-log 1".to_owned(), start.replace('*', &turns.to_string())].into_iter().chain(body);
    parts.chain([end.to_owned()]).map(|part| part.replace("; ", "\n") + "\n").collect()
}

/// The simulator lacks some operators. A log with those is read for a real system, and refused at its last line.
fn cpu_secs(log: &str) -> Result<f64> {
    let (last, code) = if log.contains("\ntarget ") { ("delete /absent\n", 2) } else { ("", 0) };
    let (before, mut runs) = (children_cpu_secs()?, 0.0);
    while children_cpu_secs()? - before < LEAST_SECS {
        let dir = tempfile::tempdir()?;
        std::fs::write(dir.path().join("a.log"), [log, last].concat())?;
        let script = format!("ulimit -d {MEMORY_KIB} && exec \"$0\" replay a.log");
        let mut command = Command::new("sh");
        command.args(["-c", &script, env!("CARGO_BIN_EXE_themis")]).current_dir(&dir).stdout(Stdio::null());
        let output = command.output()?;
        let said = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.code() == Some(code) && (last.is_empty() || said.contains("/absent")), "{said}");
        runs += 1.0;
    }
    Ok((children_cpu_secs()? - before) / runs)
}

/// Fails if a ratio is over the target, or an operator has no log.
pub fn measure(args: &Args) -> Result<()> {
    let operations = args.operations.unwrap_or(OPERATIONS);
    let mut untried = BTreeSet::from_iter(Operator::ALL.iter().copied());
    for parts in LOGS {
        LogFile::parse(&log(parts, 1), "")?.into_operations().iter().for_each(|op| _ = untried.remove(&op.operator()));
    }
    ensure!(untried.is_empty(), "no log has {untried:?}");
    heading(["Repeated", "At the end", "CPU seconds for a tenth", "For all", "Ratio"]);
    let mut worst: f64 = 0.0;
    for parts @ (_, turn, end) in LOGS.into_iter().filter(|(_, turn, _)| args.wants(turn)) {
        let (mut short, mut long) = (f64::MAX, f64::MAX);
        for _ in 0..TURNS {
            short = short.min(cpu_secs(&log(parts, operations / 10))?);
            long = long.min(cpu_secs(&log(parts, operations))?);
        }
        worst = worst.max(long / short);
        let numbers = [format!("{short:.2}"), format!("{long:.2}"), format!("{:.1}", long / short)];
        row([format!("`{turn}`"), end.to_owned()].into_iter().chain(numbers));
    }
    ensure!(worst <= MOST_RATIO, "ten times the operations take {worst:.1} times as long");
    Ok(())
}
