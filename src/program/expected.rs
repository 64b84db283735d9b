//! What a name should turn out to be when it is read back, and what a failed operation may have left there.

use serde::{Deserialize, Serialize};

use super::{Action, Bytes, ClientId, Content, Edit, Entry, FILE_MODE, FsPath, Stamp, Tree};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expected {
    Dir,
    File {
        content: Content,
        mode: u32,
        links: u32,
    },
    /// A file whose content need not be read.
    Attributes {
        length: Bytes,
        mode: u32,
        links: u32,
    },
    Symlink(String),
    Absent,
    /// All that is known is that it exists.
    Anything,
    /// Not even that.
    Unknown,
    /// An operation on it has failed, so it is one of these. Link counts are not compared.
    OneOf(Vec<Expected>),
    /// The same after a write, which is many calls. So each byte of a file may be that of any of these.
    Between(Vec<Expected>),
    /// The same for a file that two clients have changed at once.
    Raced(Vec<Expected>),
}

impl Expected {
    /// What each name of an operation may hold if that fails. `tree` is as it was before.
    pub(super) fn after_failure(tree: &Tree, path: &FsPath, action: &Action, stamp: Stamp) -> Vec<(FsPath, Self)> {
        let now = |path: &FsPath| match (tree.entries().get(path), tree.file(path)) {
            // It may be changed through another name.
            (_, Some(inode)) if inode.links > 1 => Self::Anything,
            (Some(entry), _) => tree.expected_of(path, entry),
            (None, _) => Self::Absent,
        };
        let either = |path: &FsPath, new: Self| (path.clone(), Self::OneOf(vec![now(path), new]));
        match action {
            _ if action.leaves_files_alone() => Vec::new(),
            Action::Fsync if tree.entries().get(path).is_none_or(|entry| *entry == Entry::Dir) => Vec::new(),
            // A failed sync may have dropped any data.
            Action::Fsync => vec![(path.clone(), Self::Anything)],
            Action::Mkdir => vec![either(path, Self::Dir)],
            Action::Delete | Action::Rmdir => vec![either(path, Self::Absent)],
            Action::Rename { to } => vec![either(path, Self::Absent), either(to, now(path))],
            Action::Link { to } => vec![either(path, now(path)), either(to, now(path))],
            Action::Symlink { to } => vec![either(to, Self::Symlink(path.seen_from(to)))],
            _ => vec![(path.clone(), now(path).through(action, stamp))],
        }
    }

    /// This state, and each that `action` takes it through.
    fn through(self, action: &Action, stamp: Stamp) -> Self {
        let (mut content, mode) = match (&self, action) {
            (Self::File { content, .. }, Action::Setattr { mode }) => (content.clone(), *mode),
            (Self::File { content, mode, .. }, _) => (content.clone(), *mode),
            (Self::Absent, _) => (Content::default(), FILE_MODE),
            _ => return Self::Anything,
        };
        let mut states = vec![self, Self::File { content: content.clone(), mode, links: 1 }];
        for edit in Edit::all_of(action, content.length(), stamp) {
            content.apply(&edit);
            states.push(Self::File { content: content.clone(), mode, links: 1 });
        }
        Self::Between(states)
    }
}

/// One member of a batch that has failed, and may have taken effect in part.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retry {
    pub path: FsPath,
    pub action: Action,
    /// As for a batch of which it is the first member.
    pub stamp: Stamp,
    /// Of the file before the first try.
    pub length: Bytes,
    pub client: ClientId,
}

impl Retry {
    /// What is left to do, if anything. It leads to the state that the first try should have led to. `find` gives the
    /// length of a name, or `None` if it is not there.
    pub fn remainder<E>(
        &self,
        find: impl Fn(&FsPath) -> Result<Option<Bytes>, E>,
        has_xattr: impl Fn(&FsPath) -> Result<bool, E>,
    ) -> Result<Option<Action>, E> {
        let (Self { path, action, length, .. }, exists) = (self, |path| find(path).map(|found| found.is_some()));
        let is_done = match action {
            Action::Create { size } if exists(path)? => return Ok(Some(Action::TruncateOverwrite { size: *size })),
            Action::Append { size } => {
                let left = *length + *size - find(path)?.unwrap_or_default();
                return Ok((left > Bytes::ZERO).then_some(Action::Append { size: left }));
            }
            Action::Mkdir => exists(path)?,
            Action::Delete | Action::Rmdir => !exists(path)?,
            Action::Rename { to } => !exists(path)? && exists(to)?,
            Action::Link { to } | Action::Symlink { to } => exists(to)?,
            Action::Removexattr => !has_xattr(path)?,
            _ => false,
        };
        Ok((!is_done).then(|| action.clone()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_attribute_is_removed_again_only_if_it_is_still_there() {
        let (path, client) = (FsPath::root().join("f"), ClientId(1));
        let retry = Retry { path, action: Action::Removexattr, stamp: Stamp(0), length: Bytes::ZERO, client };
        let left = [Ok(true), Ok(false), Err("EIO")].map(|has| retry.remainder(|_| Ok(Some(Bytes::ZERO)), |_| has));
        assert_eq!(left, [Ok(Some(Action::Removexattr)), Ok(None), Err("EIO")]);
    }
}
