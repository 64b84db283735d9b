//! An even load, under which a healthy system spreads its CPU time and requests evenly.

use super::{Monitor, Phase, Recorder};
use crate::error::{ClusterResult, SystemError};
use crate::history::{Event, Sample};
use crate::program::{Action, Batch, Bytes, FileOp, FsPath, Op, Outcome, Stamp, mix};

/// Creates, reads and deletes small files under names that were never used before, and records the work that each node
/// did for that. It leaves nothing behind, and so is in no log.
pub fn window<M: Monitor>(recorder: &mut Recorder<M>) -> ClusterResult<Sample> {
    recorder.monitor.doing("measuring under an even probe load");
    let (head, has_directories) = (recorder.history.head(), recorder.has_directories);
    let ((directories, files), stamp) = (head.setup.detector.probe_shape(), Stamp(head.seed));
    // A system that hands out directories may wait until they hold something.
    let keeps_one = head.promise.work_by_directory;
    let salt = mix(head.seed, recorder.now().as_millis() as u64);
    let dir = FsPath::reserved(&format!("probe-{salt:x}-"));
    let run = |recorder: &mut Recorder<M>, op: FileOp| -> ClusterResult {
        let outcome = recorder.call(Phase::Measuring, |cluster| cluster.files(&op, stamp))?;
        let Outcome::Failed { error, .. } = outcome.clone() else { return Ok(()) };
        recorder.record(Event::ProbeFailed { op: Op::File(op), outcome })?;
        Err(SystemError::Refused { command: "the probe failed".to_owned(), cause: error }.into())
    };
    let dirs = |recorder: &mut Recorder<M>, action| match has_directories {
        true => run(recorder, FileOp { action, path: dir.clone(), batch: Some(Batch::of(directories)) }),
        false => Ok(()),
    };
    let in_each = |recorder: &mut Recorder<M>, action: Action, batch: Option<Batch>| {
        (0..directories).try_for_each(|nth| {
            let name = format!("{:x}-", mix(salt, nth.into()));
            let path = if has_directories { dir.indexed(nth).join(&name) } else { FsPath::reserved(&name) };
            run(recorder, FileOp { action: action.clone(), path, batch })
        })
    };

    dirs(recorder, Action::Mkdir)?;
    if keeps_one {
        in_each(recorder, Action::Create { size: Bytes::ZERO }, None)?;
        recorder.rest()?;
    }
    let before = recorder.sample()?;
    for action in [Action::Create { size: Bytes::kib(4) }, Action::Open, Action::Delete] {
        in_each(recorder, action, Some(Batch::of(files)))?;
    }
    let window = recorder.sample()?.since(&before);
    if keeps_one {
        in_each(recorder, Action::Delete, None)?;
    }
    dirs(recorder, Action::Rmdir)?;
    recorder.record(Event::Window(window.clone()))?;
    Ok(window)
}
