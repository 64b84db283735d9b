//! `themis test`, and the `expect` lines of a log.

use serde_json::json;
use themis::store::{Expectation, LogFile};

use crate::harness::{Workdir, in_repo};

const LINKS: &str = "create /f 100KiB count=500\nlink /f /l count=500\nadd_storage s4\n";

fn broken(expect: &str) -> String {
    format!("themis-log 1\n{expect}\nset cluster.options.move-linked off\n{LINKS}")
}

fn healthy(expect: &str) -> String {
    format!("themis-log 1\n{expect}\n{LINKS}")
}

/// The recorded failure does not recur, so the name that the last operation wants is taken.
fn undecided(expect: &str) -> String {
    format!("themis-log 1\n{expect}\ncreate /h 1 count=2\n# -> failed after 0: EIO\ncreate /h1 1\n")
}

#[test]
fn the_logs_of_the_planted_bugs_meet_their_expectations_and_miss_them_without_the_bugs() {
    let (workdir, logs) = (Workdir::new(), in_repo("tests/logs/planted"));
    let ended = workdir.run(&format!("test '{logs}' --jobs 3 --out out")).exits(0);
    assert_eq!(ended.stdout.lines().filter(|line| line.starts_with("ok ")).count(), 17, "{}", ended.stdout);
    assert!(ended.stdout.contains("null-id.log: crash-mover on sim") && ended.stdout.contains("17 met, 0 missed"));
    assert_eq!(std::fs::read_dir(workdir.path("out")).unwrap().count(), 2, "only the results stay");
    assert_eq!(workdir.run(&format!("test '{logs}' --plant none --json")).exits(1).json()["missed"], 17);
}

#[test]
fn every_log_of_ours_says_what_it_expects() {
    let logs = walkdir::WalkDir::new(in_repo("tests/logs")).into_iter().map(|entry| entry.unwrap().into_path());
    let logs: Vec<_> = logs.filter(|path| path.is_file()).collect();
    assert!(logs.len() > 30);
    for path in logs {
        let file = LogFile::read(&path).unwrap();
        assert!(!file.expectations.is_empty(), "{path:?}");
        let target = file.target(None).unwrap();
        file.resolve(target, &[]).unwrap();
    }
}

