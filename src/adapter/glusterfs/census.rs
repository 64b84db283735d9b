//! Which file lies on which brick, where its name hashes to, and whether the hash ranges are fair.

use std::collections::BTreeMap;

use super::client::Client;
use super::planner::{GlusterPlanner, brick_path};
use super::server::{self, fullest};
use crate::adapter::container::Fleet;
use crate::agent::Request;
use crate::error::ClusterResult;
use crate::history::{Census, Clue, Unit};
use crate::program::{Bytes, FsPath, VolumeId};

/// On a directory of a mount, this and a name gives the subvolume that the name hashes to.
const HASHED_SUBVOLUME: &str = "dht.file.hashed-subvol.";
/// On a directory of a brick: four big-endian words, of which the last two bound its hashes.
const LAYOUT: &str = "trusted.glusterfs.dht";
/// Gluster rounds sizes to MiB, so shares that are this close are the same.
const SLACK: f64 = 0.005;

/// Each volume's share of one directory's hashes.
type HashShares = BTreeMap<VolumeId, f64>;

pub fn take(fleet: &Fleet, planner: &GlusterPlanner, client: &Client, deep: bool) -> ClusterResult<Census> {
    // With each unit, all its names.
    let (mut units, mut names) = (Vec::new(), Vec::<Vec<FsPath>>::new());
    for volume in planner.volumes() {
        let mut places = BTreeMap::new();
        let files = server::contents(fullest(fleet, volume)?, volume)?.into_iter();
        for file in files.filter(|entry| !entry.is_dir() && entry.length.max(entry.allocated) > Bytes::ZERO) {
            let place = *places.entry(file.inode).or_insert(units.len());
            if place == units.len() {
                units.push(Unit {
                    length: file.length,
                    path: Some(file.path.clone()),
                    ..Unit::new(volume, file.allocated)
                });
                names.push(Vec::new());
            }
            names[place].push(file.path);
        }
    }
    if !deep {
        return Ok(Census { units, ..Census::default() });
    }
    find_homes(fleet, planner, client, &mut units, &names)?;
    let clue = clue(planner.topology.volumes(), &planner.past_sizes, &layouts(fleet, planner, &units)?);
    Ok(Census { clue, units, ..Census::default() })
}

/// A file with several names is at home where any of them hashes to.
fn find_homes(
    fleet: &Fleet,
    planner: &GlusterPlanner,
    client: &Client,
    units: &mut [Unit],
    names: &[Vec<FsPath>],
) -> ClusterResult {
    let subvolumes: Vec<Option<Vec<u8>>> = client.afresh(fleet, planner.volfile_server, |root| {
        let paths = names.iter().flatten();
        let wanted =
            paths.map(|path| (format!("{root}{}", path.parent()), format!("{HASHED_SUBVOLUME}{}", path.name())));
        fleet.on_client("asking where files belong", Request::Xattrs { wanted: wanted.collect() })
    })?;
    let set = |volume| planner.bricks(&[volume]).into_iter().map(move |brick| (brick, volume));
    let volume_of: BTreeMap<String, VolumeId> = planner.volumes().into_iter().flat_map(set).collect();
    let mut homes = subvolumes.into_iter().map(|subvolume| {
        let subvolume = String::from_utf8(subvolume?).ok()?;
        volume_of.get(client.graph.brick_of(subvolume.trim_end_matches('\0'))?).copied()
    });
    for (unit, names) in units.iter_mut().zip(names) {
        let homes: Vec<VolumeId> = homes.by_ref().take(names.len()).flatten().collect();
        unit.home = homes.iter().find(|home| **home == unit.volume).or(homes.first()).copied();
    }
    Ok(())
}

/// For each directory that holds files: its name, their bytes and its ranges.
fn layouts(fleet: &Fleet, planner: &GlusterPlanner, units: &[Unit]) -> ClusterResult<Vec<(FsPath, f64, HashShares)>> {
    let mut bytes: BTreeMap<FsPath, f64> = BTreeMap::new();
    for unit in units {
        *bytes.entry(unit.path.as_ref().map_or_else(FsPath::root, FsPath::parent)).or_default() += unit.size.0 as f64;
    }
    let mut layouts: Vec<_> = bytes.into_iter().map(|(dir, bytes)| (dir, bytes, HashShares::new())).collect();
    for volume in planner.volumes() {
        let wanted = layouts.iter().map(|(dir, ..)| (format!("{}{dir}", brick_path(volume)), LAYOUT.to_owned()));
        let values: Vec<Option<Vec<u8>>> = fullest(fleet, volume)?.ask(Request::Xattrs { wanted: wanted.collect() })?;
        for ((_, _, ranges), value) in layouts.iter_mut().zip(values) {
            ranges.insert(volume, value.as_deref().and_then(range_share).unwrap_or(0.0));
        }
    }
    Ok(layouts)
}

