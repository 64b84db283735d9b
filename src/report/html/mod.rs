//! One page that needs nothing else: no script, no font, no request. Its policy forbids them too, so
//! text from a daemon could do nothing even if it were taken for markup.

mod chart;
mod plots;
mod timeline;

use std::collections::{BTreeMap, VecDeque};

use maud::{DOCTYPE, Markup, PreEscaped, html};

use self::timeline::Timeline;
use super::blocks::Block;
use super::digest::{Digest, Merged, Run};
use super::summary::time_split;
use super::{finding, overview, printable};
use crate::check::Stage;
use crate::program::{Operator, counted};
use crate::store::{Category, Counts, Dismissed};

/// The rounds that are drawn, over all runs, and the latest dismissals of each stage that are listed.
const ROUNDS: usize = 30;
const DISMISSALS: usize = 10;
const PARTS: [(&str, &str); 8] = [
    ("runs", "Runs"),
    ("findings", "Findings"),
    ("known", "Known cases"),
    ("load", "Load over time"),
    ("waivers", "Waivers"),
    ("dismissed", "Dismissed"),
    ("operators", "Operators"),
    ("time", "Wall time"),
];

pub fn page(digest: &Digest) -> String {
    let rounds = (ROUNDS / digest.runs.len()).max(2);
    let timelines = digest.runs.iter().map(|run| load_over_time(run, &Timeline::read(&run.folder, rounds)));
    let parts = [
        block(&overview::runs(digest)),
        failures(&digest.findings, "finding"),
        failures(&digest.known, "known"),
        html! { @for timeline in timelines { (timeline) } },
        overview::waivers(digest).map_or_else(|| html! { p { "None was recorded." } }, |table| block(&table)),
        dismissed(digest),
        operators(digest),
        time(digest),
    ];
    let state = match (digest.findings.is_empty(), digest.troubled()) {
        (false, _) => "bad",
        (true, 0) => "good",
        (true, _) => "unsure",
    };
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { "Themis: " (overview::headline(digest)) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                header class=(state) { h1 { (overview::headline(digest)) } p { (overview::totals(digest)) } }
                nav { @for (id, title) in PARTS { a href={ "#" (id) } { (title) } " " } }
                @for ((id, title), part) in PARTS.into_iter().zip(parts) { section id=(id) { h2 { (title) } (part) } }
                footer { "Themis " (env!("CARGO_PKG_VERSION")) }
            }
        }
    };
    printable(&page.into_string())
}

fn block(block: &Block) -> Markup {
    html! {
        @match block {
            Block::Prose(prose) => p { @for (nth, part) in prose.split('`').enumerate() { @if nth % 2 == 1 { code { (part) } } @else { (part) } } },
            Block::Bullets(items) => ul {
                @for item in items {
                    @let (first, rest) = item.split_once('\n').unwrap_or((item, ""));
                    li { (first) @if !rest.is_empty() { pre { (rest) } } }
                }
            },
            Block::Code { content, .. } => pre { (content.trim_end()) },
            Block::Table { header, rows } => div.wide { table {
                @if header.iter().any(|cell| !cell.is_empty()) { tr { @for cell in *header { th { (cell) } } } }
                @for row in rows { tr { @for cell in row { td { (cell) } } } }
            } },
        }
    }
}

fn failures(list: &[Merged], class: &str) -> Markup {
    let charts =
        list.iter().map(|merged| plots::load(&timeline::of_case(&merged.caught.log, merged.folder.samples().0)));
    html! {
        @if list.is_empty() { p { "None." } }
        @for (merged, charts) in list.iter().zip(charts) {
            @let listing = &merged.listing;
            details.case.(class) id={ (class) "-" (listing.id) } open[class == "finding" && list.len() == 1] {
                summary {
                    strong { (listing.title) }
                    small { (merged.target) " · " (listing.id) " · seen " (overview::seen(merged)) " · reproduced: " (overview::replays(merged)) }
                }
                pre { (overview::command(merged)) }
                @if let Some(source) = &listing.source { p { "Source: " (source) } }
                p { "Seen in " (merged.runs.join(", ")) ". The daemons' logs are in " (merged.folder.dir.display()) "." }
                (block(&finding::facts(&merged.caught, &merged.best)))
                @for section in finding::sections(&merged.best) {
                    @let body = html! { @for part in &section.blocks { (block(part)) } };
                    @if section.title.starts_with("Reproduce") {
                        details { summary { (section.title) } (body) }
                    } @else {
                        h3 { (section.title) } (body)
                    }
                }
                h3 { "The round in which it was caught" }
                (charts)
            }
        }
    }
}

