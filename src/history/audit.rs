//! Every copy of every unit, as it lies on the disks.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::program::{FsPath, VolumeId};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Audit {
    pub units: Vec<AuditedUnit>,
    /// How long a system at rest may take to make or to drop a copy.
    pub settles_within: Duration,
    /// Why the system drops no copy for now, by design.
    pub postpones_deletions: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AuditedUnit {
    /// In the system's own terms.
    pub id: String,
    pub owner: Owner,
    /// How many copies it should have.
    pub promised: u32,
    /// Its copies are the fragments of an erasure code, and so they differ.
    pub is_striped: bool,
    pub copies: Vec<StoredCopy>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Owner {
    /// By what the system says. The model may know of no such file.
    File(FsPath),
    /// The adapter cannot tell.
    Unknown,
    Nobody,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredCopy {
    pub volume: VolumeId,
    /// Where a volume is a whole set, the server in it, from 0.
    pub member: Option<u8>,
    /// Of a striped unit.
    pub fragment: Option<u8>,
    /// Of what all copies should have alike, if that can be read.
    pub digest: Option<u64>,
}

impl StoredCopy {
    pub fn on(volume: VolumeId) -> Self {
        Self { volume, member: None, fragment: None, digest: None }
    }
}
