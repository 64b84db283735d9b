//! However a campaign is stopped, `--resume` goes on with all that it had.

use std::collections::BTreeSet;
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Desk, Ended, Running};

const LINKS: &str = "fuzz --seed 1 --set cluster.options.move-linked=off --set minimize.enabled=false";
const FINDING: &str = "storage-stranded-hard-linked";

fn count(summary: &Value, pointer: &str) -> u64 {
    summary.pointer(pointer).and_then(Value::as_u64).unwrap_or_else(|| panic!("no {pointer} in {summary:#}"))
}

fn seeds(desk: &Desk) -> BTreeSet<String> {
    let names =
        desk.path("out/corpus").read_dir().unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    names.filter(|name| name.ends_with(".log")).collect()
}

/// Resumes for 20 more iterations, with no setting but the folder and the bound.
#[track_caller]
fn assert_goes_on(desk: &Desk) {
    let (before, kept) = (desk.json("out/run.json"), seeds(desk));
    let journal = desk.read("out/current.log");
    let bound = count(&before, "/iterations") + 20;
    let after = desk.run(&format!("fuzz --resume --out out --json --iterations {bound}")).exits(1).json();
    assert_eq!((count(&after, "/iterations"), &after["seed"], &after["error"]), (bound, &json!(1), &Value::Null));
    for pointer in ["/operations", "/rounds", "/search/looks", "/operators/create/ok"] {
        assert!(count(&after, pointer) > count(&before, pointer), "{pointer}");
    }
    assert!(after["elapsed_secs"].as_f64() > before["elapsed_secs"].as_f64());
    assert_eq!((after["findings"].as_array().unwrap().len(), &after["findings"][0]["id"]), (1, &json!(FINDING)));
    assert!(count(&after, "/findings/0/occurrences") >= count(&before, "/findings/0/occurrences"));
    assert!(!kept.is_empty() && seeds(desk).is_superset(&kept));
    assert_eq!(count(&after, "/search/seeds_read") - count(&before, "/search/seeds_read"), kept.len() as u64);
    assert!(desk.read("out/current.log").contains("move-linked off"));
    assert_eq!(desk.read("out/current.stopped.log"), journal);
    desk.run("report out --check").exits(1);
}

#[test]
fn after_ctrl_c_and_after_sigkill() {
    let desk = Desk::new();
    let mut line = format!("{LINKS} --jobs 2 --duration 1h");
    for (signal, code) in [(Signal::INT, Some(130)), (Signal::KILL, None), (Signal::KILL, None)] {
        let so_far = if line.contains("--resume") { count(&desk.json("out/run.json"), "/iterations") } else { 0 };
        let mut run = Running::start(&desk, &line);
        run.wait_for_count("/search/seeds_kept", 1);
        run.wait_for_count("/iterations", so_far + 10);
        run.signal(signal);
        assert_eq!(run.end().code, code);
        assert_eq!(desk.json("out/run.json")["running"], code.is_none());
        assert_goes_on(&desk);
        line = "fuzz --resume --duration 1h".to_owned();
    }
}

