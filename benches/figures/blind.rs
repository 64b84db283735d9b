//! Which of the upstream bugs a campaign finds, when it is told only its target and its image.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use themis::store::{CaseFolder, Category, Listing, RunFolder, Wanted};

use crate::Args;
use crate::numbers::{heading, row};
use crate::pace::{THIS_BUILD, add_campaign, image, release_1};
use crate::upstream::{Bug, RUNS, bugs, passes};

/// For one bug. Each takes minutes to minimise.
const MOST_CANDIDATES: usize = 3;
const MINIMISING: &str = "2m";
const INTERRUPTED: i32 = 130;

/// One campaign for each release and seed.
pub fn measure(args: &Args) -> Result<()> {
    let binary = if args.release_1 { release_1()? } else { THIS_BUILD.into() };
    let runs = args.runs.clone().map_or_else(|| tempfile::tempdir().map(tempfile::TempDir::keep), Ok)?;
    eprintln!("the run folders are in {}", runs.display());
    let mut by_release = BTreeMap::<_, Vec<(Bug, bool)>>::new();
    for (bug, is_set_aside) in bugs()? {
        if args.wants(&bug.id) && (args.set_aside || !is_set_aside) {
            by_release.entry((bug.target()?, bug.release.clone())).or_default().push((bug, is_set_aside));
        }
    }
    heading(["Bug", "Set aside", "Release", "Seed", "Found after minutes", "Finding, or why it does not count"]);
    let mut scores = Vec::new();
    for ((target, release), bugs) in &by_release {
        for seed in args.seeds(1) {
            let dir = runs.join(format!("{target}-{release}-{seed}"));
            let run = search(args, &binary, [target, &image(&[target, "--release", release])?], seed, &dir)?;
            for (bug, is_set_aside) in bugs {
                let score = score(bug, &run, &dir.join(&bug.id))?;
                let (minutes, text) = match &score {
                    Ok((after, id)) => (format!("{:.0}", (after.as_secs_f64() / 60.0).ceil()), format!("`{id}`")),
                    Err(why) => (String::new(), why.clone()),
                };
                let set_aside = if *is_set_aside { "yes" } else { "" };
                row([bug.id.clone(), set_aside.to_owned(), release.clone(), seed.to_string(), minutes, text]);
                scores.push((*is_set_aside, score.is_ok()));
            }
        }
    }
    let tally = |wanted: fn(bool) -> bool| {
        let found = Vec::from_iter(scores.iter().filter(|(is_set_aside, _)| wanted(*is_set_aside)));
        format!("{} of {}", found.iter().filter(|(_, is_found)| *is_found).count(), found.len())
    };
    println!("\nFound: {}. Of those set aside: {}.", tally(|_| true), tally(|is_set_aside| is_set_aside));
    Ok(())
}

/// It is interrupted when its time is up, so that what it does after its search counts for nothing and costs nothing.
fn search(args: &Args, binary: &Path, [target, image]: [&str; 2], seed: u64, dir: &Path) -> Result<RunFolder> {
    let (out, output, done) = (dir.join("run"), dir.join("output.txt"), dir.join("searched"));
    if !done.exists() {
        ensure!(!out.exists(), "{} holds a campaign that was cut short: remove it", dir.display());
        fs::create_dir_all(dir)?;
        let duration = format!("{}m", args.minutes.unwrap_or(30));
        let mut command = Command::new("timeout");
        command.args(["--foreground", "--preserve-status", "--signal=INT", &duration]).arg(binary);
        let flags = ["--target", target, "--image", image, "--duration", &duration].map(str::to_owned);
        add_campaign(&mut command, args, seed, &flags, &out);
        let ended = command.stdout(Stdio::null()).stderr(fs::File::create(&output)?).status()?;
        ensure!(matches!(ended.code(), Some(0 | 1 | INTERRUPTED)), "{command:?} has failed: see {}", output.display());
        fs::write(done, "")?;
    }
    Ok(RunFolder::at(&out))
}

