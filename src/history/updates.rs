//! Every state that each name has been in, and the update that brought it there.

use std::collections::{BTreeMap, BTreeSet};

use crate::program::{Action, Edit, Entry, FILE_MODE, FileOp, FsPath, Outcome, Stamp, Tree};

/// A place in [`UpdateLog::updates`].
pub(super) type UpdateId = usize;

#[derive(Clone, Debug)]
pub(super) struct Update {
    /// What happened just before it. With one client, that is the update before.
    pub after: Vec<UpdateId>,
    /// Its call has returned.
    pub is_done: bool,
    /// And its file has been closed since.
    pub is_closed: bool,
    /// A sync has covered it.
    pub is_committed: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Held {
    Nothing,
    /// Each of these three has a place in [`UpdateLog::files`].
    Dir(usize),
    Symlink(usize, String),
    File(usize),
    /// An operation on the name has failed, or a power loss has changed it.
    Anything,
}

impl Held {
    pub fn inode(&self) -> Option<usize> {
        match *self {
            Self::Dir(file) | Self::Symlink(file, _) | Self::File(file) => Some(file),
            Self::Nothing | Self::Anything => None,
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct FileVersion {
    pub update: UpdateId,
    /// What has led to it from the version before.
    pub edit: Edit,
    pub mode: u32,
}

#[derive(Clone, Debug, Default)]
pub(super) struct File {
    /// Only a regular file has any.
    pub versions: Vec<FileVersion>,
    /// Nothing is known of its content.
    pub is_unsure: bool,
    /// How many names it has after each update that changed them.
    pub links: Vec<(UpdateId, u32)>,
}

#[derive(Clone, Debug, Default)]
pub struct UpdateLog {
    pub(super) updates: Vec<Update>,
    /// Before its first entry, a name held nothing.
    pub(super) names: BTreeMap<FsPath, Vec<(UpdateId, Held)>>,
    pub(super) files: Vec<File>,
    /// The names that hold something now.
    live: BTreeSet<FsPath>,
    /// For each directory, the names in it that have changed since it was synced.
    unsynced: BTreeMap<FsPath, Vec<FsPath>>,
}

impl UpdateLog {
    /// The member of a batch that failed may have taken effect, in whole or in part.
    pub fn record(&mut self, op: &FileOp, stamp: Stamp, outcome: &Outcome) {
        let done = if let Outcome::Failed { done, .. } = outcome { *done } else { op.count() };
        for (nth, (path, action)) in (0..=done).zip(op.members()) {
            self.record_one(&path, &action, stamp.nth(nth.into()), nth < done);
        }
    }

    /// Gives up on whatever the tree has given up on, at `top` and under it.
    pub fn forget(&mut self, tree: &Tree, top: &FsPath) {
        for path in &tree.subtree(top) {
            let is_doubtful = tree.entries().get(path) == Some(&Entry::Doubtful);
            if is_doubtful || tree.file(path).is_some_and(|inode| inode.doubtful) {
                let states = self.names.get(path).map_or(&[][..], Vec::as_slice);
                // A failed rename has left its file under the name's earlier state.
                for (_, held) in states.iter().rev().take(if is_doubtful { 2 } else { 1 }) {
                    if let Some(file) = held.inode() {
                        self.files[file].is_unsure = true;
                    }
                }
            }
            if is_doubtful {
                self.names.insert(path.clone(), vec![(0, Held::Anything)]);
                self.live.insert(path.clone());
            }
        }
    }

    pub(super) fn held(&self, path: &FsPath) -> &Held {
        self.names.get(path).and_then(|states| states.last()).map_or(&Held::Nothing, |(_, held)| held)
    }

    fn begin(&mut self, is_done: bool) -> UpdateId {
        let after = Vec::from_iter(self.updates.len().checked_sub(1));
        self.updates.push(Update { after, is_done, is_closed: is_done, is_committed: false });
        self.updates.len() - 1
    }

    fn put(&mut self, update: UpdateId, path: &FsPath, held: Held) {
        for (held, change) in [(self.held(path).clone(), -1), (held.clone(), 1)] {
            if let Some(file) = held.inode() {
                let links = &mut self.files[file].links;
                let count = links.last().map_or(0, |(_, count)| *count).saturating_add_signed(change);
                links.pop_if(|(last, _)| *last == update);
                links.push((update, count));
            }
        }
        _ = if held == Held::Nothing { self.live.remove(path) } else { self.live.insert(path.clone()) };
        self.names.entry(path.clone()).or_default().push((update, held));
        self.unsynced.entry(path.parent()).or_default().push(path.clone());
    }

    fn edit(&mut self, path: &FsPath, action: &Action, stamp: Stamp, is_done: bool) {
        let Held::File(file) = *self.held(path) else { return };
        let Some(&FileVersion { edit: last, mode, .. }) = self.files[file].versions.last() else { return };
        let mode = if let Action::Setattr { mode } = *action { mode } else { mode };
        for edit in Edit::all_of(action, last.length(), stamp) {
            let update = self.begin(is_done);
            self.files[file].versions.push(FileVersion { update, edit, mode });
        }
    }

    fn name(&mut self, path: &FsPath, held: Held, is_done: bool) {
        let update = self.begin(is_done);
        self.put(update, path, held);
    }

    fn make(&mut self, path: &FsPath, versions: Vec<FileVersion>, held: impl FnOnce(usize) -> Held, is_done: bool) {
        self.files.push(File { versions, ..File::default() });
        self.name(path, held(self.files.len() - 1), is_done);
    }

    pub(super) fn record_one(&mut self, path: &FsPath, action: &Action, stamp: Stamp, is_done: bool) {
        match *action {
            _ if action.leaves_files_alone() => {}
            Action::Fsync if is_done => self.commit(path),
            Action::Fsync => {}
            Action::Mkdir => self.make(path, Vec::new(), Held::Dir, is_done),
            Action::Delete | Action::Rmdir => self.name(path, Held::Nothing, is_done),
            Action::Symlink { ref to } => {
                self.make(to, Vec::new(), |file| Held::Symlink(file, path.seen_from(to)), is_done)
            }
            Action::Link { ref to } => self.name(to, self.held(path).clone(), is_done),
            Action::Rename { ref to } => {
                let update = self.begin(is_done);
                let below = self.live.range(path.join("")..).take_while(|old| old.is_inside(path));
                let moving = [path].into_iter().chain(below).filter(|old| *self.held(old) != Held::Nothing);
                for old in moving.cloned().collect::<Vec<_>>() {
                    let held = self.held(&old).clone();
                    old.moved(path, to).into_iter().for_each(|new| self.put(update, &new, held.clone()));
                    self.put(update, &old, Held::Nothing);
                }
            }
            Action::Create { .. } => {
                let first = FileVersion { update: self.updates.len(), edit: Edit::default(), mode: FILE_MODE };
                self.make(path, vec![first], Held::File, is_done);
                self.edit(path, action, stamp, is_done);
            }
            _ => self.edit(path, action, stamp, is_done),
        }
    }

    /// A sync covers the file's content or the directory's names, and the way to it.
    fn commit(&mut self, path: &FsPath) {
        let way = std::iter::successors(Some(path.clone()), |name| (!name.is_root()).then(|| name.parent()));
        let names = way.chain(self.unsynced.remove(path).unwrap_or_default());
        let states = names.filter_map(|name| self.names.get(&name)?.last());
        let mut covered: Vec<UpdateId> =
            states.filter(|(_, held)| *held != Held::Anything).map(|(update, _)| *update).collect();
        if let Held::File(file) = self.held(path) {
            covered.extend(self.files[*file].versions.last().map(|version| version.update));
        }
        for update in covered {
            self.updates.get_mut(update).into_iter().for_each(|update| update.is_committed = update.is_done);
        }
    }
}
