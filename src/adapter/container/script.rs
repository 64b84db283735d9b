//! A log as a shell script of the system's own commands, for a maintainer who does not have Themis.

use std::collections::BTreeMap;

use super::held;
use super::posix::file_line;
use super::step::{Act, CLIENT, HostStep, LOGS, Planner, log_of};
use crate::adapter::Focus;
use crate::program::{
    Batch, Bytes, ClientId, ClusterConfig, FileOp, Meeting, Model, Op, Operator, Outcome, Stamp, XATTR,
};

/// On the client's own disk. It gets the same file operations, to compare the file system with.
pub const MIRROR: &str = "/tmp/expected";

pub struct ShellScript {
    pub focus: Focus,
    /// Each with its host.
    lines: Vec<(String, Line)>,
    /// The contents of files. Many hosts get the same, so each stands once.
    texts: Vec<String>,
    has_xattrs: bool,
}

enum Line {
    Shell(String),
    /// A path, and which of the texts goes there.
    Put(String, usize),
    /// The script goes on while it runs.
    Background(String),
    /// Until all of those have ended.
    Join,
}

/// A planner that can also say in shell what only its driver can do.
pub trait ScriptWriter: Planner {
    /// What must be installed on the hosts.
    const SYSTEM: &str;

    fn write_task(&self, task: &Self::Task, host: &str, script: &mut ShellScript);

    /// A wait for the running migration, if the driver does that before [`Planner::settle`].
    fn write_wait(&self, _: &mut ShellScript) {}

    fn file_line(&self, op: &FileOp, source: &str) -> String;

    /// For a target that has `hold`: where the tree is for this client.
    fn mounted_at(&self, _: ClientId) -> Option<String> {
        None
    }

    /// Ends the script with what shows its focus.
    fn show(&self, script: &mut ShellScript);
}

pub fn write<W: ScriptWriter>(
    writer: &mut W,
    config: &ClusterConfig,
    history: &[(Op, Outcome)],
    focus: Focus,
) -> String {
    let has = |operator: Operator| history.iter().any(|(op, _)| op.operator() == operator);
    let mut script = ShellScript { focus, lines: Vec::new(), texts: Vec::new(), has_xattrs: has(Operator::Setxattr) };
    let roots = ClientId::all(config.clients).filter_map(|client| Some((client, writer.mounted_at(client)?)));
    let (mut model, holding) = (Model::new(config), BTreeMap::from_iter(roots.filter(|_| has(Operator::Hold))));
    let release_all = |script: &mut ShellScript| {
        holding.values().for_each(|root| script.on(CLIENT, held::order(&format!("release {root}"))));
    };
    let (mut background, mut last_client) = (Vec::<FileOp>::new(), None);
    script.steps(writer.start(), writer);
    if !holding.is_empty() {
        script.on(CLIENT, held::START);
    }
    if focus == Focus::Files {
        script.on(CLIENT, format!("mkdir {MIRROR}"));
    }
    for (op, outcome) in history {
        let change = if let Op::Topology(op) = op { model.topology.resolve_admitted(*op).ok() } else { None };
        let meeting = background.iter().map(|running| model.tree.meeting(running, op)).max();
        if meeting == Some(Meeting::Waits)
            || (meeting == Some(Meeting::Races) && writer.mounted_at(ClientId::FIRST).is_none())
        {
            script.join(&mut background);
            last_client = None;
        }
        if op.waits_for_migration() {
            script.settle(writer);
        }
        // The client may have to unmount.
        if matches!(op.operator(), Operator::RemoveManagement | Operator::RestartService) {
            release_all(&mut script);
        }
        match op {
            Op::File(op) => {
                let may_be_stale =
                    last_client.replace(op.caller.client) != Some(op.caller.client) || op.caller.is_background;
                if may_be_stale && config.clients > 1 && background.is_empty() && !W::CACHE_LIFETIME.is_zero() {
                    script.on(CLIENT, format!("sleep {}", W::CACHE_LIFETIME.as_secs_f64()));
                }
                let line = |op: &FileOp, source: &str| match holding.get(&op.caller.client) {
                    Some(root) => held::order(&held::file_line(op, root, source)),
                    None => writer.file_line(op, source),
                };
                for release in op.releases_by_others(config.clients).iter().filter(|_| !holding.is_empty()) {
                    script.on(CLIENT, line(release, ""));
                }
                // The shell that holds the files does one thing at a time.
                let is_background = op.caller.is_background && holding.is_empty() && *outcome == Outcome::Done;
                script.files(op, outcome, is_background, line);
                background.extend(is_background.then(|| op.clone()));
            }
            Op::Admin(op) => script.steps(writer.administer(op), writer),
            Op::Topology(_) => change.iter().for_each(|change| script.steps(writer.change(change), writer)),
            Op::Rebalance => script.steps(writer.rebalance(), writer),
            Op::Wait | Op::Fault(_) => {}
            Op::Sleep(duration) => script.on(CLIENT, format!("sleep {}", duration.as_secs_f64())),
        }
        model.apply(op, Stamp(0), outcome);
    }
    script.join(&mut background);
    script.settle(writer);
    let last = history.iter().map(|(op, _)| op).rfind(|op| **op != Op::Wait);
    if focus == Focus::Space && last != Some(&Op::Rebalance) && model.topology.volumes().len() > 1 {
        script.steps(writer.rebalance(), writer);
        script.settle(writer);
    }
    release_all(&mut script);
    writer.show(&mut script);
    script.text(W::SYSTEM)
}

