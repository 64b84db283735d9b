//! Each replica on the disks, beside the blocks that the NameNode says its files have.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Context;

use super::planner::{HdfsPlanner, TOP, disk_path};
use crate::adapter::container::{Fleet, stored_files};
use crate::agent::{Request, Unreachable};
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
            let (block, fragment) = if id < 0 { (id & !FRAGMENT, Some((id & FRAGMENT) as u8)) } else { (id, None) };
            copies.entry(block).or_default().push(StoredCopy {
                fragment,
                digest: Some(digest),
                ..StoredCopy::on(volume)
            });
        }
    }
    let url = format!("http://{}:9870/fsck?ugi=root&path=/&files=1&blocks=1&openforwrite=1", planner.active_host());
    let page: Result<String, Unreachable> = fleet.on_client("fsck", Request::Get { url })?;
    let blocks = blocks_of(&page.context("cannot run fsck")?).context("fsck has not come to its end")?;
    let mut units = Vec::new();
    for Block { id, length, file } in blocks {
        let copies = copies.remove(&id).unwrap_or_default();
        // The balancers keep files of their own beside the tree.
        let Some(path) = file.strip_prefix(TOP).and_then(|path| path.strip_prefix('/')) else { continue };
        let promised = match planner.conf.cluster.redundancy {
            Redundancy::Disperse { data, parity } => length.div_ceil(CELL).min(data.into()) as u32 + u32::from(parity),
            other => other.width().into(),
        };
        let owner = Owner::File(FsPath::root().join(path));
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
