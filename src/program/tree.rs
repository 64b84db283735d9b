//! The file tree as it should be, given the operations that the system acknowledged.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    Action, Bytes, Content, DueEntry, Edit, Entry, Expected, FileOp, FileState, FsPath, InodeId, Names, Operator,
    Outcome, Race, Stamp, Xattr, limits,
};

pub const FILE_MODE: u32 = 0o644;
pub const DIR_MODE: u32 = 0o755;

/// A kind of file that a balancer might treat differently.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display, strum::EnumString, strum::VariantNames,
)]
#[strum(serialize_all = "kebab-case")]
pub enum Mark {
    HardLinked,
    Sparse,
    Preallocated,
    Renamed,
    Rewritten,
    ModeChanged,
}

impl Mark {
    /// The operators that give a file this mark.
    pub fn makers(self) -> &'static [Operator] {
        match self {
            Self::HardLinked => &[Operator::Link],
            Self::Sparse => &[Operator::Write, Operator::Truncate, Operator::Fallocate, Operator::Punch],
            Self::Preallocated => &[Operator::Fallocate],
            Self::Renamed => &[Operator::Rename],
            Self::Rewritten => &[Operator::Append, Operator::Overwrite, Operator::TruncateOverwrite, Operator::Write],
            Self::ModeChanged => &[Operator::Setattr],
        }
    }
}

#[derive(Clone, Debug)]
pub struct Inode {
    pub content: Content,
    pub mode: u32,
    pub links: u32,
    history: BTreeSet<Mark>,
    pub doubtful: bool,
    /// A power loss has met it unsynced, or a heal with holes. So its size may depend on where it lay.
    pub is_exposed: bool,
    /// What else it may be, since two operations have raced on it.
    pub rivals: Vec<FileState>,
}

impl Inode {
    pub(super) fn state(&self) -> FileState {
        FileState { content: self.content.clone(), mode: self.mode }
    }

    fn drop_equal_rivals(&mut self) {
        self.rivals.retain(|rival| !self.content.is_like(&rival.content) || self.mode != rival.mode);
    }

    pub fn marks(&self) -> BTreeSet<Mark> {
        let hole = self.content.length() - self.content.written() >= Bytes::kib(4);
        let state = [(self.links > 1, Mark::HardLinked), (hole, Mark::Sparse)];
        state.into_iter().filter_map(|(has, mark)| has.then_some(mark)).chain(self.history.iter().copied()).collect()
    }
}

#[derive(Clone, Debug, Default)]
pub struct Tree {
    entries: Names,
    inodes: BTreeMap<InodeId, Inode>,
    /// What each name of a failed operation may hold.
    watched: BTreeMap<FsPath, Expected>,
    next_inode: u64,
    bytes: Bytes,
}

impl Tree {
    pub fn entries(&self) -> &Names {
        &self.entries
    }

    pub fn inodes(&self) -> &BTreeMap<InodeId, Inode> {
        &self.inodes
    }

    /// The sum of all file lengths. Holes count, because a migration may fill them.
    pub fn bytes(&self) -> Bytes {
        self.bytes
    }

    /// Every name of a regular file.
    pub fn files(&self) -> impl Iterator<Item = (InodeId, FsPath)> {
        self.entries
            .iter()
            .filter_map(|(path, entry)| if let Entry::File(id) = entry { Some((*id, path)) } else { None })
    }

    pub fn inode_id(&self, path: &FsPath) -> Option<InodeId> {
        match self.entries.get(path)? {
            Entry::File(id) => Some(*id),
            _ => None,
        }
    }

    pub fn file(&self, path: &FsPath) -> Option<&Inode> {
        self.inodes.get(&self.inode_id(path)?)
    }

    /// Every name, with as much as is known of it.
    pub fn expected(&self) -> Vec<(FsPath, Expected)> {
        let pair = |(path, entry)| {
            let expected = self.expected_of(&path, entry);
            (path, expected)
        };
        self.entries.iter().map(pair).collect()
    }

    /// The same for these names, which need not exist.
    pub fn expected_at(&self, names: Vec<FsPath>) -> Vec<(FsPath, Expected)> {
        let expect = |path: FsPath| {
            let expected = self.entries.get(&path).map_or(Expected::Absent, |entry| self.expected_of(&path, entry));
            (path, expected)
        };
        names.into_iter().map(expect).collect()
    }

