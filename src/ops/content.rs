//! What a file should hold. Every byte is a function of a stamp and an offset, so a few numbers
//! describe a file of any size.

use serde::{Deserialize, Serialize};

use super::Bytes;

const BLOCK: usize = 64;

/// Scrambles two numbers into one (the SplitMix64 finaliser).
pub fn mix(a: u64, b: u64) -> u64 {
    let mut x = a.wrapping_add(b.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15));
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

/// A length, and the written ranges inside it, which do not overlap. The rest reads as zeros.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Content {
    length: Bytes,
    extents: Vec<Extent>,
}

impl Content {
    pub fn length(&self) -> Bytes {
        self.length
    }

    pub fn written(&self) -> Bytes {
        Bytes(self.extents.iter().map(|extent| extent.end - extent.start).sum())
    }

    pub fn write(&mut self, offset: Bytes, size: Bytes, stamp: Stamp) {
        if size > Bytes::ZERO {
            let end = offset + size;
            self.erase(offset.0, end.0);
            self.extents.push(Extent { start: offset.0, end: end.0, stamp });
            self.length = self.length.max(end);
        }
    }

    pub fn resize(&mut self, length: Bytes) {
        self.erase(length.0, u64::MAX);
        self.length = length;
    }

    /// Fills `buffer` with what a read at `offset` should return.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) {
        buffer.fill(0);
        for extent in &self.extents {
            let (start, end) = (extent.start.max(offset), extent.end.min(offset + buffer.len() as u64));
            if start < end {
                extent.stamp.fill(start, &mut buffer[(start - offset) as usize..(end - offset) as usize]);
            }
        }
    }

    fn erase(&mut self, start: u64, end: u64) {
        // Only one extent can reach past the end of the range from before it.
        let tail =
            self.extents.iter().find(|old| old.start < end && end < old.end).map(|old| Extent { start: end, ..*old });
        self.extents.retain_mut(|old| {
            old.end = if old.start < end { old.end.min(start) } else { old.end };
            old.start < old.end
        });
        self.extents.extend(tail);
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
        content.write(Bytes(0), Bytes(16), Stamp(1));
        content.resize(Bytes(4));
        content.write(Bytes(12), Bytes(4), Stamp(2));

        let (mut read, mut expected) = ([9; 16], [0; 16]);
        content.read(0, &mut read);
        Stamp(1).fill(0, &mut expected[..4]);
        Stamp(2).fill(12, &mut expected[12..]);
        assert_eq!(read, expected);
        assert_eq!((content.length(), content.written()), (Bytes(16), Bytes(8)));
    }
}
