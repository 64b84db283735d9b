//! Each checker on histories that were recorded from real clusters. `tests/fixtures/v1/histories/README.md` says how.

use std::collections::BTreeMap;

use themis::check::{Conclusion, Rechecked, checkers, recheck};
use themis::history::{Checkpoint, Crash, Event, Found, Record, Recording, Sample};
use themis::program::{Bytes, VolumeType};
use themis::store::read_history;
use themis::waivers::Waiver;

use crate::harness::{Workdir, in_repo};

/// A checker, a history, and its verdict on it: the id of a failure, or the start of why there is none.
const FAILING: [(&str, &str, &str); 20] = [
    ("crash", "hdfs-17648", "crash-balancer-in-DefaultMetricsSystem-newSourceName"),
    ("outage", "gluster-outage", "no verdict: `create /g 1KiB count=4` made no progress for 4s, while s1b was paused"),
    ("hang", "gluster-unhealed-symlinks", "hang-heal"),
    ("completeness", "gluster-heal-refused", "no verdict: gluster volume heal themis: "),
    ("completeness", "gluster-full-brick", "no verdict: `append /f 32MiB` failed: "),
    ("rebalance", "gluster-failed-rebalance", "migration-rebalance"),
    ("rebalance", "leofs-two-joins", "migration-joined-at-once"),
    ("power_loss", "gluster-crashed-rebalance", "data-loss-commit-unreachable"),
    ("failed_operation", "gluster-lost-file", "data-loss-missing"),
    ("data_loss", "gluster-stale-commit-hash", "data-loss-unreachable"),
    ("drain", "gluster-failed-drain", "migration-removal"),
    ("storage", "gluster-hard-links", "storage-stranded-hard-linked"),
    ("work", "ceph-pinned", "network-management"),
    ("rebalance", "gluster-2317", "migration-rebalance-einval-dht-migrate-file"),
    ("errors", "gluster-2187", "error-transient-create-eio"),
    ("namespace", "gluster-ghost-names", "namespace-unexpected"),
    ("copies", "hdfs-16423", "copies-too-many"),
    ("placement", "gluster-few-links", "placement-hard-linked"),
    ("status", "gluster-undercount", "status-undercount"),
    ("convergence", "gluster-restless", "convergence-restless"),
];

/// A checker, a history in which it finds nothing, and an event that shows that it had something to judge there.
type Healthy = (&'static str, &'static str, fn(&Event) -> bool);
const HEALTHY: [Healthy; 17] = [
    ("crash", "hdfs-16456", |event| matches!(event, Event::Crashes(_))),
    ("outage", "gluster-healed-holes", |event| *event == Event::Healed),
    ("hang", "hdfs-16456", |event| matches!(event, Event::MigrationAwaited { .. })),
    ("completeness", "gluster-no-links", |event| matches!(event, Event::Checkpoint(Checkpoint::End { .. }))),
    (
        "rebalance",
        "gluster-no-links",
        |event| matches!(event, Event::MigrationAwaited { report: Some(report), .. } if report.moved > 0),
    ),
    ("power_loss", "gluster-power-loss", |event| matches!(event, Event::Survey(_))),
    ("failed_operation", "gluster-full-brick", |event| matches!(event, Event::ReadBack { whole: false, .. })),
    ("data_loss", "gluster-no-links", |event| matches!(event, Event::ReadBack { whole: true, .. })),
    ("drain", "gluster-drain", |event| *event == Event::Checkpoint(Checkpoint::MigrationEnded)),
    ("storage", "gluster-large-files", |event| matches!(event, Event::Census(_))),
    ("work", "gluster-no-links", |event| matches!(event, Event::Window(_))),
    ("errors", "gluster-no-room", |event| matches!(event, Event::Checkpoint(Checkpoint::OperationFailed { .. }))),
    ("namespace", "gluster-rebalanced", |event| matches!(event, Event::ReadBack { whole: true, .. })),
    ("copies", "gluster-rebalanced", |event| matches!(event, Event::Audit(audit) if audit.units.len() > 100)),
    (
        "placement",
        "gluster-rebalanced",
        |event| matches!(event, Event::Census(census) if census.units[0].home.is_some()),
    ),
    ("status", "gluster-rebalanced", |event| *event == Event::Checkpoint(Checkpoint::Rebalancing)),
    (
        "convergence",
        "gluster-rebalanced",
        |event| matches!(event, Event::Asked { checker, .. } if checker == "convergence"),
    ),
];

fn path_of(name: &str) -> String {
    in_repo(&format!("tests/fixtures/v1/histories/{name}.jsonl.gz"))
}

pub fn recorded(name: &str) -> Recording {
    read_history(path_of(name).as_ref()).unwrap()
}