    pub(super) fn expected_of(&self, path: &FsPath, entry: &Entry) -> Expected {
        match entry {
            Entry::Dir => Expected::Dir,
            Entry::Symlink(target) => Expected::Symlink(target.clone()),
            Entry::File(id) => match &self.inodes[id] {
                Inode { doubtful: true, .. } => Expected::Anything,
                inode => {
                    let file = |FileState { content, mode }| Expected::File { content, mode, links: inode.links };
                    match &inode.rivals[..] {
                        [] => file(inode.state()),
                        rivals => Expected::Raced([&[inode.state()], rivals].concat().into_iter().map(file).collect()),
                    }
                }
            },
            Entry::Doubtful => self.watched.get(path).cloned().unwrap_or(Expected::Unknown),
        }
    }

    /// The operation as a client gets it: a listing with the names that it must show.
    pub fn complete(&self, op: &FileOp) -> FileOp {
        let Action::List(_) = op.action else { return op.clone() };
        let due =
            self.entries.below(&op.path).filter(|(path, _)| path.parent() == op.path).map(|(path, entry)| DueEntry {
                length: self
                    .file(&path)
                    .filter(|file| !file.doubtful && file.rivals.is_empty())
                    .map(|file| file.content.length()),
                is_doubtful: *entry == Entry::Doubtful,
                name: path.name().to_owned(),
            });
        FileOp { action: Action::List(due.collect()), ..op.clone() }
    }

    /// Whether the name, or a directory above it, is in doubt.
    pub fn is_in_doubt(&self, path: &FsPath) -> bool {
        !path.is_root() && (self.entries.get(path) == Some(&Entry::Doubtful) || self.is_in_doubt(&path.parent()))
    }

    /// Whether it is in doubt, and not even watched.
    pub fn is_given_up(&self, path: &FsPath) -> bool {
        self.is_in_doubt(path) && !self.watched.contains_key(path)
    }

    /// By how much `op` would at most grow [`Self::bytes`], or why it is not legal.
    pub fn check(&self, op: &FileOp) -> Result<Bytes, String> {
        if self.entries.count() + op.count() as usize > limits::NAMES {
            return Err(format!("a tree has at most {} names", limits::NAMES));
        }
        // Members are checked against the tree as it is now, so they must not depend on each other.
        let sources: BTreeSet<FsPath> = match op.action {
            Action::Rename { .. } => op.members().map(|(path, _)| path).collect(),
            _ => BTreeSet::new(),
        };
        op.members()
            .map(|(path, action)| match action.destination() {
                Some(to) if sources.contains(to) => Err(format!("{to} is both an old and a new name")),
                _ => self.check_one(&path, &action),
            })
            .sum()
    }

    /// Records a legal operation. The member that failed, if any, leaves its names in doubt, and under watch.
    pub fn apply(&mut self, op: &FileOp, stamp: Stamp, outcome: &Outcome) {
        for (nth, (path, action)) in op.members().enumerate() {
            if matches!(outcome, Outcome::Failed { done, .. } if *done as usize == nth) {
                for (name, states) in Expected::after_failure(self, &path, &action, stamp.nth(nth as u64)) {
                    self.doubt(&name);
                    self.watched.insert(name, states);
                }
                return;
            }
            self.apply_one(&path, &action, stamp.nth(nth as u64));
        }
    }

    /// Checks and records one member of a batch. Returns the regular file that `path` names, or named.
    pub fn perform(&mut self, path: &FsPath, action: &Action, stamp: Stamp) -> Result<Option<InodeId>, String> {
        self.check_one(path, action)?;
        Ok(self.apply_one(path, action, stamp))
    }

