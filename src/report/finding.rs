//! What is told of one finding, in its `report.md` and in the report of a run.

use std::path::Path;

use anyhow::Result;

use super::blocks::{Block, Section};
use super::{markdown, replay_command};
use crate::check::{Evidence, Holding, Kind};
use crate::history::Spread;
use crate::program::{FailureDomain, Outcome, Role, Topology};
use crate::store::{CaseFolder, Reproduced, StoredCase, write_atomic};

pub fn write_report(finding: &CaseFolder) -> Result<()> {
    write_atomic(&finding.report_path(), &render(finding)?)
}

/// Fit to paste into an upstream tracker. It tells of the minimal case, if there is one.
pub fn render(finding: &CaseFolder) -> Result<String> {
    let (caught, best) = (finding.load()?, finding.best().load()?);
    Ok(markdown::document(&best.verdict.failure.title, &[facts(&caught, &best)], &sections(&best)))
}

pub fn sections(best: &StoredCase) -> Vec<Section> {
    let (failure, evidence) = (&best.verdict.failure, &best.verdict.failure.evidence);
    let command = replay_command(Path::new("repro.log"), &best.log.target, &best.verdict.identity);
    let mut log = best.log.clone();
    log.steps.iter_mut().for_each(|step| _ = step.outcome.take_if(|outcome| *outcome == Outcome::Done));
    let how = Block::Prose(format!("Save this as `repro.log`, and run `{command}`."));
    let script = best.script.clone().map(|content| vec![Block::Code { language: "sh", content }]);
    let sections = [
        ("What happens", Some(vec![Block::Bullets(failure.reasons.clone())])),
        (
            "What should happen",
            due(failure.signature.kind, &best.verdict.promise).map(|text| vec![Block::Prose(text.to_owned())]),
        ),
        ("Load", loads(evidence)),
        ("Which files lie where they should not", holdings(&evidence.holdings)),
        ("The balancer's own status", evidence.balancer.as_ref().map(|report| vec![Block::text(&report.status)])),
        ("Reproduce without Themis", script),
        ("Reproduce with Themis", Some(vec![how, Block::text(log)])),
    ];
    sections.into_iter().filter_map(|(title, blocks)| Some(Section { title, blocks: blocks? })).collect()
}

/// For a kind of failure whose title does not say it.
fn due(kind: Kind, promise: &str) -> Option<&str> {
    match kind {
        Kind::Storage | Kind::Cpu | Kind::Network | Kind::Placement => Some(promise),
        Kind::Error => Some("The operation is legal, no node is down and the disks have room, so it should succeed."),
        Kind::Namespace => Some(
            "Each name that exists is listed once, and no other. A failed operation leaves the old state, the new one or one between.",
        ),
        Kind::Copies => Some(
            "At rest, the disks hold just the promised copies of each file, alike and in distinct failure domains.",
        ),
        Kind::Status => Some("The balancer's status agrees with the disks, its processes and its own log."),
        Kind::Convergence => Some(
            "A rebalance makes the cluster no less even, moves about what it must, and leaves nothing for a second one.",
        ),
        Kind::DataLoss | Kind::Crash | Kind::Hang | Kind::Migration => None,
    }
}

