//! Each waiver of a checker goes only as far as its reason. Real histories are edited to lie on either side of it.

use themis::check::{Conclusion, Rechecked, recheck};
use themis::error::SystemError;
use themis::history::{Checkpoint, Complaint, Damage, DamageKind, Discrepancy, Event, Need, Record, Recording};
use themis::program::{Actor, Bytes, Op, Outcome};
use themis::waivers::Waiver;

use crate::checkers::{assert_waived, edited, fill, recorded, verdict, with_samples};

/// With `events` before the first one for which `is_next` holds.
fn with_before(mut recording: Recording, is_next: impl Fn(&Event) -> bool, events: Vec<Event>) -> Recording {
    let place = recording.records.iter().position(|record| is_next(&record.event)).unwrap();
    let at = recording.records[place].at;
    recording.records.splice(place..place, events.into_iter().map(|event| Record { at, event }));
    recording
}

fn ran(line: &str) -> Vec<Event> {
    let (actor, op) = (Actor::Client, line.parse().unwrap());
    vec![Event::Invoked { actor, op }, Event::Completed { actor, outcome: Outcome::Done }]
}

fn fault() -> Event {
    Event::TrapFired("s1".parse().unwrap())
}

fn is_failed(event: &Event) -> bool {
    matches!(event, Event::Completed { outcome: Outcome::Failed { .. }, .. })
}

fn is_migration_s_end(event: &Event) -> bool {
    matches!(event, Event::MigrationAwaited { .. })
}

fn is_invoked(event: &Event) -> bool {
    matches!(event, Event::Invoked { .. })
}

#[track_caller]
fn assert_fails(rechecked: Rechecked, id: &str) {
    assert!(verdict(&rechecked).starts_with(id), "{rechecked:?}");
}

#[test]
fn an_error_is_waived_only_until_the_cluster_has_healed() {
    assert_waived(recheck(with_before(recorded("gluster-2187"), is_failed, vec![fault()])), Waiver::FailedOperation);
    let healed = with_before(recorded("gluster-2187"), is_invoked, vec![fault(), Event::HealBegan, Event::Healed]);
    assert_fails(recheck(healed), "error-transient-create-eio");
}

#[test]
fn a_full_disk_excuses_only_the_errors_that_it_can_cause() {
    let with_error = |text: &str| {
        edited("gluster-no-room", |event| {
            if let Event::Completed { outcome: Outcome::Failed { error, .. }, .. } = event {
                *error = text.to_owned();
            }
        })
    };
    let is_waived = |rechecked: Rechecked| rechecked.review.waived.iter().any(|one| one.waiver == Waiver::NoRoom);
    assert!(is_waived(with_error("/f: No space left on device (os error 28)")));
    assert!(!is_waived(with_error("/f: Input/output error (os error 5)")));
    assert_fails(with_samples("gluster-2187", |sample| fill(sample, &[0.99])), "error-transient-create-eio");
}

#[test]
fn an_error_is_excused_by_a_known_case_only_on_the_damaged_name() {
    let with_doubt = |name: &str| {
        let (checker, signature) = ("data_loss".to_owned(), String::new());
        let known = Event::WentPast { checker, signature, doubted: vec![name.parse().unwrap()] };
        let is_its_checkpoint = |event: &Event| matches!(event, Event::Checkpoint(Checkpoint::OperationFailed { .. }));
        recheck(with_before(recorded("gluster-2187"), is_its_checkpoint, vec![known]))
    };
    let records = recorded("gluster-2187").records;
    let failed = records.iter().find_map(|record| match &record.event {
        Event::Untracked(names) => Some(names[0].to_string()),
        _ => None,
    });
    assert_waived(with_doubt(&failed.unwrap()), Waiver::DamagedFile);
    assert_fails(with_doubt("/d0/f0"), "error-transient-create-eio");
}

#[test]
fn a_wrong_read_that_passes_is_waived_only_after_a_fault() {
    let mut recording = recorded("gluster-stale-commit-hash");
    let last = recording.records.iter_mut().rev().find_map(|record| match &mut record.event {
        Event::ReadBack { damage, .. } => Some(damage),
        _ => None,
    });
    last.unwrap().clear();
    assert_fails(recheck(recording.clone()), "error-transient-open");
    assert_waived(recheck(with_before(recording, is_invoked, vec![fault(), Event::Healed])), Waiver::SecondRead);
}

