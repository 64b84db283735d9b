//! Progress on stderr: a live status line on a terminal, and plain lines anywhere else.

use std::io::IsTerminal;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use super::write_report;
use crate::campaign::{Notice, Observer};
use crate::check::Stage;
use crate::parallel::lock;
use crate::program::{Outcome, counted};
use crate::store::{Case, Category, Pace, Summary};
use crate::text::{escaped, say};

/// How often a status line is printed where it cannot be redrawn.
const STATUS_INTERVAL: Duration = Duration::from_secs(30);
/// A simulator makes thousands of double checks a second. Routine lines beyond this many in one
/// status interval are left out. The summary counts them all.
const ROUTINE_LINES: u32 = 10;

pub struct Terminal {
    live: Option<ProgressBar>,
    started: Instant,
    status: Mutex<Status>,
}

#[derive(Default)]
struct Status {
    iterations: u64,
    operations: u64,
    double_checks: u64,
    findings: u64,
    known: u64,
    variance: f64,
    seeds: usize,
    pace: Option<Pace>,
    doing: String,
    intervals: u64,
    routine_lines: u32,
}

impl Status {
    fn text(&self) -> String {
        let Self { iterations, operations, double_checks, findings, known, variance, seeds, doing, .. } = self;
        let search = match iterations {
            0 => String::new(),
            _ if *seeds == 0 => format!("iter {iterations}  variance {variance:.2}  "),
            _ => format!("iter {iterations}  variance {variance:.2}  seeds {seeds}  "),
        };
        let pace = self.pace.map(|Pace { migrations_an_hour, cpu_secs_each }| {
            format!("migrations {migrations_an_hour:.0}/h at {cpu_secs_each:.1} CPU s  ")
        });
        let pace = pace.unwrap_or_default();
        match operations {
            0 => doing.clone(),
            _ => format!(
                "{search}ops {operations}  {pace}checks {double_checks}  findings {findings}  known {known} | {doing}"
            ),
        }
    }
}

impl Terminal {
    pub fn start() -> Self {
        let redraws = std::io::stderr().is_terminal()
            && std::env::var_os("CI").is_none()
            && std::env::var("TERM").is_ok_and(|term| term != "dumb");
        let live = redraws.then(|| {
            let style = ProgressStyle::with_template("{spinner} {elapsed_precise} {wide_msg}")
                .unwrap_or_else(|_| ProgressStyle::default_spinner());
            let bar = ProgressBar::new_spinner().with_style(style);
            bar.enable_steady_tick(Duration::from_millis(200));
            bar
        });
        Self { live, started: Instant::now(), status: Mutex::default() }
    }

    pub fn line(&self, text: &str) {
        let seconds = self.started.elapsed().as_secs();
        self.suspend(|| say(&format!("[{:02}:{:02}] {text}", seconds / 60, seconds % 60)));
    }

    /// With the status line out of the way.
    pub fn suspend<T>(&self, print: impl FnOnce() -> T) -> T {
        match &self.live {
            Some(bar) => bar.suspend(print),
            None => print(),
        }
    }

    /// One line of an image build. Only its steps get a line of their own.
    pub fn building(&self, output: &str) {
        if output.starts_with("Step ") || output.starts_with("building ") {
            self.line(&output.chars().take(100).collect::<String>());
        }
        self.notice(Notice::Doing(output));
    }
}

impl Observer for Terminal {
    fn notice(&self, notice: Notice) {
        let mut status = lock(&self.status);
        let mut routine = None;
        match notice {
            Notice::Doing(what) => status.doing = what.to_owned(),
            Notice::Note(text) => self.line(text),
            Notice::Resumed(Summary { tally, findings, known, .. }) => {
                (status.iterations, status.operations) = (tally.iterations, tally.operations);
                (status.double_checks, status.findings, status.known) =
                    (tally.double_checks, findings.len() as u64, known.len() as u64);
                self.line(&format!(
                    "resuming after {}, with {}",
                    counted(tally.iterations, "iteration"),
                    counted(status.findings, "finding")
                ));
            }
            Notice::Running(op) => status.doing = op.to_string(),
            Notice::Ran(op, outcome) => {
                status.operations += 1;
                if let Outcome::Failed { error, .. } = outcome {
                    routine = Some(format!("`{op}` failed: {error}"));
                }
            }
            Notice::DoubleCheck(suspect) => {
                status.double_checks += 1;
                routine = Some(format!("double check: {suspect}"));
            }
            Notice::Dismissed(dismissal) if dismissal.stage == Stage::Screening => {}
            Notice::Dismissed(dismissal) => routine = Some(format!("dismissed: {}", dismissal.reason)),
            Notice::Iteration { variance, seeds } => {
                status.iterations += 1;
                (status.variance, status.seeds) = (variance, seeds);
            }
            Notice::Pace(pace) => status.pace = Some(pace),
            Notice::Failed(_) => {}
            Notice::Filed(Category::Known, listing) => {
                status.known += 1;
                self.line(&format!("known: {}: {}", listing.id, listing.title));
            }
            Notice::Filed(_, listing) => {
                status.findings += 1;
                self.line(&format!("FINDING {}: {}", listing.id, listing.title));
            }
            Notice::Unsaved(Case { failure, log, .. }, stands) => self.line(&format!(
                "{} {} could not be saved: {}\n{}\nSave these lines as a log, to replay it:\n{log}",
                if stands { "FINDING" } else { "the suspect" },
                failure.signature.slug(),
                failure.title,
                failure.reasons.join("\n")
            )),
            Notice::Stored(finding) => {
                if let Err(error) = write_report(finding) {
                    self.line(&format!("no report for {}: {error:#}", finding.dir.display()));
                }
            }
        }
        let intervals = self.started.elapsed().as_secs() / STATUS_INTERVAL.as_secs();
        let is_due = intervals > std::mem::replace(&mut status.intervals, intervals);
        if is_due {
            status.routine_lines = 0;
        }
        if let Some(text) = routine {
            status.routine_lines += 1;
            match status.routine_lines {
                lines if lines <= ROUTINE_LINES => self.line(&text),
                lines if lines == ROUTINE_LINES + 1 => self.line("(leaving out such lines for a while)"),
                _ => {}
            }
        }
        match &self.live {
            Some(bar) => bar.set_message(escaped(&status.text())),
            None if is_due => self.line(&status.text()),
            None => {}
        }
    }
}

/// For runs whose result is told otherwise: it keeps the status line going and writes reports, and prints no line.
pub struct Quiet<'a>(pub &'a Terminal);

impl Observer for Quiet<'_> {
    fn notice(&self, notice: Notice) {
        if matches!(notice, Notice::Doing(_) | Notice::Running(_) | Notice::Stored(_) | Notice::Unsaved(..)) {
            self.0.notice(notice);
        }
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.live.iter().for_each(ProgressBar::finish_and_clear);
    }
}
