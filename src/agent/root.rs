//! One way to reach the file tree, whichever kind of client that takes.

use std::io::{self, ErrorKind};

use super::mount_root::MountRoot;
use super::verify::{self, Actual, TreeReader};
use super::{Progress, Root, files};
use crate::history::Damage;
use crate::program::{Bytes, Expected, FileOp, FsPath, Outcome, Retry, Stamp};

impl Root {
    pub(super) fn run(&self, op: &FileOp, stamp: Stamp, progress: Progress) -> Outcome {
        match self {
            Self::Mount(path) => files::run(&MountRoot::new(path), op, stamp, progress),
            Self::WebHdfs(hdfs) => hdfs.run(op, stamp, progress),
            Self::Objects(objects) => objects.run(op, stamp, progress),
        }
    }

    pub(super) fn verify(
        &self,
        expected: &[(FsPath, Expected)],
        whole: bool,
        readers: usize,
        progress: Progress,
    ) -> Vec<Damage> {
        match self {
            Self::Mount(path) => verify::run(&MountRoot::new(path), expected, whole, readers, progress),
            Self::WebHdfs(hdfs) => verify::run(hdfs, expected, whole, readers, progress),
            Self::Objects(objects) => verify::run(objects, expected, whole, readers, progress),
        }
    }

    pub(super) fn retry(&self, retry: &Retry, progress: Progress) -> Outcome {
        match retry.remainder(|path| self.length_of(path), |path| self.has_xattr(path)) {
            Err(error) => Outcome::refused(format!("{}: {error}", retry.path)),
            Ok(None) => Outcome::Done,
            Ok(Some(action)) => self.run(&FileOp::new(action, retry.path.clone(), None), retry.stamp, progress),
        }
    }

    fn has_xattr(&self, path: &FsPath) -> io::Result<bool> {
        let value = match self {
            Self::Mount(mount) => MountRoot::new(mount).xattr(path),
            Self::WebHdfs(hdfs) => hdfs.xattr(path),
            Self::Objects(objects) => objects.xattr(path),
        };
        Ok(value?.is_some())
    }

    fn length_of(&self, path: &FsPath) -> io::Result<Option<Bytes>> {
        let actual = match self {
            Self::Mount(mount) => MountRoot::new(mount).stat(path),
            Self::WebHdfs(hdfs) => hdfs.stat(path),
            Self::Objects(objects) => objects.stat(path),
        };
        match actual {
            Ok(Actual::File { length, .. }) => Ok(Some(Bytes(length))),
            Ok(_) => Ok(Some(Bytes::ZERO)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }
}