fn range_share(layout: &[u8]) -> Option<f64> {
    let word = |nth: usize| Some(f64::from(u32::from_be_bytes(*layout.get(4 * nth..)?.first_chunk()?)));
    Some((word(3)? - word(2)?) / f64::from(u32::MAX))
}

/// Describes the directory whose ranges misdirect the most bytes, if any is out of proportion.
fn clue(
    sizes: &BTreeMap<VolumeId, Bytes>,
    past: &[(VolumeId, Bytes)],
    layouts: &[(FsPath, f64, HashShares)],
) -> Option<Clue> {
    let capacity: f64 = sizes.values().map(|size| size.0 as f64).sum();
    let fair = |volume: &VolumeId| sizes[volume].0 as f64 / capacity;
    let error =
        |ranges: &HashShares| ranges.iter().map(|(volume, share)| (share - fair(volume)).abs()).fold(0.0, f64::max);
    let unfair = layouts.iter().filter(|(_, _, ranges)| error(ranges) > SLACK);
    let (dir, _, ranges) = unfair.max_by(|a, b| (a.1 * error(&a.2)).total_cmp(&(b.1 * error(&b.2))))?;

    let (tag, verdict) = if ranges.values().any(|share| *share == 0.0) {
        ("missing-range", "leave out a brick")
    } else if ranges.values().all(|share| (share - 1.0 / ranges.len() as f64).abs() < 1e-6) {
        ("equal-ranges", "are equal although the bricks are not")
    } else if fit_sizes(ranges, &sizes.clone().into_iter().chain(past.iter().copied()).collect::<Vec<_>>()) {
        ("stale-weights", "are weighted by sizes that the bricks had earlier")
    } else {
        ("wrong-weights", "are weighted, but not by sizes that the bricks have ever had")
    };
    let listed = ranges.iter().map(|(volume, share)| {
        format!("{volume} {:.1}% for {:.1}% of the capacity", share * 100.0, fair(volume) * 100.0)
    });
    let total: f64 = layouts.iter().map(|(_, bytes, _)| bytes).sum();
    let share =
        |volume: &VolumeId| layouts.iter().map(|(_, bytes, ranges)| bytes * ranges[volume]).sum::<f64>() / total;
    Some(Clue {
        tag: tag.to_owned(),
        case: None,
        text: format!("The hash ranges ({LAYOUT}) of {dir} {verdict}: {}.", listed.collect::<Vec<_>>().join(", ")),
        shares: sizes.keys().map(|volume| (volume.to_string(), share(volume))).collect(),
    })
}

/// Whether the ranges are in proportion to some choice of one size for each volume.
fn fit_sizes(ranges: &HashShares, sizes: &[(VolumeId, Bytes)]) -> bool {
    let mut capacities = sizes.iter().filter_map(|(volume, size)| Some(size.0 as f64 / ranges.get(volume)?));
    capacities.any(|capacity| {
        ranges.iter().all(|(volume, share)| {
            sizes.iter().any(|(sized, size)| sized == volume && (size.0 as f64 / capacity - share).abs() <= SLACK)
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tag(ranges: [f64; 2]) -> Option<String> {
        let volumes: [VolumeId; 2] = ["s1:v1", "s2:v1"].map(|text| text.parse().unwrap());
        let sizes = volumes.into_iter().zip([Bytes::gib(1), Bytes::gib(3)]).collect();
        clue(
            &sizes,
            &[(volumes[1], Bytes::mib(256))],
            &[(FsPath::root(), 1.0, volumes.into_iter().zip(ranges).collect())],
        )
        .map(|clue| clue.tag)
    }

    #[test]
    fn each_way_that_ranges_go_wrong_has_its_own_tag() {
        assert_eq!(tag([0.25, 0.75]), None);
        assert_eq!(tag([0.5, 0.5]).as_deref(), Some("equal-ranges"));
        assert_eq!(tag([0.0, 1.0]).as_deref(), Some("missing-range"));
        assert_eq!(tag([0.8, 0.2]).as_deref(), Some("stale-weights"));
        assert_eq!(tag([0.75, 0.25]).as_deref(), Some("wrong-weights"));
    }

    #[test]
    fn a_layout_gives_the_share_between_its_last_two_words() {
        let layout = [0x3a, 0x11, 0x90, 0x07, 0, 0, 0, 0, 0x40, 0, 0, 0, 0x7f, 0xff, 0xff, 0xff];
        assert!((range_share(&layout).unwrap() - 0.25).abs() < 1e-6);
        assert_eq!(range_share(&layout[..15]), None);
    }
}
