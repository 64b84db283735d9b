//! A campaign: jobs that search side by side, and what is decided before and after them.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Result, bail};

use super::job::Job;
use super::pool::Pool;
use super::workers::{Campaign, Workers};
use super::{Notice, RunState, Testbed, filing, minimize, triage};
use crate::docker::{Containers, FailedStart};
use crate::error::{Interrupted, is_fatal};
use crate::exec::{Phase, deadlines};
use crate::program::counted;
use crate::store::{Corpus, keep_daemon_logs};
use crate::{interrupt, parallel};

/// After this many lost rounds in a row for each job, the environment is taken to be broken for good.
const MOST_LOST_ROUNDS: usize = 3;

pub fn fuzz(testbed: Testbed, campaign: &Campaign, run_state: &RunState) -> Result<()> {
    let note = |text: &str| testbed.observer.notice(Notice::Note(text));
    let jobs = (campaign.jobs as usize).clamp(1, testbed.factory.room());
    if jobs < campaign.jobs as usize {
        note(&format!("the Docker host has room for {}, not {}", counted(jobs as u64, "job"), campaign.jobs));
    }
    let earlier = run_state.progress(|progress| {
        progress.jobs = jobs as u32;
        progress.clone()
    });
    filing::take_up_stopped(testbed, run_state)?;

    let corpus = Corpus::open(&campaign.corpus.clone().unwrap_or_else(|| run_state.folder.corpus_dir()))?;
    let workers = Workers::new(testbed, campaign, run_state, Pool::new(corpus), jobs, earlier)?;
    if campaign.bounds.fail_fast && run_state.has_findings() {
        note("fail_fast is on, and the run has a finding: go on with --set fail_fast=false");
    } else if !workers.has_budget() {
        note("the search has reached its bound, which counts from the start of the run: raise it to go on");
    }
    let team = (0..jobs).map(|nth| Job::new(&workers, nth)).collect::<Result<Vec<_>>>()?;
    let mut errors = search(&workers, team);
    errors.sort_by_key(|error| error.is::<Interrupted>());
    errors.pop().map_or(Ok(()), Err)?;

    if workers.lost.load(Ordering::Relaxed) > 0 {
        // No later round has shown that the environment works again.
        testbed.factory.start(&campaign.setup.cluster, deadlines(&campaign.setup.detector), Containers::New)?;
    }
    filing::prove_held(testbed, run_state)?;
    let has_tried = run_state.counters(|tally| tally.undecided_rounds + tally.lost_rounds) > 0;
    if has_tried && run_state.progress(|progress| progress.judged_rounds) == 0 {
        bail!("no round reached a verdict");
    }
    let Some(config) = &campaign.triage else { return filing::replay_deferred(testbed, run_state) };
    run_state.summary().findings.iter().try_for_each(|listing| {
        minimize::replay_and_minimize(testbed, config, campaign.containers(), run_state, &listing.id, &|| false)
            .map(drop)
    })
}

/// Returns what has ended any of them.
fn search(workers: &Workers, team: Vec<Job>) -> Vec<anyhow::Error> {
    std::thread::scope(|scope| {
        let triage = workers.campaign.triage.as_ref().map(|config| {
            scope.spawn(move || {
                triage::beside_search(workers, config).inspect_err(|_| workers.is_over.store(true, Ordering::Relaxed))
            })
        });
        let mut results = parallel::map(team, |job| work(workers, job));
        workers.note_time();
        results.extend(triage.map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))));
        results.into_iter().filter_map(Result::err).collect()
    })
}

/// When one job ends, by its budget, an error or a panic, the others end too.
struct EndAllOnDrop<'a>(&'a AtomicBool);

impl Drop for EndAllOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

fn work(workers: &Workers, mut job: Job) -> Result<()> {
    let _end_all = EndAllOnDrop(&workers.is_over);
    // A config that the system refuses then costs one cluster, and not one for each job.
    while job.nth > 0 && !workers.has_worked.load(Ordering::Relaxed) && !workers.is_over.load(Ordering::Relaxed) {
        workers.run_state.timed(Phase::Waiting, || interrupt::sleep(Duration::from_millis(5)))?;
    }
    loop {
        let share = workers.share_machine();
        if !workers.claim_iteration() {
            return Ok(());
        }
        match job.round(share) {
            Ok(()) => workers.lost.store(0, Ordering::Relaxed),
            Err(error) if is_fatal(&error) || !workers.has_worked.load(Ordering::Relaxed) => return Err(error),
            Err(error) if workers.lost.fetch_add(1, Ordering::Relaxed) + 1 >= MOST_LOST_ROUNDS * workers.jobs => {
                return Err(error);
            }
            Err(error) => {
                workers.run_state.counters(|tally| tally.lost_rounds += 1);
                let told = FailedStart::tell(&keep_daemon_logs(error, workers.run_state.folder.dir()));
                workers.testbed.observer.notice(Notice::Note(&format!("lost a round: {told}")));
                workers.run_state.save()?;
                workers.testbed.observer.notice(Notice::Doing("waiting for Docker"));
                workers.run_state.timed(Phase::Resets, || workers.testbed.factory.recover())?;
            }
        }
    }
}