fn load_over_time(run: &Run, timeline: &Timeline) -> Markup {
    let busiest = timeline.rounds.iter().max_by_key(|round| round.operations.len()).map(|round| round.round);
    html! {
        h3 { (run.name()) }
        @if let Some(error) = &timeline.damage { (left_out(error)) }
        @if timeline.rounds.is_empty() { p { "This run has no timeline." } } @else {
            @if timeline.variance.len() > 1 { (plots::variance(timeline)) }
            @if (timeline.rounds.len() as u64) < run.summary.tally.rounds {
                p { (timeline.rounds.len()) " of " (counted(run.summary.tally.rounds, "round")) ": the first that ended in each way, and the latest." }
            }
        }
        @for round in &timeline.rounds {
            details.round open[busiest == Some(round.round)] {
                summary {
                    "Round " (round.round) ", " (counted(round.operations.len() as u64, "operation"))
                    @if let Some(ending) = &round.ending { ". " strong { (ending) } }
                }
                (plots::load(round))
            }
        }
    }
}

/// One damaged shard must not cost the report on all.
fn left_out(error: &anyhow::Error) -> Markup {
    html! { p.warning { "Lines that cannot be read are left out, such as " (format!("{error:#}")) } }
}

fn dismissed(digest: &Digest) -> Markup {
    const STAGES: [(Stage, &str); 4] = [
        (Stage::Replay, "Not borne out by the replays"),
        (Stage::Promise, "Within the promise, or chance, after a double check"),
        (Stage::DoubleCheck, "Gone after a double check"),
        (Stage::Screening, "Not worth a double check"),
    ];
    let mut stages: BTreeMap<Stage, (u64, VecDeque<Vec<String>>)> = BTreeMap::new();
    let (mut undecided, mut damage) = (Vec::new(), Vec::new());
    for run in &digest.runs {
        let read = run.folder.dismissals().read(|Dismissed { round, dismissal }| {
            let (count, latest) = stages.entry(dismissal.stage).or_default();
            *count += 1;
            latest.push_front(vec![
                run.name(),
                round.to_string(),
                dismissal.kind.to_string(),
                dismissal.suspect,
                dismissal.reason,
                dismissal.waiver.unwrap_or_default(),
            ]);
            latest.truncate(DISMISSALS);
        });
        damage.extend(read.err());
        for case in
            run.folder.rounds(Category::Undecided).into_iter().map(|round| run.folder.round(Category::Undecided, round))
        {
            let waiting =
                || case.verdict().map(|verdict| format!("{}: its replays were cut short", verdict.failure.title));
            let why = case.why_undecided().or_else(|| waiting().ok()).unwrap_or_default();
            undecided.push(vec![case.log_path().display().to_string(), why]);
        }
    }
    let kept: u64 = stages.values().map(|(count, _)| count).sum();
    html! {
        @for error in &damage { (left_out(error)) }
        @if kept == 0 { p { "No suspect was dismissed." } }
        @if kept < digest.tally.dismissed { p { (kept) " of " (digest.tally.dismissed) " are still on record." } }
        @for (stage, title) in STAGES {
            @if let Some((count, latest)) = stages.remove(&stage) {
                details open[stage == Stage::Replay] {
                    summary { (title) ": " (count) @if count > latest.len() as u64 { small { "the latest " (latest.len()) } } }
                    (block(&Block::Table { header: &["Run", "Round", "Kind", "Suspect", "Why it was let go", "Waiver"], rows: latest.into() }))
                }
            }
        }
        @if !undecided.is_empty() {
            h3 { "Without a verdict" }
            (block(&Block::Table { header: &["Log", "Why"], rows: undecided }))
        }
    }
}

fn bar(part: f64, class: &str) -> Markup {
    html! { span.bar.(class) style={ "width:" (format!("{:.2}", 100.0 * part)) "%" } {} }
}

fn operators(digest: &Digest) -> Markup {
    let (supported, counted) = (digest.operators(), &digest.tally.operators);
    let most = counted.values().map(|counts| counts.ok as f64 + counts.failed as f64).fold(1.0, f64::max);
    let succeeded = counted.values().filter(|counts| counts.ok > 0).count();
    html! {
        p { (succeeded) " of " (supported.len()) " supported operators succeeded at least once." }
        div.wide {
            table.bars {
                tr { th { "Operator" } th.number { "Succeeded" } th.number { "Failed" } th {} }
                @for operator in Operator::ALL.iter().filter(|one| Operator::USUAL.contains(one) || supported.contains(one)) {
                    @let Counts { ok, failed } = counted.get(operator).copied().unwrap_or_default();
                    tr {
                        td { code { (operator) } } td.number { (ok) } td.number { (failed) }
                        td {
                            @if !supported.contains(operator) { small { "unsupported" } }
                            @else if ok == 0 && failed == 0 { small.warning { "never ran" } }
                            @else { (bar(ok as f64 / most, "ok")) (bar(failed as f64 / most, "failed")) }
                        }
                    }
                }
            }
        }
    }
}

fn time(digest: &Digest) -> Markup {
    html! {
        @if digest.time_secs.is_empty() { p { "Not recorded." } } @else { p { "Summed over all jobs." } }
        table.bars {
            @for (phase, percent) in time_split(&digest.time_secs) {
                tr {
                    td { (phase) } td.number { (format!("{:.1} s", digest.time_secs[&phase])) } td.number { (format!("{percent:.0}%")) }
                    td { (bar(percent / 100.0, "ok")) }
                }
            }
        }
    }
}
