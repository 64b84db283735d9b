//! Real imbalance is reported, and luck is not.

use crate::harness::{Ended, Workdir, in_repo};

fn replay(workdir: &Workdir, log: &str, flags: &str) -> Ended {
    workdir.run(&format!("replay '{}' --json --out out {flags}", in_repo(&format!("tests/logs/{log}.log"))))
}

#[test]
#[ignore = "needs Docker"]
fn hard_linked_files_stay_behind() {
    let workdir = Workdir::new();
    let finding = replay(&workdir, "hard-links", "").finding();
    assert_eq!((&finding["kind"], &finding["id"]), (&"storage".into(), &"storage-stranded-hard-linked".into()));
    assert_eq!(finding["reproduced"], serde_json::json!({"k": 3, "n": 3}));
    let report = workdir.read(finding["report"].as_str().unwrap());
    for part in
        ["glusterfs 10.3", "| hard-linked | 300 ", " skipped", "gluster --mode=script volume add-brick", "dd if="]
    {
        assert!(report.contains(part), "no `{part}` in:\n{report}");
    }
    assert!(
        workdir.read("out/findings/storage-stranded-hard-linked/daemons/s1-themis-rebalance.log").contains("hardlink")
    );
}

#[test]
#[ignore = "needs Docker"]
fn a_finding_has_the_log_of_a_drain_whose_node_is_gone() {
    let workdir = Workdir::new();
    assert_eq!(replay(&workdir, "stale-commit-hash", "--quicken").finding()["id"], "data-loss-unreachable");
    let log = workdir.read("out/findings/data-loss-unreachable/daemons/removed-s1-themis-rebalance.log");
    assert!(log.contains("completed migration of /f"), "{log}");
}

#[test]
#[ignore = "needs Docker"]
fn the_same_files_without_links_are_balanced() {
    replay(&Workdir::new(), "no-links", "").exits(0);
}

#[test]
#[ignore = "needs Docker"]
fn a_deleted_name_that_comes_back_shows_as_a_link_too_many() {
    assert_eq!(
        replay(&Workdir::new(), "revived-names", "--set detector.replays=0").finding()["id"],
        "data-loss-wrong-links"
    );
}

#[test]
#[ignore = "needs Docker"]
fn twelve_large_files_are_luck_except_to_the_paper() {
    let workdir = Workdir::new();
    assert!(replay(&workdir, "large-files", "").exits(0).json()["dismissed"].as_u64() > Some(0));
    assert!(workdir.read("out/dismissed.jsonl").contains("chance placement of these 12 files"));
    assert_eq!(replay(&Workdir::new(), "large-files", "--detector paper").finding()["kind"], "storage");
}

#[test]
#[ignore = "needs Docker"]
fn reserved_space_that_a_move_drops_is_no_finding() {
    let workdir = Workdir::new();
    replay(&workdir, "preallocated", "").exits(0);
    assert!(workdir.read("out/dismissed.jsonl").contains("preallocated files count at their length"));
}

#[test]
#[ignore = "needs Docker"]
fn the_lock_that_sharded_deletes_share_is_no_imbalance() {
    let summary = replay(&Workdir::new(), "gluster-shard-deletes", "--quicken").exits(0).json();
    assert!(summary["waived"]["locked-deletes"].as_u64() > Some(0), "{summary}");
}

#[test]
#[ignore = "needs Docker"]
fn directories_pinned_to_one_rank_leave_the_other_idle() {
    let workdir = Workdir::new();
    let finding = replay(&workdir, "ceph-pinned", "--set detector.replays=0 --set detector.probe_windows=1").finding();
    assert_eq!(finding["id"], "network-management");
    assert!(workdir.read(finding["report"].as_str().unwrap()).contains("the probe's 48 directories"));
}

#[test]
#[ignore = "needs Docker"]
fn two_bricks_on_faultfs_in_one_server_each_get_their_full_share() {
    let log = "themis-log 1\ntarget glusterfs\nset cluster.faultfs true\nset cluster.storage_nodes 2\n\
               add_volume s1:v2\nrebalance\nwait\ncreate /f 16KiB count=1500\n";
    Workdir::new().write("a.log", log).run("replay a.log").exits(0);
}

/// Two containers give their OSDs the same pid, and one after the other may have the same IP address.
#[test]
#[ignore = "needs Docker"]
fn the_address_of_an_osd_does_not_end_in_its_pid() {
    const LARGEST_PID: u64 = 1 << 22;
    let workdir = Workdir::new();
    let finding = replay(&workdir, "ceph-weights", "--set detector.replays=0").finding();
    let log = workdir.read(&finding["report"].as_str().unwrap().replace("report.md", "daemons/mon-mon.log"));
    let boots = log.lines().filter_map(|line| line.strip_suffix(" boot")?.rsplit_once('/'));
    let nonces: Vec<u64> = boots.map(|(_, nonce)| nonce.parse().unwrap()).collect();
    assert!(nonces.len() >= 3 && nonces.iter().any(|nonce| *nonce > LARGEST_PID), "{nonces:?}");
}
