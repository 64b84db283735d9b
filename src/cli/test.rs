//! `themis test`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::Result;
use walkdir::{DirEntry, WalkDir};

use super::args::{RunArgs, TestArgs};
use super::config::installed;
use super::exit::Exit;
use super::output::print;
use crate::bad_input;
use crate::campaign::{Suite, Test, TestStatus};
use crate::docker::ImageSource;
use crate::parallel::lock;
use crate::program::counted;
use crate::report::{Quiet, Terminal, TestReport};
use crate::store::{DEFAULT_PARENT, LogFile, RunFolder, json, timed_name, write_atomic};
use crate::text::{say, unreadable};

const RESULTS: &str = "tests.json";

pub fn run(args: &TestArgs) -> Result<Exit> {
    let mut tests = Vec::new();
    let mut refusal = None;
    for path in find_logs(&args.paths)? {
        match read(&path, &args.run) {
            Ok(test) => tests.push(test),
            Err(error) => refusal = Some(Exit::report(&error)),
        }
    }
    if let Some(exit) = refusal {
        return Ok(exit);
    }
    assign_images(&mut tests, args.run.image.as_deref())?;
    let in_containers = tests.iter().find(|test| test.target.runs_in_containers());
    let jobs = in_containers.or(tests.first()).map_or(Ok(1), |test| args.jobs.count_for(test.target))?;
    let out = claim(args.run.out.as_deref())?;
    let report = |results| TestReport::new(tests.len(), out.clone(), results);
    // A folder that cannot be written is then refused before any cluster starts.
    write_atomic(&out.join(RESULTS), &json(&report(Vec::new()))?)?;

    let (terminal, results) = (Terminal::start(), Mutex::new(BTreeMap::new()));
    terminal.line(&format!("testing {}; writing to {}", counted(tests.len() as u64, "log"), out.display()));
    let suite = Suite {
        tests: &tests,
        repeat: args.repeat as usize,
        jobs: jobs as usize,
        out: &out,
        observer: &Quiet(&terminal),
        building: &|output| terminal.building(output),
    };
    let ended = suite.run(&|place, result| {
        let line = TestReport::line(&result);
        lock(&results).insert(place, result);
        if !args.run.json {
            return terminal.suspend(|| print(&line));
        }
        terminal.line(line.trim_end());
        Ok(())
    });
    drop(terminal);

    let report = report(std::mem::take(&mut *lock(&results)).into_values().collect());
    write_atomic(&out.join(RESULTS), &json(&report)?)?;
    write_atomic(&out.join("junit.xml"), &report.junit()?)?;
    print(&if args.run.json { json(&report)? } else { report.closing_lines() })?;
    ended?;
    let any = |status| report.tests.iter().any(|test| test.status == status);
    Ok(if any(TestStatus::Missed) {
        Exit::Finding
    } else if any(TestStatus::NoVerdict) {
        Exit::Environment
    } else {
        Exit::Nothing
    })
}

/// Each file that is named, and each `*.log` under a folder that is, but not what Themis has stored there itself.
fn find_logs(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let is_ours = |entry: &DirEntry| {
        let dir = entry.path();
        let is_run = entry.depth() > 0 && is_run(dir);
        if is_run {
            say(&format!("skipped {}: it is a run folder; name it to test its findings", dir.display()));
        }
        is_run || (entry.depth() > 0 && entry.file_name() == "daemons" && dir.with_file_name("repro.log").exists())
    };
    let (mut logs, mut seen) = (Vec::new(), BTreeSet::new());
    for path in paths {
        // A run's journals and seeds are no tests.
        let top = if is_run(path) { &path.join("findings") } else { path };
        let mut own = Vec::new();
        for entry in
            WalkDir::new(top).follow_links(true).sort_by_file_name().into_iter().filter_entry(|entry| !is_ours(entry))
        {
            let entry = entry.map_err(|error| unreadable(&error, top))?;
            let is_log =
                entry.depth() == 0 || entry.path().extension().is_some_and(|end| end.eq_ignore_ascii_case("log"));
            own.extend((is_log && !entry.file_type().is_dir()).then(|| entry.into_path()));
        }
        if own.is_empty() {
            return Err(bad_input!("{} holds no log: no file in or under it ends in .log", path.display()));
        }
        logs.extend(own.into_iter().filter(|log| seen.insert(log.canonicalize().unwrap_or_else(|_| log.clone()))));
    }
    Ok(logs)
}

/// A file that is only named like a run's summary does not make one.
fn is_run(dir: &Path) -> bool {
    let run = RunFolder::at(dir);
    run.holds_a_run() && (run.last_owner().is_some() || run.summary().is_ok())
}

fn read(path: &Path, args: &RunArgs) -> Result<Test> {
    let mut file = LogFile::read(path)?;
    if let Some(line) = file.cut_at {
        return Err(bad_input!("{}:{line}: the log is cut off in this line", path.display()));
    }
    let (target, expectations) = (file.target(args.target.as_deref())?, std::mem::take(&mut file.expectations));
    // In a mixed folder, the prefix is for the system that takes one.
    let takes_prefix = matches!(target.profile().image, ImageSource::Supplied(_));
    let target = installed(target, args.prefix.as_deref().filter(|_| takes_prefix))?;
    Ok(Test { path: path.to_owned(), log: args.resolve(file, target)?, expectations, target, image: None })
}

/// An image holds one system. So with logs for several, each image must say which: `glusterfs=REF,hdfs=REF`.
fn assign_images(tests: &mut [Test], images: Option<&str>) -> Result<()> {
    let runs_in_containers = |test: &&Test| test.target.runs_in_containers();
    let targets: BTreeSet<&str> =
        tests.iter().filter(runs_in_containers).map(|test| test.target.profile().name).collect();
    let names = Vec::from_iter(targets.iter().copied());
    for image in images.into_iter().flat_map(|images| images.split(',')) {
        let (target, image) = match (image.split_once('='), &names[..]) {
            (_, []) => return Err(bad_input!("--image: no log is for a target that runs in containers")),
            (None, [only]) => (*only, image),
            (Some((target, image)), _) if targets.contains(target) => (target, image),
            _ => {
                return Err(bad_input!(
                    "--image {image}: the logs are for {}; give TARGET=REF with one of them",
                    names.join(", ")
                ));
            }
        };
        let own = tests.iter_mut().filter(|test| test.target.profile().name == target);
        own.for_each(|test| test.image = Some(image.to_owned()));
    }
    Ok(())
}

fn claim(out: Option<&Path>) -> Result<PathBuf> {
    let Some(out) = out else {
        return Ok(Path::new(DEFAULT_PARENT).join(format!("{}-{}", timed_name("test"), std::process::id())));
    };
    match [RESULTS, "junit.xml"].into_iter().find(|name| out.join(name).exists()) {
        Some(name) => {
            Err(bad_input!("{} already holds {name}: choose another folder with --out, or remove it", out.display()))
        }
        None => Ok(out.to_owned()),
    }
}
