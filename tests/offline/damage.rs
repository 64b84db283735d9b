//! A damaged file of a run folder is named, and costs no finding.

use std::process::Command;

use serde_json::Value;

use crate::harness::{Ended, Workdir};

const CAMPAIGN: &str = "fuzz --seed 3 --iterations 40 --set cluster.options.move-linked=off --set cluster.options.weighted=off \
                        --set search.vary=[] --set search.max_files=600 --set minimize.budget=1s --out out";
const LINKS: &str = "out/findings/storage-stranded-hard-linked";

fn ids(summary: &Value) -> Vec<&str> {
    let mut ids: Vec<_> =
        summary["findings"].as_array().unwrap().iter().map(|one| one["id"].as_str().unwrap()).collect();
    ids.sort_unstable();
    ids
}

fn copy_of(workdir: &Workdir) -> Workdir {
    let copy = Workdir::new();
    assert!(Command::new("cp").arg("-r").arg(workdir.path("out")).arg(copy.path("")).status().unwrap().success());
    copy
}

#[test]
fn each_file_in_turn() {
    let workdir = Workdir::new();
    let sound = workdir.run(&format!("{CAMPAIGN} --json")).exits(1).json();
    assert!(ids(&sound).len() >= 2 && workdir.path(format!("{LINKS}/minimal")).exists());
    let entries = walkdir::WalkDir::new(workdir.path("out")).sort_by_file_name().into_iter().flatten();
    let files = entries.filter(|entry| entry.file_type().is_file());
    let mut names: Vec<String> =
        files.map(|file| file.path().strip_prefix(workdir.path("")).unwrap().display().to_string()).collect();
    names.dedup_by(|a, b| a.contains("corpus") && b.contains("corpus"));

    for name in &names {
        let whole = std::fs::read(workdir.path(name)).unwrap();
        let half = whole[..whole.len() / 2].trim_ascii_end();
        for (how, content) in
            [("missing", None), ("empty", Some(&b""[..])), ("cut", Some(half)), ("junk", Some(b"\xff{\0\n"))]
        {
            let copy = copy_of(&workdir);
            match content {
                Some(content) => _ = copy.write(name, content),
                None => std::fs::remove_file(copy.path(name)).unwrap(),
            }
            let check = |ended: Ended, is_read: bool| {
                assert_eq!(ended.code, Some(1), "{name} {how}:\n{}", ended.stderr);
                assert_eq!(ids(&ended.json()), ids(&sound), "{name} {how}");
                assert!(!is_read || ended.stderr.contains(name), "{name} {how}:\n{}", ended.stderr);
            };
            let is_vital = ["run.json", "verdict.json", "repro.log"].iter().any(|end| name.ends_with(end))
                && !name.contains("/sightings/");
            check(copy.run("report out --check --json"), is_vital);
            let resume = "fuzz --resume --out out --iterations 1 --set minimize.enabled=false --json";
            check(copy.run(resume), is_vital || name.ends_with("campaign.json"));
            if is_vital {
                assert_eq!(copy.run("report out").exits(0).stderr, "", "{name} {how}");
                let kept = name.split_once("/minimal/").map_or(format!("{name}.damaged-1"), |(finding, file)| {
                    format!("{finding}/minimal.damaged-1/{file}")
                });
                assert_eq!(std::fs::read(copy.path(kept)).ok().as_deref(), content, "{name} {how}");
            }
        }
    }
}

#[test]
fn a_case_with_no_second_copy_is_rebuilt_from_its_report_and_listing() {
    let workdir = Workdir::new();
    let line = "fuzz --seed 1 --iterations 4 --set cluster.options.move-linked=off --set search.vary=[] --set search.operators=link,add_storage --set minimize.enabled=false --out out";
    let before = workdir.run(&format!("{line} --json")).finding();
    let (log, verdict) = (format!("{LINKS}/repro.log"), format!("{LINKS}/verdict.json"));
    let (operations, signature) = (workdir.operations(&log), workdir.json(&verdict)["signature"].clone());
    workdir.write(&log, "").write(&verdict, "");
    assert_eq!(workdir.run("fuzz --resume --out out --json").finding(), before);
    assert_eq!((workdir.operations(&log), &workdir.json(&verdict)["signature"]), (operations, &signature));

    workdir.write(&log, "").write(&format!("{LINKS}/report.md"), "");
    assert!(workdir.run("fuzz --resume --out out --set minimize.enabled=true").exits(1).stderr.contains("has no log"));
    workdir.run("fuzz --resume --out out --iterations 100 --set minimize.enabled=false").exits(1);
    workdir.run(&format!("replay {log}")).exits(1);
}

#[test]
fn a_held_case_that_has_lost_its_verdict_is_run_again() {
    let workdir = Workdir::new();
    workdir.run("fuzz --seed 1 --iterations 1 --out out").exits(0);
    workdir
        .write("out/undecided/round-7/verdict.json", "")
        .copy("tests/logs/planted/spill.log", "out/undecided/round-7/repro.log");
    let ended = workdir.run("fuzz --resume --out out --json");
    assert!(ended.stderr.contains("round-7/verdict.json:1:"), "{}", ended.stderr);
    assert_eq!(ended.finding()["id"], "storage-stranded-rewritten");
}

#[test]
fn a_damaged_shard_is_never_green_and_stops_no_other() {
    let workdir = Workdir::new();
    let sound = workdir.run("fuzz --seed 1 --iterations 9 --out shards/1 --json").exits(0).json();
    workdir.write("shards/1/run.json", "");
    let rebuilt = workdir.run("report shards --check --json").exits(3).json();
    for key in ["iterations", "operations", "rounds"] {
        assert_eq!(rebuilt[key], sound[key], "{key}");
    }
    assert!(workdir.read("themis-report/junit.xml").contains("shards/1/run.json:1:"));
    workdir.copy("tests/fixtures/v1/campaign", "shards/2");
    assert_eq!(workdir.run("report shards --check --json").finding()["runs"][0], "shards/2");
}

#[test]
fn a_folder_is_a_finding_if_themis_made_it_even_when_it_is_gone() {
    let workdir = Workdir::new();
    let before =
        workdir.run("fuzz --seed 1 --iterations 4 --set cluster.options.move-linked=off --set search.vary=[] --set search.operators=link,add_storage --out out --json").finding();
    std::fs::remove_dir_all(workdir.path(LINKS)).unwrap();
    workdir.write("out/findings/triaged/notes.md", "mine");
    for line in ["report out --check --json", "fuzz --resume --out out --json"] {
        let ended = workdir.run(line);
        assert!(ended.stderr.contains(LINKS), "{}", ended.stderr);
        assert_eq!(ended.finding()["title"], before["title"]);
    }
    assert_eq!(workdir.path("out/findings/triaged").read_dir().unwrap().count(), 1);
}

#[test]
fn a_file_of_a_later_format_is_no_damage() {
    let workdir = Workdir::new();
    workdir.run("fuzz --seed 1 --iterations 4 --set cluster.options.move-linked=off --set search.vary=[] --set search.operators=link,add_storage --out out").exits(1);
    for name in [
        "out/run.json",
        "out/campaign.json",
        &format!("{LINKS}/verdict.json"),
        &format!("{LINKS}/minimal/verdict.json"),
    ] {
        let (copy, later) = (copy_of(&workdir), workdir.read(name).replace("\"format\": 1", "\"format\": 2"));
        copy.write(name, &later).run("fuzz --resume --out out").fails(2, &format!("{name} has format 2"));
        assert_eq!(copy.read(name), later);
    }
}
