//! The commands for the admin operators.

use super::planner::{GlusterPlanner, GlusterStep, GlusterTask, Migration, VOLUME};
use crate::adapter::container::{Act, CLIENT, words};
use crate::program::{AdminOp, VolumeRef};

impl GlusterPlanner {
    pub(super) fn admin_steps(&mut self, op: &AdminOp) -> Vec<GlusterStep> {
        self.next_turn(None);
        match op {
            AdminOp::SetOption { key, value } => {
                self.config.options.insert(key.clone(), value.clone());
                // Some options give the client a new graph.
                vec![self.gluster(["volume", "set", VOLUME, key, value].map(str::to_owned).into()), self.use_bricks()]
            }
            AdminOp::Decommission(nodes) => self.drain(self.topology.departures(nodes)),
            AdminOp::StopMigration => self.stop_migration(),
            AdminOp::FixLayout => self.start_rebalance("fix-layout start"),
            AdminOp::SoftRebalance => self.start_rebalance("start"),
            AdminOp::ReplaceVolume(volume) => self.reset_brick(*volume, true),
            AdminOp::ReattachVolume(volume) => self.reset_brick(*volume, false),
            AdminOp::RestartManagement(node) => {
                vec![Act::Task(GlusterTask::RestartGlusterd).on(node), self.on_admin(GlusterTask::AwaitPeers)]
            }
            AdminOp::RestartService => {
                let [stop, start] =
                    ["stop", "start"].map(|verb| self.gluster(words(&format!("volume {verb} {VOLUME}"))));
                vec![stop, start, Act::Task(GlusterTask::Mount(self.volfile_server)).on(CLIENT)]
            }
            _ => Vec::new(),
        }
    }

    /// A heal cannot be stopped.
    fn stop_migration(&mut self) -> Vec<GlusterStep> {
        let stop = match &self.migration {
            Some(Migration::Drain(volumes, _)) => self.remove_bricks(volumes, "stop"),
            Some(Migration::Rebalance) => words(&format!("volume rebalance {VOLUME} stop")),
            _ => return Vec::new(),
        };
        self.migration = Some(Migration::Stopped);
        vec![self.gluster(stop), self.use_bricks()]
    }

    fn reset_brick(&mut self, volume: VolumeRef, wipes: bool) -> Vec<GlusterStep> {
        let Ok((volume, size)) = self.topology.find(volume) else { return Vec::new() };
        self.migration = Some(Migration::Heal);
        let (host, brick) = (self.hosts(volume.node).remove(0), self.bricks(&[volume]).remove(0));
        let reset = |rest: &str| self.gluster(words(&format!("volume reset-brick {VOLUME} {brick} {rest}")));
        let new_disk = [GlusterTask::UnmountDisk(volume), GlusterTask::MountDisk(volume, size)];
        let mut steps = vec![reset("start")];
        steps.extend(new_disk.into_iter().filter(|_| wipes).map(|task| Act::Task(task).on(&host)));
        steps.extend([reset(&format!("{brick} commit force")), self.use_bricks()]);
        steps
    }
}
