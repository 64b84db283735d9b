//! The commands for the admin operators.

use super::options;
use super::planner::{CephPlanner, CephStep, CephTask, ceph, config_set, task};
use crate::adapter::container::{Act, Planner};
use crate::program::{AdminOp, Change, Role};

impl CephPlanner {
    pub(super) fn admin_steps(&mut self, op: &AdminOp) -> Vec<CephStep> {
        self.moving |= op.begins_migration();
        let daemons = Vec::from_iter(self.topology.nodes(Role::Management));
        let await_ranks = task(CephTask::AwaitRanks(daemons.len(), daemons));
        match op {
            AdminOp::SetOption { key, value } => {
                // Any other would get into the `ceph.conf` of a new host, and could not be changed there again.
                if key.starts_with(options::BALANCER) || key == options::BY_HAND {
                    self.config.options.insert(key.clone(), value.clone());
                }
                Vec::from_iter((key != options::BY_HAND).then(|| ceph(&config_set(key, value))))
            }
            AdminOp::Decommission(nodes) => {
                self.topology.departures(nodes).iter().flat_map(|change| self.change(change)).collect()
            }
            AdminOp::StopMigration => {
                // The moves of a plan that has begun go on.
                self.moving |= std::mem::take(&mut self.balancing);
                let removals = std::mem::take(&mut self.removals);
                let volumes = removals.iter().flat_map(Change::drained);
                volumes.map(|volume| self.reweight(*volume, self.topology.volumes()[volume])).collect()
            }
            AdminOp::ReplaceVolume(volume) => {
                let Ok((volume, size)) = self.topology.find(*volume) else { return Vec::new() };
                [self.purge(volume), self.add_osds(&[(volume, size)]), vec![self.await_osds()]].concat()
            }
            AdminOp::ReattachVolume(volume) => {
                let Ok((volume, _)) = self.topology.find(*volume) else { return Vec::new() };
                let id = self.osds[&volume].id;
                vec![ceph(&format!("osd out {id}")), task(CephTask::AwaitClean), ceph(&format!("osd in {id}"))]
            }
            AdminOp::RestartManagement(node) => {
                let stop = vec![Act::Stop("mds".to_owned()).on(node), ceph(&format!("mds fail {node}"))];
                [stop, self.start_mds(*node), vec![await_ranks]].concat()
            }
            AdminOp::RestartService => {
                let down = vec![ceph("fs set themis down true"), task(CephTask::AwaitRanks(0, Vec::new()))];
                let up = vec![ceph("fs set themis down false"), await_ranks];
                [self.on_mounts(Self::unmount), down, up, self.on_mounts(|path| Self::mount(path, ""))].concat()
            }
            _ => Vec::new(),
        }
    }
}
