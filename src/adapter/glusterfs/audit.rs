//! Each file on each brick of each set, and the data that no name leads to.

use std::collections::BTreeMap;

use super::options;
use super::planner::{GlusterPlanner, brick_path};
use super::server::{PARKING, is_pointer, servers_of};
use crate::adapter::container::{Fleet, stored_files};
use crate::agent::Listed;
use crate::error::ClusterResult;
use crate::history::{Audit, AuditedUnit, Owner, StoredCopy};
use crate::program::{Bytes, Redundancy, mix};

pub fn take(fleet: &Fleet, planner: &GlusterPlanner) -> ClusterResult<Audit> {
    let redundancy = planner.config.redundancy;
    let (promised, is_striped) = (redundancy.width().into(), matches!(redundancy, Redundancy::Disperse { .. }));
    let mut units: BTreeMap<String, AuditedUnit> = BTreeMap::new();
    let arbiter = options::has_arbiter(&planner.config).then_some(2);
    for volume in planner.volumes() {
        let mut contents = BTreeMap::new();
        for (server, member) in servers_of(fleet, volume.node).into_iter().zip(0..) {
            for (file, content) in stored_files(server, &brick_path(volume), |file| owner(file).is_some())? {
                let Some(owner) = owner(&file) else { continue };
                // An arbiter has no data to disagree on.
                let first = *contents.entry(file.path.clone()).or_insert(content);
                let content = if Some(member) == arbiter { first } else { content };
                let id =
                    if owner == Owner::Nobody { format!("{} on {volume}", file.path) } else { file.path.to_string() };
                let unit = AuditedUnit { id: id.clone(), owner, promised, is_striped, copies: Vec::new() };
                units.entry(id).or_insert(unit).copies.push(StoredCopy {
                    volume,
                    member: Some(member).filter(|_| promised > 1),
                    fragment: Some(member).filter(|_| is_striped),
                    digest: Some(mix(content, file.mode.into())),
                });
            }
        }
    }
    Ok(Audit { units: units.into_values().collect(), ..Audit::default() })
}

/// `None` for what holds no data of a client's. Each file has one more name in the index, `.glusterfs/XX/YY/GFID`.
fn owner(file: &Listed) -> Option<Owner> {
    let has_data = file.allocated > Bytes::ZERO && file.length > Bytes::ZERO;
    match Vec::from_iter(file.path.components())[..] {
        [".glusterfs", first, _, _] if first.len() == 2 => (file.links == 1 && has_data).then_some(Owner::Nobody),
        [".glusterfs" | ".trashcan", ..] => None,
        [".shard", ..] => Some(Owner::Unknown).filter(|_| !is_pointer(file)),
        _ if file.path.as_str().starts_with(PARKING) => None,
        _ if is_pointer(file) => has_data.then_some(Owner::Nobody),
        _ => Some(Owner::File(file.path.clone())),
    }
}
