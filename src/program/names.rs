//! The names of a tree, kept by directory, so that a directory moves in one step whatever it holds.

use std::collections::BTreeMap;

use super::{FsPath, limits};

const ROOT: usize = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InodeId(pub(super) u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry {
    Dir,
    File(InodeId),
    Symlink(String),
    /// An operation on this name failed, so nothing may use it.
    Doubtful,
}

#[derive(Clone, Debug, Default)]
struct NameSlot {
    /// `None` for the root, and on the way to a doubtful name whose directory is gone.
    entry: Option<Entry>,
    children: BTreeMap<String, usize>,
    /// No path under it has more bytes beyond its own. A removal does not lower it.
    reach: usize,
}

#[derive(Clone, Debug)]
pub struct Names {
    nodes: Vec<NameSlot>,
    unused: Vec<usize>,
    count: usize,
}

impl Default for Names {
    fn default() -> Self {
        Self { nodes: vec![NameSlot::default()], unused: Vec::new(), count: 0 }
    }
}

impl Names {
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn get(&self, path: &FsPath) -> Option<&Entry> {
        self.nodes[self.find(path)?].entry.as_ref()
    }

    /// In the order of their names, and each directory before what it holds.
    pub fn iter(&self) -> impl Iterator<Item = (FsPath, &Entry)> {
        self.below(&FsPath::root())
    }

    pub fn below<'a>(&'a self, dir: &FsPath) -> impl Iterator<Item = (FsPath, &'a Entry)> + use<'a> {
        let mut open = Vec::from_iter(self.find(dir).map(|node| (dir.clone(), self.nodes[node].children.iter())));
        std::iter::from_fn(move || {
            loop {
                let (dir, children) = open.last_mut()?;
                let Some((path, node)) = children.next().map(|(name, node)| (dir.join(name), &self.nodes[*node]))
                else {
                    open.pop();
                    continue;
                };
                if !node.children.is_empty() {
                    open.push((path.clone(), node.children.iter()));
                }
                if let Some(entry) = &node.entry {
                    return Some((path, entry));
                }
            }
        })
    }

    /// No path under `dir` is longer than it by more bytes than this. It is exact where it is over `room`.
    fn reach(&self, dir: &FsPath, room: usize) -> usize {
        match self.find(dir).map_or(0, |node| self.nodes[node].reach) {
            bound if bound <= room => bound,
            _ => self.below(dir).map(|(path, _)| path.as_str().len() - dir.as_str().len()).max().unwrap_or(0),
        }
    }

    /// Whether every path under `from` would be within the limit under `to`.
    pub(super) fn fits_under(&self, from: &FsPath, to: &FsPath) -> bool {
        self.reach(from, room_under(to)) <= room_under(to)
    }

    pub(super) fn insert(&mut self, path: &FsPath, entry: Entry) {
        let node = self.make(path, 0);
        self.count += usize::from(self.nodes[node].entry.replace(entry).is_none());
    }

    pub(super) fn remove(&mut self, path: &FsPath) -> Option<Entry> {
        let node = self.find(path)?;
        let entry = self.nodes[node].entry.take()?;
        self.count -= 1;
        if self.nodes[node].children.is_empty() {
            self.detach(path);
        }
        Some(entry)
    }

    /// Moves a name, with all under it, to a vacant one.
    pub(super) fn rename(&mut self, from: &FsPath, to: &FsPath) {
        let reach = self.reach(from, room_under(to));
        let Some(moved) = self.detach(from).map(|node| NameSlot { reach, ..node }) else { return };
        let strays: Vec<(FsPath, Entry)> = self.below(to).map(|(path, entry)| (path, entry.clone())).collect();
        let node = self.make(to, moved.reach);
        (self.nodes[node], self.count) = (moved, self.count - strays.len());
        for (path, entry) in strays {
            if self.get(&path).is_none() {
                self.insert(&path, entry);
            }
        }
    }

    fn find(&self, path: &FsPath) -> Option<usize> {
        path.components().try_fold(ROOT, |node, name| self.nodes[node].children.get(name).copied())
    }

    fn make(&mut self, path: &FsPath, reach: usize) -> usize {
        let (mut node, mut rest) = (ROOT, path.as_str().len() + reach);
        for name in path.components() {
            self.nodes[node].reach = self.nodes[node].reach.max(rest);
            rest -= name.len() + 1;
            node = self.nodes[node].children.get(name).copied().unwrap_or_else(|| {
                let child = self.unused.pop().unwrap_or(self.nodes.len());
                self.nodes.resize_with(self.nodes.len().max(child + 1), NameSlot::default);
                self.nodes[node].children.insert(name.to_owned(), child);
                child
            });
        }
        node
    }

    fn detach(&mut self, path: &FsPath) -> Option<NameSlot> {
        let parent = self.find(&path.parent())?;
        let node = self.nodes[parent].children.remove(path.name())?;
        self.unused.push(node);
        Some(std::mem::take(&mut self.nodes[node]))
    }
}

/// How many bytes a path under `dir` may have beyond its own.
fn room_under(dir: &FsPath) -> usize {
    limits::MOVED_PATH_BYTES.saturating_sub(dir.as_str().len())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::program::mix;

    #[test]
    fn it_holds_what_a_map_of_whole_paths_would() {
        let path = |rng: u64| {
            (0..=rng % 3).fold(FsPath::root(), |path, depth| path.join(["a", "b", "cc"][mix(rng, depth) as usize % 3]))
        };
        let (mut names, mut plain) = (Names::default(), BTreeMap::new());
        for nth in 0..5000 {
            let (one, other, entry) = (path(mix(1, nth)), path(mix(2, nth)), Entry::Symlink(nth.to_string()));
            match mix(3, nth) % 4 {
                0 => {
                    names.insert(&one, entry.clone());
                    plain.insert(one, entry);
                }
                1 if plain.contains_key(&one) && !plain.contains_key(&other) && !other.is_inside(&one) => {
                    names.rename(&one, &other);
                    let moved: Vec<_> = plain.extract_if(.., |path, _| path.moved(&one, &other).is_some()).collect();
                    plain.extend(moved.into_iter().map(|(path, entry)| (path.moved(&one, &other).unwrap(), entry)));
                }
                _ => assert_eq!(names.remove(&one), plain.remove(&one)),
            }
            assert!(names.iter().eq(plain.iter().map(|(path, entry)| (path.clone(), entry))), "step {nth}");
            assert_eq!(names.count(), plain.len());
            assert!(plain.keys().all(|path| path.as_str().len() <= names.reach(&FsPath::root(), usize::MAX)));
        }
    }
}
