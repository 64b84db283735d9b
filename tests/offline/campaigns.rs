//! Whole runs on the simulator, through the command line.

use serde_json::{Value, json};
use themis::program::Operator;

use crate::harness::{Workdir, in_repo};

const STUCK_LINKS: &str = "fuzz --seed 1 --iterations 60 --set cluster.options.move-linked=off --json --out out";

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

#[test]
fn a_healthy_system_gives_no_finding_although_the_paper_would() {
    let workdir = Workdir::new();
    let summary = workdir.run("fuzz --seed 7 --iterations 200 --json --out out").exits(0).json();
    assert_eq!((&summary["target"], &summary["seed"], &summary["iterations"]), (&json!("sim"), &json!(7), &json!(200)));
    assert_eq!((&summary["findings"], &summary["known"]), (&json!([]), &json!([])));
    for count in ["operations", "double_checks", "dismissed", "paper_rule_rounds"] {
        assert!(summary[count].as_u64() > Some(0), "{count}");
    }
    for operator in Operator::USUAL {
        assert!(summary["operators"][operator.to_string()]["ok"].as_u64() > Some(0), "{operator}");
    }
    let dismissed: Vec<Value> = workdir.read("out/dismissed.jsonl").lines().map(|line| line.parse().unwrap()).collect();
    assert_eq!(summary["dismissed"], dismissed.len());
    assert!(dismissed.iter().all(|line| !text(&line["reason"]).is_empty()));
    workdir.run("fuzz --seed 7 --iterations 200 --detector paper --fail-fast --set minimize.enabled=false").exits(1);
}

#[test]
fn one_seed_gives_the_same_run_twice() {
    let run = |line: &str| {
        let workdir = Workdir::new();
        let mut summary = workdir.run(line).exits(1).json();
        for time in ["/elapsed_secs", "/time_secs", "/search/secs", "/findings/0/first_seen_secs"] {
            summary.pointer_mut(time).unwrap().take();
        }
        let files = walkdir::WalkDir::new(workdir.path("out")).sort_by_file_name().into_iter().map(Result::unwrap);
        let has_wall_time = |name: &str| ["run.json", "timeline.jsonl", "lock"].contains(&name);
        let files =
            files.filter(|file| file.file_type().is_file() && !has_wall_time(file.file_name().to_str().unwrap()));
        (summary, files.map(|file| std::fs::read(file.path()).unwrap()).collect::<Vec<_>>())
    };
    let first = run(STUCK_LINKS);
    assert!(first == run(STUCK_LINKS));
    assert!(first.1 != run(&STUCK_LINKS.replace("--seed 1", "--seed 2")).1);
}

#[test]
fn each_broken_promise_is_found_minimised_and_gone_with_the_setting() {
    for (option, id, needed) in [
        ("move-linked", "storage-stranded-hard-linked", "link "),
        ("weighted", "storage-skewed", "create "),
        ("spread-requests", "network-management", "add_MN "),
    ] {
        let workdir = Workdir::new();
        let finding =
            workdir.run(&format!("fuzz --seed 1 --fail-fast --json --set cluster.options.{option}=off")).finding();
        assert_eq!(finding["id"], id);
        let log = text(&finding["repro"]);
        let operations = workdir.operations(log);
        assert!(operations.len() <= 4 && operations.iter().any(|op| op.starts_with(needed)), "{operations:?}");
        assert_eq!(workdir.run(&format!("replay {log} --json")).finding()["id"], id);
        workdir.run(&format!("replay {log} --set cluster.options.{option}=on")).exits(0);
    }
}

#[test]
fn one_failure_is_listed_once_and_the_terminal_says_how_to_replay_it() {
    let workdir = Workdir::new();
    let ended = workdir.run(&STUCK_LINKS.replace(" --json", "")).exits(1);
    let summary: Value = workdir.read("out/run.json").parse().unwrap();
    assert_eq!(summary["findings"].as_array().unwrap().len(), 1);
    assert!(summary["findings"][0]["occurrences"].as_u64() > Some(1));
    let command = ended.stdout.lines().find_map(|line| line.strip_prefix("  replay: themis ")).unwrap();
    workdir.run(command).exits(1);
    assert!(!ended.stderr.contains('\x1b'), "a pipe gets plain lines");
}

