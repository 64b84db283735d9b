//! A finding's `report.md`, fit to paste into an upstream tracker.

use std::path::Path;

use anyhow::Result;

use super::{printable, replay_command};
use crate::detect::{Evidence, Holding};
use crate::load::Spread;
use crate::ops::{FailureDomain, Outcome, Role, Topology};
use crate::store::{Finding, StoredCase, write_atomic};

pub fn write_report(finding: &Finding) -> Result<()> {
    write_atomic(&finding.report_path(), &render(finding)?)
}

/// Tells of the minimal case, if there is one.
pub fn render(finding: &Finding) -> Result<String> {
    let (caught, best) = (finding.load()?, finding.best().load()?);
    let (alarm, evidence) = (&best.verdict.alarm, &best.verdict.alarm.evidence);
    let mut parts = vec![format!("# {}", text(&alarm.title)), facts(&caught, &best)];
    let mut section =
        |title: &str, body: Option<String>| parts.extend(body.map(|body| format!("## {title}\n\n{body}")));

    section("What happens", Some(alarm.reasons.iter().map(|reason| bullet(reason)).collect::<Vec<_>>().join("\n")));
    section("What should happen", alarm.signature.kind.is_imbalance().then(|| best.verdict.promise.clone()));
    section("Load", loads(evidence));
    section("Which files lie where they should not", holdings(&evidence.holdings));
    section("The balancer's own status", evidence.balancer.as_ref().map(|report| fenced("text", &report.status)));
    section("Reproduce without Themis", best.script.as_ref().map(|script| fenced("sh", script)));

    let command = replay_command(Path::new("repro.log"), &best.log.target, &best.verdict.identity);
    let mut log = best.log.clone();
    log.steps.iter_mut().for_each(|step| _ = step.outcome.take_if(|outcome| *outcome == Outcome::Done));
    let how = format!("Save this as `repro.log`, and run `{command}`.\n\n{}", fenced("text", &log.to_string()));
    section("Reproduce with Themis", Some(how));
    Ok(parts.join("\n\n") + "\n")
}

fn facts(caught: &StoredCase, best: &StoredCase) -> String {
    let (verdict, cluster) = (&best.verdict, &best.log.setup.cluster);
    let signature = &verdict.alarm.signature;
    let mut signature_text = format!("kind {}", signature.kind);
    signature_text.extend(signature.cause.map(|cause| format!(", cause {cause}")));
    signature_text.extend(signature.tags.iter().map(|tag| format!(", tag {tag}")));
    let options: Vec<String> = cluster.options.iter().map(|(key, value)| format!("{key} = {value}")).collect();
    let replays = |case: &StoredCase| {
        case.verdict.reproduced.map(|replays| format!("{replays}, on fresh clusters under other file names"))
    };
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
        ("Options", (!options.is_empty()).then(|| options.join(", "))),
        ("Topology at the start", Some(topology(&Topology::new(cluster)))),
        ("Topology at the end", Some(topology(&best.log.walk().0.topology))),
        ("Reproduced", replays(best)),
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
        ("Signature", Some(signature_text)),
    ];
    table(&["", ""], rows.into_iter().filter_map(|(name, value)| Some(vec![name.to_owned(), value?])))
}

fn topology(topology: &Topology) -> String {
    let management: Vec<String> = topology.nodes(Role::Management).map(|node| node.to_string()).collect();
    let volumes: Vec<String> = topology.volumes().iter().map(|(volume, size)| format!("{volume} ({size})")).collect();
    format!("management nodes {}; volumes {}", management.join(", "), volumes.join(", "))
}

fn loads(evidence: &Evidence) -> Option<String> {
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
    let table = table(&["", "Fair share", "When it became suspect", "After the double check"], rows);
    Some(format!("In brackets: the load over the fair share.\n\n{table}"))
}

fn holdings(holdings: &[Holding]) -> Option<String> {
    let rows = holdings.iter().map(|holding| {
        let held = format!("{} ({})", holding.count, holding.bytes.rounded());
        vec![
            holding.files.clone(),
            held,
            format!("{} ({})", holding.misplaced_count, holding.misplaced_bytes.rounded()),
        ]
    });
    (!holdings.is_empty()).then(|| table(&["Kind of file", "Files", "Not where the placement rule says"], rows))
}

fn table(header: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let row = |cells: Vec<String>| format!("| {} |", cells.join(" | "));
    let head = [header.iter().map(|cell| (*cell).to_owned()).collect(), vec!["---".to_owned(); header.len()]];
    let body = rows.map(|cells| cells.iter().map(|cell| text(cell)).collect());
    head.into_iter().chain(body).map(row).collect::<Vec<_>>().join("\n")
}

/// Any further lines are a daemon's own output.
fn bullet(reason: &str) -> String {
    match reason.split_once('\n') {
        Some((first, rest)) => format!("- {}\n\n{}\n", text(first), fenced("text", rest)),
        None => format!("- {}", text(reason)),
    }
}

/// File names and daemon output stay text.
fn text(raw: &str) -> String {
    printable(raw)
        .chars()
        .flat_map(|c| {
            r"\`*_[]<>|&~@#$".contains(c).then_some('\\').into_iter().chain([if c == '\n' { ' ' } else { c }])
        })
        .collect()
}

fn fenced(language: &str, content: &str) -> String {
    let longest = content.split(|c| c != '`').map(str::len).max().unwrap_or(0);
    let fence = "`".repeat(longest.max(2) + 1);
    format!("{fence}{language}\n{}\n{fence}", printable(content.trim_end()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn foreign_text_cannot_become_markup() {
        assert_eq!(text("/a|b <img> [x](y)"), r"/a\|b \<img\> \[x\](y)");
        assert_eq!(fenced("text", "```\n# x"), "````text\n```\n# x\n````");
    }
}
