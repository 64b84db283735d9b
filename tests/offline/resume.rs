//! However a campaign is stopped, `--resume` goes on with all that it had.

use std::collections::BTreeSet;
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Ended, Running, Workdir};

const LINKS: &str = "fuzz --seed 1 --set cluster.options.move-linked=off --set search.vary=[] \
                     --set search.operators=link,add_storage,delete --set minimize.enabled=false";
const FINDING: &str = "storage-stranded-hard-linked";

fn count(summary: &Value, pointer: &str) -> u64 {
    summary.pointer(pointer).and_then(Value::as_u64).unwrap_or_else(|| panic!("no {pointer} in {summary:#}"))
}

fn seeds(workdir: &Workdir) -> BTreeSet<String> {
    let names =
        workdir.path("out/corpus").read_dir().unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    names.filter(|name| name.ends_with(".log")).collect()
}

/// Resumes for 20 more iterations, with no setting but the folder and the bound.
#[track_caller]
fn assert_goes_on(workdir: &Workdir) {
    let (before, kept) = (workdir.json("out/run.json"), seeds(workdir));
    let journal = workdir.read("out/current.log");
    let bound = count(&before, "/iterations") + 20;
    let after = workdir.run(&format!("fuzz --resume --out out --json --iterations {bound}")).exits(1).json();
    assert_eq!((count(&after, "/iterations"), &after["seed"], &after["error"]), (bound, &json!(1), &Value::Null));
    for pointer in ["/operations", "/rounds", "/search/looks", "/operators/create/ok"] {
        assert!(count(&after, pointer) > count(&before, pointer), "{pointer}");
    }
    assert!(after["elapsed_secs"].as_f64() > before["elapsed_secs"].as_f64());
    assert_eq!((after["findings"].as_array().unwrap().len(), &after["findings"][0]["id"]), (1, &json!(FINDING)));
    assert!(count(&after, "/findings/0/occurrences") >= count(&before, "/findings/0/occurrences"));
    assert!(!kept.is_empty() && seeds(workdir).is_superset(&kept));
    assert_eq!(count(&after, "/search/seeds_read") - count(&before, "/search/seeds_read"), kept.len() as u64);
    assert!(workdir.read("out/current.log").contains("move-linked off"));
    assert_eq!(workdir.read("out/current.stopped.log"), journal);
    workdir.run("report out --check").exits(1);
}

#[test]
fn after_ctrl_c_and_after_sigkill() {
    let workdir = Workdir::new();
    let mut line = format!("{LINKS} --jobs 2 --duration 1h");
    for (signal, code) in [(Signal::INT, Some(130)), (Signal::KILL, None), (Signal::KILL, None)] {
        let so_far = if line.contains("--resume") { count(&workdir.json("out/run.json"), "/iterations") } else { 0 };
        let mut run = Running::start(&workdir, &line);
        run.wait_for_count("/search/seeds_kept", 1);
        run.wait_for_count("/iterations", so_far + 10);
        run.signal(signal);
        assert_eq!(run.end().code, code);
        assert_eq!(workdir.json("out/run.json")["running"], code.is_none());
        assert_goes_on(&workdir);
        line = "fuzz --resume --duration 1h".to_owned();
    }
}