#[test]
fn a_missing_name_is_blamed_on_a_link_during_the_migration_only_if_the_file_has_survived() {
    let id = |lines: &[&str], is_next: fn(&Event) -> bool| {
        let events = lines.iter().flat_map(|line| ran(&format!("{line} count=100"))).collect();
        let mut recording = with_before(recorded("gluster-stale-commit-hash"), is_next, events);
        for record in &mut recording.records {
            if let Event::ReadBack { damage, .. } = &mut record.event {
                damage.iter_mut().for_each(|one| one.harm = DamageKind::Missing);
            }
        }
        let Conclusion::Fail(failure) = recheck(recording).review.conclusion else { panic!() };
        failure.signature.slug() + failure.signature.suffix().as_str()
    };
    let during = |event: &Event| matches!(event, Event::Invoked { op: Op::Wait, .. });
    let before = |event: &Event| matches!(event, Event::Invoked { op: Op::Rebalance, .. });
    assert_eq!(id(&["rename /f /g", "link /g /f"], during), "data-loss-missing-link");
    assert_eq!(id(&["rename /f /g", "link /g /f", "delete /g"], during), "data-loss-missing");
    assert_eq!(id(&["rename /f /g", "link /g /f"], before), "data-loss-missing");
}

#[test]
fn only_a_hidden_name_at_the_top_is_the_system_s_own() {
    let with_name = |name: &str| {
        edited("gluster-ghost-names", |event| match event {
            Event::ReadBack { damage, .. } if !damage.is_empty() => {
                damage.retain(|one| one.harm != DamageKind::Unexpected);
                damage.push(Damage {
                    path: name.parse().unwrap(),
                    harm: DamageKind::Unexpected,
                    detail: String::new(),
                });
            }
            _ => {}
        })
    };
    assert_waived(with_name("/.trashcan"), Waiver::SystemName);
    assert_fails(with_name("/trashcan"), "namespace-unexpected");
    assert_fails(with_name("/d/.trashcan"), "namespace-unexpected");
}

#[test]
fn postponed_deletions_excuse_a_copy_too_many_and_none_too_few() {
    let postponed = |most: usize| {
        edited("hdfs-16423", |event| {
            if let Event::Audit(audit) = event {
                audit.postpones_deletions = Some("it waits".to_owned());
                audit.units[0].copies.truncate(most);
            }
        })
    };
    assert_waived(postponed(3), Waiver::PostponedDeletion);
    assert_fails(postponed(1), "copies-too-few");
}

#[test]
fn copies_must_lie_apart_and_agree_and_a_flaw_must_last() {
    let with_two = |edit: fn(&mut Vec<themis::history::StoredCopy>)| {
        edited("hdfs-16423", |event| {
            if let Event::Audit(audit) = event {
                audit.units.iter_mut().for_each(|unit| unit.copies.truncate(2));
                edit(&mut audit.units[0].copies);
            }
        })
    };
    assert_fails(with_two(|copies| copies[0].volume.node = copies[1].volume.node), "copies-same-domain");
    assert_fails(with_two(|copies| copies[0].digest = Some(0)), "copies-disagree");
    let mut is_last = true;
    let settled = edited("hdfs-16423", |event| {
        if let Event::Audit(audit) = event
            && std::mem::take(&mut is_last)
        {
            audit.units.iter_mut().for_each(|unit| unit.copies.truncate(2));
        }
    });
    assert_fails(settled, "no verdict");
}

#[test]
fn a_client_excuses_work_left_and_only_a_fault_a_wrong_status() {
    let with = |discrepancy, events: Vec<Event>| {
        let mut recording = with_before(recorded("gluster-drain"), is_migration_s_end, events);
        for record in &mut recording.records {
            if let Event::MigrationAwaited { report: Some(report), .. } = &mut record.event {
                report.discrepancies.push((discrepancy, String::new()));
            }
        }
        recheck(recording)
    };
    assert_fails(with(Discrepancy::WorkLeft, Vec::new()), "status-work-left");
    assert_waived(with(Discrepancy::WorkLeft, ran("mkdir /new")), Waiver::DisturbedStatus);
    assert_fails(with(Discrepancy::NoProcess, ran("mkdir /new")), "status-no-process");
    assert_waived(with(Discrepancy::NoProcess, vec![fault()]), Waiver::DisturbedStatus);
}

