//! What lies on the volumes: the copies of each file, and the space that they take.

use std::collections::BTreeMap;

use crate::program::{Bytes, Edit, InodeId, VolumeId};

pub struct Move {
    pub file: InodeId,
    /// Where its copies are afterwards.
    pub copies: Vec<VolumeId>,
}

pub struct File {
    /// The hash of the name that it was created under.
    pub hash: u64,
    /// Empty if the file is lost.
    pub copies: Vec<VolumeId>,
    /// Of one copy.
    pub size: Bytes,
    pub linked: bool,
    /// Written to since it was created, or last moved.
    pub dirty: bool,
    /// It waits for its turn in the running migration.
    pub queued: bool,
    /// A rebalance passes it by.
    pub pinned: bool,
    /// Its mode lets nobody read it.
    pub is_locked: bool,
    /// Its last copy has missed a write.
    pub is_split: bool,
    /// All that it has had, if the volumes have a cache.
    pub edits: Vec<Edit>,
    /// For each copy that is not synced, how many of them a power loss would leave.
    pub stored: BTreeMap<VolumeId, usize>,
}

#[derive(Default)]
pub struct Disks {
    pub files: BTreeMap<InodeId, File>,
    /// Old copies that a move has not deleted.
    pub leftovers: Vec<(InodeId, VolumeId)>,
    used: BTreeMap<VolumeId, Bytes>,
}

impl Disks {
    pub fn used(&self, volume: VolumeId) -> Bytes {
        self.used.get(&volume).copied().unwrap_or_default()
    }

    pub fn create(&mut self, id: InodeId, hash: u64, copies: Vec<VolumeId>, size: Bytes) {
        charge(&mut self.used, &copies, Bytes::ZERO, size);
        self.files.insert(
            id,
            File {
                hash,
                copies,
                size,
                linked: false,
                dirty: false,
                queued: false,
                pinned: false,
                is_locked: false,
                is_split: false,
                edits: Vec::new(),
                stored: BTreeMap::new(),
            },
        );
    }

    pub fn delete(&mut self, id: InodeId) {
        if let Some(file) = self.files.remove(&id) {
            charge(&mut self.used, &file.copies, file.size, Bytes::ZERO);
        }
    }

    pub fn resize(&mut self, id: InodeId, size: Bytes) {
        if let Some(file) = self.files.get_mut(&id) {
            charge(&mut self.used, &file.copies, std::mem::replace(&mut file.size, size), size);
        }
    }

    /// Gives a file other copies. The old ones go, except on a volume that `keeps` them.
    pub fn relocate(&mut self, id: InodeId, copies: Vec<VolumeId>, keeps: impl Fn(VolumeId) -> bool) {
        if let Some(file) = self.files.get_mut(&id) {
            charge(&mut self.used, &copies, Bytes::ZERO, file.size);
            let mut old = std::mem::replace(&mut file.copies, copies);
            file.stored.retain(|volume, _| file.copies.contains(volume));
            let kept = old.extract_if(.., |volume| !file.copies.contains(volume) && keeps(*volume));
            self.leftovers.extend(kept.map(|volume| (id, volume)));
            charge(&mut self.used, &old, file.size, Bytes::ZERO);
        }
    }

    /// For a volume that is new, whatever one of that name once held.
    pub fn format(&mut self, volume: VolumeId) {
        self.used.remove(&volume);
        self.leftovers.retain(|(_, other)| *other != volume);
    }
}

fn charge(used: &mut BTreeMap<VolumeId, Bytes>, copies: &[VolumeId], before: Bytes, after: Bytes) {
    for volume in copies {
        let used = used.entry(*volume).or_default();
        *used = *used + after - before;
    }
}
