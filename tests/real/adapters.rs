//! Edited copies of MooseFS's folder: what `doctor` says of wrong commands, and what the checkers find.

use crate::docker::Running;
use crate::harness::Workdir;

fn edited(edits: &[(&str, &str)]) -> Workdir {
    let workdir = Workdir::new();
    let manifest = workdir.copy("adapters/moosefs", "dfs").read("dfs/adapter.toml");
    std::fs::remove_file(workdir.path("dfs/defaults.toml")).unwrap();
    workdir.write("dfs/adapter.toml", edits.iter().fold(manifest, |text, (old, new)| text.replacen(old, new, 1)));
    workdir
}

fn doctor(edits: &[(&str, &str)]) -> crate::harness::Ended {
    edited(edits).run("doctor --target ./dfs --set cluster.storage_nodes=1")
}

#[test]
#[ignore = "needs Docker"]
fn a_command_that_fails_is_named_with_its_key_and_output() {
    doctor(&[("has-joined", "has-joint")]).fails(3, "roles.storage.ready on s1: mfs has no command has-joint");
    doctor(&[("[roles.client]", "requests = ['echo', 'many']\n[roles.client]")])
        .fails(3, "roles.storage.requests on s1 must print a number, not `many`");
    doctor(&[("[operators.fallocate]", "[operators.link]")])
        .fails(3, "The fallocate failed, with no fault in force: /d/f");
}

#[test]
#[ignore = "needs Docker"]
fn a_chunk_that_differs_on_one_server_is_found() {
    let workdir = edited(&[("150s", "3s")]);
    let log = "themis-log 1\nset cluster.storage_nodes 2\nset cluster.redundancy replica-2\nset cluster.failure_domain node\n\
               create /f 16KiB count=10\nsleep 10s\n";
    let mut run = Running::start(workdir.write("a.log", log), "replay a.log --target ./dfs");
    run.wait_for("sleep");
    // No client reads this part of a chunk's header.
    run.on("s1", "set -- $(find /data/v1 -name 'chunk_*'); printf xx | dd of=$1 bs=1 seek=900 conv=notrunc");
    assert_eq!(run.end().finding()["id"], "copies-disagree");
}

#[test]
#[ignore = "needs Docker"]
fn a_balancer_that_gives_up_still_has_its_load_checked() {
    let log = "themis-log 1\nset cluster.storage_nodes 2\nset cluster.options.CHUNKS_WRITE_REP_LIMIT 20,20,0,0\n\
               set detector.replays 0\ncreate /f 512KiB count=100\nadd_storage s3\n";
    let ended = edited(&[("70s", "5s")]).write("a.log", log).run("replay a.log --target ./dfs --json");
    assert!(ended.json()["waived"]["balancer-gave-up"].as_u64() > Some(0));
    assert_eq!(ended.finding()["id"], "storage-unlevelled");
}

#[test]
#[ignore = "needs Docker"]
fn a_daemon_that_crashes_as_it_is_stopped_is_a_crash() {
    let fragile = r#"["sh", "-c", "trap 'kill -SEGV $$' TERM; mfschunkserver -f & wait"]"#;
    let workdir = edited(&[(r#"["mfschunkserver", "-f"]"#, fragile)]);
    let ended = workdir.write("a.log", "themis-log 1\nremove_storage s3\n").run("replay a.log --target ./dfs --json");
    assert_eq!(ended.finding()["id"], "crash-storage");
}

#[test]
#[ignore = "needs Docker"]
fn an_image_with_the_script_of_release_1_and_no_library_runs_at_real_speed() {
    let workdir = edited(&[("lib/quicken.so", "lib/absent.so"), ("70s", "5m"), ("10s", "1ms")]);
    workdir.copy("tests/fixtures/v1/release/adapters/moosefs/mfs", "dfs/mfs");
    let log = "themis-log 1\ncreate /f 16KiB count=10\nadd_volume s1:v2\nrebalance\n";
    let ended = workdir.write("a.log", log).run("replay a.log --target ./dfs --quicken --json").exits(0);
    assert!(ended.stderr.contains("has no /usr/local/lib/absent.so, so its daemons run at their real speed"));
    assert!(ended.json()["waived"]["balancer-gave-up"].is_null());
}
