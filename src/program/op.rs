//! An operator with its operands, and what came of running it.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{
    AdminOp, Bytes, Caller, ClientId, FaultOp, FsPath, NodeId, Operator, Scope, StoragePolicy, Trap, VolumeRef,
};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Op {
    File(FileOp),
    Topology(TopologyOp),
    Admin(AdminOp),
    /// Starts the system's own balancer, which then runs in the background.
    Rebalance,
    /// Waits until no migration is under way.
    Wait,
    Sleep(Duration),
    Fault(FaultOp),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FileOp {
    pub action: Action,
    pub path: FsPath,
    pub batch: Option<Batch>,
    pub caller: Caller,
}

/// Repeats a file operation with each index appended to its paths.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Batch {
    pub from: u32,
    pub count: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Action {
    Create {
        size: Bytes,
    },
    Delete,
    Append {
        size: Bytes,
    },
    /// Writes from the start, and keeps what lies beyond.
    Overwrite {
        size: Bytes,
    },
    /// Opens and reads to the end.
    Open,
    TruncateOverwrite {
        size: Bytes,
    },
    Mkdir,
    Rmdir,
    Rename {
        to: FsPath,
    },
    Write {
        size: Bytes,
        offset: Bytes,
    },
    Truncate {
        size: Bytes,
    },
    Fallocate {
        size: Bytes,
        offset: Bytes,
    },
    Link {
        to: FsPath,
    },
    Symlink {
        to: FsPath,
    },
    Setattr {
        mode: u32,
    },
    /// Of a file or a directory.
    Fsync,
    /// Asks where the data and the holes are. What is called a hole must read as zeros.
    Seek,
    /// Makes a hole, and keeps the length.
    Punch {
        size: Bytes,
        offset: Bytes,
    },
    /// Gives the file's one extended attribute a value of this size.
    Setxattr {
        size: Bytes,
    },
    Removexattr,
    /// Lists a directory, with each entry's attributes. [`Tree::complete`](super::Tree::complete) fills in what it must show.
    List(Vec<DueEntry>),
    /// Keeps the file open. Until the name is released, renamed or deleted, operations on it use that handle.
    Hold,
    Release,
    /// Of a file, or of a directory and all that is below it.
    SetPolicy {
        policy: StoragePolicy,
    },
}

/// A name in a listing.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct DueEntry {
    pub name: String,
    /// Of a regular file, if it is known.
    pub length: Option<Bytes>,
    /// It may be absent.
    pub is_doubtful: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TopologyOp {
    AddManagement(NodeId),
    RemoveManagement(NodeId),
    /// Without a size, volumes get `cluster.volume_size`.
    AddStorage(NodeId, Option<Bytes>),
    RemoveStorage(NodeId),
    AddVolume(VolumeRef, Option<Bytes>),
    RemoveVolume(VolumeRef),
    ExpandVolume(VolumeRef, Bytes),
    ReduceVolume(VolumeRef, Bytes),
}

/// What the system under test answered.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Outcome {
    Done,
    /// A batch stops at its first failure; `done` members came before it.
    Failed {
        done: u32,
        error: String,
    },
}

impl Outcome {
    pub fn refused(error: impl Into<String>) -> Self {
        Self::Failed { done: 0, error: error.into() }
    }
}

/// Who carries out an operation. Each does one at a time, but for a `sleep`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Actor {
    /// The first one.
    Client,
    OtherClient(ClientId),
    Admin,
    Nemesis,
}

impl Op {
    pub fn actor(&self) -> Actor {
        match self {
            Self::File(op) if op.caller.client != ClientId::FIRST => Actor::OtherClient(op.caller.client),
            Self::File(_) | Self::Sleep(_) => Actor::Client,
            Self::Topology(_) | Self::Admin(_) | Self::Rebalance | Self::Wait => Actor::Admin,
            Self::Fault(_) => Actor::Nemesis,
        }
    }

    pub fn operator(&self) -> Operator {
        match self {
            Self::File(op) => op.action.operator(),
            Self::Topology(TopologyOp::AddManagement(_)) => Operator::AddManagement,
            Self::Topology(TopologyOp::RemoveManagement(_)) => Operator::RemoveManagement,
            Self::Topology(TopologyOp::AddStorage(..)) => Operator::AddStorage,
            Self::Topology(TopologyOp::RemoveStorage(_)) => Operator::RemoveStorage,
            Self::Topology(TopologyOp::AddVolume(..)) => Operator::AddVolume,
            Self::Topology(TopologyOp::RemoveVolume(_)) => Operator::RemoveVolume,
            Self::Topology(TopologyOp::ExpandVolume(..)) => Operator::ExpandVolume,
            Self::Topology(TopologyOp::ReduceVolume(..)) => Operator::ReduceVolume,
            Self::Admin(op) => op.operator(),
            Self::Rebalance => Operator::Rebalance,
            Self::Wait => Operator::Wait,
            Self::Sleep(_) => Operator::Sleep,
            Self::Fault(op) => op.operator(),
        }
    }

    /// Whether it begins only once a running migration has ended. A disk can be resized at any time.
    pub fn waits_for_migration(&self) -> bool {
        match self {
            Self::Topology(op) => !matches!(op, TopologyOp::ExpandVolume(..) | TopologyOp::ReduceVolume(..)),
            Self::Admin(op) => op.waits_for_migration(),
            Self::Rebalance | Self::Wait => true,
            Self::File(_) | Self::Sleep(_) | Self::Fault(_) => false,
        }
    }

