//! Reaches names under a mount without ever following a symlink.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;

use rustix::fs::{Mode, OFlags, openat};

use crate::ops::{FILE_MODE, FsPath};

pub struct MountRoot<'a>(&'a str);

impl<'a> MountRoot<'a> {
    pub fn new(path: &'a str) -> Self {
        Self(path)
    }

    /// The directory that holds `path`, for use with the `*at` calls.
    pub fn parent(&self, path: &FsPath) -> io::Result<OwnedFd> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let top = rustix::fs::open(self.0, flags, Mode::empty())?;
        Ok(path.parent().components().try_fold(top, |dir, name| openat(dir, name, flags, Mode::empty()))?)
    }

    pub fn open(&self, path: &FsPath, flags: OFlags) -> io::Result<File> {
        let name = if path.is_root() { "." } else { path.name() };
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(openat(self.parent(path)?, name, flags, Mode::from_raw_mode(FILE_MODE))?.into())
    }
}