/// With these counts in the report of its last migration.
fn with_last_counts(name: &str, moved: u64, overtaken: u64) -> Rechecked {
    let mut is_last = true;
    edited(name, |event| {
        if let Event::MigrationAwaited { report: Some(report), .. } = event
            && std::mem::take(&mut is_last)
        {
            (report.moved, report.overtaken) = (moved, overtaken);
        }
    })
}

#[test]
fn files_that_moved_twice_excuse_just_their_own_moves() {
    // The last rebalance has made 201 moves, of 194 files.
    let with = |moved, overtaken| with_last_counts("gluster-moved-twice", moved, overtaken);
    assert_waived(with(201, 7), Waiver::MovedTwice);
    assert_fails(with(201, 0), "status-overcount");
    assert_fails(with(208, 7), "status-overcount");
}

#[test]
fn an_empty_file_excuses_one_move_on_a_sharded_volume_too() {
    // The last rebalance has moved 14 files with data, 11 shards and the only empty file.
    let with = |moved| verdict(&with_last_counts("gluster-empty-among-shards", moved, 0));
    assert!(with(26).starts_with("no verdict"), "{}", with(26));
    assert_eq!(with(27), "status-overcount");
}

#[test]
fn a_balancer_may_have_moved_the_files_that_it_made_itself() {
    // In the last rebalance the Disk Balancer has stored six blocks of plans, and moved one of them.
    let with = |moved| verdict(&with_last_counts("hdfs-moved-plan", moved, 0));
    assert!(with(1).starts_with("no verdict"), "{}", with(1));
    assert_eq!(with(7), "status-overcount");
}

#[test]
fn only_a_repair_in_the_meantime_excuses_moves_that_the_balancer_does_not_count() {
    let with_repairs = |between_censuses: u64| {
        let mut repairs = 5;
        verdict(&edited("hdfs-balanced", |event| match event {
            Event::MigrationAwaited { report: Some(report), .. } => (report.moved, report.skipped) = (0, 0),
            Event::Census(census) => {
                repairs += between_censuses;
                census.repairs = Some(repairs);
            }
            _ => {}
        }))
    };
    assert_eq!(with_repairs(0), "status-undercount");
    assert_eq!(with_repairs(1), verdict(&recheck(recorded("hdfs-balanced"))));
}

#[test]
fn a_failed_rebalance_gets_a_retry_only_if_it_did_not_run_alone() {
    let mut recording = recorded("gluster-failed-rebalance");
    let retry = recording.records.iter_mut().rev().find_map(|record| match &mut record.event {
        Event::MigrationAwaited { report, .. } => report.as_mut(),
        _ => None,
    });
    let retry = retry.unwrap();
    (retry.completed, retry.failed) = (true, 0);
    let wants_retry =
        |rechecked: Rechecked| rechecked.review.waived.iter().any(|one| one.waiver == Waiver::MigrationRetry);
    assert!(wants_retry(recheck(with_before(recording, is_migration_s_end, ran("mkdir /new")))));
    let alone = recorded("gluster-2317");
    assert!(
        !alone
            .records
            .iter()
            .any(|record| matches!(&record.event, Event::Asked { needs, .. } if needs.contains(&Need::RetryRebalance)))
    );
    assert_fails(recheck(alone), "migration-rebalance");
}

#[test]
fn a_full_disk_excuses_no_migration_that_logs_another_error() {
    let with_error = |error: &str| {
        edited("gluster-2317", |event| match event {
            Event::Sample(sample) => fill(sample, &[0.9]),
            Event::MigrationAwaited { report: Some(report), .. } => {
                report.complaint = Some(Complaint { site: "f".into(), error: Some(error.into()), line: String::new() });
            }
            _ => {}
        })
    };
    assert_waived(with_error("No space left on device"), Waiver::NoSpace);
    assert_fails(with_error("Invalid argument"), "migration-rebalance-einval");
}

