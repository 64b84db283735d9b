//! Whichever write of a campaign fails, a failure that it had brought about is there after `--resume`.

use std::process::Command;

use crate::harness::{Ended, Workdir, in_repo};

/// The resumed search cannot find anything by itself.
const RESUME: &str =
    "fuzz --resume --out out --iterations 1 --set search.operators=mkdir --set search.strategy=random --json";

fn ids(ended: &Ended) -> Vec<String> {
    ended.json()["findings"].as_array().unwrap().iter().map(|one| one["id"].as_str().unwrap().to_owned()).collect()
}

/// Fails each write in turn: that one alone, or with `stays_full` all from it on. Counts the runs in which the
/// finding was saved at once, printed, and brought back by `--resume`.
fn fail_each_write(campaign: &str, id: &str, stays_full: bool) -> [u32; 3] {
    let tools = Workdir::new();
    let shim = tools.path("shim.so");
    let mut cc = Command::new("cc");
    assert!(
        cc.args(["-shared", "-fPIC", "-o"])
            .arg(&shim)
            .arg(in_repo("tests/offline/failing_writes.c"))
            .status()
            .unwrap()
            .success()
    );
    let line = format!("fuzz {campaign} --fail-fast --set minimize.enabled=false --set detector.replays=1 --out out");
    tools.run(&line).exits(1);
    let whole = tools.operations(&format!("out/findings/{id}/repro.log"));

    let mut counts = [0; 3];
    for nth in 1u32.. {
        let (workdir, last) = (Workdir::new(), if stays_full { u32::MAX } else { nth });
        let mut command = workdir.command(&line);
        command.env("LD_PRELOAD", &shim).env("FIRST_FAILURE", nth.to_string()).env("LAST_FAILURE", last.to_string());
        let ended = Ended::from(command.output().unwrap());
        if !ended.stderr.contains("(failed)") {
            break;
        }
        assert!(matches!(ended.code, Some(1 | 3)), "write {nth}:\n{}", ended.stderr);
        if !workdir.path("out/run.json").exists() {
            workdir.run(&line).exits(1);
            continue;
        }
        let is_saved = workdir.path(format!("out/findings/{id}")).exists();
        let printed = ended.stderr.split_once(&format!("{id} could not be saved")).map(|(_, rest)| rest);
        if let Some(rest) = printed {
            let log =
                rest.lines().skip_while(|line| !line.contains("themis-log")).take_while(|line| line.starts_with("  "));
            assert_eq!(
                workdir.write("printed.log", log.collect::<Vec<_>>().join("\n") + "\n").operations("printed.log"),
                whole
            );
        }
        let has_run = workdir.path("out/current.log").exists() && workdir.operations("out/current.log") == whole;
        let resumed = workdir.run(RESUME);
        assert!(matches!(resumed.code, Some(0 | 1)), "write {nth}:\n{}", resumed.stderr);
        if has_run || is_saved || printed.is_some() {
            assert_eq!(ids(&resumed), [id], "write {nth}:\n{}\n{}", ended.stderr, resumed.stderr);
            workdir.run(&format!("replay out/findings/{id}/repro.log --set detector.replays=0")).exits(1);
            counts[if is_saved {
                0
            } else if printed.is_some() {
                1
            } else {
                2
            }] += 1;
        }
    }
    counts
}

const IMBALANCE: (&str, &str) =
    ("--seed 5 --set cluster.options.move-linked=off --set search.max_files=300", "storage-stranded-hard-linked");
const CRASH: (&str, &str) = (
    "--seed 1 --plant null-id --set search.max_files=40 --set search.operators=create,delete,add_storage,rebalance",
    "crash-mover",
);

#[test]
fn a_disk_that_stays_full() {
    let [imbalance, crash] = [IMBALANCE, CRASH].map(|(campaign, id)| fail_each_write(campaign, id, true));
    // A crash ends its round in the middle of the last line, so nothing is written between that and the case.
    assert!(imbalance.iter().chain(&crash[..2]).all(|count| *count > 0), "{imbalance:?} {crash:?}");
}

#[test]
fn a_write_that_fails_once() {
    for (campaign, id) in [IMBALANCE, CRASH] {
        let [saved, printed, _] = fail_each_write(campaign, id, false);
        assert!(saved > 0 && printed == 0, "{id}: {saved} saved, {printed} printed");
    }
}
