//! Replays the findings of quickened rounds at the system's real speed, so that a report can say if speed has made one.

use anyhow::Result;

use super::reproduce::count_replays;
use super::{RunState, Testbed};
use crate::store::{CaseFolder, Category, Reproduced, StoredCase};

/// It comes last, since a minimal log is the quickest to replay.
pub fn replay_at_real_speed(testbed: Testbed, run_state: &RunState) -> Result<()> {
    run_state.summary().findings.iter().try_for_each(|listing| replay_finding(testbed, run_state, &listing.id))
}

pub(super) fn replay_finding(testbed: Testbed, run_state: &RunState, id: &str) -> Result<()> {
    let caught = run_state.folder.finding(Category::Findings, id);
    let Some(replays) = replay(testbed, &caught.best(), run_state)? else { return Ok(()) };
    // Minimising on a quickened cluster may have dropped what a slower one needs.
    if replays.k == 0 {
        replay(testbed, &caught, run_state)?;
    }
    run_state.refresh(testbed, id, false).map(drop)
}

/// Each case is replayed once. One that has lost its log waits for its next case.
fn replay(testbed: Testbed, folder: &CaseFolder, run_state: &RunState) -> Result<Option<Reproduced>> {
    let Ok(StoredCase { verdict, mut log, .. }) = folder.load() else { return Ok(None) };
    if verdict.real_speed.is_some() || !log.setup.cluster.quickened || !log.setup.detector.makes_replays() {
        return Ok(verdict.real_speed);
    }
    log.setup.cluster.quickened = false;
    let replays = count_replays(testbed, &log, &verdict.failure, run_state)?;
    folder.save_real_speed(replays).map(|()| Some(replays))
}
