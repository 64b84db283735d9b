//! The benchmark of real upstream bugs: that each log shows its bug, and which of them a blind search finds.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use regex_lite::Regex;
use serde::Deserialize;
use themis::check::Signature;
use themis::store::{Expectation, Listing, LogFile, Summary, Wanted};

use crate::Args;
use crate::numbers::{heading, row};
use crate::pace::{THIS_BUILD, fuzz, image, release_1};

/// A race must show in one of this many runs, and on a fixed release in none.
const RUNS: &str = "3";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Manifest {
    bug: Vec<Bug>,
}

/// `benches/upstream.toml` explains the keys.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Bug {
    id: String,
    log: String,
    release: String,
    fixed_in: Option<String>,
    needs: Vec<String>,
}

impl Bug {
    fn log_path(&self) -> PathBuf {
        Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/logs/{}.log", self.log))
    }

    fn target(&self) -> Result<&'static str> {
        Ok(LogFile::read(&self.log_path())?.target(None)?.profile().name)
    }

    /// What its log expects on the system that calls itself `version`.
    fn failure_on(&self, version: &str) -> Result<Signature> {
        match Expectation::wanted_on(&LogFile::read(&self.log_path())?.expectations, version).as_deref() {
            Some([Wanted::Failure(signature)]) => Ok(signature.clone()),
            _ => anyhow::bail!("{} must expect just one failure on {version}", self.log),
        }
    }

    /// Whether the finding's shortest log has what the bug needs, and shows its failure on just the release that has it.
    fn is_cause_of(&self, finding: &Listing, version: &str) -> Result<bool> {
        let (failure, text) = (self.failure_on(version)?, std::fs::read_to_string(&finding.repro)?);
        let needs = self.needs.iter().map(|need| Regex::new(need)).collect::<Result<Vec<_>, _>>()?;
        if finding.kind != failure.kind || !needs.iter().all(|need| need.is_match(&text)) {
            return Ok(false);
        }
        let (header, rest) = text.split_once('\n').context("the log is empty")?;
        let dir = tempfile::tempdir()?;
        let log = dir.path().join("finding.log");
        std::fs::write(&log, format!("{header}\nexpect {}\n{rest}", failure.slug()))?;
        let shows_on = |release: &str| passes(&log, self.target()?, release, RUNS);
        Ok(shows_on(&self.release)? && !self.fixed_in.as_deref().map_or(Ok(false), shows_on)?)
    }
}

/// Each with whether it is set aside: the third whose ids have the lowest CRC-32.
fn bugs() -> Result<Vec<(Bug, bool)>> {
    let Manifest { bug: bugs } = toml::from_str(include_str!("../upstream.toml"))?;
    let hash = |bug: &Bug| crc32fast::hash(bug.id.as_bytes());
    let rank = |bug: &Bug| bugs.iter().filter(|other| hash(other) < hash(bug)).count();
    let are_set_aside = Vec::from_iter(bugs.iter().map(|bug| rank(bug) < bugs.len().div_ceil(3)));
    Ok(bugs.into_iter().zip(are_set_aside).collect())
}

/// Whether the log meets its `expect` lines.
fn passes(log: &Path, target: &str, release: &str, runs: &str) -> Result<bool> {
    let (image, out) = (image(&[target, "--release", release])?, tempfile::tempdir()?);
    let mut command = Command::new(THIS_BUILD);
    command.arg("test").arg(log).args(["--image", &image, "--repeat", runs, "--jobs", runs, "--out"]).arg(out.path());
    let ended = command.stdout(Stdio::null()).output()?;
    ensure!(matches!(ended.status.code(), Some(0 | 1 | 3)), "{command:?}: {}", String::from_utf8_lossy(&ended.stderr));
    Ok(ended.status.success())
}

/// Fails if a log does not meet its `expect` lines.
pub fn logs(args: &Args) -> Result<()> {
    heading(["Bug", "Set aside", "Shows on", "Is clean on"]);
    let mut misses = 0;
    for (bug, is_set_aside) in bugs()?.iter().filter(|(bug, _)| args.wants(&bug.id)) {
        let mut cell = |release: &str, runs| -> Result<String> {
            let is_met = passes(&bug.log_path(), bug.target()?, release, runs)?;
            misses += usize::from(!is_met);
            Ok(if is_met { release.to_owned() } else { format!("not {release}") })
        };
        let (shows, is_clean) = (cell(&bug.release, RUNS)?, bug.fixed_in.as_deref().map(|fixed| cell(fixed, "1")));
        let set_aside = if *is_set_aside { "yes" } else { "" };
        row([bug.id.clone(), set_aside.to_owned(), shows, is_clean.transpose()?.unwrap_or_default()]);
    }
    ensure!(misses == 0, "{misses} runs missed their expectation");
    Ok(())
}

/// One campaign for each release and seed, which is told only its target and its image.
pub fn blind(args: &Args) -> Result<()> {
    let binary = if args.release_1 { release_1()? } else { THIS_BUILD.into() };
    let mut by_release = BTreeMap::<_, Vec<(Bug, bool)>>::new();
    for (bug, is_set_aside) in bugs()? {
        if args.wants(&bug.id) && (args.set_aside || !is_set_aside) {
            by_release.entry((bug.target()?, bug.release.clone())).or_default().push((bug, is_set_aside));
        }
    }
    heading(["Bug", "Set aside", "Release", "Seed", "Found after minutes", "Finding"]);
    let (mut found, mut all) = (0, 0);
    for ((target, release), bugs) in &by_release {
        let (image, duration) = (image(&[target, "--release", release])?, format!("{}m", args.minutes.unwrap_or(30)));
        let flags = ["--target", target, "--image", &image, "--duration", &duration].map(str::to_owned);
        for seed in args.seeds(1) {
            let (dir, began) = (tempfile::tempdir()?.keep(), SystemTime::now());
            let Summary { findings, known, identity, .. } = fuzz(args, &binary, seed, &flags, &dir)?;
            eprintln!("{target} {release}, seed {seed}: {} findings in {}", findings.len(), dir.display());
            for (bug, is_set_aside) in bugs {
                let mut cells = [String::new(), String::new()];
                for case in findings.iter().chain(&known) {
                    if bug.is_cause_of(case, &identity.version)? {
                        let folder = case.report.parent().context("a report with no folder")?;
                        let after = folder.metadata()?.created()?.duration_since(began)?;
                        cells = [format!("{:.0}", after.as_secs_f64() / 60.0), format!("`{}`", case.id)];
                        found += 1;
                        break;
                    }
                }
                all += 1;
                let set_aside = if *is_set_aside { "yes" } else { "" };
                row([bug.id.clone(), set_aside.to_owned(), release.clone(), seed.to_string()].into_iter().chain(cells));
            }
        }
    }
    println!("\nFound: {found} of {all}.");
    Ok(())
}
