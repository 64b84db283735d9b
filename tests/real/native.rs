//! A finding's script shows the failure on hosts that Themis has never touched.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::docker::docker;
use crate::harness::{Ended, Workdir, in_repo};

/// Plain containers, which a stand-in for `ssh` reaches.
struct Hosts {
    network: String,
    containers: Vec<String>,
}

impl Drop for Hosts {
    fn drop(&mut self) {
        self.containers.iter().for_each(|name| _ = docker(&["rm", "--force", name]));
        docker(&["network", "rm", &self.network]);
    }
}

/// `id` is the finding that the log must give.
fn run_script_of(log: &str, id: &str) -> Ended {
    let workdir = Workdir::new();
    let path = in_repo(&format!("tests/logs/{log}.log"));
    let ended = workdir.run(&format!("replay '{path}' --set detector.replays=0 --json"));
    let (image, finding) = (ended.json()["image"].as_str().unwrap().to_owned(), ended.finding());
    assert_eq!(finding["id"], id);
    let script = finding["repro"].as_str().unwrap().replace("repro.log", "reproduce.sh");

    let mut hosts = Hosts { network: format!("themis-test-{log}-{}", std::process::id()), containers: Vec::new() };
    let network = hosts.network.clone();
    docker(&["network", "create", "--internal", "--label", "themis-test", &network]);
    for host in workdir.read(&script).lines().find_map(|line| line.split_once("installed: ")).unwrap().1.split(' ') {
        let line = format!(
            "run -d --init --label themis-test --name {network}-{host} --hostname {host} --network {network} \
             --network-alias {host} --dns 127.0.0.1 --cap-add SYS_ADMIN --device /dev/fuse \
             --security-opt apparmor=unconfined {image} sleep 900"
        );
        hosts.containers.push(docker(&line.split(' ').collect::<Vec<_>>()));
    }
    workdir
        .write("bin/ssh", format!("#!/bin/sh\nhost=${{1#root@}}; shift\nexec docker exec -i {network}-$host \"$@\"\n"));
    std::fs::set_permissions(workdir.path("bin/ssh"), PermissionsExt::from_mode(0o755)).unwrap();
    let search_path = format!("{}:{}", workdir.path("bin").display(), std::env::var("PATH").unwrap());
    Command::new("bash").arg(workdir.path(script)).env("PATH", search_path).output().unwrap().into()
}

#[test]
#[ignore = "needs Docker"]
fn stale_hash_ranges_leave_the_small_brick_fuller() {
    let output = run_script_of("stale-weights", "storage-skewed-stale-weights").exits(0).stdout;
    let rows = output.lines().filter(|line| line.starts_with("tmpfs"));
    let disks: Vec<Vec<u64>> = rows.map(|row| row.split_whitespace().flat_map(str::parse).collect()).collect();
    let [(small, on_small), (large, on_large)] = [0, 1].map(|nth| (disks[nth][0], disks[nth][1]));
    assert!(large == 2 * small && on_small > on_large, "{output}");
}

#[test]
#[ignore = "needs Docker"]
fn a_stale_commit_hash_leaves_files_unreachable() {
    let ended = run_script_of("stale-commit-hash", "data-loss-unreachable");
    let lost = ended.stderr.lines().filter(|line| line.starts_with("ls: cannot access '/mnt/themis/f")).count();
    assert!(ended.code != Some(0) && (10..50).contains(&lost), "{}\n{}", ended.stdout, ended.stderr);
}

#[test]
#[ignore = "needs Docker"]
fn a_handle_that_was_open_across_a_move_finds_no_data() {
    let ended = run_script_of("gluster-4771", "error-transient-seek-wrong-content");
    assert!(ended.code != Some(0) && ended.stderr.contains("data in a hole"), "{}\n{}", ended.stdout, ended.stderr);
}

#[test]
#[ignore = "needs Docker"]
fn a_light_osd_gets_few_placement_groups() {
    let output = run_script_of("ceph-weights", "storage-skewed-wrong-weights").exits(0).stdout;
    // A row of `ceph osd df tree` ends in the groups, the status and the name.
    let groups = |osd: &str| -> u32 {
        let row = output.lines().rfind(|line| line.trim_end().ends_with(osd)).unwrap_or_else(|| panic!("{output}"));
        row.split_whitespace().nth_back(2).unwrap().parse().unwrap()
    };
    assert!(groups("osd.2") * 2 < groups("osd.0"), "{output}");
}

#[test]
#[ignore = "needs Docker"]
fn blocks_that_are_too_small_leave_a_new_datanode_empty() {
    let output = run_script_of("hdfs-block-size", "storage-unlevelled-gave-up").exits(0).stdout;
    let rows = output.lines().filter(|line| line.starts_with("tmpfs"));
    let used: Vec<u64> = rows.map(|row| row.split_whitespace().nth(2).unwrap().parse().unwrap()).collect();
    assert!(matches!(used[..], [one, two, new] if one.min(two) > 20_000 && new < 1000), "{output}");
}