    fn check_one(&self, path: &FsPath, action: &Action) -> Result<Bytes, String> {
        let before = match action {
            Action::Create { .. } | Action::Mkdir => self.vacant(path).map(|()| Bytes::ZERO)?,
            Action::Delete if *self.existing(path)? == Entry::Dir => {
                return Err(format!("{path} is a directory: use rmdir"));
            }
            Action::Delete => Bytes::ZERO,
            Action::Fsync | Action::List(_) | Action::SetPolicy { .. }
                if path.is_root() || *self.existing(path)? == Entry::Dir =>
            {
                Bytes::ZERO
            }
            Action::Rmdir | Action::List(_) if *self.existing(path)? != Entry::Dir => {
                return Err(format!("{path} is not a directory"));
            }
            Action::Rmdir if self.entries.below(path).next().is_some() => return Err(format!("{path} is not empty")),
            Action::Rmdir => Bytes::ZERO,
            Action::Rename { to } => self.check_rename(path, to).map(|()| Bytes::ZERO)?,
            Action::Symlink { to } => self.existing(path).and(self.vacant(to)).map(|()| Bytes::ZERO)?,
            Action::Link { to } => self.vacant(to).and(self.length_of(path))?,
            Action::Fallocate { size: Bytes::ZERO, .. } | Action::Punch { size: Bytes::ZERO, .. } => {
                return Err(format!("{} needs a size above 0", action.operator()));
            }
            Action::Punch { size, offset } if (*size).max(*offset) > limits::FILE_SIZE => {
                return Err(format!("a file has at most {}", limits::FILE_SIZE));
            }
            Action::Setxattr { size } if *size > limits::XATTR_SIZE => {
                return Err(format!("an extended attribute has at most {}", limits::XATTR_SIZE));
            }
            Action::Removexattr if self.file(path).is_some_and(|file| file.content.xattr.value().is_none()) => {
                return Err(format!("{path} has no extended attribute"));
            }
            _ => self.length_of(path)?,
        };
        let after = action.length_after(before);
        if after > limits::FILE_SIZE {
            return Err(format!("{path} would be longer than the limit of {}", limits::FILE_SIZE));
        }
        Ok(after - before)
    }

    fn check_rename(&self, from: &FsPath, to: &FsPath) -> Result<(), String> {
        let source = self.existing(from)?;
        if to.is_inside(from) {
            return Err(format!("{from} cannot move into itself"));
        }
        if !self.entries.fits_under(from, to) {
            return Err(format!("a path under {to} would be longer than {} bytes", limits::MOVED_PATH_BYTES));
        }
        match (source, self.entries.get(to)) {
            (Entry::File(a), Some(Entry::File(b))) if a == b => Err(format!("{from} and {to} are the same file")),
            (Entry::File(_) | Entry::Symlink(_), Some(Entry::File(_) | Entry::Symlink(_))) => Ok(()),
            _ => self.vacant(to),
        }
    }

    fn existing(&self, path: &FsPath) -> Result<&Entry, String> {
        match self.entries.get(path) {
            None => Err(format!("{path} does not exist")),
            Some(Entry::Doubtful) => Err(format!("the state of {path} is unknown since an operation on it failed")),
            Some(entry) => Ok(entry),
        }
    }

    fn length_of(&self, path: &FsPath) -> Result<Bytes, String> {
        match self.existing(path)? {
            Entry::File(id) => Ok(self.inodes[id].content.length()),
            _ => Err(format!("{path} is not a regular file")),
        }
    }

    /// A parent must be a real directory, so no path leads through a symlink.
    fn vacant(&self, path: &FsPath) -> Result<(), String> {
        let parent = path.parent();
        if !parent.is_root() && *self.existing(&parent)? != Entry::Dir {
            return Err(format!("{parent} is not a directory"));
        }
        if self.entries.get(path).is_some() {
            return Err(format!("{path} already exists"));
        }
        Ok(())
    }

