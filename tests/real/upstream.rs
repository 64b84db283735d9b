//! Upstream's bugs are reported on the releases that have them, and what only looks like them is not.

use crate::harness::{Workdir, in_repo};

const GLUSTER_9: &str = "--image themis-glusterfs:bullseye";

/// The log meets its own `expect` lines, on a system whose version holds `version`.
#[track_caller]
fn meets(log: &str, flags: &str, version: &str) {
    let stdout =
        Workdir::new().run(&format!("test '{}' {flags}", in_repo(&format!("tests/logs/{log}.log")))).exits(0).stdout;
    assert!(stdout.contains(version), "{stdout}");
}

#[test]
#[ignore = "needs Docker"]
fn a_create_fails_during_a_drain_on_gluster_9_alone() {
    meets("gluster-2187", GLUSTER_9, "error-transient-create-eio on glusterfs 9.2");
    meets("gluster-2187", "", "clean on glusterfs 10.3");
}

#[test]
#[ignore = "needs Docker"]
fn sparse_files_fail_a_rebalance_with_a_signature_of_their_own() {
    meets("gluster-2317", GLUSTER_9, "migration-rebalance-einval-dht-migrate-file on glusterfs 9.2");
}

#[test]
#[ignore = "needs Docker"]
fn the_balancer_leaves_copies_behind_after_a_failover() {
    meets("hdfs-16423", "--image themis-hdfs:3.2.4", "copies-too-many on Hadoop 3.2.4");
}

#[test]
#[ignore = "needs Docker"]
fn a_balancer_that_waits_for_block_reports_is_healthy() {
    meets("hdfs-16423", "", "clean on Hadoop 3.4.3");
}

#[test]
#[ignore = "needs Docker"]
fn files_that_min_free_disk_turns_away_are_healthy() {
    meets("min-free-disk", GLUSTER_9, "clean on glusterfs 9.2");
    meets("min-free-disk", "", "clean on glusterfs 10.3");
}

#[test]
#[ignore = "needs Docker"]
fn a_few_misplaced_files_are_enough() {
    meets("few-links", "", "placement-hard-linked");
}

#[test]
#[ignore = "needs Docker"]
fn deleted_names_that_are_listed_again_show_past_a_known_case() {
    meets("ghost-names", "", "namespace-unexpected");
}

#[test]
#[ignore = "needs Docker"]
fn a_balancer_that_dies_and_is_not_restarted_is_a_crash() {
    meets("hdfs-17648", "--quicken", "crash-balancer");
}

#[test]
#[ignore = "needs Docker"]
fn maintenance_makes_striped_files_unreadable_on_hdfs_3_2() {
    meets("hdfs-16809", "--quicken --image themis-hdfs:3.2.4", "data-loss-unreadable on Hadoop 3.2.4");
}

#[test]
#[ignore = "needs Docker"]
fn a_disk_plan_that_the_datanode_refuses_is_a_failed_rebalance() {
    meets("hdfs-replaced-disk", "--quicken", "migration-rebalance-diskbalancerexception");
}

#[test]
#[ignore = "needs Docker"]
fn blocks_that_the_namenode_moves_to_a_new_rack_are_not_the_balancer_s() {
    meets("hdfs-second-rack", "--quicken", "clean on Hadoop 3.4.3");
}

#[test]
#[ignore = "needs Docker"]
fn shards_that_follow_a_stale_layout_read_as_zeros() {
    meets("gluster-shard-layout", "--quicken", "data-loss-wrong-content on glusterfs 10.3");
}

#[test]
#[ignore = "needs Docker"]
fn a_client_that_waits_for_shards_for_ever_hangs() {
    meets("gluster-shard-fallocate", "--quicken", "hang-operation on glusterfs 10.3");
}

#[test]
#[ignore = "needs Docker"]
fn a_mover_that_dies_is_a_crash() {
    meets("hdfs-16867", "--quicken", "crash-mover");
}

#[test]
#[ignore = "needs Docker"]
fn a_name_that_stays_in_a_cache_for_too_long_loses_a_rename() {
    meets("gluster-stale-name", "--quicken", "data-loss-missing");
}
