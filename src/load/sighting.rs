//! What is asked about a name after a power loss, and what is found there. Pure.

use serde::{Deserialize, Serialize};

use crate::ops::{Content, FsPath};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Question {
    pub path: FsPath,
    /// What a file there may hold.
    pub blends: Vec<Blend>,
}

/// Any mixture of these versions of a file: each byte is that of one of them, or 0 beyond the end of one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Blend(pub Vec<Content>);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sighting {
    pub path: FsPath,
    pub found: Found,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Found {
    Nothing,
    /// The same, but its directory lists it.
    OnlyListed,
    Dir,
    Symlink(String),
    /// `fits` has an answer for each blend of the question.
    File {
        length: u64,
        mode: u32,
        fits: Vec<bool>,
    },
    Unreadable(String),
}

impl Blend {
    pub fn allows_length(&self, length: u64) -> bool {
        let lengths = || self.0.iter().map(|version| version.length().0);
        lengths().any(|least| least <= length) && lengths().any(|most| length <= most)
    }

    /// Whether a read at `offset` may return `bytes`.
    pub fn allows(&self, offset: u64, bytes: &[u8]) -> bool {
        let (mut wanted, mut is_explained) = (vec![0; bytes.len()], vec![false; bytes.len()]);
        self.0.iter().rev().any(|version| {
            version.read(offset, &mut wanted);
            wanted == bytes || {
                is_explained.iter_mut().zip(bytes.iter().zip(&wanted)).for_each(|(is, (a, b))| *is |= a == b);
                !is_explained.contains(&false)
            }
        })
    }
}

impl Question {
    /// For a file of `length`, whose bytes `read` puts in a buffer piece by piece, in order.
    pub fn fits<E>(&self, length: u64, mut read: impl FnMut(u64, &mut [u8]) -> Result<(), E>) -> Result<Vec<bool>, E> {
        const PIECE: u64 = 1 << 18;
        let mut fits: Vec<bool> = self.blends.iter().map(|blend| blend.allows_length(length)).collect();
        let (mut at, mut bytes) = (0, Vec::new());
        while at < length && fits.contains(&true) {
            bytes.resize((length - at).min(PIECE) as usize, 0);
            read(at, &mut bytes)?;
            fits.iter_mut().zip(&self.blends).for_each(|(fits, blend)| *fits = *fits && blend.allows(at, &bytes));
            at += PIECE;
        }
        Ok(fits)
    }
}
