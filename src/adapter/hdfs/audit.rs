//! Each replica on the disks, beside the blocks that the NameNode says its files have.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Context;

use super::census::block_id;
use super::planner::{HdfsPlanner, TOP, disk_path};
use crate::adapter::container::{Fleet, Placement, stored_files};
use crate::agent::{Listed, Request, Unreachable};
use crate::error::ClusterResult;
use crate::history::{Audit, AuditedUnit, Owner, StoredCopy};
use crate::program::{FsPath, Redundancy};

/// Two block reports, and the NameNode's next look at what it has put off.
pub const SETTLES_WITHIN: Duration = Duration::from_secs(30);
/// Of every erasure coding policy that Themis uses.
const CELL: u64 = 1 << 20;
/// The fragments of a striped block have its id, which is negative, plus their place in these bits.
const FRAGMENT: i64 = 0xf;

pub fn take(fleet: &Fleet, planner: &HdfsPlanner) -> ClusterResult<Audit> {
    let mut copies: BTreeMap<i64, Vec<StoredCopy>> = BTreeMap::new();
    for &volume in planner.topology.volumes().keys() {
        for (file, digest) in
            stored_files(fleet.node(volume.node), &disk_path(volume), |file| replica_id(&file.path).is_some())?
        {
            let Some(id) = replica_id(&file.path) else { continue };
            let (block, fragment) = block_of(id);
            copies.entry(block).or_default().push(StoredCopy {
                fragment,
                digest: Some(digest),
                ..StoredCopy::on(volume)
            });
        }
    }
    let mut units = Vec::new();
    for Block { id, length, file } in fsck(fleet, planner)? {
        let copies = copies.remove(&id).unwrap_or_default();
        let Some(path) = in_tree(&file) else { continue };
        let promised = match planner.conf.cluster.redundancy {
            Redundancy::Disperse { data, parity } => length.div_ceil(CELL).min(data.into()) as u32 + u32::from(parity),
            other => other.width().into(),
        };
        let owner = Owner::File(path);
        units.push(AuditedUnit { id: format!("blk_{id}"), owner, promised, is_striped: id < 0, copies });
    }
    let orphan = |(id, copies)| AuditedUnit {
        id: format!("blk_{id}"),
        owner: Owner::Nobody,
        promised: 0,
        is_striped: id < 0,
        copies,
    };
    units.extend(copies.into_iter().map(orphan));
    Ok(Audit { units, settles_within: SETTLES_WITHIN, postpones_deletions: None })
}

pub fn placement(fleet: &Fleet, planner: &HdfsPlanner) -> ClusterResult<Placement> {
    let blocks = fsck(fleet, planner)?.into_iter();
    let files: BTreeMap<i64, FsPath> = blocks.filter_map(|block| Some((block.id, in_tree(&block.file)?))).collect();
    let mut disks = Vec::new();
    for &volume in planner.topology.volumes().keys() {
        let request = Request::List { root: disk_path(volume), skip: String::new() };
        disks.push((volume.to_string(), fleet.node(volume.node).ask::<Vec<Listed>>(request)?));
    }
    let stored = disks.iter().flat_map(|(volume, listed)| listed.iter().map(move |entry| (volume, entry)));
    Ok(Placement::of_stored(
        stored.filter_map(|(volume, entry)| Some((files.get(&block_of(block_id(entry)?).0)?.clone(), volume, entry))),
    ))
}

fn fsck(fleet: &Fleet, planner: &HdfsPlanner) -> ClusterResult<Vec<Block>> {
    let url = format!("http://{}:9870/fsck?ugi=root&path=/&files=1&blocks=1&openforwrite=1", planner.active_host());
    let page: Result<String, Unreachable> = fleet.on_client("fsck", Request::Get { url })?;
    Ok(blocks_of(&page.context("cannot run fsck")?).context("fsck has not come to its end")?)
}

/// The balancers keep files of their own beside the tree.
fn in_tree(file: &str) -> Option<FsPath> {
    Some(FsPath::root().join(file.strip_prefix(TOP)?.strip_prefix('/')?))
}

/// With the replica's place, if it is a fragment.
fn block_of(replica: i64) -> (i64, Option<u8>) {
    if replica < 0 { (replica & !FRAGMENT, Some((replica & FRAGMENT) as u8)) } else { (replica, None) }
}

/// `None` for its checksums, which are in `blk_ID_STAMP.meta`.
fn replica_id(path: &FsPath) -> Option<i64> {
    path.name().strip_prefix("blk_")?.parse().ok()
}

#[derive(Debug, PartialEq)]
struct Block {
    id: i64,
    length: u64,
    file: String,
}

/// A file's line is `PATH N bytes, ...`, and each of its blocks follows as `0. POOL:blk_ID_STAMP len=N ...`.
fn blocks_of(report: &str) -> Option<Vec<Block>> {
    let (mut blocks, mut file) = (Vec::new(), "");
    for line in report.lines() {
        if let Some((head, _)) = line.rsplit_once(" bytes, ").filter(|_| line.starts_with('/')) {
            file = head.rsplit_once(' ')?.0;
        } else if let Some((_, rest)) =
            line.split_once(":blk_").filter(|_| line.starts_with(|c: char| c.is_ascii_digit()))
        {
            let length = rest.split_once(" len=")?.1.split(' ').next()?.parse().ok()?;
            blocks.push(Block { id: rest.split('_').next()?.parse().ok()?, length, file: file.to_owned() });
        }
    }
    report.contains("FSCK ended").then_some(blocks)
}
