//! `themis fuzz --from`: every round starts with a log's cluster and files, and the search goes on around them.

use crate::harness::{Workdir, in_repo};

const OURS: &str = "themis-log 1\nset cluster.storage_nodes 2\nset cluster.volume_sizes 64MiB,8GiB\n\
                    mkdir /data\ncreate /data/part 100KiB count=2000\nadd_storage s3\n";

/// The operations of each round.
fn rounds(workdir: &Workdir, run: &str) -> Vec<Vec<String>> {
    let mut rounds = std::collections::BTreeMap::<u64, Vec<String>>::new();
    for line in workdir.read(&format!("{run}/timeline.jsonl")).lines() {
        let entry: serde_json::Value = serde_json::from_str(line).unwrap();
        let ops = entry["operations"].as_array().unwrap().iter().map(|op| op["op"].as_str().unwrap().to_owned());
        rounds.entry(entry["round"].as_u64().unwrap()).or_default().extend(ops);
    }
    rounds.into_values().collect()
}

#[test]
fn each_round_begins_with_the_log_and_has_its_own_budgets_on_top() {
    let workdir = Workdir::new();
    workdir.write("ours.log", OURS).run("fuzz --from ours.log --seed 1 --iterations 24 --out a").exits(0);
    let rounds = rounds(&workdir, "a");
    assert!(rounds.len() >= 4, "{rounds:?}");
    let start = ["mkdir /data", "create /data/part 100KiB count=2000", "add_storage s3"];
    assert!(rounds.iter().all(|ops| ops[..3] == start), "{rounds:?}");
    // The log alone is over search.max_files and search.byte_budget, and has sizes that the search would not choose.
    for later in ["create /", "add_storage s", " /data/part"] {
        assert!(rounds.iter().any(|ops| ops[3..].iter().any(|op| op.contains(later))), "{later}: {rounds:?}");
    }
    assert!(workdir.read("a/current.log").contains("set cluster.storage_nodes 2\n"));
}

#[test]
fn a_config_goes_over_it_and_a_resumed_run_keeps_it() {
    let workdir = Workdir::new();
    workdir.write("team/ours.log", OURS).write("team/c.toml", "from = 'ours.log'\n[cluster]\nmanagement_nodes = 2\n");
    workdir.run("fuzz --config team/c.toml --seed 1 --iterations 4 --out a").exits(0);
    workdir.run("fuzz --resume --iterations 12 --out a").exits(0);
    assert!(rounds(&workdir, "a").iter().all(|ops| ops[0] == "mkdir /data"));
    assert!(workdir.read("a/current.log").contains("set cluster.management_nodes 2\n"));
}

#[test]
fn a_finding_s_log_holds_the_start_and_so_replays_alone() {
    let workdir = Workdir::new();
    let line = "fuzz --from ours.log --plant stale-route --seed 1 --fail-fast --set minimize.enabled=false --json";
    let finding = workdir.write("ours.log", OURS).run(line).finding();
    let repro = finding["repro"].as_str().unwrap();
    assert_eq!(workdir.operations(repro)[0], "mkdir /data");
    assert_eq!(workdir.run(&format!("replay {repro} --json")).finding()["id"], finding["id"]);
}

#[test]
fn a_log_that_cannot_start_a_round_is_refused_at_its_line() {
    for (more, flags, cause) in [
        ("power_loss s1\n", "", "a.log:7: a round cannot start with a fault"),
        ("", "--set cluster.storage_nodes=3", "a.log:6: cannot add_storage: node s3 already exists"),
        ("mover\n", "", "a.log:7: sim does not support mover"),
        ("create /x", "", "a.log:7: the log is cut off"),
    ] {
        Workdir::new().write("a.log", [OURS, more].concat()).run(&format!("fuzz --from a.log {flags}")).fails(2, cause);
    }
    let folder = format!("themis-log 1\ntarget '{}'\n", in_repo("adapters/moosefs"));
    Workdir::new().write("a.log", folder).run("fuzz --from a.log").fails(2, "a.log:2: ");
}

#[test]
fn the_examples_are_legal_on_their_targets() {
    let examples = Vec::from_iter(std::fs::read_dir(in_repo("starts")).unwrap().map(|entry| entry.unwrap().path()));
    assert_eq!(examples.len(), 2);
    for path in examples {
        let file = themis::store::LogFile::read(&path).unwrap();
        let target = file.target(None).unwrap();
        assert!(target.runs_in_containers() && file.resolve(target, &[]).unwrap().walk().0.tree.files().count() > 30);
    }
}
