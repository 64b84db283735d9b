//! Faults as operations, on the simulator.

use serde_json::{Value, json};
use themis::program::{Op, Operator};

use crate::harness::{Ended, Workdir, in_repo};

const COPIES: &str = "set cluster.redundancy replica-2\nset cluster.failure_domain node\n";

fn replay(lines: &str, flags: &str) -> Ended {
    Workdir::new().write("a.log", format!("themis-log 1\n{lines}\n")).run(&format!("replay a.log --json {flags}"))
}

fn faults_in(summary: &Value) -> Vec<String> {
    let names = Operator::FAULTS.iter().map(Operator::to_string);
    names.filter(|name| !summary["operators"][name].is_null()).collect()
}

#[test]
fn a_campaign_has_the_faults_that_are_named_and_no_other() {
    let faults = |flags: &str| {
        let copies = "--set cluster.redundancy=replica-2 --set cluster.failure_domain=node";
        faults_in(
            &Workdir::new().run(&format!("fuzz --seed 1 --iterations 60 --json {copies} {flags}")).exits(0).json(),
        )
    };
    assert!(faults("").is_empty());
    assert_eq!(faults("--faults ' Kill, heal'"), ["kill", "restart", "partition", "heal"]);
    assert_eq!(
        faults("--faults all").len(),
        Operator::FAULTS.len() - 5,
        "all but the torn ones, lose and the throttle"
    );
}

#[test]
fn power_losses_give_no_finding_on_a_healthy_system_with_one_copy() {
    let summary = Workdir::new().run("fuzz --seed 1 --iterations 80 --faults all --json").exits(0).json();
    assert_eq!(faults_in(&summary), ["power_loss", "crash"]);
    replay("set cluster.storage_nodes 2\ncreate /f 59KiB count=400\npower_loss s1", "").exits(0);
}

#[test]
fn a_power_loss_does_not_hide_an_imbalance_of_synced_files() {
    let lines = "set cluster.options.move-linked off\ncreate /f 100KiB count=300\nlink /f /l count=300\n\
                 fsync /l count=300\ncreate /loose 1KiB count=9\nadd_storage s4\npower_loss s1";
    assert_eq!(replay(lines, "").finding()["id"], "storage-stranded-hard-linked");
}

#[test]
fn every_supported_fault_conforms() {
    let line = "doctor --target sim --faults all --set cluster.redundancy=replica-2 --set cluster.failure_domain=node";
    assert!(Workdir::new().run(line).exits(0).stderr.contains("each fault is injected"));
}

#[test]
fn the_loss_of_unsynced_data_is_a_finding_only_under_a_model_that_promises_it() {
    let judge = |model: &str, sync: &str| {
        let lines = format!("set cluster.storage_nodes 1\ncreate /f 8KiB\n{sync}power_loss s1");
        replay(&lines, &format!("--set detector.consistency={model}"))
    };
    for model in ["commit", "causal"] {
        judge(model, "").exits(0);
    }
    for model in ["strict", "baseline"] {
        assert_eq!(judge(model, "").finding()["id"], format!("data-loss-{model}-wrong-size"));
        judge(model, "fsync /f\n").exits(0);
    }
}

#[test]
fn a_log_that_ends_in_an_outage_is_healed_before_its_verdict() {
    let lines = format!("{COPIES}create /f 8KiB count=20\nadd_storage s4\nrebalance\npause s2\nappend /f 1 count=20");
    let summary = replay(&lines, "").exits(0).json();
    assert_eq!(faults_in(&summary), ["pause", "resume"]);
}

#[test]
fn a_fault_beyond_what_the_redundancy_promises_is_refused() {
    replay("kill s1", "").fails(2, "a.log:2: ");
    replay(&format!("{COPIES}kill s1\npartition s2"), "").fails(2, "a.log:5: ");
    replay(&format!("{COPIES}kill s1\nresume s1"), "").fails(2, "a.log:5: ");
    replay(&format!("{COPIES}kill s1\nremove_storage s2"), "").fails(2, "a.log:5: ");
    replay(&format!("{COPIES}kill s9"), "").fails(2, "there is no node s9");
    let by_volume = "set cluster.redundancy replica-2\nset cluster.failure_domain volume\nadd_volume s1\nkill s1";
    replay(by_volume, "").fails(2, "without 2 volumes");
    Workdir::new().run("fuzz --faults kill").fails(2, "does not promise to survive it");
}