/// A brick of 32 MiB is to get several files of 10 MiB.
#[test]
fn enospc_is_excused_only_if_the_files_that_move_at_once_may_not_fit() {
    assert_waived(recheck(recorded("gluster-crowded-brick")), Waiver::NoSpace);
    let roomy = with_samples("gluster-crowded-brick", |sample| {
        sample.nodes.iter_mut().flat_map(|node| &mut node.volumes).for_each(|load| load.capacity = Bytes::mib(256));
    });
    assert_fails(roomy, "migration-rebalance-enospc");
    let other_error = edited("gluster-crowded-brick", |event| {
        if let Event::MigrationAwaited { report: Some(report), .. } = event {
            report.complaint.iter_mut().for_each(|complaint| complaint.error = None);
        }
    });
    assert_fails(other_error, "migration-rebalance");
}

#[test]
fn a_full_volume_excuses_only_the_files_that_belong_on_it() {
    assert_waived(with_samples("gluster-few-links", |sample| fill(sample, &[0.0, 0.9])), Waiver::NearlyFull);
    assert_fails(
        with_samples("gluster-few-links", |sample| {
            sample.nodes[1].volumes[0].reserve = sample.nodes[1].volumes[0].capacity
        }),
        "placement-hard-linked",
    );
}

const WANTS_ANOTHER_REBALANCE: &str = "no verdict: the history lacks what the checker placement now needs (rebalance";

#[test]
fn skipped_hard_links_do_not_vouch_for_other_misplaced_files() {
    let with_link = |line: &str| {
        edited("gluster-few-links", |event| match event {
            Event::Invoked { op, .. } if op.to_string().starts_with("link") => *op = line.parse().unwrap(),
            _ => {}
        })
    };
    assert_fails(with_link("link /f /l count=12"), "placement-hard-linked");
    assert_fails(with_link("link /f /l count=10"), WANTS_ANOTHER_REBALANCE);
    assert_fails(with_link("setattr /f mode=0600 count=12"), "placement-mode-changed");
}

/// The rebalance is run twice, and skips nothing. The files are misplaced after the second.
#[test]
fn a_kind_of_file_is_blamed_only_if_two_rebalances_have_left_it() {
    let twice = |were_away: bool| {
        let mut recording = recorded("gluster-few-links");
        for record in &mut recording.records {
            if let Event::MigrationAwaited { report: Some(report), .. } = &mut record.event {
                report.skipped = 0;
            }
        }
        let events: Vec<Event> = recording.records.iter().map(|record| record.event.clone()).collect();
        let is_its_end = |event: &Event| matches!(event, Event::Checkpoint(Checkpoint::SequenceEnded(_)));
        let start = events.iter().position(|event| matches!(event, Event::Checkpoint(Checkpoint::Rebalancing)));
        let mut second = events[start.unwrap() - 1..events.iter().position(is_its_end).unwrap()].to_vec();
        let Some(Event::Census(mut deep)) = events.into_iter().rfind(|event| matches!(event, Event::Census(_))) else {
            panic!()
        };
        deep.units.iter_mut().filter(|_| !were_away).for_each(|unit| unit.home = Some(unit.volume));
        second[2] = Event::Asked { checker: "status".into(), needs: vec![Need::Sample, Need::Census { deep: true }] };
        second[4] = Event::Census(deep);
        recheck(with_before(recording, is_its_end, second))
    };
    assert_fails(twice(true), "placement-hard-linked");
    assert_fails(twice(false), WANTS_ANOTHER_REBALANCE);
}

#[test]
fn an_outage_excuses_no_stall_that_outlasts_it() {
    let stalled = SystemError::Stalled { what: "a create".into(), after: Default::default(), complaint: None };
    let rechecked = edited("gluster-outage", |event| {
        if let Event::Recovered(how) = event {
            *how = Some(stalled.clone());
        }
    });
    assert_fails(rechecked, "hang-");
}