/// With `edit` applied to each event, the latest first.
pub fn edited(name: &str, mut edit: impl FnMut(&mut Event)) -> Rechecked {
    let mut recording = recorded(name);
    recording.records.iter_mut().rev().for_each(|record| edit(&mut record.event));
    recheck(recording)
}

pub fn with_samples(name: &str, edit: impl Fn(&mut Sample)) -> Rechecked {
    edited(name, |event| {
        if let Event::Sample(sample) = event {
            edit(sample)
        }
    })
}

/// Each volume in turn is this full.
pub fn fill(sample: &mut Sample, shares: &[f64]) {
    let volumes = sample.nodes.iter_mut().flat_map(|node| &mut node.volumes);
    volumes
        .zip(shares.iter().cycle())
        .for_each(|(load, share)| load.used = Bytes((load.capacity.0 as f64 * share) as u64));
}

pub fn verdict(rechecked: &Rechecked) -> String {
    match &rechecked.review.conclusion {
        Conclusion::Pass => "pass".to_owned(),
        Conclusion::Fail(failure) => failure.signature.slug(),
        Conclusion::Unknown(why) => format!("no verdict: {why}"),
    }
}

#[track_caller]
pub fn assert_waived(rechecked: Rechecked, waiver: Waiver) {
    assert!(!matches!(rechecked.review.conclusion, Conclusion::Fail(_)), "{rechecked:?}");
    assert!(rechecked.review.waived.iter().any(|waived| waived.waiver == waiver), "{rechecked:?}");
}

#[test]
fn each_checker_speaks_up_on_a_real_failure() {
    for (checker, name, wanted) in FAILING {
        let rechecked = recheck(recorded(name));
        assert!(verdict(&rechecked).starts_with(wanted), "{name}: {}", verdict(&rechecked));
        assert_eq!(rechecked.checker, Some(checker), "{name}");
    }
    assert_eq!(verdict(&recheck(recorded("ceph-weights"))), "storage-skewed-wrong-weights");
}

#[test]
fn each_checker_is_silent_on_a_healthy_cluster() {
    for (checker, name, is_evidence) in HEALTHY {
        let recording = recorded(name);
        assert!(recording.records.iter().any(|record| is_evidence(&record.event)), "{checker} on {name}");
        let rechecked = recheck(recording);
        // The append of those logs fails, as it must.
        assert_eq!(
            rechecked.checker,
            ["gluster-full-brick", "gluster-no-room"].contains(&name).then_some("completeness"),
            "{name}: {rechecked:?}"
        );
    }
}

#[test]
fn no_checker_lacks_either_test() {
    for name in checkers::ALL.iter().map(|checker| checker.name) {
        assert!(FAILING.iter().any(|row| row.0 == name) && HEALTHY.iter().any(|row| row.0 == name), "{name}");
    }
}

#[test]
fn the_command_gives_the_same_verdicts() {
    let check = |name: &str| Workdir::new().run(&format!("check '{}'", path_of(name)));
    assert!(
        check("gluster-hard-links")
            .exits(1)
            .stdout
            .contains("hard-linked files on the wrong volumes (checker storage)")
    );
    assert!(check("gluster-large-files").exits(0).stdout.contains("waived: chance 1"));
    assert!(check("gluster-outage").exits(3).stdout.starts_with("no verdict"));
}

#[test]
fn what_was_let_go_on_a_real_cluster_names_its_waiver() {
    for (name, waiver) in [
        ("gluster-large-files", Waiver::Chance),
        ("gluster-preallocated", Waiver::Preallocated),
        ("gluster-healed-holes", Waiver::ResizedByFault),
        ("gluster-power-loss", Waiver::UnsyncedData),
        ("gluster-no-room", Waiver::NoRoom),
        ("gluster-min-free-disk", Waiver::NearlyFull),
        ("hdfs-held-back", Waiver::BalancerHeldBack),
        ("gluster-outage", Waiver::Outage),
        ("gluster-heal-refused", Waiver::Refused),
    ] {
        assert_waived(recheck(recorded(name)), waiver);
    }
}

#[test]
fn damage_is_data_loss_only_if_the_second_read_finds_it_too() {
    for (name, wanted) in
        [("gluster-stale-commit-hash", "error-transient-open-unreachable"), ("gluster-lost-file", "no verdict")]
    {
        let mut is_last = true;
        let repaired = edited(name, |event| {
            if let Event::ReadBack { damage, .. } = event
                && std::mem::take(&mut is_last)
            {
                damage.clear();
            }
        });
        assert!(verdict(&repaired).starts_with(wanted), "{repaired:?}");
    }
}

#[test]
fn a_history_that_was_cut_short_for_a_verdict_never_passes() {
    let repaired = edited("gluster-failed-drain", |event| {
        if let Event::MigrationAwaited { report: Some(report), .. } = event {
            (report.completed, report.removal_abandoned) = (true, false);
        }
    });
    assert!(verdict(&repaired).starts_with("no verdict: no checker fails, but"), "{repaired:?}");
}

