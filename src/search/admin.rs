//! Operands for the admin operators.

use std::time::Duration;

use super::choices::Tunable;
use super::rng::Rng;
use crate::program::{AdminOp, NodeId, Operator, Role, Topology};

/// In percent: of maintenance for two nodes at once, and of one that ends by itself.
const TWO_NODES: u64 = 40;
const EXPIRES: u64 = 40;
const LONGEST_MAINTENANCE_SECS: u64 = 8;

/// It may not be legal. `None` if the operator has nothing to act on.
pub fn draft(rng: &mut Rng, operator: Operator, topology: &Topology, tunables: &[Tunable]) -> Option<AdminOp> {
    Some(match operator {
        Operator::SetOption => {
            let tunable = rng.pick(tunables)?;
            AdminOp::SetOption { key: tunable.key.clone(), value: tunable.draw(rng) }
        }
        // One alone is `remove_storage`.
        Operator::Decommission => AdminOp::Decommission(storage_nodes(rng, topology, 2)?),
        Operator::StopMigration => AdminOp::StopMigration,
        Operator::FixLayout => AdminOp::FixLayout,
        Operator::SoftRebalance => AdminOp::SoftRebalance,
        Operator::Mover => AdminOp::Mover,
        Operator::BalanceVolumes => {
            AdminOp::BalanceVolumes(rng.pick(topology.volumes().keys().filter(|volume| volume.number > 1))?.node)
        }
        Operator::EnterMaintenance => {
            let count = 1 + usize::from(rng.percent(TWO_NODES));
            let lasts = rng.percent(EXPIRES).then(|| Duration::from_secs(rng.between(1, LONGEST_MAINTENANCE_SECS)));
            AdminOp::EnterMaintenance { nodes: storage_nodes(rng, topology, count)?, lasts }
        }
        Operator::ExitMaintenance => AdminOp::ExitMaintenance,
        Operator::ReplaceVolume => AdminOp::ReplaceVolume((*rng.pick(topology.volumes().keys())?).into()),
        Operator::ReattachVolume => AdminOp::ReattachVolume((*rng.pick(topology.volumes().keys())?).into()),
        Operator::Failover => AdminOp::Failover,
        Operator::RestartManagement => AdminOp::RestartManagement(rng.pick(topology.nodes(Role::Management))?),
        Operator::RestartService => AdminOp::RestartService,
        _ => return None,
    })
}

fn storage_nodes(rng: &mut Rng, topology: &Topology, count: usize) -> Option<Vec<NodeId>> {
    let mut nodes = Vec::from_iter(topology.nodes(Role::Storage));
    rng.shuffle(&mut nodes);
    nodes.get(..count).map(<[NodeId]>::to_vec)
}
