//! Runs logs as tests: each on a fresh cluster, with its result held against its `expect` lines.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use anyhow::{Context, Result};
use serde::Serialize;

use super::{Observer, RunState, Testbed, replay};
use crate::adapter::Target;
use crate::check::{Kind, Pattern, Signature};
use crate::docker::FailedStart;
use crate::error::{Interrupted, Unwritable, is_fatal};
use crate::parallel::{self, lock};
use crate::store::{Category, Expectation, Log, RunFolder, Wanted, keep_daemon_logs};
use crate::waivers::Waiver;

pub struct Test {
    pub path: PathBuf,
    pub log: Log,
    pub expectations: Vec<Expectation>,
    pub target: &'static dyn Target,
    pub image: Option<String>,
}

pub struct Suite<'a> {
    pub tests: &'a [Test],
    pub repeat: usize,
    pub jobs: usize,
    /// Each run has a run folder in here. Those that a test's result does not need are removed.
    pub out: &'a Path,
    pub observer: &'a dyn Observer,
    pub building: &'a (dyn Fn(&str) + Sync),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum TestStatus {
    Met,
    Missed,
    NoVerdict,
}

#[derive(Clone, Debug, Serialize)]
pub struct TestResult {
    pub log: PathBuf,
    pub target: String,
    pub version: String,
    pub status: TestStatus,
    /// Any of these is right.
    pub expected: Vec<String>,
    /// How many runs ended in each way: `clean`, `no verdict`, or the id of a failure.
    pub seen: BTreeMap<String, usize>,
    /// Of each run that was not as expected: its failure's title, or why it has no verdict.
    pub details: Vec<String>,
    /// The run folders of those runs.
    pub evidence: Vec<PathBuf>,
    /// How often its runs have used each waiver.
    pub waived: BTreeMap<String, u64>,
    pub elapsed_secs: f64,
}

enum Seen {
    Clean,
    Failure(Signature, String),
    NoVerdict(String),
}

/// One run of one test.
struct Attempt {
    seen: Seen,
    version: String,
    wanted: Vec<Wanted>,
    dir: PathBuf,
    waived: BTreeMap<String, u64>,
    secs: f64,
    /// Other clusters may be to blame for what was seen.
    is_in_doubt: bool,
}

impl Attempt {
    fn is_as_expected(&self) -> bool {
        match &self.seen {
            Seen::Clean => accepts(&self.wanted, None),
            Seen::Failure(signature, _) => accepts(&self.wanted, Some(signature)),
            Seen::NoVerdict(_) => false,
        }
    }
}

fn accepts(wanted: &[Wanted], seen: Option<&Signature>) -> bool {
    wanted.iter().any(|wanted| wanted.accepts(seen))
}

/// The failures that a test goes past on its way to one of another kind. Release 1 did not report them, so a log that
/// it recorded may hold them.
fn on_the_way(wanted: &[Wanted]) -> Vec<Pattern> {
    let failures =
        || wanted.iter().filter_map(|one| if let Wanted::Failure(failure) = one { Some(failure) } else { None });
    let is_other = |kind: &Kind| {
        let family = Signature::new(*kind, None::<&str>).family().0;
        failures().next().is_some() && failures().all(|failure| failure.family().0 != family)
    };
    let kinds = [Kind::Error, Kind::Namespace, Kind::Status, Kind::Placement].into_iter().filter(is_other);
    kinds.map(|kind| Pattern { kind, cause: None, tags: None, details: BTreeMap::new() }).collect()
}