    /// Each member of a batch is one.
    pub fn requests(&self) -> u64 {
        if let Self::File(op) = self { op.count().into() } else { 1 }
    }

    /// Rewrites every path in the operation.
    pub fn map_paths(&mut self, rewrite: impl Fn(&FsPath) -> FsPath) {
        if let Self::Fault(FaultOp::Trap(_, Trap { scope: Scope::Path(path), .. })) = self {
            *path = rewrite(path);
        }
        if let Self::File(op) = self {
            op.path = rewrite(&op.path);
            if let Some(to) = op.action.destination_mut() {
                *to = rewrite(to);
            }
        }
    }
}

impl Batch {
    pub fn of(count: u32) -> Self {
        Self { from: 0, count }
    }

    pub fn indexes(self) -> Range<u32> {
        self.from..self.from + self.count
    }
}

impl FileOp {
    /// Of the first client, in the foreground.
    pub fn new(action: Action, path: FsPath, batch: Option<Batch>) -> Self {
        Self { action, path, batch, caller: Caller::default() }
    }

    pub fn count(&self) -> u32 {
        self.batch.map_or(1, |batch| batch.count)
    }

    /// The single operations that this one stands for, in order.
    pub fn members(&self) -> impl Iterator<Item = (FsPath, Action)> + '_ {
        (0..self.count()).map(|nth| {
            let mut action = self.action.clone();
            let Some(batch) = self.batch else {
                return (self.path.clone(), action);
            };
            if let Some(to) = action.destination_mut() {
                *to = to.indexed(batch.from + nth);
            }
            (self.path.indexed(batch.from + nth), action)
        })
    }

    /// If member `nth` fails, these names may be in doubt.
    pub fn doubted(&self, nth: u32) -> Vec<FsPath> {
        let member = self.members().nth(nth as usize).filter(|(path, _)| !path.is_root());
        member.into_iter().flat_map(|(path, action)| [Some(path), action.destination().cloned()]).flatten().collect()
    }

    /// If member `nth` fails, one of these names must still exist.
    pub fn survivors(&self, nth: u32) -> Vec<FsPath> {
        match self.members().nth(nth as usize) {
            None | Some((_, Action::Create { .. } | Action::Mkdir | Action::Delete | Action::Rmdir)) => Vec::new(),
            Some((path, _)) if path.is_root() => Vec::new(),
            Some((path, Action::Rename { to })) => vec![path, to],
            Some((path, _)) => vec![path],
        }
    }
}

impl Action {
    pub fn operator(&self) -> Operator {
        match self {
            Self::Create { .. } => Operator::Create,
            Self::Delete => Operator::Delete,
            Self::Append { .. } => Operator::Append,
            Self::Overwrite { .. } => Operator::Overwrite,
            Self::Open => Operator::Open,
            Self::TruncateOverwrite { .. } => Operator::TruncateOverwrite,
            Self::Mkdir => Operator::Mkdir,
            Self::Rmdir => Operator::Rmdir,
            Self::Rename { .. } => Operator::Rename,
            Self::Write { .. } => Operator::Write,
            Self::Truncate { .. } => Operator::Truncate,
            Self::Fallocate { .. } => Operator::Fallocate,
            Self::Link { .. } => Operator::Link,
            Self::Symlink { .. } => Operator::Symlink,
            Self::Setattr { .. } => Operator::Setattr,
            Self::Fsync => Operator::Fsync,
            Self::Seek => Operator::Seek,
            Self::Punch { .. } => Operator::Punch,
            Self::Setxattr { .. } => Operator::Setxattr,
            Self::Removexattr => Operator::Removexattr,
            Self::List(_) => Operator::List,
            Self::Hold => Operator::Hold,
            Self::Release => Operator::Release,
            Self::SetPolicy { .. } => Operator::SetPolicy,
        }
    }

    /// Whether all that is read back stays as it was, even if it fails.
    pub fn leaves_files_alone(&self) -> bool {
        matches!(self, Self::Open | Self::Seek | Self::List(_) | Self::Hold | Self::Release | Self::SetPolicy { .. })
    }

    /// The new name that the action makes, besides its path.
    pub fn destination(&self) -> Option<&FsPath> {
        match self {
            Self::Rename { to } | Self::Link { to } | Self::Symlink { to } => Some(to),
            _ => None,
        }
    }

    pub fn destination_mut(&mut self) -> Option<&mut FsPath> {
        match self {
            Self::Rename { to } | Self::Link { to } | Self::Symlink { to } => Some(to),
            _ => None,
        }
    }

    pub fn size_mut(&mut self) -> Option<&mut Bytes> {
        match self {
            Self::Create { size }
            | Self::Append { size }
            | Self::Overwrite { size }
            | Self::TruncateOverwrite { size }
            | Self::Write { size, .. }
            | Self::Truncate { size }
            | Self::Fallocate { size, .. }
            | Self::Punch { size, .. }
            | Self::Setxattr { size } => Some(size),
            _ => None,
        }
    }

    /// The length of a file of length `before` once the action has run on it.
    pub fn length_after(&self, before: Bytes) -> Bytes {
        match *self {
            Self::Create { size } | Self::TruncateOverwrite { size } | Self::Truncate { size } => size,
            Self::Append { size } => before + size,
            Self::Overwrite { size } => before.max(size),
            Self::Write { size, offset } | Self::Fallocate { size, offset } if size > Bytes::ZERO => {
                before.max(offset + size)
            }
            _ => before,
        }
    }
}
