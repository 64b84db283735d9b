//! Reaches names under a mount without ever following a symlink.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::OwnedFd;

use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags, fgetxattr, openat, readlinkat, statat};
use rustix::io::Errno;

use super::Progress;
use super::verify::{Actual, TreeReader};
use crate::program::{FILE_MODE, FsPath, XATTR};

pub struct MountRoot<'a> {
    pub path: &'a str,
    /// A directory that is not looked up again.
    held: Option<(FsPath, OwnedFd)>,
}

impl<'a> MountRoot<'a> {
    pub fn new(path: &'a str) -> Self {
        Self { path, held: None }
    }

    /// The same, with the directory that holds `path` kept open, if it opens.
    pub fn holding_parent_of(&self, path: &FsPath) -> Self {
        Self { path: self.path, held: self.parent(path).ok().map(|dir| (path.parent(), dir)) }
    }

    /// The directory that holds `path`, for use with the `*at` calls.
    pub fn parent(&self, path: &FsPath) -> io::Result<OwnedFd> {
        if let Some((_, dir)) = self.held.as_ref().filter(|(held, _)| *held == path.parent()) {
            return dir.try_clone();
        }
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let top = rustix::fs::open(self.path, flags, Mode::empty())?;
        Ok(path.parent().components().try_fold(top, |dir, name| openat(dir, name, flags, Mode::empty()))?)
    }

    pub fn open(&self, path: &FsPath, flags: OFlags) -> io::Result<File> {
        let name = if path.is_root() { "." } else { path.name() };
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(openat(self.parent(path)?, name, flags, Mode::from_raw_mode(FILE_MODE))?.into())
    }
}

impl TreeReader for MountRoot<'_> {
    fn stat(&self, path: &FsPath) -> io::Result<Actual> {
        let parent = self.parent(path)?;
        let stat = statat(&parent, path.name(), AtFlags::SYMLINK_NOFOLLOW)?;
        Ok(match FileType::from_raw_mode(stat.st_mode) {
            FileType::Directory => Actual::Dir,
            FileType::Symlink => {
                Actual::Symlink(readlinkat(&parent, path.name(), Vec::new())?.to_string_lossy().into())
            }
            FileType::RegularFile => {
                Actual::File { length: stat.st_size as u64, mode: stat.st_mode & 0o7777, links: stat.st_nlink.into() }
            }
            other => Actual::Other(format!("{other:?}")),
        })
    }

    fn read(&self, path: &FsPath) -> io::Result<impl Read> {
        self.open(path, OFlags::RDONLY)
    }

    fn xattr(&self, path: &FsPath) -> io::Result<Option<Vec<u8>>> {
        let mut value = vec![0; 1 << 16];
        match fgetxattr(self.open(path, OFlags::RDONLY)?, XATTR, &mut value[..]) {
            Err(Errno::NODATA) => Ok(None),
            length => Ok(Some(value[..length?].to_vec())),
        }
    }

    fn list(&self, dir: &FsPath, progress: Progress) -> io::Result<Vec<Vec<u8>>> {
        let entries = Dir::new(self.open(dir, OFlags::RDONLY | OFlags::DIRECTORY)?)?;
        entries.inspect(|_| progress()).map(|entry| Ok(entry?.file_name().to_bytes().to_vec())).collect()
    }
}
