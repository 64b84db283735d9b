//! A call to the file system, as the trace shows it and as a fault is matched against it.

use std::fmt;
use std::ops::Range;
use std::path::PathBuf;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Syscall {
    Create,
    Open,
    Read,
    Write,
    Truncate,
    Fallocate,
    /// Of a file or a directory, and `fdatasync` too.
    Fsync,
    Unlink,
    Mkdir,
    Rmdir,
    Mknod,
    Rename,
    Link,
    Symlink,
    /// Mode, owner or times.
    Setattr,
    Setxattr,
    Removexattr,
}

impl Syscall {
    pub fn has_two_paths(self) -> bool {
        matches!(self, Self::Rename | Self::Link | Self::Symlink)
    }
}

/// Paths are those under the root. A symlink goes from its text to its name.
#[derive(Clone, Debug)]
pub struct Call {
    pub op: Syscall,
    pub from: PathBuf,
    pub to: Option<PathBuf>,
    pub bytes: Option<Range<u64>>,
    /// 0 for a call on a name.
    pub inode: u64,
    /// A write with `O_SYNC` or `O_DSYNC`.
    pub syncs: bool,
}

impl Call {
    pub fn new(op: Syscall, from: PathBuf) -> Self {
        Self { op, from, to: None, bytes: None, inode: 0, syncs: false }
    }

    pub fn to(self, to: PathBuf) -> Self {
        Self { to: Some(to), ..self }
    }

    pub fn at(self, offset: u64, size: u64) -> Self {
        Self { bytes: Some(offset..offset.saturating_add(size)), ..self }
    }
}

/// One line, whatever the names hold.
impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:?}", self.op, self.from)?;
        self.to.iter().try_for_each(|to| write!(f, " {to:?}"))?;
        match &self.bytes {
            Some(bytes) if self.op == Syscall::Truncate => write!(f, " size={}", bytes.end),
            Some(bytes) => {
                write!(
                    f,
                    " offset={} size={}{}",
                    bytes.start,
                    bytes.end - bytes.start,
                    if self.syncs { " sync" } else { "" }
                )
            }
            None => Ok(()),
        }
    }
}
