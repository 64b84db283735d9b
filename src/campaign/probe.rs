//! An even load, under which a healthy system spreads its CPU time and requests evenly.

use super::Event;
use super::round::{Flow, Round};
use crate::load::Sample;
use crate::ops::{Action, Batch, Bytes, FileOp, FsPath, mix};

const DIRECTORIES: u32 = 8;

/// How many files one window really uses.
pub fn files(round: &Round) -> u32 {
    round.log.setup.detector.probe_files / DIRECTORIES * DIRECTORIES
}

/// Creates, reads and deletes small files under names that were never used before. Returns the
/// samples from before and after.
pub fn window(round: &mut Round) -> Flow<(Sample, Sample)> {
    round.observer.notice(Event::Doing("measuring under an even probe load"));
    let salt = mix(round.log.seed, round.now().as_millis() as u64);
    let dir = FsPath::reserved(&format!("probe-{salt:x}-"));
    let dirs = |action| FileOp { action, path: dir.clone(), batch: Some(Batch::of(DIRECTORIES)) };
    let batch = Some(Batch::of(files(round) / DIRECTORIES));

    round.run_aside(&dirs(Action::Mkdir))?;
    let before = round.sample()?;
    for action in [Action::Create { size: Bytes::kib(4) }, Action::Open, Action::Delete] {
        for nth in 0..DIRECTORIES {
            let path = dir.indexed(nth).join(&format!("{:x}-", mix(salt, nth.into())));
            round.run_aside(&FileOp { action: action.clone(), path, batch })?;
        }
    }
    let after = round.sample()?;
    round.run_aside(&dirs(Action::Rmdir))?;
    Ok((before, after))
}