/// A limit on the size of a file fails a write half-way, as a full disk does, and needs no root.
#[test]
fn after_a_write_that_failed_half_way() {
    let workdir = Workdir::new();
    let themis = workdir.command(&format!("{LINKS} --duration 1h --out out"));
    let mut limited = Command::new("sh");
    limited
        .args(["-c", r#"trap "" XFSZ; ulimit -f 400; exec "$@""#, "sh"])
        .arg(themis.get_program())
        .args(themis.get_args());
    let ended = Ended::from(limited.current_dir(workdir.path("")).output().unwrap())
        .fails(1, "cannot write out/timeline.jsonl");
    assert!(ended.stdout.contains("`themis fuzz --resume --out out` goes on"), "{}", ended.stdout);
    assert_eq!(workdir.json("out/run.json")["lost_rounds"], 0);
    assert!(!workdir.read("out/timeline.jsonl").ends_with('\n'));
    assert_goes_on(&workdir);
}

#[test]
fn the_same_command_line_ends_at_the_same_bound() {
    let workdir = Workdir::new();
    workdir.write("team/run.toml", "iterations = 8\n[known]\nfiles = ['known.toml']\n").write("team/known.toml", "");
    let first = workdir.run("fuzz --config team/run.toml --json").exits(0).json();
    let again = workdir.run("fuzz --config team/run.toml --json --resume").exits(0);
    assert!(again.stderr.contains("has reached its bound"), "{}", again.stderr);
    for key in ["out", "seed", "iterations", "operations", "rounds"] {
        assert_eq!(again.json()[key], first[key]);
    }
    let elsewhere = Workdir::new();
    let out = workdir.path(first["out"].as_str().unwrap());
    assert_eq!(
        elsewhere.run(&format!("fuzz --resume --out {} --operations 200 --json", out.display())).exits(0).json()["seed"],
        first["seed"]
    );
}

#[test]
fn what_was_left_to_do_is_done_once() {
    let workdir = Workdir::new();
    workdir.run(&format!("{LINKS} --iterations 4 --out out")).exits(1);
    // As a kill leaves it, between saving a case and listing it.
    let mut summary = workdir.json("out/run.json");
    summary["findings"] = json!([]);
    workdir.write("out/run.json", summary.to_string()).write("out/findings/other.partial/repro.log", "");
    let ended = workdir.run("fuzz --resume --out out --json --set minimize.enabled=true");
    assert!(ended.stderr.contains("minimising storage"), "{}", ended.stderr);
    assert_eq!(ended.finding()["repro"], format!("out/findings/{FINDING}/minimal/repro.log"));
    assert!(!workdir.path("out/findings/other.partial").exists());
    assert!(!workdir.run("fuzz --resume --out out").exits(1).stderr.contains("minimising storage"));
}

#[test]
fn two_runs_cannot_share_a_folder() {
    let workdir = Workdir::new();
    let mut run = Running::start(&workdir, "fuzz --duration 1h");
    run.wait_for_count("/iterations", 1);
    for line in ["fuzz --out out", "fuzz --resume --out out"] {
        workdir.run(line).fails(2, "out is in use by another run (").fails(2, &format!("/{}/", run.child.id()));
    }
    assert!(workdir.run("report out --check").exits(3).stdout.contains("did not finish"));
}

#[test]
fn another_system_is_refused_and_nothing_changes() {
    let workdir = Workdir::new();
    workdir.run("fuzz --resume").fails(2, "themis-out holds no campaign");
    workdir.run("fuzz --resume --out typo").fails(2, "typo holds no campaign: it has no run.json");
    assert!(!workdir.path("typo").exists());
    workdir.write("a.log", "themis-log 1\n").run("replay a.log --out replayed").exits(0);
    workdir.run("fuzz --resume --out replayed").fails(2, "it has no campaign.json");

    workdir.run("fuzz --seed 1 --iterations 2 --out out").exits(0);
    let before = [workdir.read("out/run.json"), workdir.read("out/campaign.json")];
    for (flags, cause) in [
        ("--seed 2", "seed is 1, and cannot become 2"),
        ("--target glusterfs", "target is sim, and cannot become glusterfs"),
        ("--set cluster.storage_nodes=5", "cluster.storage_nodes is 3"),
        ("--plant spill", "cluster.options.plant is not set"),
    ] {
        workdir.run(&format!("fuzz --resume --out out {flags}")).fails(2, cause);
    }
    assert_eq!([workdir.read("out/run.json"), workdir.read("out/campaign.json")], before);
}

#[test]
fn the_disk_cap_keeps_the_latest_and_every_finding() {
    let workdir = Workdir::new();
    let summary =
        workdir.run(&format!("{LINKS} --iterations 150 --set disk_cap=1MiB --out out --json")).exits(1).json();
    let [older, newer] = ["out/timeline.old.jsonl", "out/timeline.jsonl"].map(|name| workdir.read(name));
    assert!(older.len() + newer.len() <= 384 << 10);
    let round = |line: Option<&str>| count(&line.unwrap().parse().unwrap(), "/round");
    assert!(round(older.lines().next()) > 1);
    assert_eq!(round(newer.lines().last()), count(&summary, "/rounds"));
    assert_eq!(workdir.run("report out --json").exits(0).json()["findings"][0]["id"], FINDING);
}

#[test]
fn the_oldest_cases_go_first_and_none_that_awaits_its_replays() {
    let workdir = Workdir::new();
    let large = "x".repeat(200 << 10);
    workdir.write("out/undecided/round-1/verdict.json", &large);
    for case in ["dismissed/round-2", "undecided/round-9", "dismissed/round-10", "undecided/round-11"] {
        workdir.write(&format!("out/{case}/why.txt"), &large);
    }
    let mut folder = themis::store::RunFolder::at(&workdir.path("out"));
    folder.cap = "1MiB".parse().unwrap();
    folder.trim().unwrap();
    use themis::store::Category::{Dismissed, Undecided};
    assert_eq!((folder.rounds(Dismissed), folder.rounds(Undecided)), (vec![10], vec![1, 11]));
}

#[test]
fn a_users_own_files_are_kept() {
    let workdir = Workdir::new();
    for name in ["lock", "campaign.json", "current.log", "known/x"] {
        let workdir = Workdir::new();
        workdir.write(&format!("out/{name}"), "mine").run("fuzz --out out").fails(2, "which a run would write to");
        assert_eq!(workdir.read(&format!("out/{name}")), "mine");
    }
    workdir
        .run(&format!("{} --iterations 4 --out out", LINKS.replace("--seed 1", "--seed 5").replace("delete", "rename")))
        .exits(1);
    let (log, notes) = (format!("out/findings/{FINDING}/repro.log"), format!("out/findings/{FINDING}/notes/1.md"));
    let first = workdir.write(&notes, "mine").read(&log);
    workdir.run("fuzz --resume --out out --iterations 100").exits(1);
    assert!(workdir.read(&log) != first, "a better case has taken its place");
    assert_eq!(workdir.read(&notes), "mine");
}