#[test]
fn a_miss_keeps_its_evidence_and_fails_in_junit() {
    let workdir = Workdir::new();
    workdir
        .write("logs/a.log", healthy(""))
        .write("logs/deep/b.log", broken("expect clean"))
        .write("logs/notes.txt", "");
    workdir.write("logs/c.log", healthy("expect storage")).write("logs/d.log", undecided("expect clean"));
    let stdout = workdir.run("test logs --out logs/out").exits(1).stdout;
    for part in [
        "ok         logs/a.log: clean on sim",
        "MISS       logs/deep/b.log: expected clean; saw storage-stranded-hard-linked on sim",
        "MISS       logs/c.log: expected storage; saw clean on sim",
        "no verdict logs/d.log",
        "evidence: logs/out/4-b\n",
        "1 met, 2 missed, 1 without a verdict",
    ] {
        assert!(stdout.contains(part), "no `{part}` in:\n{stdout}");
    }
    assert!(workdir.read("logs/out/4-b/findings/storage-stranded-hard-linked/report.md").contains("3 of 3"));
    workdir.run("check logs/out/2-c").exits(0);
    assert!(!workdir.path("logs/out/1-a").exists());
    let junit = workdir.read("logs/out/junit.xml");
    assert!(junit.contains(r#"tests="4""#) && junit.contains(r#"failures="2" errors="1""#), "{junit}");

    workdir.run("test logs --out logs/out").fails(2, "already holds tests.json");
    let again = workdir.run("test logs logs/a.log --json").exits(1).json();
    assert_eq!(again["tests"].as_array().unwrap().len(), 4, "evidence is no test, and a log counts once");
}

#[test]
fn a_folder_that_was_there_before_is_left_alone() {
    let workdir = Workdir::new();
    workdir.write("a.log", healthy("")).write("out/1-a/notes.txt", "mine").run("test a.log --out out").exits(0);
    assert_eq!(workdir.read("out/1-a/notes.txt"), "mine");
}

#[test]
fn only_a_real_run_folder_is_skipped_and_that_is_said() {
    let workdir = Workdir::new();
    workdir.write("logs/a.log", healthy("")).run("replay logs/a.log --out logs/run").exits(0);
    workdir.write("logs/x/run.json", "{}").write("logs/x/tests.json", "{}").write("logs/x/b.log", broken(""));
    let ended = workdir.run("test logs").exits(1);
    assert!(ended.stdout.contains("1 met, 1 missed") && ended.stderr.contains("skipped logs/run"), "{}", ended.stderr);
}

#[test]
fn waivers_are_counted() {
    let (workdir, log) = (Workdir::new(), "themis-log 1\ncreate /f 8MiB count=7\n");
    let results = workdir.write("a.log", log).run("test a.log --repeat 2 --json").exits(0).json();
    assert_eq!(results["tests"][0]["waived"]["chance"], 2, "{results}");
    assert!(workdir.run("test a.log").stdout.contains("waived: chance 1"));
}

#[test]
fn the_exit_code_tells_a_miss_from_no_verdict() {
    let code = |log: String| Workdir::new().write("a.log", log).run("test a.log").code.unwrap();
    assert_eq!([healthy(""), broken(""), undecided(""), undecided("expect crash")].map(code), [0, 1, 3, 3]);
    let right = [
        "storage",
        "Storage Stranded",
        "storage hard-linked",
        "storage-stranded-hard-linked",
        "crash\nexpect: storage",
    ];
    assert_eq!(right.map(|what| code(broken(&format!("expect {what}")))), [0; 5]);
    let wrong = ["data_loss", "storage skewed", "storage stranded sparse", "storage stranded har"];
    assert_eq!(wrong.map(|what| code(broken(&format!("expect {what}")))), [1; 4]);
}

#[test]
fn a_system_that_cannot_run_is_no_pass() {
    let workdir = Workdir::new();
    workdir.write("a.log", "themis-log 1\ntarget glusterfs\n").write("b.log", healthy(""));
    let output = workdir.command("test . --json").env("DOCKER_HOST", "unix:///nonexistent.sock").output().unwrap();
    let results = crate::harness::Ended::from(output).exits(3).json();
    assert_eq!((&results["tests"][0]["status"], &results["tests"][1]["status"]), (&json!("no_verdict"), &json!("met")));
}

#[test]
fn repeats_are_counted() {
    let workdir = Workdir::new();
    let results =
        workdir.write("a.log", broken("expect storage")).run("test a.log --repeat 3 --jobs 2 --json").exits(0).json();
    assert_eq!(results["tests"][0]["seen"], json!({"storage-stranded-hard-linked": 3}));
    let ended = workdir.run("test a.log --repeat 2 --set cluster.options.move-linked=on --out out").exits(1);
    assert!(ended.stdout.contains("saw clean 2 of 2") && workdir.path("out/1-a-run2/run.json").exists());
}

#[test]
fn a_failure_that_load_could_explain_is_run_again_alone() {
    let (workdir, log) =
        (Workdir::new(), std::fs::read_to_string(in_repo("tests/logs/planted/leaked-ticket.log")).unwrap());
    workdir.write("a.log", log.replace("expect hang-migration", "expect clean")).write("b.log", healthy(""));
    assert_eq!(
        workdir.run("test . --jobs 2 --out out --json").exits(1).json()["tests"][0]["evidence"],
        json!(["out/1-a-alone"])
    );
}

#[test]
fn a_line_that_is_tied_to_the_version_goes_before_the_others() {
    let wanted = |lines: &str, version: &str| {
        let file = LogFile::parse(&format!("themis-log 1\n{lines}\n"), "a.log").unwrap();
        let wanted = Expectation::wanted_on(&file.expectations, version);
        wanted.map(|wanted| wanted.iter().map(ToString::to_string).collect::<Vec<_>>().join(" "))
    };
    for (lines, version, result) in [
        ("expect hang on 3.2.3", "Hadoop 3.2.3", "hang"),
        ("expect hang on 3.2.3", "Hadoop 3.2.30", "clean"),
        ("expect hang on 3.2\nexpect crash", "Hadoop 3.2.4-SNAPSHOT", "hang"),
        ("expect hang on 3.2\nexpect crash", "Hadoop 3.20.4", "crash"),
        ("expect hang on 9.2, 11.1", "glusterfs 11.1", "hang"),
        ("expect hang on < 10", "glusterfs 9.2", "hang"),
        ("expect hang on <10", "glusterfs 10.3", "clean"),
        ("expect hang on <=10", "glusterfs 10.3", "hang"),
        ("expect hang on >=3.4.0 <3.5\nexpect clean on 3.4", "Hadoop 3.4.3", "hang clean"),
        ("expect hang on >=3.4.0 <3.5", "Hadoop 3.5", "clean"),
        ("expect hang on 9.2 >=11", "glusterfs 9.2", "hang"),
        ("expect hang on 9.2 >=11", "glusterfs 10.3", "clean"),
        ("expect hang on 9.2 >=11", "glusterfs 11.1", "hang"),
        ("expect hang on >10.3 <11", "glusterfs 10.4", "hang"),
        ("expect hang on >11", "glusterfs 12dev", "hang"),
        ("expect hang", "my own build", "hang"),
    ] {
        assert_eq!(wanted(lines, version).as_deref(), Some(result), "{lines} on {version}");
    }
    assert_eq!(wanted("expect hang on 3", "my own build"), None);
    Workdir::new().run(&format!("test '{}'", in_repo("tests/fixtures/v1/expect.log"))).exits(0);
}

#[test]
fn bad_input_is_refused_before_any_log_runs() {
    for (line, cause) in [
        ("expect", "b.log:2: the form is"),
        ("expect storag", "b.log:2: `storag` is neither `clean` nor one of"),
        ("expect crashes", "did you mean `crash`?"),
        ("expect clean please", "b.log:2: the form is"),
        ("expect crash 10.3", "b.log:2: the form is"),
        ("expect crash on", "b.log:2: no version follows"),
        ("expect crash on ten", "b.log:2: `ten` is no version"),
        ("expect crash on <10 >11", "b.log:2: no version is within all"),
        ("expect crash on >10 <11", "b.log:2: no version is within all"),
        ("wait\nexpect clean", "b.log:3: `expect` must come before the first operation"),
    ] {
        let workdir = Workdir::new();
        workdir
            .write("a.log", healthy(""))
            .write("b.log", healthy(line))
            .run("test a.log b.log --out out")
            .fails(2, cause);
        assert!(!workdir.path("out").exists());
    }
    let workdir = Workdir::new();
    workdir.write("empty/notes.txt", "").run("test empty").fails(2, "empty holds no log");
    workdir.run("test absent").fails(2, "cannot read absent");
    workdir
        .write("cut.log", "themis-log 1\nmkdir /d\ncreate /d/f")
        .run("test cut.log")
        .fails(2, "cut.log:3: the log is cut off");
    workdir.run(&format!("test '{}' --image x", in_repo("tests/logs"))).fails(2, "give TARGET=REF");
}
