//! A log as a shell script of Gluster's own commands, for a maintainer who does not have Themis.

use super::plan::{self, CLIENT, Command, MOUNT, Plan, VOLUME};
use crate::adapter::Focus;
use crate::ops::{
    Action, Batch, Bytes, Change, ClusterConfig, FileOp, FsPath, Model, NodeId, Op, Outcome, Role, Stamp, VolumeId,
};

/// On the client's own disk. It gets the same file operations, to compare the volume with.
const MIRROR: &str = "/tmp/expected";

pub fn script(config: &ClusterConfig, history: &[(Op, Outcome)], focus: Focus) -> String {
    let (plan, model) = (Plan(config.redundancy), Model::new(config));
    let mut script = Script { plan, model, focus, lines: Vec::new(), migrating: None };
    script.set_up(config);
    history.iter().for_each(|(op, outcome)| script.run(op, outcome));
    let last = history.iter().map(|(op, _)| op).rfind(|op| **op != Op::Wait);
    if focus == Focus::Space && last != Some(&Op::Rebalance) && script.model.topology.volumes().len() > 1 {
        script.run(&Op::Rebalance, &Outcome::Done);
    }
    script.settle();
    script.show();
    script.text()
}

struct Script {
    plan: Plan,
    model: Model,
    focus: Focus,
    /// Pairs of a host and a line to run there.
    lines: Vec<(String, String)>,
    /// The command that shows the running migration, and those that follow its end.
    migrating: Option<(Command, Vec<Command>)>,
}

impl Script {
    fn text(&self) -> String {
        let mut hosts: Vec<&str> = self.lines.iter().map(|(host, _)| host.as_str()).collect();
        hosts.sort_unstable();
        hosts.dedup();
        let mut text = format!(
            "#!/bin/bash\n# Needs root over ssh on these hosts, with GlusterFS freshly installed: {}\nset -e\non() {{ ssh \"root@$1\" bash -es; }}\n",
            hosts.join(" ")
        );
        for block in self.lines.chunk_by(|a, b| a.0 == b.0) {
            let host = &block[0].0;
            text += &match block {
                [(_, line)] if !line.contains('\'') => format!("on {host} <<<'{line}'\n"),
                _ => format!(
                    "on {host} <<'EOF'\n{}EOF\n",
                    block.iter().map(|(_, line)| format!("{line}\n")).collect::<String>()
                ),
            };
        }
        text
    }

    fn admin(&self) -> String {
        self.model.topology.nodes(Role::Management).next().map(|node| node.to_string()).unwrap_or_default()
    }

    fn gluster(&mut self, command: &Command) {
        self.lines.push((self.admin(), command_line(command)));
    }

    fn on_client(&mut self, line: String) {
        self.lines.push((CLIENT.to_owned(), line));
    }

    fn remount(&mut self) {
        self.on_client(format!("umount {MOUNT}"));
        self.mount();
    }