#[test]
fn traps_do_not_queue_on_hosts_that_share_copies() {
    for (cluster, trapped) in [("", "s1"), (COPIES, "s2")] {
        let log = format!("themis-log 1\n{cluster}crash s1 write\ncrash s2 write\ncreate /f 8KiB count=40\n");
        assert_eq!(Workdir::new().hosts_trapped_by(&log), [trapped]);
    }
}

#[test]
fn a_wrong_fault_is_told_with_its_cause() {
    for (line, cause) in [
        ("kill m1", "not a storage node"),
        ("fsync / count=2", "takes no `count=`"),
        ("rmdir /", "the top of the mount"),
        ("crash s1 wrte", "did you mean `write`?"),
        ("crash s1 write nth=0", "nth"),
        ("crash s1 write when=soon", "when"),
        ("torn_write s1 parts=2 persist=3", "persist"),
        ("torn_sequence s1 persist=2", "whole or not at all"),
    ] {
        replay(line, "").fails(2, "a.log:2: ").fails(2, cause);
    }
    Workdir::new().run("fuzz --faults powerloss").fails(2, "did you mean `power_loss`?");
    Workdir::new().run("fuzz --target hdfs --faults power_loss").fails(2, "faultfs");
    Workdir::new().run("fuzz --set search.operators=kill").fails(2, "search.faults");
}

#[test]
fn every_fault_of_version_1_reads_back_as_it_is_written() {
    let (workdir, log) = (Workdir::new(), in_repo("tests/fixtures/v1/faults.log"));
    let (written, read) = (std::fs::read_to_string(&log).unwrap(), workdir.operations(&log));
    assert!(written.ends_with(&(read.join("\n") + "\n")), "{read:#?}");
    let ops: Vec<Op> = read.iter().map(|line| line.parse().unwrap()).collect();
    let missing = Operator::FAULTS.iter().filter(|fault| ops.iter().all(|op| op.operator() != **fault));
    assert_eq!(Vec::from_iter(missing.map(Operator::to_string)), ["lose", "throttle", "unthrottle"], "the later ones");
}

#[test]
fn faults_are_minimised_like_the_rest() {
    let planted = std::fs::read_to_string(in_repo("tests/logs/planted/hasty-redo.log")).unwrap();
    let workdir = Workdir::new();
    workdir.write("a.log", planted.replace("add_storage", "power_loss s2\nmkdir /d\npower_loss s1\nadd_storage"));
    let finding = workdir.run("minimize a.log --json").finding();
    assert_eq!((&finding["id"], &finding["minimised"]), (&json!("data-loss-commit-wrong-size"), &json!(true)));
    let minimal = finding["repro"].as_str().unwrap();
    let is_fault = |line: &String| line.parse::<Op>().unwrap().operator().is_fault();
    assert_eq!(workdir.operations(minimal).into_iter().filter(is_fault).count(), 2);
    workdir.run(&format!("replay {minimal}")).exits(1);
    workdir.run(&format!("replay {minimal} --plant none")).exits(0);
}

#[test]
fn a_name_that_was_in_doubt_can_be_used_again() {
    let lines = "set cluster.storage_nodes 1\nmkdir /d\ncrash s1 create\ncreate /d/f 4KiB\nrename /d /e\nmkdir /d\n\
                 create /d/f 4KiB\nfsync /d/f\npower_loss s1";
    for model in ["commit", "causal", "strict"] {
        replay(lines, &format!("--set detector.consistency={model}")).exits(0);
    }
    let unsynced = replay(&lines.replace("fsync /d/f\n", ""), "--set detector.consistency=strict");
    assert_eq!(unsynced.finding()["id"], "data-loss-strict-wrong-size");
}

#[test]
fn a_step_that_a_fault_has_made_impossible_is_named() {
    let ended = replay("set cluster.storage_nodes 1\ncrash s1 create\ncreate /f 4KiB\nappend /f 1", "").exits(0);
    assert!(ended.stderr.contains("`append /f 1` is left out"), "{}", ended.stderr);
}

#[test]
fn a_trap_that_fires_between_two_steps_is_dealt_with_before_the_next_fault() {
    let lines =
        "create /f 192KiB count=200\nfsync /f count=200\nadd_storage s4\nwait\ncrash s4 write nth=30\nrebalance";
    for next in ["kill s2\nsleep 1s", "add_MN m2"] {
        let summary = replay(&format!("{COPIES}{lines}\n@100 {next}"), "").exits(0).json();
        assert_eq!(summary["double_checks"], 0, "{next}");
    }
}
