//! What the simulated cluster does about faults: copies that miss a write, caches that are lost, and healing.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::Result;

use super::cluster::SimCluster;
use super::faults::calls_of;
use super::ranges::hash;
use crate::adapter::Layered;
use crate::load::{Found, Question, Sighting};
use crate::ops::{Action, Bytes, Edit, Entry, FsPath, Host, InodeId, Stamp, Traced, Trap, VolumeId};

const HEAL_TIME: Duration = Duration::from_millis(5);

impl SimCluster {
    /// Sends a request to each copy. Returns those that have missed it, or fails if all have.
    pub(super) fn reach_copies(&mut self, path: &FsPath, action: &Action) -> Result<Vec<VolumeId>, String> {
        if !self.faults.is_watching() {
            return Ok(Vec::new());
        }
        let copies = match self.tree.inode_id(path) {
            Some(id) => self.disks.files[&id].copies.clone(),
            None if matches!(action, Action::Create { .. }) => self.map.ranges.homes(hash(path.as_str())).collect(),
            None => Vec::new(),
        };
        let misses = |copy: &&VolumeId| !calls_of(action).iter().all(|call| self.faults.call(**copy, *call, path));
        let missed: Vec<VolumeId> = copies.iter().filter(misses).copied().collect();
        if !missed.is_empty() && missed == copies { Err(format!("{path}: no copy answers")) } else { Ok(missed) }
    }

    /// Notes what a request has left unsynced. `length` is what the file had before.
    pub(super) fn cache(&mut self, id: InodeId, action: &Action, (length, stamp): (Bytes, Stamp), missed: &[VolumeId]) {
        let Some(file) = self.disks.files.get_mut(&id) else { return };
        if *action == Action::Fsync {
            file.stored.retain(|volume, _| missed.contains(volume));
        }
        for edit in Edit::all_of(action, length, stamp).filter(|edit| !edit.changes_nothing()) {
            file.copies.iter().for_each(|copy| _ = file.stored.entry(*copy).or_insert(file.edits.len()));
            file.edits.push(edit);
        }
    }

    /// A copy that is behind gets the file from another, and syncs it.
    pub(super) fn heal(&mut self) {
        for (id, volume) in std::mem::take(&mut self.behind) {
            self.disks.files.entry(id).and_modify(|file| _ = file.stored.remove(&volume));
            self.advance(HEAL_TIME);
        }
    }

    fn look(&self, question: &Question) -> Found {
        match self.tree.entries().get(&question.path) {
            None | Some(Entry::Doubtful) => Found::Nothing,
            Some(Entry::Dir) => Found::Dir,
            Some(Entry::Symlink(target)) => Found::Symlink(target.clone()),
            Some(Entry::File(id)) if !self.is_kept(*id) => Found::Nothing,
            Some(Entry::File(id)) => {
                let inode = &self.tree.inodes()[id];
                let (content, length) = (&inode.content, inode.content.length().0);
                // Files here are often gigabytes of nothing but their description.
                let fits = match question.have(content) {
                    fits if fits.contains(&true) => Ok(fits),
                    _ => question.fits(length, |at, bytes| {
                        content.read(at, bytes);
                        Ok::<(), Infallible>(())
                    }),
                };
                let Ok(fits) = fits;
                Found::File { length, mode: inode.mode, fits }
            }
        }
    }
}

impl Layered for SimCluster {
    fn halt(&mut self, host: Host, loses_cache: bool) -> Result<()> {
        (self.faults.away, self.faults.has_sprung) = (Some(host.node), false);
        self.faults.arm(None);
        let cached = self.disks.files.iter().filter(|_| loses_cache).flat_map(|(id, file)| {
            file.stored.keys().filter(|volume| volume.node == host.node).map(|volume| (*id, *volume))
        });
        for (id, volume) in cached.collect::<Vec<_>>() {
            let Some(file) = self.disks.files.get_mut(&id) else { continue };
            if file.copies.iter().any(|copy| copy.node != host.node) {
                self.behind.insert((id, volume));
            } else if let Some(kept) = file.stored.remove(&volume) {
                file.edits.truncate(kept);
                file.stored.retain(|_, stored| *stored < kept);
                self.tree.revert(id, &file.edits);
                self.disks.resize(id, self.tree.inodes()[&id].content.written());
            }
        }
        Ok(())
    }

    fn arm(&mut self, host: Host, trap: &Trap) -> Result<()> {
        self.faults.arm(Some((host.node, trap.clone())));
        Ok(())
    }

    fn disarm(&mut self) -> Result<()> {
        self.faults.arm(None);
        Ok(())
    }

    fn has_sprung(&mut self) -> Result<bool> {
        Ok(self.faults.has_sprung)
    }

    fn calls(&mut self) -> Result<Vec<Traced>> {
        Ok(self.faults.trace.replace(Vec::new()).unwrap_or_default())
    }

    fn survey(&mut self, questions: Vec<Question>) -> Result<Vec<Sighting>> {
        let asked: std::collections::BTreeSet<&FsPath> = questions.iter().map(|question| &question.path).collect();
        let others = self.tree.entries().iter().map(|(path, _)| path).filter(|path| !asked.contains(path));
        let others: Vec<Question> = others.map(Question::open).collect();
        let sight = |question: &Question| Sighting { path: question.path.clone(), found: self.look(question) };
        Ok(questions.iter().chain(&others).map(sight).collect())
    }
}