pub fn facts(caught: &StoredCase, best: &StoredCase) -> Block {
    let (verdict, cluster) = (&best.verdict, &best.log.setup.cluster);
    let signature = &verdict.failure.signature;
    let options: Vec<String> = cluster.options.iter().map(|(key, value)| format!("{key} = {value}")).collect();
    let replays = |case: &StoredCase| {
        let names = if case.log.keeps_names(signature.kind) { "" } else { " under other file names" };
        case.verdict.reproduced.map(|replays| format!("{replays}, on fresh clusters{names}"))
    };
    let left_out = if best.log.faults().is_empty() { ", which the script leaves out" } else { "" };
    let is_minimal = caught.log_path != best.log_path;

    let rows = [
        ("Version", Some(verdict.identity.version.clone())),
        ("Image", verdict.identity.image.clone()),
        ("Redundancy", Some(cluster.redundancy.to_string())),
        (
            "Failure domain",
            (cluster.failure_domain != FailureDomain::Group).then(|| cluster.failure_domain.to_string()),
        ),
        ("Racks", (cluster.racks > 1).then(|| cluster.racks.to_string())),
        ("Racks of the nodes, in turn", listed(&cluster.rack_order)),
        ("Types of the volumes, in turn", listed(&cluster.volume_types)),
        ("Volumes", cluster.faultfs.then(|| format!("under faultfs{left_out}"))),
        ("Options", (!options.is_empty()).then(|| options.join(", "))),
        ("Topology at the start", Some(topology(&Topology::new(cluster)))),
        ("Topology at the end", Some(topology(&best.log.walk().0.topology))),
        ("Reproduced", replays(best)),
        ("At real speed", cluster.quickened.then(|| real_speed(caught, best))),
        (
            "Minimised from",
            is_minimal.then(|| {
                format!(
                    "{} operations{}",
                    caught.log.steps.len(),
                    caught.verdict.reproduced.map(|replays| format!(", reproduced {replays}")).unwrap_or_default()
                )
            }),
        ),
        ("Signature", Some(signature.to_string())),
    ];
    let rows = rows.into_iter().filter_map(|(name, value)| Some(vec![name.to_owned(), value?]));
    Block::Table { header: &["", ""], rows: rows.collect() }
}

/// For a case from a quickened cluster.
fn real_speed(caught: &StoredCase, best: &StoredCase) -> String {
    match (best.verdict.real_speed, caught.verdict.real_speed) {
        (None | Some(Reproduced { n: 0, .. }), _) => {
            "not known: this cluster was quickened, and `themis replay --real-speed` runs the log without that"
                .to_owned()
        }
        (Some(replays @ Reproduced { k: 1.., .. }), _) => replays.to_string(),
        (Some(Reproduced { n, .. }), Some(first @ Reproduced { k: 1.., .. })) => {
            format!("0 of {n} with this log, and {first} with the one that it was minimised from")
        }
        (Some(Reproduced { n, .. }), _) if best.verdict.reproduced.is_none_or(|replays| replays.k == 0) => {
            format!("0 of {n}, and no quickened replay has shown it either")
        }
        (Some(Reproduced { n, .. }), _) => format!("0 of {n}: it has shown only when quickened"),
    }
}

fn listed(items: &[impl ToString]) -> Option<String> {
    (!items.is_empty()).then(|| Vec::from_iter(items.iter().map(ToString::to_string)).join(", "))
}

fn topology(topology: &Topology) -> String {
    let management: Vec<String> = topology.nodes(Role::Management).map(|node| node.to_string()).collect();
    let volumes: Vec<String> = topology.volumes().iter().map(|(volume, size)| format!("{volume} ({size})")).collect();
    format!("management nodes {}; volumes {}", management.join(", "), volumes.join(", "))
}

fn loads(evidence: &Evidence) -> Option<Vec<Block>> {
    let (before, after) = (evidence.before.as_ref()?, evidence.after.as_ref()?);
    let cell = |spread: &Spread, member: &str| {
        let found = spread.ratios().find(|(reading, _)| reading.member == member);
        found.map(|(reading, ratio)| format!("{} ({ratio:.2})", spread.show(reading.load))).unwrap_or_default()
    };
    let rows = after.readings.iter().map(|reading| {
        let (least, most) =
            (format!("{:.1}%", reading.least_share * 100.0), format!("{:.1}%", reading.most_share * 100.0));
        let share = if least == most { most } else { format!("{least} to {most}") };
        vec![reading.member.clone(), share, cell(before, &reading.member), cell(after, &reading.member)]
    });
    let header = &["", "Fair share", "When it became suspect", "After the double check"];
    Some(vec![
        Block::Prose("In brackets: the load over the fair share.".to_owned()),
        Block::Table { header, rows: rows.collect() },
    ])
}

fn holdings(holdings: &[Holding]) -> Option<Vec<Block>> {
    let rows = holdings.iter().map(|holding| {
        let held = format!("{} ({})", holding.count, holding.bytes.rounded());
        vec![
            holding.files.clone(),
            held,
            format!("{} ({})", holding.misplaced_count, holding.misplaced_bytes.rounded()),
        ]
    });
    let header = &["Kind of file", "Files", "Not where the placement rule says"];
    (!holdings.is_empty()).then(|| vec![Block::Table { header, rows: rows.collect() }])
}