#[test]
fn a_power_loss_may_not_take_a_synced_file() {
    let lost = edited("gluster-power-loss", |event| {
        if let Event::Survey(entries) = event {
            entries.iter_mut().find(|entry| entry.path.to_string() == "/f0").unwrap().found = Found::Nothing;
        }
    });
    assert!(verdict(&lost).contains("the checker power_loss now needs (pause, survey)"), "{lost:?}");
}

#[test]
fn a_failed_migration_is_waived_only_on_a_nearly_full_cluster() {
    for (name, id) in
        [("gluster-failed-drain", "migration-removal"), ("gluster-failed-rebalance", "migration-rebalance")]
    {
        assert_waived(with_samples(name, |sample| fill(sample, &[0.1, 0.86])), Waiver::NoSpace);
        assert_eq!(verdict(&with_samples(name, |sample| fill(sample, &[0.84]))), id);
    }
}

#[test]
fn a_migration_that_cannot_run_again_is_waived_only_if_a_fault_met_it() {
    let with_fault = |offset: usize| {
        let mut recording = recorded("leofs-two-joins");
        let began = recording.records.iter().rposition(|record| record.event == Event::MigrationBegan).unwrap();
        let fault = Record { at: recording.records[began].at, event: Event::TrapFired("s1".parse().unwrap()) };
        recording.records.insert(began + offset, fault);
        recheck(recording)
    };
    assert_waived(with_fault(1), Waiver::MigrationAfterFault);
    assert_eq!(verdict(&with_fault(0)), "migration-joined-at-once");
}

#[test]
fn an_outage_covers_no_crash_on_another_host() {
    let with_crash_on = |host: &str| {
        let crash = Crash {
            host: host.into(),
            daemon: "brick".into(),
            place: None,
            stack: Vec::new(),
            detail: "no longer runs".into(),
        };
        let mut last = Some(crash);
        edited("gluster-outage", |event| {
            if let Event::Crashes(crashes) = event {
                crashes.extend(last.take())
            }
        })
    };
    assert_waived(with_crash_on("s1b"), Waiver::Outage);
    assert_eq!(verdict(&with_crash_on("s1a")), "crash-brick");
}

#[test]
fn an_imbalance_is_waived_only_as_far_as_each_reason_goes() {
    const NAME: &str = "gluster-hard-links";
    const ID: &str = "storage-stranded-hard-linked";
    let displaced = |oversized: &[&str]| {
        let oversized = BTreeMap::from_iter(oversized.iter().map(|volume| (volume.parse().unwrap(), 0.26)));
        with_samples(NAME, |sample| (sample.displaced_share, sample.oversized) = (0.52, oversized.clone()))
    };
    assert_waived(displaced(&["s3:v1", "s4:v1"]), Waiver::FailureDomains);
    assert_eq!(verdict(&displaced(&["s1:v1", "s2:v1"])), ID, "the empty volumes are not the oversized ones");
    let with_reserve = |sample: &mut Sample| {
        fill(sample, &[0.6, 0.6, 0.2, 0.2]);
        sample
            .nodes
            .iter_mut()
            .flat_map(|node| &mut node.volumes)
            .skip(2)
            .for_each(|load| load.reserve = Bytes::mib(800));
    };
    assert_waived(with_samples(NAME, with_reserve), Waiver::NearlyFull);
    assert!(verdict(&with_samples(NAME, |sample| fill(sample, &[0.9, 0.9, 0.0, 0.0]))).starts_with("storage"));
    let with_floor = |mib| {
        let mut recording = recorded(NAME);
        recording.head.setup.detector.storage_floor = Bytes::mib(mib);
        recheck(recording)
    };
    assert_waived(with_floor(100), Waiver::NoiseFloor);
    assert_eq!(verdict(&with_floor(4)), ID);
}

#[test]
fn an_imbalance_is_waived_only_among_volumes_of_several_types() {
    let with_types = |types: [VolumeType; 2]| {
        let mut recording = recorded("gluster-hard-links");
        recording.head.setup.cluster.volume_types = types.into();
        recheck(recording)
    };
    assert_waived(with_types([VolumeType::Disk, VolumeType::Archive]), Waiver::MixedVolumeTypes);
    assert_eq!(verdict(&with_types([VolumeType::Disk; 2])), "storage-stranded-hard-linked");
}

#[test]
fn uneven_work_must_last_through_every_window() {
    let mut is_last = true;
    let evened = edited("ceph-pinned", |event| {
        if let Event::Window(window) = event
            && std::mem::take(&mut is_last)
        {
            window.nodes.iter_mut().for_each(|node| (node.work.requests, node.work.cpu_micros) = (1000, 1_000_000));
        }
    });
    assert_waived(evened, Waiver::TransientWork);
}
