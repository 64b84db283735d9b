//! What Themis says of a machine that has Docker.

use crate::harness::Desk;

#[test]
#[ignore = "needs Docker"]
fn doctor_starts_a_node_from_the_image() {
    let desk = Desk::new();
    assert_eq!(desk.run("image glusterfs").exits(0).stdout, "themis-glusterfs:bookworm\n");
    assert!(desk.run("doctor").exits(0).stdout.contains("runs glusterfs 10.3"));
}

#[test]
#[ignore = "needs Docker"]
fn a_cluster_that_cannot_fit_is_refused() {
    Desk::new().run("fuzz --target glusterfs --set search.byte_budget=500TiB").fails(3, "too little memory");
}

#[test]
#[ignore = "needs Docker"]
fn a_missing_image_is_not_pulled() {
    Desk::new().run("fuzz --target glusterfs --image themis-absent:1").fails(2, "has no image `themis-absent:1`");
}
