//! Several clients, and operations in the background.

use themis::adapter;
use themis::history::Event;
use themis::program::Op;
use themis::store::LogFile;

use crate::harness::Workdir;

const HEAD: &str = "themis-log 1\nset cluster.clients 2\n";

/// The operators as they begin (`+`) and end (`-`). The log must end healthy.
fn order_of(lines: &str) -> String {
    let workdir = Workdir::new();
    workdir.write("a.log", format!("{HEAD}{lines}")).run("replay a.log --out out").exits(0);
    let (mut running, mut order) = (Vec::new(), Vec::new());
    for record in themis::store::read_history(&workdir.path("out/history.jsonl.gz")).unwrap().records {
        match record.event {
            Event::Invoked { actor, op } => {
                order.push(format!("+{}", op.operator()));
                running.push((actor, op));
            }
            Event::Completed { actor, .. } => {
                let (_, op): (_, Op) = running.remove(running.iter().rposition(|(one, _)| *one == actor).unwrap());
                order.push(format!("-{}", op.operator()));
            }
            Event::Checkpoint(_) => assert!(running.iter().all(|(_, op)| !matches!(op, Op::File(_))), "{order:?}"),
            _ => {}
        }
    }
    order.join(" ")
}

#[test]
fn an_operation_goes_on_until_its_client_or_its_names_are_needed_or_the_files_are_checked() {
    for (lines, order) in [
        (
            "create /f 1 &\nmkdir /d client=2\nsleep 1s\nopen /f client=2",
            "+create +mkdir -mkdir +sleep -sleep -create +open",
        ),
        ("create /f 1 &\nmkdir /d", "+create -create +mkdir"),
        ("create /f 1 &\nrebalance\nrebalance", "+create +rebalance -rebalance -create +rebalance"),
        ("create /f 9\nwrite /f 5 &\ntruncate /f 2 client=2 &\nsleep 1s", "+write +truncate -truncate -write +sleep"),
    ] {
        let seen = order_of(lines);
        assert!(seen.contains(order), "{seen}");
    }
}

#[test]
fn a_failure_in_the_background_is_a_finding_with_a_log_that_shows_it_again() {
    let log = format!(
        "{HEAD}set cluster.options.plant stale-route\nremove_storage s1\ncreate /f 1 count=50 client=2 &\nmkdir /d\n"
    );
    let workdir = Workdir::new();
    let finding = workdir
        .write("a.log", log.replace("remove_s", "create /g 1MiB count=90\nremove_s"))
        .run("replay a.log --json")
        .finding();
    assert_eq!(finding["id"], "error-transient-create-eio");
    let again = workdir.run(&format!("replay {} --json", finding["repro"].as_str().unwrap())).finding();
    assert_eq!(again["id"], finding["id"]);
}

#[test]
fn a_client_that_the_cluster_cannot_have_is_refused_with_its_line() {
    for (lines, cause) in [
        ("create /f 1 client=3", "a.log:3: cannot create: cluster.clients is 2"),
        ("target leofs", "a.log:2: leofs has one client"),
        ("set cluster.faultfs true", "cluster.clients must be 1"),
        ("set cluster.clients 1\ncreate /f 1 &\npower_loss s1", "a.log:4: cannot create: what survives a power loss"),
        (
            "target glusterfs\nset_option performance.nl-cache on",
            "a.log:4: with performance.nl-cache on, a client may miss",
        ),
    ] {
        Workdir::new().write("a.log", format!("{HEAD}{lines}\n")).run("replay a.log").fails(2, cause);
    }
}

#[test]
fn only_a_system_that_can_is_changed_in_an_outage() {
    let legality = |target: &str, fault: &str| {
        let text = format!("themis-log 1\nset cluster.redundancy replica-2\n{fault}\nadd_storage s4\n");
        let log = LogFile::parse(&text, "a.log").unwrap().resolve(adapter::find(target).unwrap(), &[]);
        log.map(drop).map_err(|error| error.to_string())
    };
    assert_eq!([legality("hdfs", "kill s1"), legality("glusterfs", "throttle s1a")], [Ok(()), Ok(())]);
    let refusal = "a.log:4: cannot add_storage: s1a is killed: `restart s1a` must come first";
    assert_eq!(legality("glusterfs", "kill s1a").unwrap_err(), refusal);
}
