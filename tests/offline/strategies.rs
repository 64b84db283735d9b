//! The strategies, through the command line.

use serde_json::Value;
use themis::program::Operator;

use crate::harness::Workdir;

fn ran(summary: &Value) -> Vec<Operator> {
    let names = summary["operators"].as_object().unwrap();
    Operator::USUAL.iter().copied().filter(|operator| names.contains_key(&operator.to_string())).collect()
}

#[test]
fn each_strategy_spends_the_same_budget_in_its_own_way() {
    let mut logs = std::collections::BTreeSet::new();
    for strategy in ["default", "paper", "random", "fix-requests", "fix-config", "alternate", "concurrent"] {
        let workdir = Workdir::new();
        let line = format!("fuzz --seed 1 --operations 300 --strategy {strategy} --json --out out");
        let summary = workdir.run(&line).exits(0).json();
        assert!((300..350).contains(&summary["operations"].as_u64().unwrap()), "{strategy}");
        assert_eq!(ran(&summary).iter().any(|operator| operator.changes_topology()), strategy != "fix-config");
        assert!(logs.insert(workdir.operations("out/current.log")), "{strategy}");
    }
}

#[test]
fn only_feedback_makes_the_weights_matter() {
    let log = |strategy: &str, storage: u32| {
        let workdir = Workdir::new();
        let weight = format!("--set search.weights.storage={storage}");
        workdir.run(&format!("fuzz --seed 1 --iterations 30 --strategy {strategy} {weight} --out out")).exits(0);
        workdir.operations("out/current.log")
    };
    assert_ne!(log("paper", 0), log("paper", 100));
    assert_eq!(log("random", 0), log("random", 100));
}

#[test]
fn each_idea_changes_the_search() {
    let counts = |without: &str| {
        let line = "fuzz --seed 1 --operations 300 --set cluster.options.weighted=off --set detector.threshold=9 \
                    --set detector.starved=0 --json";
        Workdir::new().run(&format!("{line} --set 'search.without=[{without}]'")).json()["operators"].take()
    };
    let whole = counts("");
    for idea in ["small-files", "swarm", "whole-batches", "overlap", "churn", "growth", "drift"] {
        assert_ne!(counts(&format!("\"{idea}\"")), whole, "{idea}");
    }
    assert_eq!(counts("\"survey\""), whole);
    Workdir::new().run("fuzz --set 'search.without=[\"swarms\"]'").fails(2, "swarm");
}

#[test]
fn two_faults_that_strand_files_are_listed_apart() {
    let line = "fuzz --seed 1 --operations 1500 --plant spill --plant inode-conflict --json";
    let summary = Workdir::new().run(&format!("{line} --set minimize.enabled=false")).exits(1).json();
    let titles = summary["findings"].as_array().unwrap().iter().map(|finding| finding["title"].as_str().unwrap());
    let mut titles: Vec<&str> = titles.collect();
    titles.sort_by_key(|title| title.contains("renamed"));
    assert!(
        matches!(titles[..], [a, b] if a.contains(" leaves rewritten files") && b.contains("renamed")),
        "{titles:?}"
    );
}

#[test]
fn a_strategy_without_its_operators_is_refused() {
    let line = "fuzz --strategy alternate --set 'search.operators=[\"create\"]'";
    Workdir::new().run(line).fails(2, "needs a node or volume operator");
}
