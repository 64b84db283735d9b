//! The simulator's placements and planted bugs.

use crate::harness::{Workdir, in_repo};
use crate::shapes::healthy_settings;

/// Each bug, its finding, and the length of its log in `tests/logs/planted`.
const PLANTED: [(&str, &str, usize); 16] = [
    ("move-cache", "data-loss-missing", 6),
    ("spill", "storage-stranded-rewritten", 2),
    ("null-id", "crash-mover", 6),
    ("heal-backlog", "cpu-management", 6),
    ("lost-resize", "storage-skewed", 3),
    ("tombstone", "storage-orphaned", 6),
    ("double-slot", "network-management", 6),
    ("leaked-ticket", "hang-migration", 6),
    ("inode-conflict", "storage-stranded-renamed", 4),
    ("stale-checkpoint", "network-storage", 6),
    ("stale-route", "error-transient-create-eio", 3),
    ("ghost-entry", "namespace-unexpected", 3),
    ("split-write", "copies-disagree", 3),
    ("shy-mover", "placement-mode-changed", 4),
    ("lost-count", "status-undercount", 4),
    ("creeping-ranges", "convergence-restless", 3),
];

fn log_of(bug: &str) -> String {
    std::fs::read_to_string(in_repo(&format!("tests/logs/planted/{bug}.log"))).unwrap()
}

#[test]
fn each_planted_bug_has_a_finding_of_its_own_and_needs_no_other_bug() {
    let listed = Workdir::new().run("targets").exits(0).stdout;
    for (bug, id, _) in PLANTED {
        assert!(listed.contains(&format!("\n  {bug} ")), "{bug}");
        let workdir = Workdir::new();
        assert_eq!(workdir.write("a.log", log_of(bug)).run("replay a.log --json").finding()["id"], id);
        workdir.run("replay a.log --plant none").exits(0);
    }
}

#[test]
fn a_planted_bug_needs_every_step_of_its_log() {
    for (bug, _, depth) in PLANTED {
        let log = log_of(bug);
        let (head, steps) = log.split_once(&format!("plant {bug}\n")).unwrap();
        let steps: Vec<&str> = steps.lines().collect();
        assert_eq!(steps.len(), depth, "{bug}");
        for step in 0..depth {
            let shorter = [&steps[..step], &steps[step + 1..]].concat().join("\n");
            let ended = Workdir::new().write("a.log", format!("{head}plant {bug}\n{shorter}\n")).run("replay a.log");
            // A later step may act on what this one made, and the log is then refused.
            assert!(matches!(ended.code, Some(0 | 2)), "{bug} without `{}`:\n{}", steps[step], ended.stderr);
        }
    }
}

#[test]
fn a_bug_that_cannot_be_planted_is_refused() {
    Workdir::new().run("fuzz --plant spill --plant tombstoen").fails(2, "did you mean `tombstone`?");
    Workdir::new()
        .run("fuzz --plant all --target glusterfs")
        .fails(2, "--plant all: no bug can be planted in glusterfs");
    Workdir::new().run("fuzz --set cluster.options.metadata=d3").fails(2, "static-subtree, dynamic-subtree, d2-tree");
}

#[test]
fn every_placement_conforms_and_is_healthy() {
    for (placement, metadata, domain) in [
        ("hash-ranges", "static-subtree", "node"),
        ("threshold", "dynamic-subtree", "volume"),
        ("threshold", "d2-tree", "node"),
    ] {
        let settings = format!(
            "--set cluster.options.placement={placement} --set cluster.options.metadata={metadata} \
             --set cluster.redundancy=replica-2 --set cluster.failure_domain={domain} \
             --set detector.probe_directories=50"
        );
        Workdir::new().run(&format!("doctor --target sim {settings}")).exits(0);
        let summary = Workdir::new().run(&format!("fuzz --seed 1 --iterations 60 --json {settings}")).exits(0).json();
        assert!(summary["double_checks"].as_u64() > Some(0));
    }
}

#[test]
fn a_threshold_balancer_that_skips_files_is_found() {
    let log = "themis-log 1\nset cluster.options.placement threshold\nset cluster.redundancy replica-2\n\
               set cluster.failure_domain node\ncreate /f 100KiB count=300\nlink /f /l count=300\nadd_storage s4\n";
    let workdir = Workdir::new();
    workdir.write("a.log", log).run("replay a.log").exits(0);
    let finding = workdir.run("replay a.log --json --set cluster.options.move-linked=off").finding();
    assert_eq!(finding["id"], "storage-unlevelled");
}

#[test]
fn the_threshold_balancer_looks_past_an_empty_volume_that_is_too_small() {
    let log = "themis-log 1\nset cluster.options.placement threshold\nset cluster.storage_nodes 1\n\
               create /f 4MiB count=8\nadd_storage s2 16MiB\nadd_storage s3\nadd_storage s4\nrebalance\n";
    Workdir::new().write("a.log", log).run("replay a.log").exits(0);
}

#[test]
fn the_threshold_balancer_does_not_overfill_a_large_volume() {
    let log = "themis-log 1\nset cluster.options.placement threshold\nset cluster.storage_nodes 6\n\
               create /f 4MiB count=2\nexpand_volume s5:v1 3GiB\n";
    Workdir::new().write("a.log", log).run("replay a.log").exits(0);
}

#[test]
fn a_synced_copy_outlasts_an_unsynced_one_on_the_same_node() {
    let log = "themis-log 1\nset cluster.storage_nodes 1\nset cluster.volumes_per_node 2\nset cluster.redundancy replica-2\n\
               set cluster.failure_domain volume\ncreate /f 1KiB\ncrash s1 fsync when=after\nfsync /f\n";
    let workdir = Workdir::new();
    assert_eq!(workdir.hosts_trapped_by(log), ["s1"]);
    let unsynced = log.replace("crash s1 fsync when=after\nfsync /f", "power_loss s1");
    workdir.write("b.log", unsynced).run("replay b.log --set detector.consistency=strict").exits(1);
}

#[test]
fn healthy_configurations_raise_nothing() {
    let double_checks = (1..=40).map(|seed| {
        let flags: String = healthy_settings(seed).iter().map(|setting| format!(" --set {setting}")).collect();
        let ended = Workdir::new().run(&format!("fuzz --seed {seed} --operations 250 --json{flags}"));
        assert_eq!(ended.code, Some(0), "--seed {seed}{flags}\n{}", ended.stderr);
        ended.json()["double_checks"].as_u64().unwrap()
    });
    assert!(double_checks.sum::<u64>() > 40);
}

#[test]
fn no_time_passes_in_a_replay_between_steps_that_followed_each_other_at_once() {
    // With nothing to move, the drain would end in the first instant. The name hashes to s3.
    let log = "themis-log 1\nset cluster.options.plant stale-route\n@0.000 remove_storage s3\n@1.000 create /g0 1KiB\n";
    assert_eq!(
        Workdir::new().write("a.log", log).run("replay a.log --json").finding()["id"],
        "error-transient-create-eio"
    );
}