impl Suite<'_> {
    /// Calls `ended` with the place and the result of each test, as soon as it has one.
    pub fn run(&self, ended: &(dyn Fn(usize, TestResult) -> Result<()> + Sync)) -> Result<()> {
        let attempts = Mutex::new(Vec::from_iter(self.tests.iter().map(|_| Vec::new())));
        let add = |nth: usize, attempt: Attempt| {
            let (place, own) = (nth / self.repeat, &mut lock(&attempts)[nth / self.repeat]);
            own.push(attempt);
            if own.len() < self.repeat { Ok(()) } else { ended(place, conclude(&self.tests[place], own)) }
        };
        let (next, count, opening) = (AtomicUsize::new(0), self.tests.len() * self.repeat, Mutex::new(()));
        let (jobs, doubtful) = (self.jobs.min(count), Mutex::new(Vec::new()));
        parallel::try_map(0..jobs, |_| -> Result<()> {
            while let Some(nth) = Some(next.fetch_add(1, Ordering::Relaxed)).filter(|nth| *nth < count) {
                let kept = self.attempt(nth, "", jobs > 1, &opening).and_then(|attempt| {
                    if !attempt.is_in_doubt {
                        return add(nth, attempt);
                    }
                    lock(&doubtful).push((nth, attempt));
                    Ok(())
                });
                kept.inspect_err(|_| next.store(count, Ordering::Relaxed))?;
            }
            Ok(())
        })?;
        for (nth, mut first) in std::mem::take(&mut *lock(&doubtful)) {
            let alone = self.attempt(nth, "-alone", false, &opening)?;
            let (kept, dropped) = match &first.seen {
                Seen::Failure(_, title) if alone.is_as_expected() || matches!(alone.seen, Seen::NoVerdict(_)) => {
                    let seen = Seen::NoVerdict(format!("{title}, beside other clusters and not alone"));
                    first.waived.insert(Waiver::OtherClusters.to_string(), 1);
                    (Attempt { seen, ..first }, alone.dir)
                }
                _ => (alone, first.dir),
            };
            _ = std::fs::remove_dir_all(dropped);
            add(nth, kept)?;
        }
        Ok(())
    }

    /// `opening` keeps two jobs from building the same image.
    fn attempt(&self, nth: usize, suffix: &str, has_company: bool, opening: &Mutex<()>) -> Result<Attempt> {
        let (test, began) = (&self.tests[nth / self.repeat], Instant::now());
        let name = test.path.file_stem().unwrap_or_default().to_string_lossy();
        let run = if self.repeat > 1 { format!("-run{}", nth % self.repeat + 1) } else { String::new() };
        let dir = unused(self.out.join(format!("{}-{name}{run}{suffix}", nth / self.repeat + 1)));
        let (mut version, mut wanted, mut has_started) = (String::new(), Vec::new(), false);
        let mut try_once = || -> Result<Seen> {
            let Test { log, target, image, expectations, .. } = test;
            let factory = {
                let _turn = lock(opening);
                target.open(image.as_deref(), &log.setup.cluster, log.walk().1, self.building)?
            };
            version.clone_from(&factory.identity().version);
            wanted = Expectation::wanted_on(expectations, &version)
                .with_context(|| format!("its expectation is tied to versions, and `{version}` names none"))?;
            has_started = true;
            // What was expected needs no replays to bear it out.
            let needs_proof =
                |seen: &Signature| !(accepts(&wanted, Some(seen)) || (has_company && seen.kind.depends_on_load()));
            replay_into(
                &dir,
                Testbed { target: *target, factory: factory.as_ref(), observer: self.observer },
                &Log { known: [log.known.clone(), on_the_way(&wanted)].concat(), ..log.clone() },
                &needs_proof,
            )
        };
        let (seen, is_in_doubt) = match try_once() {
            Err(error) if error.is::<Interrupted>() || error.is::<Unwritable>() => return Err(error),
            Err(error) => match error.downcast() {
                Ok(replay::Inconclusive(why)) => (Seen::NoVerdict(why), false),
                Err(error) => (Seen::NoVerdict(FailedStart::tell(&error)), has_started && !is_fatal(&error)),
            },
            Ok(Seen::Failure(seen, title)) => {
                let is_in_doubt = seen.kind.depends_on_load() && !accepts(&wanted, Some(&seen));
                (Seen::Failure(seen, title), is_in_doubt)
            }
            Ok(seen) => (seen, false),
        };
        let secs = began.elapsed().as_secs_f64();
        let waived = RunFolder::at(&dir).summary().map(|summary| summary.tally.waived).unwrap_or_default();
        Ok(Attempt { seen, version, wanted, dir, waived, secs, is_in_doubt: is_in_doubt && has_company })
    }
}

/// A run's folder may be removed afterwards, so it must not be one that was there before.
fn unused(mut dir: PathBuf) -> PathBuf {
    while dir.symlink_metadata().is_ok() {
        dir.as_mut_os_string().push("-new");
    }
    dir
}

fn replay_into(dir: &Path, testbed: Testbed, log: &Log, needs_proof: &dyn Fn(&Signature) -> bool) -> Result<Seen> {
    let folder = RunFolder::create(Some(dir), &log.target)?;
    folder.sign()?;
    let run_state = RunState::open(folder, testbed, log.seed, Vec::new())?;
    let result =
        replay::replay_proving(testbed, log, &run_state, needs_proof).map_err(|error| keep_daemon_logs(error, dir));
    run_state.close(result.as_ref().err())?;
    let Some(listing) = run_state.summary().findings.pop() else { return result.map(|()| Seen::Clean) };
    let failure = run_state.folder.finding(Category::Findings, &listing.id).verdict()?.failure;
    Ok(Seen::Failure(failure.signature, failure.title))
}

/// A failure that is expected must show in some run, since it may be a race. One that is not must show in none.
fn conclude(test: &Test, attempts: &[Attempt]) -> TestResult {
    let any = |is: fn(&Seen) -> bool, as_expected: bool| {
        attempts.iter().any(|attempt| is(&attempt.seen) && attempt.is_as_expected() == as_expected)
    };
    let is_failure = |seen: &Seen| matches!(seen, Seen::Failure(..));
    let status = match () {
        () if any(is_failure, false) => TestStatus::Missed,
        () if any(is_failure, true) => TestStatus::Met,
        () if any(|seen| matches!(seen, Seen::Clean), false) => TestStatus::Missed,
        () if any(|seen| matches!(seen, Seen::NoVerdict(_)), false) => TestStatus::NoVerdict,
        () => TestStatus::Met,
    };
    let started = attempts.iter().find(|attempt| !attempt.wanted.is_empty());
    let mut result = TestResult {
        log: test.path.clone(),
        target: test.log.target.clone(),
        version: started.map(|attempt| attempt.version.clone()).unwrap_or_default(),
        status,
        expected: started.iter().flat_map(|attempt| &attempt.wanted).map(Wanted::to_string).collect(),
        seen: BTreeMap::new(),
        details: Vec::new(),
        evidence: Vec::new(),
        waived: BTreeMap::new(),
        elapsed_secs: attempts.iter().map(|attempt| attempt.secs).sum(),
    };
    for attempt in attempts {
        let (name, detail) = match &attempt.seen {
            Seen::Clean => ("clean".to_owned(), None),
            Seen::Failure(signature, title) => (signature.slug(), Some(title)),
            Seen::NoVerdict(why) => ("no verdict".to_owned(), Some(why)),
        };
        *result.seen.entry(name).or_default() += 1;
        attempt.waived.iter().for_each(|(id, count)| *result.waived.entry(id.clone()).or_default() += count);
        if status == TestStatus::Met || attempt.is_as_expected() {
            _ = std::fs::remove_dir_all(&attempt.dir);
        } else {
            result.details.extend(detail.filter(|detail| !result.details.contains(detail)).cloned());
            result.evidence.extend(attempt.dir.exists().then(|| attempt.dir.clone()));
        }
    }
    result
}