impl ShellScript {
    pub fn on(&mut self, host: impl ToString, line: impl Into<String>) {
        self.lines.push((host.to_string(), Line::Shell(line.into())));
    }

    pub fn steps<W: ScriptWriter>(&mut self, steps: Vec<HostStep<W::Task>>, writer: &W) {
        for HostStep { host, act } in steps {
            match act {
                Act::MakeDir(path) => self.on(host, format!("mkdir -p {path}")),
                Act::Write { path, text } => {
                    let nth = self.texts.iter().position(|known| *known == text).unwrap_or(self.texts.len());
                    self.texts.extend((nth == self.texts.len()).then_some(text));
                    self.lines.push((host, Line::Put(path, nth)));
                }
                Act::Run(argv) => self.on(host, format!("{} </dev/null", shell_line(&argv))),
                Act::Start { name, argv } | Act::Launch { name, argv } => {
                    let (line, log) = (shell_line(&argv), log_of(&name));
                    self.on(
                        host,
                        format!("mkdir -p {LOGS}; {line} </dev/null >>{log} 2>&1 & echo $! >/run/{name}.pid"),
                    );
                }
                Act::Stop(name) => {
                    let wait = "while [ -d /proc/$pid ]; do sleep 1; done";
                    self.on(host, format!("pid=$(cat /run/{name}.pid); kill $pid || true; {wait}"));
                }
                Act::MountDisk { path, size } => self.on(host, tmpfs_line(&path, size)),
                Act::ResizeDisk { path, size } => {
                    self.on(host, format!("mount -o remount,size={} {path}", tmpfs_size(size)))
                }
                Act::Unmount(path) => self.on(host, format!("umount -l {path}")),
                Act::Retire | Act::Waive(..) => {}
                Act::Task(task) | Act::Configure(task) => writer.write_task(&task, &host, self),
            }
        }
    }

