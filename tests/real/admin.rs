//! Each optional operator works on each system that has it, and leaves a healthy cluster with its files.

use crate::harness::{Workdir, in_repo};

/// The known case self-heal-crash can end any replay that changes the bricks of a replicated volume, so only that is tried again.
fn clean_replay(log: &str) -> serde_json::Value {
    let line = format!("replay '{}' --quicken --json", in_repo(&format!("tests/logs/{log}.log")));
    let mut replays = (0..4).map(|_| Workdir::new().run(&line));
    let ended = replays.find(|ended| ended.json()["findings"][0]["id"] != "crash-self-heal-in-replicate");
    ended.expect("the self-heal daemon crashes each time").exits(0).json()
}

fn is_clean(log: &str) {
    let summary = clean_replay(log);
    for operator in ["set_option", "decommission", "stop_migration", "replace_volume", "restart_service", "list"] {
        assert!(summary["operators"][operator]["ok"].as_u64() > Some(0), "{operator}: {summary}");
    }
}

#[test]
#[ignore = "needs Docker"]
fn glusterfs() {
    is_clean("gluster-admin");
}

#[test]
#[ignore = "needs Docker"]
fn glusterfs_with_an_arbiter() {
    assert_eq!(clean_replay("gluster-arbiter")["operators"]["remove_volume"]["ok"], 1);
    Workdir::new().run("fuzz --target glusterfs --set cluster.options.arbiter=on").fails(2, "must be replica-3");
}

#[test]
#[ignore = "needs Docker"]
fn several_clients_at_once() {
    for log in ["gluster-clients", "hdfs-clients", "ceph-clients"] {
        assert_eq!(clean_replay(log)["operators"]["add_storage"]["ok"], 1, "{log}");
    }
}

#[test]
#[ignore = "needs Docker"]
fn hdfs() {
    is_clean("hdfs-admin");
}

#[test]
#[ignore = "needs Docker"]
fn cephfs() {
    is_clean("ceph-admin");
}