    fn show(&mut self) {
        let topology = self.model.topology.clone();
        let volume = |verb: &str, rest: &str| plan::words(&format!("volume {verb} {VOLUME} {rest}"));
        match self.focus {
            Focus::Space => {
                for volume in topology.volumes().keys() {
                    self.on_servers(volume.node, &format!("df -k {}", plan::disk_path(*volume)));
                }
            }
            Focus::Work => {
                self.gluster(&volume("profile", "start"));
                let probe = format!("{MOUNT}/probe$i");
                self.on_client(format!(
                    "for i in $(seq 1200); do echo >{probe}; cat {probe} >/dev/null; rm {probe}; done"
                ));
                self.gluster(&volume("profile", "info cumulative"));
                topology.nodes(Role::Storage).for_each(|node| self.on_servers(node, "ps -C glusterfsd -o time,comm"));
            }
            Focus::Files => {
                self.remount();
                let listing = |root: &str| format!(r#"<(find {root} -type f -printf "%P %n %m\n" | sort)"#);
                self.on_client(format!(r#"find {MIRROR} -type f -printf "{MOUNT}/%P\0" | xargs -0 ls -d >/dev/null"#));
                self.on_client(format!("diff -r --no-dereference {MIRROR} {MOUNT}"));
                self.on_client(format!("diff {} {}", listing(MIRROR), listing(MOUNT)));
            }
            Focus::Daemons => self.gluster(&volume("status", "")),
        }
    }

    /// A member that failed is tried again, since it may be what did the harm.
    fn files(&mut self, op: &FileOp, outcome: &Outcome) {
        let part = |from: u32, count: u32| FileOp {
            batch: op.batch.map(|all| Batch { from: all.from + from, count }),
            ..op.clone()
        };
        let failed = if let Outcome::Failed { done, .. } = outcome { Some(*done) } else { None };
        let done = failed.unwrap_or(op.count());
        // Two copies need the same bytes, and no two writes may.
        let (source, roots) = match self.focus {
            Focus::Files => (format!("<(yes {}-$i)", self.lines.len()), &[MOUNT, MIRROR][..]),
            _ => ("/dev/urandom".to_owned(), &[MOUNT][..]),
        };
        for root in roots {
            if done > 0 {
                self.on_client(file_line(&part(0, done), root, &source));
            }
            if failed.is_some() {
                self.on_client(format!("{} || true", file_line(&part(done, 1), root, &source)));
            }
        }
    }

    fn pause(&mut self) {
        self.lines.push((self.admin(), "sleep 3".to_owned()));
    }

    fn on_servers(&mut self, node: NodeId, line: &str) {
        self.lines.extend(self.plan.hosts(node).into_iter().map(|host| (host, line.to_owned())));
    }

    fn set_up(&mut self, config: &ClusterConfig) {
        let topology = self.model.topology.clone();
        for node in topology.nodes(Role::Management).chain(topology.nodes(Role::Storage)) {
            self.prepare(node, &topology.volumes_of(node).map(|id| (id, config.volume_size)).collect::<Vec<_>>());
        }
        topology.nodes(Role::Management).skip(1).chain(topology.nodes(Role::Storage)).for_each(|node| self.probe(node));
        self.pause();
        self.gluster(&self.plan.create(&topology.volumes().keys().copied().collect::<Vec<_>>()));
        plan::set_options(config).iter().for_each(|command| self.gluster(command));
        self.gluster(&plan::start_volume());
        let mirror = if self.focus == Focus::Files { format!(" {MIRROR}") } else { String::new() };
        self.on_client(format!("mkdir -p {MOUNT}{mirror}"));
        self.mount();
    }

    fn mount(&mut self) {
        self.on_client(format!("glusterfs --volfile-server={} --volfile-id={VOLUME} {MOUNT}", self.admin()));
    }

    fn prepare(&mut self, node: NodeId, volumes: &[(VolumeId, Bytes)]) {
        let disks = volumes.iter().map(|(volume, size)| format!(" && {}", mount_disk(*volume, *size)));
        self.on_servers(node, &format!("(pgrep -x glusterd || glusterd){}", disks.collect::<String>()));
    }

    fn probe(&mut self, node: NodeId) {
        self.plan.hosts(node).iter().for_each(|host| self.gluster(&plan::peer("probe", host)));
    }

    fn run(&mut self, op: &Op, outcome: &Outcome) {
        let change = if let Op::Topology(op) = op { self.model.topology.resolve(*op, Bytes::ZERO).ok() } else { None };
        if matches!(op, Op::Rebalance | Op::Wait) || change.as_ref().is_some_and(Change::waits_for_migration) {
            self.settle();
        }
        let old_admin = self.admin();
        self.model.apply(op, Stamp(0), outcome);
        if self.admin() != old_admin {
            self.remount();
        }
        match op {
            Op::File(op) => self.files(op, outcome),
            Op::Topology(_) => change.iter().for_each(|change| self.change(change)),
            Op::Rebalance => {
                self.gluster(&plan::start_rebalance());
                self.migrating = Some((plan::rebalance_status(), Vec::new()));
            }
            Op::Wait => {}
            Op::Sleep(duration) => self.on_client(format!("sleep {}", duration.as_secs_f64())),
        }
    }

    fn change(&mut self, change: &Change) {
        let detach =
            |node: &NodeId| self.plan.hosts(*node).iter().map(|host| plan::peer("detach", host)).collect::<Vec<_>>();
        match change {
            Change::Join(node, volumes) => {
                self.prepare(*node, volumes);
                self.probe(*node);
                self.pause();
                if !volumes.is_empty() {
                    self.add_bricks(&volumes.iter().map(|(volume, _)| *volume).collect::<Vec<_>>());
                }
            }
            Change::AddVolume(volume, size) => {
                self.on_servers(volume.node, &mount_disk(*volume, *size));
                self.add_bricks(&[*volume]);
            }
            Change::Leave(node, volumes) if volumes.is_empty() => {
                detach(node).iter().for_each(|command| self.gluster(command))
            }
            Change::Leave(node, volumes) => self.drain(volumes, detach(node)),
            Change::RemoveVolume(volume) => self.drain(&[*volume], Vec::new()),
            Change::Resize(volume, size) => {
                self.on_servers(
                    volume.node,
                    &format!("mount -o remount,size={} {}", tmpfs_size(*size), plan::disk_path(*volume)),
                );
            }
        }
    }

    fn add_bricks(&mut self, volumes: &[VolumeId]) {
        self.gluster(&self.plan.add_bricks(volumes));
        self.pause();
    }

    fn drain(&mut self, volumes: &[VolumeId], afterwards: Vec<Command>) {
        let plan = self.plan;
        let step = |step: &str| plan.remove_bricks(volumes, step);
        self.gluster(&step("start"));
        self.migrating = Some((step("status"), [vec![step("commit")], afterwards].concat()));
    }

    fn settle(&mut self) {
        if let Some((status, afterwards)) = self.migrating.take() {
            let wait = format!("while {} | grep -q \"in progress\"; do sleep 1; done; sleep 3", command_line(&status));
            self.lines.push((self.admin(), wait));
            self.gluster(&status);
            afterwards.iter().for_each(|command| self.gluster(command));
        }
    }
}

fn command_line(command: &Command) -> String {
    format!("gluster --mode=script {}", command.iter().map(|word| Op::quote(word)).collect::<Vec<_>>().join(" "))
}

/// tmpfs takes `64M` for what we write as `64MiB`.
fn tmpfs_size(size: Bytes) -> String {
    size.to_string().replace("iB", "")
}

fn mount_disk(volume: VolumeId, size: Bytes) -> String {
    let path = plan::disk_path(volume);
    format!("mkdir -p {path} && mount -t tmpfs -o size={} tmpfs {path}", tmpfs_size(size))
}

fn file_line(op: &FileOp, root: &str, source: &str) -> String {
    let index = if op.batch.is_some() { "$i" } else { "" };
    let name = |path: &FsPath| format!("{}{index}", Op::quote(&format!("{root}{path}")));
    let path = name(&op.path);
    let dd = |size: &Bytes, flags: &str| {
        format!("dd if={source} of={path} bs=1M count={} iflag=count_bytes,fullblock status=none{flags}", size.0)
    };
    let line = match &op.action {
        Action::Create { size } | Action::TruncateOverwrite { size } => dd(size, ""),
        Action::Overwrite { size } => dd(size, " conv=notrunc"),
        Action::Append { size } => dd(size, " conv=notrunc oflag=append"),
        Action::Write { size, offset } => dd(size, &format!(" conv=notrunc oflag=seek_bytes seek={}", offset.0)),
        Action::Delete => format!("rm {path}"),
        Action::Open => format!("cat {path} >/dev/null"),
        Action::Mkdir => format!("mkdir {path}"),
        Action::Rmdir => format!("rmdir {path}"),
        Action::Rename { to } => format!("mv -T {path} {}", name(to)),
        Action::Link { to } => format!("ln {path} {}", name(to)),
        Action::Symlink { to } => format!("ln -s {}{index} {}", Op::quote(&op.path.seen_from(to)), name(to)),
        Action::Truncate { size } => format!("truncate -s {} {path}", size.0),
        Action::Fallocate { size, offset } => format!("fallocate -o {} -l {} {path}", offset.0, size.0),
        Action::Setattr { mode } => format!("chmod {mode:04o} {path}"),
    };
    match op.batch {
        Some(batch) => format!("for i in $(seq {} {}); do {line}; done", batch.from, batch.indexes().end - 1),
        None => line,
    }
}
