//! Stored histories, and `themis check`.

use std::io::{Read, Write};

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use themis::history::{Event, History};
use themis::program::{Actor, Outcome};
use themis::store::read_history;

use crate::harness::{Workdir, in_repo};

const FINDING: &str = "out/findings/storage-stranded-hard-linked";

fn with_finding() -> Workdir {
    let workdir = Workdir::new();
    workdir.run(&format!("replay '{}' --out out", in_repo("tests/fixtures/v1/expect.log"))).exits(1);
    workdir
}

fn edit_history(workdir: &Workdir, edit: impl FnOnce(String) -> String) {
    let (path, mut text) = (format!("{FINDING}/history.jsonl.gz"), String::new());
    GzDecoder::new(&std::fs::read(workdir.path(&path)).unwrap()[..]).read_to_string(&mut text).unwrap();
    let mut packed = GzEncoder::new(Vec::new(), Compression::fast());
    packed.write_all(edit(text).as_bytes()).unwrap();
    workdir.write(&path, packed.finish().unwrap());
}

#[test]
fn each_finding_of_a_campaign_is_judged_again_as_it_was_with_no_docker() {
    let workdir = Workdir::new();
    let faults = "--faults all --set cluster.redundancy=replica-2 --set cluster.failure_domain=node";
    let line =
        format!("fuzz --seed 1 --iterations 100 --plant all {faults} --set minimize.enabled=false --out out --json");
    let findings = workdir.run(&line).exits(1).json()["findings"].as_array().unwrap().len();
    let output = workdir.command("check .").env("DOCKER_HOST", "unix:///nonexistent.sock").output().unwrap();
    let stdout = crate::harness::Ended::from(output).exits(1).stdout;
    assert!(findings > 3 && !stdout.contains("it was"), "{stdout}");
    assert_eq!(
        stdout.lines().filter(|line| line.starts_with("FAIL ") && !line.contains("/sightings/")).count(),
        findings,
        "{stdout}"
    );
}

#[test]
fn a_history_has_each_operation_with_its_actor_start_end_and_outcome() {
    let workdir = with_finding();
    let recording = read_history(&workdir.path(format!("{FINDING}/history.jsonl.gz"))).unwrap();
    let calls = recording
        .records
        .iter()
        .filter(|record| matches!(record.event, Event::Invoked { .. } | Event::Completed { .. }));
    let calls: Vec<_> = calls.collect();
    assert!(calls[0].at < calls[1].at && calls[1].at <= calls[2].at);
    assert_eq!(calls[1].event, Event::Completed { actor: Actor::Client, outcome: Outcome::Done });
    assert_eq!(calls[4].event, Event::Invoked { actor: Actor::Admin, op: "add_storage s4".parse().unwrap() });
    let mut history = History::new(recording.head);
    recording.records.into_iter().for_each(|record| history.push(record));
    let operations: Vec<String> = history.state().steps.iter().map(|step| step.op.to_string()).collect();
    assert_eq!(operations, workdir.operations(&format!("{FINDING}/repro.log")));
}

#[test]
fn the_verdict_comes_from_the_history_and_not_from_the_stored_one() {
    let workdir = with_finding();
    edit_history(&workdir, |text| {
        text.replace(r#""starved":0.5"#, r#""starved":0.0"#).replace(r#""threshold":0.25"#, r#""threshold":9.0"#)
    });
    let stdout = workdir.run("check out").stdout;
    assert!(!stdout.contains("FAIL") && stdout.contains("it was storage-stranded-hard-linked"), "{stdout}");
}

#[test]
fn a_healthy_replay_passes_and_a_known_case_does_not_fail() {
    let workdir = Workdir::new();
    workdir.run(&format!("replay '{}' --out clean", in_repo("tests/logs/every-operator.log"))).exits(0);
    assert!(workdir.run("check clean").exits(0).stdout.starts_with("pass "));
    workdir.write("k.toml", "[[known]]\nid = 'links'\ntitle = 't'\nsource = 's'\nkind = 'storage'\n");
    workdir
        .run("fuzz --seed 1 --iterations 30 --set cluster.options.move-linked=off --set known.files=k.toml --out out")
        .exits(0);
    assert!(workdir.run("check out").exits(0).stdout.starts_with("known "));
}

#[test]
fn a_folder_with_no_history_says_so_and_does_not_pass() {
    let workdir = Workdir::new();
    for (fixture, dir) in [("run", ""), ("campaign", "/findings/storage-stranded-hard-linked"), ("exploration", "")] {
        let ended = workdir.run(&format!("check '{}{dir}'", in_repo(&format!("tests/fixtures/v1/{fixture}")))).exits(3);
        assert!(
            ended.stdout.starts_with("no history") && ended.stdout.contains("release 1 stored none"),
            "{}",
            ended.stdout
        );
    }
    workdir.run("check absent").fails(2, "cannot read absent");
    workdir.run("check .").fails(2, "it holds no run and no finding");
}

#[test]
fn a_finding_is_found_behind_a_link_and_in_a_folder_of_any_name() {
    let workdir = with_finding();
    std::fs::create_dir_all(workdir.path("kept/candidate")).unwrap();
    std::os::unix::fs::symlink(workdir.path(FINDING), workdir.path("kept/candidate/link")).unwrap();
    workdir.run("check kept").exits(1);
    std::os::unix::fs::symlink("absent", workdir.path("kept/dangling")).unwrap();
    workdir.run("check kept").fails(2, "cannot read kept/dangling");
}

#[test]
fn a_damaged_history_is_refused_with_its_line() {
    let refused = |edit: fn(String) -> String, cause: &str| {
        let workdir = with_finding();
        edit_history(&workdir, edit);
        workdir.run("check out").fails(2, &format!("history.jsonl.gz{cause}"));
        workdir.run("report out").exits(0);
    };
    refused(|text| text.replacen(r#""format":1"#, r#""format":2"#, 1), " has format 2");
    refused(
        |text| text.replacen(r#""probe_directories":8"#, r#""probe_directories":0"#, 1),
        ":1: detector.probe_directories",
    );
    refused(|text| text.replacen("\n", "\n{\n", 1), ":2: ");
    refused(|text| text.replacen("create /f", "create /absent/f", 1), ":3: `create /absent/f");
    refused(|text| text.split_inclusive('\n').take(5).collect(), ":5: the history is cut off");
    refused(|_| String::new(), ":1: ");

    let (workdir, path) = (with_finding(), format!("{FINDING}/history.jsonl.gz"));
    let bytes = std::fs::read(workdir.path(&path)).unwrap();
    workdir.write(&path, &bytes[..bytes.len() / 2]).run("check out").fails(2, "history.jsonl.gz:");
}