/// When the campaign met the bug and under which id, or why it has not. `work` keeps the minimal logs.
fn score(bug: &Bug, run: &RunFolder, work: &Path) -> Result<Result<(Duration, String), String>> {
    let failure = bug.failure_on(&run.summary()?.identity.version)?;
    let mut why = format!("No `{failure}`");
    for (after, id, case) in candidates(run, &failure)?.into_iter().take(MOST_CANDIDATES) {
        let out = work.join(format!("{id}-{}", after.as_secs()));
        match doubt(bug, &failure, &case, &out)? {
            None => return Ok(Ok((after, id))),
            Some(doubt) => why = format!("`{id}` {doubt}"),
        }
    }
    Ok(Err(why))
}

/// The findings, their other sightings and the known cases that have the bug's failure, the earliest first.
fn candidates(run: &RunFolder, failure: &Wanted) -> Result<Vec<(Duration, String, CaseFolder)>> {
    let (began, summary, mut all) = (run.dir().metadata()?.created()?, run.summary()?, Vec::new());
    for category in [Category::Findings, Category::Known] {
        for Listing { id, first_seen_secs, .. } in summary.listings(category) {
            let first = run.finding(category, id);
            let sightings = (1..).map(|nth| first.sighting(nth)).take_while(CaseFolder::holds_a_case);
            for (case, secs) in sightings.map(|case| (case, None)).chain([(first.clone(), *first_seen_secs)]) {
                if failure.accepts(Some(&case.best().verdict()?.failure.signature)) {
                    // Where no time is on record, the last save of the case stands for it.
                    let saved = case.dir.metadata()?.created()?.duration_since(began)?;
                    all.push((secs.map_or(saved, Duration::from_secs), id.clone(), case.best()));
                }
            }
        }
    }
    all.sort_by_key(|(after, ..)| *after);
    Ok(all)
}

/// `None` if the case's minimal log has what the bug needs, and shows its failure on just the release that has it.
fn doubt(bug: &Bug, failure: &Wanted, case: &CaseFolder, out: &Path) -> Result<Option<String>> {
    let text = fs::read_to_string(case.log_path())?;
    if !bug.is_possible_in(&text)? {
        return Ok(Some("lacks what the bug needs".to_owned()));
    }
    let text = fs::read_to_string(minimal_log(bug, failure, case, out)?)?;
    if !bug.is_possible_in(&text)? {
        return Ok(Some("fails without what the bug needs".to_owned()));
    }
    let (header, rest) = text.split_once('\n').context("the log is empty")?;
    let log = out.with_extension("log");
    fs::write(&log, format!("{header}\nexpect {failure}\n{rest}"))?;
    let shows_on = |release: &str| passes(&log, bug.target()?, release, RUNS);
    if !shows_on(&bug.release)? {
        return Ok(Some(format!("shows in none of {RUNS} replays")));
    }
    let Some(fixed) = &bug.fixed_in else { return Ok(None) };
    Ok(shows_on(fixed)?.then(|| format!("shows on {fixed} too")))
}

/// Minimises with this build, unless `out` holds that run. A race that does not show again keeps its log.
fn minimal_log(bug: &Bug, failure: &Wanted, case: &CaseFolder, out: &Path) -> Result<PathBuf> {
    if !out.exists() {
        let image = image(&[bug.target()?, "--release", &bug.release])?;
        let mut command = Command::new(THIS_BUILD);
        command.arg("minimize").arg(case.log_path()).args(["--image", &image, "--duration", MINIMISING]);
        command.args(["--set", "detector.replays=0"]);
        let ended = command.arg("--out").arg(out).stdout(Stdio::null()).output()?;
        let is_judged = matches!(ended.status.code(), Some(0 | 1 | 3));
        ensure!(is_judged, "{command:?}: {}", String::from_utf8_lossy(&ended.stderr));
    }
    let smallest = candidates(&RunFolder::at(out), failure)?.into_iter().next();
    Ok(smallest.map_or_else(|| case.log_path(), |(.., case)| case.log_path()))
}