    fn apply_one(&mut self, path: &FsPath, action: &Action, stamp: Stamp) -> Option<InodeId> {
        let id = match action {
            Action::Delete | Action::Rmdir => return self.unlink(path),
            Action::Create { .. } => Some(self.create(path)),
            _ => self.inode_id(path),
        };
        let mark = match *action {
            Action::Rename { .. } => Some(Mark::Renamed),
            Action::Setattr { .. } => Some(Mark::ModeChanged),
            Action::Fallocate { .. } => Some(Mark::Preallocated),
            _ => Mark::Rewritten.makers().contains(&action.operator()).then_some(Mark::Rewritten),
        };
        self.edit(id, |inode| {
            Edit::all_of(action, inode.content.length(), stamp).for_each(|edit| inode.content.apply(&edit));
            inode.rivals.iter_mut().for_each(|rival| rival.apply(action, stamp));
            inode.history.extend(mark);
        });
        match *action {
            Action::Mkdir => self.entries.insert(path, Entry::Dir),
            Action::Symlink { ref to } => self.entries.insert(to, Entry::Symlink(path.seen_from(to))),
            Action::Link { ref to } => {
                self.edit(id, |inode| inode.links += 1);
                id.into_iter().for_each(|id| self.entries.insert(to, Entry::File(id)));
            }
            Action::Rename { ref to } => {
                self.unlink(to);
                self.entries.rename(path, to);
                let below = self.watched.extract_if(path.join("").., |name, _| name.is_inside(path));
                let moved: Vec<_> = below.filter_map(|(name, states)| Some((name.moved(path, to)?, states))).collect();
                self.watched.extend(moved);
            }
            Action::Setattr { mode } => self.edit(id, |inode| inode.mode = mode),
            Action::Setxattr { size } => self.edit(id, |inode| inode.content.xattr = Xattr::Set(stamp, size)),
            Action::Removexattr => self.edit(id, |inode| inode.content.xattr = Xattr::Removed),
            _ => {}
        }
        self.edit(id, Inode::drop_equal_rivals);
        id
    }

    fn create(&mut self, path: &FsPath) -> InodeId {
        let id = InodeId(self.next_inode);
        self.next_inode += 1;
        let (content, history, doubtful, is_exposed, rivals) = Default::default();
        self.inodes.insert(id, Inode { content, mode: FILE_MODE, links: 1, history, doubtful, is_exposed, rivals });
        self.entries.insert(path, Entry::File(id));
        id
    }

    fn edit(&mut self, id: Option<InodeId>, change: impl FnOnce(&mut Inode)) {
        if let Some(inode) = id.and_then(|id| self.inodes.get_mut(&id)) {
            let before = inode.content.length();
            change(inode);
            self.bytes = self.bytes + inode.content.length() - before;
        }
    }

    fn unlink(&mut self, path: &FsPath) -> Option<InodeId> {
        let Entry::File(id) = self.entries.remove(path)? else { return None };
        let inode = self.inodes.get_mut(&id)?;
        inode.links -= 1;
        if inode.links == 0 {
            self.bytes = self.bytes - inode.content.length();
            self.inodes.remove(&id);
        }
        Some(id)
    }

    /// The file behind a doubtful name keeps its link, so its bytes still count.
    pub fn doubt(&mut self, path: &FsPath) {
        for path in self.subtree(path) {
            self.edit(self.inode_id(&path), |inode| inode.doubtful = true);
            self.entries.insert(&path, Entry::Doubtful);
            self.watched.remove(&path);
        }
    }

    /// Both of its operations have been applied, in either order.
    pub fn end_race(&mut self, race: Race) {
        for (id, states) in race {
            self.edit(Some(id), |inode| inode.rivals = states);
            self.edit(Some(id), Inode::drop_equal_rivals);
        }
    }

    /// One of its operations has failed.
    pub fn give_up_race(&mut self, race: Race) {
        race.into_keys().for_each(|id| self.edit(Some(id), |inode| inode.doubtful = true));
    }

    /// After a power loss, which may have taken the old state of a name too.
    pub fn stop_watching(&mut self) {
        self.watched.clear();
    }

    /// The file may still be used, and only has to exist.
    pub fn doubt_content(&mut self, path: &FsPath) {
        self.edit(self.inode_id(path), |inode| inode.doubtful = true);
    }

    pub fn expose(&mut self, path: &FsPath) {
        self.edit(self.inode_id(path), |inode| inode.is_exposed = true);
    }

    /// A heal copies whole blocks, and so fills holes on the host that was away.
    pub fn expose_holes(&mut self) {
        self.inodes.values_mut().for_each(|inode| inode.is_exposed |= inode.marks().contains(&Mark::Sparse));
    }

    /// For a simulated disk that has lost its cache, and kept only these edits.
    pub fn revert(&mut self, id: InodeId, edits: &[Edit]) {
        self.edit(Some(id), |inode| {
            inode.content = Content::default();
            edits.iter().for_each(|edit| inode.content.apply(edit));
        });
    }

    pub fn subtree(&self, top: &FsPath) -> Vec<FsPath> {
        std::iter::once(top.clone()).chain(self.entries.below(top).map(|(path, _)| path)).collect()
    }
}