    /// Fails unless every name of the mirror opens under `root`, with the same content, links and mode.
    pub fn compare_with_mirror(&mut self, root: &str) {
        let listing = |root: &str| format!(r#"<(find {root} -type f -printf "%P %n %m\n" | sort)"#);
        self.on(CLIENT, format!(r#"find {MIRROR} -type f -printf "{root}/%P\0" | xargs -0 ls -d >/dev/null"#));
        self.on(CLIENT, format!("diff -r --no-dereference {MIRROR} {root}"));
        self.on(CLIENT, format!("diff {} {}", listing(MIRROR), listing(root)));
        if self.has_xattrs {
            let dump = |root: &str| {
                format!("<(cd {root}; find . -type f -print0 | sort -z | xargs -0 getfattr -d -m {XATTR})")
            };
            self.on(CLIENT, format!("diff {} {}", dump(MIRROR), dump(root)));
        }
    }

    /// Prints a checksum of each file under `dir` that passes these tests of `find`.
    pub fn list_copies(&mut self, host: impl ToString, dir: &str, tests: &str) {
        self.on(host, format!("echo $(hostname):{dir}; find {dir} -type f {tests} -exec cksum {{}} + | sort -k3"));
    }

    fn join(&mut self, background: &mut Vec<FileOp>) {
        self.lines.extend(background.first().map(|_| (CLIENT.to_owned(), Line::Join)));
        background.clear();
    }

    fn settle(&mut self, writer: &mut impl ScriptWriter) {
        writer.write_wait(self);
        self.steps(writer.settle(), writer);
    }

    /// A member that failed is tried again, since it may be what did the harm. `line` gets an
    /// operation and a file to take its bytes from.
    fn files(&mut self, op: &FileOp, outcome: &Outcome, is_background: bool, line: impl Fn(&FileOp, &str) -> String) {
        let part = |from: u32, count: u32| FileOp {
            batch: op.batch.map(|all| Batch { from: all.from + from, count }),
            ..op.clone()
        };
        // A race may fail another member this time.
        let failed = match outcome {
            Outcome::Failed { done, .. } if self.focus != Focus::Errors => Some(*done),
            _ => None,
        };
        let done = failed.unwrap_or(op.count());
        let mirrored = self.focus == Focus::Files;
        // Two copies need the same bytes, and no two writes may.
        let source = if mirrored { format!("<(yes {}-$i)", self.lines.len()) } else { "/dev/urandom".to_owned() };
        let mut add = |line: &dyn Fn(&FileOp) -> String, kind: fn(String) -> Line| {
            if done > 0 {
                self.lines.push((CLIENT.to_owned(), kind(line(&part(0, done)))));
            }
            if failed.is_some() {
                self.on(CLIENT, format!("{} || true", line(&part(done, 1))));
            }
        };
        add(&|op| line(op, &source), if is_background { Line::Background } else { Line::Shell });
        if mirrored {
            add(&|op| file_line(op, MIRROR, &source), Line::Shell);
        }
    }

    fn text(&self, system: &str) -> String {
        let mut hosts: Vec<&str> = self.lines.iter().map(|(host, _)| host.as_str()).collect();
        hosts.sort_unstable();
        hosts.dedup();
        let mut text = format!(
            "#!/bin/bash\n# Needs root over ssh on these hosts, with {system} freshly installed: {}\nset -e\non() {{ ssh \"root@$1\" bash -es; }}\n",
            hosts.join(" ")
        );
        if !self.texts.is_empty() {
            text += "put() { ssh \"root@$1\" install -D /dev/stdin \"$2\"; }\n";
        }
        text.extend(
            self.texts.iter().enumerate().map(|(nth, body)| format!("text{nth}() {{ cat <<'EOF'\n{body}EOF\n}}\n")),
        );
        for block in self.lines.chunk_by(|a, b| a.0 == b.0 && matches!((&a.1, &b.1), (Line::Shell(_), Line::Shell(_))))
        {
            let host = &block[0].0;
            let shell =
                block.iter().filter_map(|(_, line)| if let Line::Shell(line) = line { Some(line) } else { None });
            text += &match block {
                [(_, Line::Put(path, nth))] => format!("text{nth} | put {host} {path}\n"),
                [(_, Line::Background(line))] => format!("on {host} <<'EOF' & clients+=($!)\n{line}\nEOF\n"),
                [(_, Line::Join)] => "for pid in ${clients[*]}; do wait $pid; done; clients=()\n".to_owned(),
                [(_, Line::Shell(line))] if !line.contains('\'') => format!("on {host} <<<'{line}'\n"),
                _ => format!("on {host} <<'EOF'\n{}EOF\n", shell.map(|line| format!("{line}\n")).collect::<String>()),
            };
        }
        text
    }
}

pub fn until(test: &str) -> String {
    format!("until {test}; do sleep 1; done")
}

pub fn shell_line(argv: &[String]) -> String {
    argv.iter().map(|word| Op::quote(word)).collect::<Vec<_>>().join(" ")
}

pub fn tmpfs_line(path: &str, size: Bytes) -> String {
    format!("mkdir -p {path} && mount -t tmpfs -o size={} tmpfs {path}", tmpfs_size(size))
}

/// tmpfs takes `64M` for what we write as `64MiB`.
fn tmpfs_size(size: Bytes) -> String {
    size.to_string().replace("iB", "")
}