#[test]
fn a_known_case_is_listed_passes_and_stops_eating_the_budget() {
    let workdir = Workdir::new();
    let entry = "[[known]]\nid = 'links'\ntitle = 'T'\nsource = 'S'\nkind = 'storage'\ntag = 'hard-linked'\n";
    workdir.write("team/run.toml", "iterations = 300\n[known]\nfiles = ['known.toml']\n");
    let line = "fuzz --seed 1 --config team/run.toml --set cluster.options.move-linked=off --json";
    let seen = |entry: &str| {
        let summary = workdir.write("team/known.toml", entry).run(line).exits(0).json();
        assert_eq!((&summary["findings"], &summary["known"][0]["id"]), (&json!([]), &json!("links")));
        summary["known"][0].clone()
    };
    let (free, restrained) = (seen(entry), seen(&format!("{entry}restrain = ['link']\n")));
    assert!(restrained["occurrences"].as_u64().unwrap() * 2 < free["occurrences"].as_u64().unwrap());

    workdir.write("team/known.toml", format!("{entry}workaround = {{ weighted = 'on', move-linked = 'on' }}\n"));
    workdir.run(&format!("{line} --iterations 3 --set search.round_iterations=1 --set search.operators=link,add_storage --out avoided")).exits(0);
    let log = workdir.read("avoided/current.log");
    assert!(log.contains("options.weighted on") && log.contains("options.move-linked off"), "{log}");

    workdir.run(&format!("replay {}", text(&free["repro"]))).exits(1);
    workdir.run(&format!("{line} --fail-fast --set known.enabled=false")).finding();
    workdir
        .write("team/known.toml", entry.replace("hard-linked", "sparse"))
        .run(&format!("{line} --fail-fast"))
        .finding();
}

#[test]
fn minimize_shrinks_operations_counts_sizes_and_nodes() {
    let workdir = Workdir::new();
    workdir.write(
        "big.log",
        "themis-log 1\nset cluster.options.move-linked off\nset cluster.storage_nodes 4\nmkdir /d\n\
         create /d/f 400KiB count=3000\nadd_MN m2\nrename /d/f /d/g count=3000\nsetattr /d/g mode=600 count=3000\n\
         link /d/g /l count=3000\nopen /l count=5\nadd_storage s5\nadd_storage s6\nsleep 1s\nrebalance\n",
    );
    let finding = workdir.run("minimize big.log --json").finding();
    let log = text(&finding["repro"]);
    let file = themis::store::LogFile::read(&workdir.path(log)).unwrap();
    let small = file.resolve(themis::adapter::find("sim").unwrap(), &[]).unwrap();
    let operators: Vec<_> = small.steps.iter().map(|step| step.op.operator()).collect();
    assert_eq!(operators, [Operator::Create, Operator::Link, Operator::AddStorage]);
    let tree = small.walk().0.tree;
    assert!(tree.inodes().len() < 500 && tree.bytes().0 / (tree.inodes().len() as u64) < 400 << 10);
    assert!(small.setup.cluster.storage_nodes < 4);
    assert!(workdir.read(text(&finding["report"])).contains("tag hard-linked |"), "the tags of coincidence are gone");
}

#[test]
fn minimize_does_not_drift_to_an_easier_failure() {
    // Without the links and the new node, the log still fails: all requests go to m1.
    let log = "themis-log 1\nset cluster.options.move-linked off\nset cluster.options.spread-requests off\n\
               add_MN m2\ncreate /f 100KiB count=500\nlink /f /l count=500\nadd_storage s4\n";
    let workdir = Workdir::new();
    let finding = workdir.write("a.log", log).run("minimize a.log --json").finding();
    assert_eq!(workdir.run(&format!("replay {} --json", text(&finding["repro"]))).finding()["kind"], "storage");
    assert_eq!(
        workdir.write("b.log", log.replace("link /f", "#")).run("replay b.log --json").finding()["kind"],
        "network"
    );
}

