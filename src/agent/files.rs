//! File operations as system calls on a mount.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::IntoRawFd;
use std::os::unix::fs::FileExt;

use rustix::fs::{self as sys, AtFlags, FallocateFlags, Mode, OFlags};

use super::mount_root::MountRoot;
use super::{CHUNK, Progress};
use crate::ops::{Action, Bytes, DIR_MODE, FileOp, FsPath, Outcome, Stamp};

pub fn run(root: &MountRoot, op: &FileOp, stamp: Stamp, progress: Progress) -> Outcome {
    let mut worker = Worker { root, progress, buffer: vec![0; CHUNK] };
    for (done, (path, action)) in (0..).zip(op.members()) {
        if let Err(error) = worker.run(&path, &action, stamp.nth(done.into())) {
            return Outcome::Failed { done, error: format!("{path}: {error}") };
        }
        progress();
    }
    Outcome::Done
}

struct Worker<'a> {
    root: &'a MountRoot<'a>,
    progress: Progress<'a>,
    buffer: Vec<u8>,
}

impl Worker<'_> {
    fn run(&mut self, path: &FsPath, action: &Action, stamp: Stamp) -> io::Result<()> {
        let root = self.root;
        let writable = |flags: OFlags| root.open(path, OFlags::WRONLY | flags);
        match action {
            Action::Create { size } => self.write(writable(OFlags::CREATE | OFlags::EXCL)?, Bytes::ZERO, *size, stamp),
            Action::Overwrite { size } => self.write(writable(OFlags::empty())?, Bytes::ZERO, *size, stamp),
            Action::TruncateOverwrite { size } => self.write(writable(OFlags::TRUNC)?, Bytes::ZERO, *size, stamp),
            Action::Write { size, offset } => self.write(writable(OFlags::empty())?, *offset, *size, stamp),
            Action::Append { size } => {
                let mut file = writable(OFlags::APPEND)?;
                let end = Bytes(file.metadata()?.len());
                self.each_chunk(end, *size, stamp, |chunk, _| file.write_all(chunk))?;
                close(file)
            }
            Action::Open => {
                let mut file = root.open(path, OFlags::RDONLY)?;
                while file.read(&mut self.buffer)? > 0 {
                    (self.progress)();
                }
                Ok(())
            }
            Action::Truncate { size } => {
                writable(OFlags::empty()).and_then(|file| file.set_len(size.0).and_then(|()| close(file)))
            }
            Action::Fallocate { size, offset } => {
                let file = writable(OFlags::empty())?;
                sys::fallocate(&file, FallocateFlags::empty(), offset.0, size.0)?;
                close(file)
            }
            Action::Setattr { mode } => Ok(sys::fchmod(root.open(path, OFlags::RDONLY)?, Mode::from_raw_mode(*mode))?),
            Action::Delete => Ok(sys::unlinkat(root.parent(path)?, path.name(), AtFlags::empty())?),
            Action::Rmdir => Ok(sys::unlinkat(root.parent(path)?, path.name(), AtFlags::REMOVEDIR)?),
            Action::Mkdir => Ok(sys::mkdirat(root.parent(path)?, path.name(), Mode::from_raw_mode(DIR_MODE))?),
            Action::Rename { to } => Ok(sys::renameat(root.parent(path)?, path.name(), root.parent(to)?, to.name())?),
            Action::Link { to } => {
                Ok(sys::linkat(root.parent(path)?, path.name(), root.parent(to)?, to.name(), AtFlags::empty())?)
            }
            Action::Symlink { to } => Ok(sys::symlinkat(path.seen_from(to), root.parent(to)?, to.name())?),
        }
    }

    fn write(&mut self, file: File, offset: Bytes, size: Bytes, stamp: Stamp) -> io::Result<()> {
        self.each_chunk(offset, size, stamp, |chunk, at| file.write_all_at(chunk, at))?;
        close(file)
    }

    fn each_chunk(
        &mut self,
        offset: Bytes,
        size: Bytes,
        stamp: Stamp,
        mut put: impl FnMut(&[u8], u64) -> io::Result<()>,
    ) -> io::Result<()> {
        let end = (offset + size).0;
        for at in (offset.0..end).step_by(CHUNK) {
            let chunk = &mut self.buffer[..(end - at).min(CHUNK as u64) as usize];
            stamp.fill(at, chunk);
            put(chunk, at)?;
            (self.progress)();
        }
        Ok(())
    }
}

/// A network file system may report a failed write only at `close`, which dropping a `File` ignores.
fn close(file: File) -> io::Result<()> {
    // SAFETY: `into_raw_fd` gives up ownership, so the descriptor is open and closed only here.
    Ok(unsafe { rustix::io::try_close(file.into_raw_fd()) }?)
}