/// A limit on the size of a file fails a write half-way, as a full disk does, and needs no root.
#[test]
fn after_a_write_that_failed_half_way() {
    let desk = Desk::new();
    let themis = desk.command(&format!("{LINKS} --duration 1h --out out"));
    let mut limited = Command::new("sh");
    limited
        .args(["-c", r#"trap "" XFSZ; ulimit -f 400; exec "$@""#, "sh"])
        .arg(themis.get_program())
        .args(themis.get_args());
    let ended =
        Ended::from(limited.current_dir(desk.path("")).output().unwrap()).fails(1, "cannot write out/timeline.jsonl");
    assert!(ended.stdout.contains("`themis fuzz --resume --out out` goes on"), "{}", ended.stdout);
    assert_eq!(desk.json("out/run.json")["lost_rounds"], 0);
    assert!(!desk.read("out/timeline.jsonl").ends_with('\n'));
    assert_goes_on(&desk);
}

#[test]
fn the_same_command_line_ends_at_the_same_bound() {
    let desk = Desk::new();
    desk.write("team/run.toml", "iterations = 8\n[known]\nfiles = ['known.toml']\n").write("team/known.toml", "");
    let first = desk.run("fuzz --config team/run.toml --json").exits(0).json();
    let again = desk.run("fuzz --config team/run.toml --json --resume").exits(0);
    assert!(again.stderr.contains("has reached its bound"), "{}", again.stderr);
    for key in ["out", "seed", "iterations", "operations", "rounds"] {
        assert_eq!(again.json()[key], first[key]);
    }
    let elsewhere = Desk::new();
    let out = desk.path(first["out"].as_str().unwrap());
    assert_eq!(
        elsewhere.run(&format!("fuzz --resume --out {} --operations 200 --json", out.display())).exits(0).json()["seed"],
        first["seed"]
    );
}

#[test]
fn what_was_left_to_do_is_done_once() {
    let desk = Desk::new();
    desk.run(&format!("{LINKS} --iterations 4 --out out")).exits(1);
    // As a kill leaves it, between saving a case and listing it.
    let mut summary = desk.json("out/run.json");
    summary["findings"] = json!([]);
    desk.write("out/run.json", summary.to_string()).write("out/findings/other.partial/repro.log", "");
    let ended = desk.run("fuzz --resume --out out --json --set minimize.enabled=true");
    assert!(ended.stderr.contains("minimising storage"), "{}", ended.stderr);
    assert_eq!(ended.finding()["repro"], format!("out/findings/{FINDING}/minimal/repro.log"));
    assert!(!desk.path("out/findings/other.partial").exists());
    assert!(!desk.run("fuzz --resume --out out").exits(1).stderr.contains("minimising storage"));
}

#[test]
fn two_runs_cannot_share_a_folder() {
    let desk = Desk::new();
    let mut run = Running::start(&desk, "fuzz --duration 1h");
    run.wait_for_count("/iterations", 1);
    for line in ["fuzz --out out", "fuzz --resume --out out"] {
        desk.run(line).fails(2, "out is in use by another run (").fails(2, &format!("/{}/", run.child.id()));
    }
    assert!(desk.run("report out --check").exits(3).stdout.contains("did not finish"));
}

#[test]
fn another_system_is_refused_and_nothing_changes() {
    let desk = Desk::new();
    desk.run("fuzz --resume").fails(2, "themis-out holds no campaign");
    desk.run("fuzz --resume --out typo").fails(2, "typo holds no campaign: it has no run.json");
    assert!(!desk.path("typo").exists());
    desk.write("a.log", "themis-log 1\n").run("replay a.log --out replayed").exits(0);
    desk.run("fuzz --resume --out replayed").fails(2, "it has no campaign.json");

    desk.run("fuzz --seed 1 --iterations 2 --out out").exits(0);
    let before = [desk.read("out/run.json"), desk.read("out/campaign.json")];
    for (flags, cause) in [
        ("--seed 2", "seed is 1, and cannot become 2"),
        ("--target glusterfs", "target is sim, and cannot become glusterfs"),
        ("--set cluster.storage_nodes=5", "cluster.storage_nodes is 3"),
        ("--plant spill", "cluster.options.plant is not set"),
    ] {
        desk.run(&format!("fuzz --resume --out out {flags}")).fails(2, cause);
    }
    assert_eq!([desk.read("out/run.json"), desk.read("out/campaign.json")], before);
}

#[test]
fn the_disk_cap_keeps_the_latest_and_every_finding() {
    let desk = Desk::new();
    let summary = desk.run(&format!("{LINKS} --iterations 150 --set disk_cap=1MiB --out out --json")).exits(1).json();
    let [older, newer] = ["out/timeline.old.jsonl", "out/timeline.jsonl"].map(|name| desk.read(name));
    assert!(older.len() + newer.len() <= 384 << 10);
    let round = |line: Option<&str>| count(&line.unwrap().parse().unwrap(), "/round");
    assert!(round(older.lines().next()) > 1);
    assert_eq!(round(newer.lines().last()), count(&summary, "/rounds"));
    assert_eq!(desk.run("report out --json").exits(0).json()["findings"][0]["id"], FINDING);
}

#[test]
fn the_oldest_cases_go_first_and_none_that_awaits_its_replays() {
    let desk = Desk::new();
    let large = "x".repeat(200 << 10);
    desk.write("out/undecided/round-1/verdict.json", &large);
    for case in ["dismissed/round-2", "undecided/round-9", "dismissed/round-10", "undecided/round-11"] {
        desk.write(&format!("out/{case}/why.txt"), &large);
    }
    let mut folder = themis::store::RunFolder::at(&desk.path("out"));
    folder.cap = "1MiB".parse().unwrap();
    folder.trim().unwrap();
    use themis::store::Shelf::{Dismissed, Undecided};
    assert_eq!((folder.rounds(Dismissed), folder.rounds(Undecided)), (vec![10], vec![1, 11]));
}

#[test]
fn a_users_own_files_are_kept() {
    let desk = Desk::new();
    for name in ["lock", "campaign.json", "current.log", "known/x"] {
        let desk = Desk::new();
        desk.write(&format!("out/{name}"), "mine").run("fuzz --out out").fails(2, "which a run would write to");
        assert_eq!(desk.read(&format!("out/{name}")), "mine");
    }
    desk.run(&format!("{} --iterations 4 --out out", LINKS.replace("--seed 1", "--seed 4"))).exits(1);
    let (log, notes) = (format!("out/findings/{FINDING}/repro.log"), format!("out/findings/{FINDING}/notes/1.md"));
    let first = desk.write(&notes, "mine").read(&log);
    desk.run("fuzz --resume --out out --iterations 100").exits(1);
    assert!(desk.read(&log) != first, "a better case has taken its place");
    assert_eq!(desk.read(&notes), "mine");
}
