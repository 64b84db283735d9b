//! Which placement groups hold a file's data, so that it is read again only if one of them has moved.

use std::collections::BTreeMap;

use super::planner::DATA_POOL;
use super::reply::PgDump;
use crate::adapter::container::Placement;
use crate::agent::Listed;
use crate::program::Bytes;

/// In the default layout, which no option changes.
const OBJECT: Bytes = Bytes::mib(4);
/// An MDS gives out none below this. A client can be told to show numbers of its own.
const FIRST_INODE: u64 = 1 << 40;

/// `listed` is what a client sees.
pub fn of(listed: &[Listed], dump: &PgDump) -> Placement {
    let groups = dump.groups().iter().filter_map(|group| {
        let number = u32::from_str_radix(group.pgid.strip_prefix(&format!("{DATA_POOL}."))?, 16).ok()?;
        Some((number, (group.mapping_epoch, &group.mapping.acting)))
    });
    let groups = &BTreeMap::from_iter(groups);
    let objects = listed.iter().filter(|file| file.inode >= FIRST_INODE).flat_map(|file| {
        (0..=file.length.0 / OBJECT.0).map(move |nth| {
            let group = group_of(&format!("{:x}.{nth:08x}", file.inode), groups.len() as u32);
            (file.path.clone(), groups.get(&group), file)
        })
    });
    Placement::of_stored(objects)
}

/// With a number of groups that is no power of two, those that have not been split take two values each.
fn group_of(object: &str, groups: u32) -> u32 {
    let (hash, span) = (lookup2(object.as_bytes()), groups.next_power_of_two());
    if hash % span < groups { hash % span } else { hash % (span / 2).max(1) }
}

/// Bob Jenkins's hash of 1996, which Ceph calls rjenkins.
fn lookup2(key: &[u8]) -> u32 {
    const GOLDEN_RATIO: u32 = 0x9e37_79b9;
    const SHIFTS: [u32; 9] = [13, 8, 13, 12, 16, 5, 3, 10, 15];
    let word = |bytes: &[u8]| bytes.iter().rev().fold(0, |word, byte| word << 8 | u32::from(*byte));
    let words = |block: &[u8]| [0, 1, 2].map(|nth| block.chunks(4).nth(nth).map_or(0, word));
    let (blocks, rest) = key.split_at(key.len() / 12 * 12);
    let [first, second, third] = words(rest);
    let last = [first, second, (third << 8).wrapping_add(key.len() as u32)];
    let mut state = [GOLDEN_RATIO, GOLDEN_RATIO, 0];
    for block in blocks.chunks(12).map(words).chain([last]) {
        state = [0, 1, 2].map(|nth| state[nth].wrapping_add(block[nth]));
        for (own, shift) in (0..3).cycle().zip(SHIFTS) {
            let (next, previous) = (state[(own + 1) % 3], state[(own + 2) % 3]);
            let shifted = if own == 1 { previous << shift } else { previous >> shift };
            state[own] = state[own].wrapping_sub(next).wrapping_sub(previous) ^ shifted;
        }
    }
    state[2]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_object_is_in_the_group_that_ceph_osd_map_gives() {
        for (object, hash, group) in [
            ("10000000001.00000000", 0x0c9e_0747, 0x7),
            ("100000003f2.00000000", 0x3a6c_583c, 0x3c),
            ("20000000abc.0000001f", 0x8165_df59, 0x19),
            ("1.00000000", 0x6b2c_daff, 0x3f),
        ] {
            assert_eq!((lookup2(object.as_bytes()), group_of(object, 64)), (hash, group));
        }
        assert_eq!(["1.00000000", "10000000001.00000000"].map(|object| group_of(object, 48)), [0x1f, 0x7]);
    }
}