#[test]
fn minimize_thins_the_batches_first_except_for_an_imbalance() {
    let first_cut = |lines: &str| {
        let ended = Workdir::new().write("a.log", format!("themis-log 1\n{lines}")).run("minimize a.log").exits(1);
        ended.stderr.lines().find_map(|line| Some(line.split_once("down to ")?.1.to_owned())).unwrap()
    };
    let files = "create /f 64KiB count=960\nsetattr /f mode=600 count=960\n";
    let count =
        first_cut(&format!("set cluster.options.plant lost-count\n{files}append /f 1 count=960\nadd_storage s4"));
    assert!(count.contains(" 48 files"), "{count}");
    let links = first_cut(&format!("set cluster.options.move-linked off\n{files}link /f /l count=960\nadd_storage s4"));
    assert!(links.contains(" 960 files"), "{links}");
}

#[test]
fn a_log_with_too_few_files_to_reproduce_gets_them_back() {
    // `/e0` moves, and its namesakes in the three replays do not.
    let log = "themis-log 1\nset cluster.options.plant lost-count\ncreate /e 4KiB count=200\nappend /e 1KiB count=200\n\
               add_storage s4\n";
    let workdir = Workdir::new();
    let ended = workdir.write("a.log", log).run("minimize a.log --out out").exits(1);
    assert!(
        ended.stderr.contains("gets its files back") && ended.stdout.contains("reproduced 3 of 3"),
        "{}",
        ended.stderr
    );
    assert!(workdir.read("out/findings/status-undercount/minimal/repro.log").contains("create /e 4KiB count=40\n"));
}

#[test]
fn a_spent_budget_leaves_a_log_that_still_fails() {
    let workdir = Workdir::new();
    let finding = workdir.run(&format!("{STUCK_LINKS} --set minimize.budget=1ns")).finding();
    workdir.run(&format!("replay {}", text(&finding["repro"]))).exits(1);
}

#[test]
fn the_adaptive_threshold_starts_low_and_rises_with_false_positives() {
    let threshold = |iterations: u32| {
        let workdir = Workdir::new();
        workdir
            .run(&format!("fuzz --seed 1 --iterations {iterations} --set detector.adaptive=true --out out"))
            .exits(0);
        let log = workdir.read("out/current.log");
        log.lines().find_map(|line| line.strip_prefix("set detector.threshold ")?.parse::<f64>().ok()).unwrap()
    };
    assert_eq!(threshold(1), 0.2);
    assert!((0.21..=0.35).contains(&threshold(600)));
}

#[test]
fn every_operator_runs_from_a_log() {
    let summary =
        Workdir::new().run(&format!("replay '{}' --json", in_repo("tests/logs/every-operator.log"))).exits(0).json();
    assert_eq!(summary["operators"].as_object().unwrap().len(), Operator::USUAL.len());
}

#[test]
fn a_run_folder_is_never_overwritten() {
    let workdir = Workdir::new();
    workdir.run("fuzz --iterations 1 --out out").exits(0);
    let before = workdir.read("out/run.json");
    workdir.run("fuzz --iterations 2 --out out").fails(2, "already holds a run");
    assert_eq!(workdir.read("out/run.json"), before);
}

#[test]
fn two_faults_that_are_equally_to_blame_still_reproduce() {
    let log = "themis-log 1\nset cluster.storage_nodes 2\nset cluster.options.move-linked off\n\
               set cluster.options.weighted off\ncreate /a2x 100KiB count=700\nlink /a2x /l count=700\n\
               create /b2x 100KiB count=500\nadd_storage s3 2GiB\n";
    for seed in 1..=6 {
        let workdir = Workdir::new();
        let finding = workdir
            .write("a.log", log.replacen('\n', &format!("\nseed {seed}\n"), 1))
            .run("replay a.log --json")
            .finding();
        assert_eq!(finding["reproduced"], json!({"k": 3, "n": 3}));
    }
}

#[test]
fn the_luck_of_one_large_file_is_not_blamed_on_the_placement_rule() {
    let log = "themis-log 1\nset cluster.storage_nodes 2\nset cluster.options.move-linked off\n\
               create /klznc 168KiB count=378\nlink /klznc /l count=378\nadd_volume s1:v3\n\
               truncate-overwrite /klznc262 64MiB\n";
    let finding = Workdir::new().write("a.log", log).run("replay a.log --json --set detector.replays=0").finding();
    assert_eq!(finding["id"], "storage-stranded-hard-linked");
}
