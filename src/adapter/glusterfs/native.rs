//! What the driver does itself, in Gluster's own commands.

use super::planner::{GlusterPlanner, GlusterTask, MOUNT, Migration, VOLUME, brick_path, disk_path};
use crate::adapter::Focus;
use crate::adapter::container::{CLIENT, ScriptWriter, ShellScript, file_line, shell_line, tmpfs_line, words};
use crate::program::{ClientId, FileOp, NodeId, Role};

impl ScriptWriter for GlusterPlanner {
    const SYSTEM: &str = "GlusterFS";

    fn write_task(&self, task: &GlusterTask, host: &str, script: &mut ShellScript) {
        match task {
            GlusterTask::Gluster(command) => script.on(host, command_line(command)),
            GlusterTask::Boot(nodes) => {
                let servers = nodes.iter().flat_map(|node| self.hosts(*node));
                servers.for_each(|server| script.on(server, "pgrep -x glusterd || glusterd"));
            }
            GlusterTask::RestartGlusterd => script.on(host, "pkill -9 -x glusterd; sleep 1; glusterd"),
            GlusterTask::AwaitPeers | GlusterTask::UseBricks(_) => script.on(host, "sleep 3"),
            GlusterTask::MountDisk(volume, size) => script.on(host, tmpfs_line(&disk_path(*volume), *size)),
            GlusterTask::UnmountDisk(volume) => script.on(host, format!("umount -l {}", disk_path(*volume))),
            GlusterTask::Mount(server) => {
                for path in self.mounts() {
                    script.on(host, format!("if mountpoint -q {path}; then umount {path}; else mkdir -p {path}; fi"));
                    script.on(host, format!("glusterfs --volfile-server={server} --volfile-id={VOLUME} {path}"));
                }
            }
            GlusterTask::Retire(_) => {}
        }
    }

    fn write_wait(&self, script: &mut ShellScript) {
        match self.migration {
            Some(Migration::Rebalance | Migration::Drain(..)) => {
                let status = command_line(&self.status());
                script.on(self.admin, format!("while {status} | grep -q \"in progress\"; do sleep 1; done; sleep 3"));
                script.on(self.admin, status);
            }
            Some(Migration::Stopped) => script.on(self.admin, "sleep 5"),
            Some(Migration::Heal) => {
                let heal = format!("gluster volume heal {VOLUME}");
                script.on(
                    self.admin,
                    format!("while {heal}; sleep 3; {heal} info | grep -q \"entries: [^0]\"; do :; done"),
                );
            }
            None => {}
        }
    }

    fn file_line(&self, op: &FileOp, source: &str) -> String {
        file_line(op, &op.caller.client.mount_point(MOUNT), source)
    }

    fn mounted_at(&self, client: ClientId) -> Option<String> {
        Some(client.mount_point(MOUNT))
    }

    fn show(&self, script: &mut ShellScript) {
        let volume = |verb: &str, rest: &str| command_line(&words(&format!("volume {verb} {VOLUME} {rest}")));
        let on_servers = |script: &mut ShellScript, node: NodeId, line: &str| {
            self.hosts(node).into_iter().for_each(|host| script.on(host, line));
        };
        match script.focus {
            Focus::Space => {
                for volume in self.volumes() {
                    on_servers(script, volume.node, &format!("df -k {}", disk_path(volume)));
                }
            }
            Focus::Work => {
                let probe = format!("{MOUNT}/probe$i");
                script.on(self.admin, volume("profile", "start"));
                script.on(
                    CLIENT,
                    format!("for i in $(seq 1200); do echo >{probe}; cat {probe} >/dev/null; rm {probe}; done"),
                );
                script.on(self.admin, volume("profile", "info cumulative"));
                self.topology
                    .nodes(Role::Storage)
                    .for_each(|node| on_servers(script, node, "ps -C glusterfsd -o time,comm"));
            }
            Focus::Files => {
                self.write_task(&GlusterTask::Mount(self.volfile_server), CLIENT, script);
                script.compare_with_mirror(MOUNT);
            }
            Focus::Errors => {}
            // A file of mode 1000 points to another brick, and so marks one that is not where its name hashes to.
            Focus::Copies => {
                for volume in self.volumes() {
                    for host in self.hosts(volume.node) {
                        let brick = brick_path(volume);
                        script.list_copies(
                            &host,
                            &brick,
                            r#"! -perm 1000 \( ! -path "*/.glusterfs/*" -o -links 1 -path "*/??/??/*" \)"#,
                        );
                        script.on(
                            host,
                            format!(
                                r#"find {brick} -perm 1000 ! -path "*/.glusterfs/*" -printf "%p lies elsewhere\n""#
                            ),
                        );
                    }
                }
            }
            Focus::Daemons => script.on(self.admin, volume("status", "")),
        }
    }
}

fn command_line(command: &[String]) -> String {
    format!("gluster --mode=script {}", shell_line(command))
}
