//! What a file should hold. Every byte is a function of a stamp and an offset, so a few numbers
//! describe a file of any size.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Action, Bytes};

/// The one extended attribute. A tmpfs has no `user.` ones before Linux 6.6.
pub const XATTR: &str = "trusted.themis";
const BLOCK: usize = 64;
const STRIDE: u64 = 0x9e37_79b9_7f4a_7c15;

/// Scrambles two numbers into one (the SplitMix64 finaliser).
pub fn mix(a: u64, b: u64) -> u64 {
    let mut x = a.wrapping_add(b.wrapping_add(1).wrapping_mul(STRIDE));
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// Names the stream of bytes that one write takes its data from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp(pub u64);

impl Stamp {
    /// The stamp of the `nth` operation of a run, or of the `nth` member of a batch.
    pub fn nth(self, nth: u64) -> Self {
        Self(mix(self.0, nth))
    }

    /// The stamp of a batch that begins with the `nth` member of this one.
    pub fn skip(self, nth: u64) -> Self {
        Self(self.0.wrapping_add(nth.wrapping_mul(STRIDE)))
    }

    /// Fills `buffer` with the stream's bytes from `offset` on.
    pub fn fill(self, offset: u64, buffer: &mut [u8]) {
        let (first, skew) = (offset / BLOCK as u64, (offset % BLOCK as u64) as usize);
        let (head, rest) = buffer.split_at_mut(((BLOCK - skew) % BLOCK).min(buffer.len()));
        head.copy_from_slice(&self.block(first)[skew..skew + head.len()]);
        let (blocks, tail) = rest.as_chunks_mut();
        let mut next = first + u64::from(skew > 0);
        for block in blocks {
            *block = self.block(next);
            next += 1;
        }
        tail.copy_from_slice(&self.block(next)[..tail.len()]);
    }

    /// A full [`mix`] for each word would take a tenth of the time of a large write.
    fn block(self, nth: u64) -> [u8; BLOCK] {
        let (mut block, mut word) = ([0; BLOCK], mix(self.0, nth));
        for bytes in block.as_chunks_mut().0 {
            *bytes = word.to_le_bytes();
            word = word.wrapping_mul(0xd134_2543_de82_ef95).rotate_left(32);
        }
        block
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Extent {
    start: u64,
    end: u64,
    stamp: Stamp,
}

impl Extent {
    fn checksum(&self) -> u64 {
        mix(mix(self.stamp.0, self.start), self.end)
    }

    /// Fills its part of a `buffer` that stands at `offset`, and returns that part.
    fn fill(&self, offset: u64, buffer: &mut [u8]) -> Range<usize> {
        let part = overlap(self.start..self.end, offset, buffer);
        self.stamp.fill(offset + part.start as u64, &mut buffer[part.clone()]);
        part
    }
}

fn overlap(range: Range<u64>, offset: u64, buffer: &[u8]) -> Range<usize> {
    let place = |at: u64| at.saturating_sub(offset).min(buffer.len() as u64) as usize;
    place(range.start)..place(range.end.max(range.start))
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Xattr {
    /// It was never set, so it is not read back.
    #[default]
    Untouched,
    Set(Stamp, Bytes),
    Removed,
}

impl Xattr {
    pub fn value(self) -> Option<Vec<u8>> {
        let Self::Set(stamp, size) = self else { return None };
        let mut value = vec![0; size.0 as usize];
        stamp.fill(0, &mut value);
        Some(value)
    }
}

/// What leads from one version of a file to the next: a write, a hole, a new length, or none of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edit {
    before: Bytes,
    after: Bytes,
    written: Option<Extent>,
    /// Its start and its end.
    punched: Option<(u64, u64)>,
}

impl Edit {
    /// Those that `action` makes to a file of `length`, in order.
    pub fn all_of(action: &Action, length: Bytes, stamp: Stamp) -> impl Iterator<Item = Self> + use<> {
        let write = |length, offset, size| Some(Self::write(length, offset, size, stamp));
        let edits = match *action {
            Action::Create { size } | Action::Overwrite { size } => [None, write(length, Bytes::ZERO, size)],
            Action::Append { size } => [None, write(length, length, size)],
            Action::Write { size, offset } => [None, write(length, offset, size)],
            Action::TruncateOverwrite { size } => {
                [Some(Self::resize(length, Bytes::ZERO)), write(Bytes::ZERO, Bytes::ZERO, size)]
            }
            Action::Truncate { .. } | Action::Fallocate { .. } | Action::Setattr { .. } => {
                [None, Some(Self::resize(length, action.length_after(length)))]
            }
            Action::Punch { size, offset } => {
                [None, Some(Self { punched: Some((offset.0, (offset + size).0)), ..Self::resize(length, length) })]
            }
            _ => [None, None],
        };
        edits.into_iter().flatten()
    }

    fn write(before: Bytes, offset: Bytes, size: Bytes, stamp: Stamp) -> Self {
        let written = (size > Bytes::ZERO).then(|| Extent { start: offset.0, end: (offset + size).0, stamp });
        Self { before, after: written.map_or(before, |extent| before.max(Bytes(extent.end))), written, punched: None }
    }

    fn resize(before: Bytes, after: Bytes) -> Self {
        Self { before, after, written: None, punched: None }
    }

    /// Of the file afterwards.
    pub fn length(&self) -> Bytes {
        self.after
    }

    pub fn changes_nothing(&self) -> bool {
        self.written.is_none() && self.punched.is_none() && self.before == self.after
    }

    /// Brings a piece of the file at `offset` to the next version, and returns the part that may have changed.
    /// Beyond the end of the file, a piece holds zeros.
    pub fn paint(&self, offset: u64, piece: &mut [u8]) -> Range<usize> {
        let (start, end) = self.punched.unwrap_or((self.after.0, self.before.0));
        let cut = overlap(start..end, offset, piece);
        piece[cut.clone()].fill(0);
        self.written.map_or(cut, |extent| extent.fill(offset, piece))
    }
}

/// A length, and the written ranges inside it, which do not overlap. The rest reads as zeros.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Content {
    length: Bytes,
    written: Bytes,
    /// Of the extents.
    checksum: u64,
    extents: Extents,
    pub xattr: Xattr,
}

/// Most files have one, and a map for each would take several times the memory.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Extents {
    last: Option<Extent>,
    /// By their ends. Shared, since each name of a file is read back with a copy of its content.
    others: Arc<BTreeMap<u64, Extent>>,
}

impl Extents {
    /// In order, from the first that ends after `offset`.
    fn from(&self, offset: u64) -> impl Iterator<Item = &Extent> {
        let others = self.others.range(offset.saturating_add(1)..).map(|(_, extent)| extent);
        others.chain(self.last.iter().filter(move |last| last.end > offset))
    }

    fn insert(&mut self, extent: Extent) {
        let is_last = self.last.is_none_or(|last| last.end < extent.end);
        let other = if is_last { self.last.replace(extent) } else { Some(extent) };
        Arc::make_mut(&mut self.others).extend(other.map(|other| (other.end, other)));
    }

    fn remove(&mut self, extent: &Extent) {
        let others = Arc::make_mut(&mut self.others);
        if others.remove(&extent.end).is_none() {
            self.last = others.pop_last().map(|(_, last)| last);
        }
    }
}

impl Content {
    pub fn length(&self) -> Bytes {
        self.length
    }

    pub fn written(&self) -> Bytes {
        self.written
    }

    /// Whether it is made of the same writes, as far as a checksum of 64 bits tells. It takes the same time for any number.
    pub fn is_like(&self, other: &Self) -> bool {
        (self.length, self.written, self.checksum) == (other.length, other.written, other.checksum)
    }

    pub fn apply(&mut self, edit: &Edit) {
        let written = edit.written.map(|extent| (extent.start, extent.end));
        let (start, end) = written.or(edit.punched).unwrap_or((edit.after.0, u64::MAX));
        self.erase(start..end);
        edit.written.into_iter().for_each(|extent| self.add(extent));
        self.length = edit.after;
    }

    /// Fills `buffer` with what a read at `offset` should return.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) {
        buffer.fill(0);
        let end = offset + buffer.len() as u64;
        for extent in self.extents.from(offset).take_while(|extent| extent.start < end) {
            extent.fill(offset, buffer);
        }
    }

    fn add(&mut self, extent: Extent) {
        if extent.start < extent.end {
            self.written.0 += extent.end - extent.start;
            self.checksum ^= extent.checksum();
            self.extents.insert(extent);
        }
    }

    fn erase(&mut self, range: Range<u64>) {
        loop {
            let Some(old) = self.extents.from(range.start).next().filter(|old| old.start < range.end).copied() else {
                return;
            };
            self.extents.remove(&old);
            self.checksum ^= old.checksum();
            self.written.0 -= old.end - old.start;
            self.add(Extent { end: range.start, ..old });
            self.add(Extent { start: range.end, ..old });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_is_the_same_wherever_it_is_cut() {
        let mut whole = [0; 150];
        Stamp(7).fill(0, &mut whole);
        for start in 0..150 {
            for end in start..150 {
                let mut part = vec![0; end - start];
                Stamp(7).fill(start as u64, &mut part);
                assert_eq!(part, whole[start..end]);
            }
        }
    }

    #[test]
    fn truncated_bytes_come_back_as_zeros() {
        let mut content = Content::default();
        content.apply(&Edit::write(Bytes(0), Bytes(0), Bytes(16), Stamp(1)));
        content.apply(&Edit::resize(Bytes(16), Bytes(4)));
        content.apply(&Edit::write(Bytes(4), Bytes(12), Bytes(4), Stamp(2)));

        let (mut read, mut expected) = ([9; 16], [0; 16]);
        content.read(0, &mut read);
        Stamp(1).fill(0, &mut expected[..4]);
        Stamp(2).fill(12, &mut expected[12..]);
        assert_eq!(read, expected);
        assert_eq!((content.length(), content.written()), (Bytes(16), Bytes(8)));
    }

    #[test]
    fn edits_do_to_a_content_and_to_a_piece_what_they_do_to_plain_bytes() {
        let (mut content, mut piece, mut plain) = (Content::default(), [0; 40], Vec::<Option<u8>>::new());
        for nth in 0..3000 {
            let (at, size) = (mix(1, nth) as usize % 100, mix(2, nth) as usize % 12 + 1);
            let edit = if mix(3, nth).is_multiple_of(9) {
                plain.resize(at, None);
                Edit::resize(content.length(), Bytes(at as u64))
            } else {
                let mut bytes = vec![0; size];
                Stamp(nth).fill(at as u64, &mut bytes);
                plain.resize(plain.len().max(at + size), None);
                plain.splice(at..at + size, bytes.into_iter().map(Some));
                Edit::write(content.length(), Bytes(at as u64), Bytes(size as u64), Stamp(nth))
            };
            let before = content.clone();
            content.apply(&edit);
            edit.paint(30, &mut piece);
            let wanted: Vec<u8> = (30..70).map(|at| plain.get(at).copied().flatten().unwrap_or(0)).collect();
            let mut read = [9; 40];
            content.read(30, &mut read);
            assert_eq!((&read[..], &piece[..]), (&wanted[..], &wanted[..]), "step {nth}");
            let sizes = [plain.len(), plain.iter().flatten().count()].map(|size| Bytes(size as u64));
            assert_eq!([content.length(), content.written()], sizes);
            assert_eq!(content.is_like(&before), content == before, "step {nth}");
        }
    }
}