/// The second census of the Balancer's run is made up from the first.
#[test]
fn a_rebalance_must_not_make_things_worse_nor_shuffle_the_data() {
    let rebalanced = |to: fn(usize, u32) -> u32| {
        let mut recording = recorded("hdfs-balanced");
        let censuses: Vec<usize> = (0..recording.records.len())
            .filter(|nth| matches!(recording.records[*nth].event, Event::Census(_)))
            .collect();
        // Those around the second rebalance, which found the cluster level.
        let (before, after) = (censuses[censuses.len() - 2], censuses[censuses.len() - 1]);
        let Event::Census(mut census) = recording.records[before].event.clone() else { panic!() };
        for (nth, unit) in census.units.iter_mut().enumerate() {
            unit.volume.node.number = to(nth, unit.volume.node.number);
        }
        for record in &mut recording.records[before..after] {
            match &mut record.event {
                Event::MigrationAwaited { report: Some(report), .. } => report.moved = 1000,
                Event::Sample(sample) => {
                    for load in sample.nodes.iter_mut().flat_map(|node| &mut node.volumes) {
                        load.used =
                            census.units.iter().filter(|unit| unit.volume == load.volume).map(|unit| unit.size).sum();
                    }
                }
                _ => {}
            }
        }
        recording.records[after].event = Event::Census(census);
        // So that it is no repeat.
        let place = recording.records[..before].iter().rposition(|record| is_invoked(&record.event)).unwrap();
        let at = recording.records[place].at;
        recording.records.splice(place..place, ran("mkdir /new").into_iter().map(|event| Record { at, event }));
        recheck(recording)
    };
    assert_fails(rebalanced(|_, _| 1), "convergence-less-even");
    assert_fails(rebalanced(|_, node| node % 3 + 1), "convergence-wasteful");
}

#[test]
fn a_lost_sample_hides_no_hang() {
    let mut recording = recorded("gluster-unhealed-symlinks");
    recording.records.retain(|record| !matches!(record.event, Event::Sample(_)));
    assert_fails(recheck(recording), "hang-heal");
}

#[test]
fn a_disk_that_was_full_when_the_operation_failed_excuses_it() {
    let mut recording = recorded("gluster-no-room");
    let full = recording.records.iter().rev().map(|record| &record.event).find(|one| matches!(one, Event::Sample(_)));
    let full = full.unwrap().clone();
    for record in &mut recording.records {
        if let Event::Sample(sample) = &mut record.event {
            sample.nodes[1].volumes[0].capacity = Bytes::mib(1024);
        }
    }
    let is_waived = |recording| recheck(recording).review.waived.iter().any(|one| one.waiver == Waiver::NoRoom);
    assert!(!is_waived(with_before(recording.clone(), is_failed, vec![full.clone()])));
    assert!(is_waived(with_before(recording, |event| matches!(event, Event::Untracked(_)), vec![full])));
}

#[test]
fn an_operation_of_a_probe_must_not_fail_either() {
    let mut recording = recorded("gluster-2187");
    let end = recording.records.iter().position(|record| is_failed(&record.event)).unwrap();
    let start = recording.records[..end].iter().rposition(|record| is_invoked(&record.event)).unwrap();
    let (Event::Invoked { op, .. }, Event::Completed { outcome, .. }) =
        (recording.records[start].event.clone(), recording.records[end].event.clone())
    else {
        panic!()
    };
    recording.records[end].event = Event::ProbeFailed { op, outcome };
    recording.records.remove(start);
    assert_fails(recheck(recording), "error-transient-create-eio");
}

#[test]
fn damage_that_lasts_hides_no_wrong_read_that_passes() {
    let mut is_last = true;
    let trash = Damage { path: "/.trashcan".parse().unwrap(), harm: DamageKind::Unexpected, detail: String::new() };
    let mut recording = recorded("gluster-stale-commit-hash");
    for record in recording.records.iter_mut().rev() {
        if let Event::ReadBack { damage, .. } = &mut record.event
            && std::mem::take(&mut is_last)
        {
            *damage = vec![trash.clone()];
        }
    }
    assert_fails(recheck(recording), "error-transient-open");
}

#[test]
fn a_file_may_move_again_only_while_its_home_is_full() {
    const NAME: &str = "gluster-redirected";
    assert_waived(recheck(recorded(NAME)), Waiver::NearlyFull);
    for fullness in [[0.1, 0.1, 0.1, 0.1], [0.1, 0.1, 0.95, 0.1]] {
        assert_fails(with_samples(NAME, |sample| fill(sample, &fullness)), "convergence-restless");
    }
}
