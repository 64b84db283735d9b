//! Every operator works on every kind of volume, and the data is there afterwards.

use themis::ops::Operator;

use crate::harness::{Desk, in_repo};

fn every_operator_succeeds(redundancy: &str) {
    let log = in_repo("tests/logs/every-operator.log");
    // Without the option, the log would run into the known case stale-commit-hash.
    let settings = format!("--set cluster.redundancy={redundancy} --set cluster.options.cluster.lookup-optimize=off");
    let line = format!("replay '{log}' --target glusterfs {settings} --json");
    let summary = Desk::new().run(&line).exits(0).json();
    for operator in Operator::ALL {
        let counts = &summary["operators"][operator.to_string()];
        assert!(counts["ok"].as_u64() > Some(0) && counts["failed"] == 0, "{operator}: {counts}");
    }
}

#[test]
#[ignore = "needs Docker"]
fn on_a_distributed_volume() {
    every_operator_succeeds("none");
}

#[test]
#[ignore = "needs Docker"]
fn on_a_replicated_volume() {
    every_operator_succeeds("replica-2");
}

#[test]
#[ignore = "needs Docker"]
fn on_a_dispersed_volume() {
    every_operator_succeeds("disperse-2+1");
}
