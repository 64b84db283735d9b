//! How a long request shows that it is not hung.

use std::io;

use crate::program::{Action, FileOp, FsPath, Outcome, Stamp};

/// Tells the host that a long request is still getting somewhere.
pub type Progress<'a> = &'a (dyn Fn() + Sync);

/// How much is read or written in one system call, between two reports of progress.
pub const CHUNK: usize = 1 << 20;

/// Runs the members of a batch until one fails, and reports progress after each.
pub fn each_member(
    op: &FileOp,
    stamp: Stamp,
    progress: Progress,
    mut run: impl FnMut(&FsPath, &Action, Stamp) -> io::Result<()>,
) -> Outcome {
    for (done, (path, action)) in (0..).zip(op.members()) {
        if let Err(error) = run(&path, &action, stamp.nth(done.into())) {
            return Outcome::Failed { done, error: format!("{path}: {error}") };
        }
        progress();
    }
    Outcome::Done
}
