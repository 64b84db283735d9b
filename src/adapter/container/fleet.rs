//! The containers of one cluster, by host name, and the daemons that should run in them.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;

use super::step::{Act, CLIENT, log_of};
use super::wait::poll;
use crate::adapter::Deadlines;
use crate::agent::{End, Request};
use crate::docker::{DaemonLogs, Node, Privileges, Sandbox, last_lines};
use crate::error::{ClusterError, ClusterResult, SystemError};
use crate::history::Crash;
use crate::program::{Host, NodeId, Outcome};
use crate::waivers::Waiver;
use crate::{bail_environment, parallel};

/// How many frames of a crash its signature has.
pub const FRAMES: usize = 3;
const LAST_WORDS: usize = 20;
/// A process that has logged one of these and ended was killed by its environment.
const EXHAUSTION: [&str; 2] = ["java.lang.OutOfMemoryError", "No space left on device"];
/// SIGABRT, SIGBUS and SIGSEGV.
const CRASH_SIGNALS: [i32; 3] = [6, 7, 11];
/// A wait asks every node for its daemons this often at most.
const DAEMON_CHECKS: Duration = Duration::from_secs(3);

/// How the containers of one system differ from another's.
#[derive(Clone, Copy)]
pub struct NodeSpec {
    pub privileges: fn(host: &str) -> Privileges,
    /// The folder of the daemons' logs.
    pub logs: &'static str,
    /// Texts with which a log begins to tell of a crash, the most telling first.
    pub crash_marks: &'static [&'static str],
    /// Where a daemon crashed, from what follows such a text.
    pub crash_place: fn(&str) -> Option<String>,
    /// Its frames, the innermost first.
    pub crash_stack: fn(&str) -> Vec<String>,
}

pub struct Fleet<'a> {
    /// A command may take as long as a migration.
    pub deadlines: Deadlines,
    /// The node that is killed, paused or partitioned.
    pub impaired: Option<NodeId>,
    /// Where the last trap was armed.
    pub(super) trapped: Option<Host>,
    spec: NodeSpec,
    nodes: BTreeMap<String, Node<'a>>,
    /// The command of each, by its host and its name.
    daemons: BTreeMap<(String, String), Vec<String>>,
    /// Daemons that died before or while they were stopped.
    departed: Vec<Crash>,
    /// Of the nodes that have been removed since it was last taken.
    departed_cpu: Duration,
    daemons_checked: Cell<Instant>,
    logs: DaemonLogs,
    pub(super) sandbox: Sandbox<'a>,
}

impl<'a> Fleet<'a> {
    pub(super) fn new(sandbox: Sandbox<'a>, spec: NodeSpec, deadlines: Deadlines) -> Self {
        let (impaired, trapped, nodes, daemons, departed, departed_cpu) = Default::default();
        let (daemons_checked, logs) = (Cell::new(Instant::now()), DaemonLogs::new(spec.logs));
        Self {
            deadlines,
            impaired,
            trapped,
            spec,
            nodes,
            daemons,
            departed,
            departed_cpu,
            daemons_checked,
            logs,
            sandbox,
        }
    }

    /// For a host that some step has named.
    pub fn node(&self, host: impl ToString) -> &Node<'a> {
        &self.nodes[&host.to_string()]
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Node<'a>> {
        self.nodes.values()
    }

    /// A host with no member is all of its group.
    pub fn group(&self, host: Host) -> Vec<&Node<'a>> {
        self.nodes().filter(|node| node.host().parse().is_ok_and(|other| covers(host, other))).collect()
    }

    pub fn waive(&self, waiver: Waiver, detail: impl ToString) {
        self.sandbox.waivers.record(waiver, detail);
    }

    /// Starts those of these containers that are not there yet.
    pub fn provide<'h>(&mut self, hosts: impl IntoIterator<Item = &'h String>) -> ClusterResult {
        let missing = BTreeSet::from_iter(hosts).into_iter().filter(|host| !self.nodes.contains_key(*host));
        for some in Vec::from_iter(missing).chunks(8) {
            let (sandbox, privileges) = (&self.sandbox, self.spec.privileges);
            let started = parallel::try_map(some, |host| sandbox.start(host, privileges(host)))?;
            self.nodes.extend(started.into_iter().map(|node| (node.host().to_owned(), node)));
        }
        Ok(())
    }

    pub fn remove(&mut self, hosts: &[String]) -> ClusterResult {
        self.trapped.take_if(|trapped| hosts.iter().flat_map(|host| host.parse()).any(|host| covers(*trapped, host)));
        let leaving: Vec<Node> = hosts.iter().filter_map(|host| self.nodes.remove(host)).collect();
        self.departed_cpu += leaving.iter().map(Node::take_cpu_time).sum::<Duration>();
        self.logs.keep(leaving.iter());
        parallel::try_map(leaving, Node::remove).map(drop)
    }

    pub(super) fn daemon_logs(&self) -> ClusterResult<Vec<(String, String)>> {
        self.logs.read(self.nodes())
    }

    pub(super) fn take_cpu_time(&mut self) -> Duration {
        std::mem::take(&mut self.departed_cpu) + parallel::map(self.nodes(), Node::take_cpu_time).into_iter().sum()
    }

    /// Hands back a task, which only the driver can run. A command that fails is a refusal.
    pub fn perform<Task>(&mut self, host: &str, act: Act<Task>) -> ClusterResult<Option<Task>> {
        let node = &self.nodes[host];
        match act {
            Act::Task(task) | Act::Configure(task) => return Ok(Some(task)),
            Act::MakeDir(path) => node.ask(Request::MakeDir { path })?,
            Act::Write { path, text } => node.ask(Request::Write { path, content: text.into() })?,
            Act::Run(argv) => _ = self.run(host, &argv)?,
            Act::Launch { name, argv } => launch(node, &name, &argv)?,
            Act::Start { name, argv } => {
                launch(node, &name, &argv)?;
                self.daemons.insert((host.to_owned(), name), argv);
            }
            Act::Stop(name) => {
                self.departed.extend(self.crashes_on(node)?);
                match node.ask(Request::Stop { name: name.clone() })? {
                    Some(end @ End::Signal(signal)) if CRASH_SIGNALS.contains(&signal) => {
                        self.departed.push(self.crash(node, &name, end)?);
                    }
                    Some(End::Signal(libc::SIGKILL)) => self.waive(Waiver::ForcedStop, format!("{name} on {host}")),
                    _ => {}
                }
                self.daemons.remove(&(host.to_owned(), name));
            }
            Act::MountDisk { path, size } => node.ask(Request::MountVolume { path, size })?,
            Act::ResizeDisk { path, size } => {
                if let Outcome::Failed { error, .. } = node.ask(Request::ResizeVolume { path, size })? {
                    return Err(ClusterError::refused(format!("a disk on {host}"), error));
                }
            }
            Act::Unmount(path) => node.attempt("unmounting", Request::Unmount { path }, self.deadlines.migration)?,
            Act::Retire => self.remove(&[host.to_owned()])?,
            Act::Waive(waiver, detail) => self.waive(waiver, detail),
        }
        Ok(None)
    }

    /// Returns all that the command printed.
    pub fn run(&self, host: &str, argv: &[String]) -> ClusterResult<String> {
        self.run_or(host, argv, |_| ())
    }

    /// If the command fails, `failed` is shown all that it printed. The error has only the end, without Java's stack frames.
    pub fn run_or(&self, host: &str, argv: &[String], failed: impl FnOnce(&str)) -> ClusterResult<String> {
        tracing::debug!("{host}: {}", argv.join(" "));
        let ran = self.node(host).run(argv, self.deadlines.migration)?;
        let output = ran.stdout + ran.stderr.as_str();
        if ran.success {
            return Ok(output);
        }
        failed(&output);
        let words = Vec::from_iter(output.lines().filter(|line| !line.starts_with("\tat "))).join("\n");
        Err(ClusterError::refused(argv.join(" "), last_lines(&words, 8).join("; ")))
    }

    /// A request that waits on the system for as long as a file operation may.
    pub fn on_client<T: DeserializeOwned>(&self, what: &str, request: Request) -> ClusterResult<T> {
        self.node(CLIENT).attempt(what, request, self.deadlines.operation)
    }

    /// Waits for as long as a migration may stand still, unless a daemon dies or a trap fires.
    pub fn until(&self, what: &str, mut is_ready: impl FnMut() -> ClusterResult<bool>) -> ClusterResult {
        poll(what, self.deadlines.migration, || {
            self.require_unfired()?;
            self.require_daemons()?;
            Ok(is_ready()?.then_some(()))
        })
    }

    /// Sends a command to each faultfs of the host that has the trap, if one has.
    pub(super) fn order_trapped(&self, line: String) -> ClusterResult {
        self.trapped.map_or(Ok(()), |host| self.group(host)[0].ask(Request::Order { line }))
    }

    pub fn disarm(&self) -> ClusterResult {
        self.order_trapped("lazyfs::disarm".to_owned())
    }

    pub(super) fn has_fired(&self) -> ClusterResult<bool> {
        self.trapped.map_or(Ok(false), |host| self.group(host)[0].ask(Request::HasFired))
    }

    /// Ends a wait for a host that will not come back by itself.
    pub fn require_unfired(&self) -> ClusterResult {
        if self.has_fired()? { Err(SystemError::TrapFired.into()) } else { Ok(()) }
    }

    /// For a wait to end soon, and not after its whole timeout, if what it waits for is dead.
    pub fn require_daemons(&self) -> ClusterResult {
        if self.daemons.is_empty() || self.daemons_checked.get().elapsed() < DAEMON_CHECKS {
            return Ok(());
        }
        self.daemons_checked.set(Instant::now());
        let Some(Crash { host, daemon, detail, .. }) = self.crashes()?.into_iter().next() else { return Ok(()) };
        Err(ClusterError::refused(format!("the {daemon} daemon on {host}"), detail))
    }

    /// Before a host is killed. The agent then forgets its daemons, so they are no crashes.
    pub(super) fn keep_crashes_of(&mut self, host: Host) -> ClusterResult {
        let found = self.group(host).into_iter().map(|node| self.crashes_on(node));
        let found = found.collect::<ClusterResult<Vec<_>>>()?;
        self.departed.extend(found.concat());
        Ok(())
    }

    /// Its container stays, so that no other gets its address.
    pub(super) fn kill_for_good(&mut self, host: Host) -> ClusterResult {
        self.keep_crashes_of(host)?;
        self.daemons.retain(|(on, _), _| !on.parse().is_ok_and(|on| covers(host, on)));
        self.group(host).into_iter().try_for_each(|node| node.ask(Request::Halt { loses_cache: false }))
    }

    pub(super) fn restart_daemons(&self, node: &Node) -> ClusterResult {
        let mut own = self.daemons.iter().filter(|((host, _), _)| host == node.host());
        own.try_for_each(|((_, name), argv)| launch(node, name, argv))
    }

    pub fn crashes(&self) -> ClusterResult<Vec<Crash>> {
        let found = self.nodes().map(|node| self.crashes_on(node));
        Ok([self.departed.clone(), found.collect::<ClusterResult<Vec<_>>>()?.concat()].concat())
    }

    fn crashes_on(&self, node: &Node) -> ClusterResult<Vec<Crash>> {
        let ended: BTreeMap<String, End> = node.ask(Request::Ended)?;
        let dead =
            ended.iter().filter(|(name, _)| self.daemons.contains_key(&(node.host().to_owned(), (*name).clone())));
        dead.map(|(name, end)| self.crash(node, name, *end)).collect()
    }

    /// Fails if the process ran out of memory or disk, which is not the system's fault.
    pub fn crash(&self, node: &Node, name: &str, end: End) -> ClusterResult<Crash> {
        let host = node.host();
        let find = |needles: &[&str]| {
            let found = needles.iter().map(|needle| {
                let request = Request::Find { root: log_of(name), needle: (*needle).to_owned(), lines: LAST_WORDS };
                ClusterResult::Ok(node.ask::<Vec<(String, String)>>(request)?.pop().map(|(_, text)| text))
            });
            found.filter_map(Result::transpose).next().transpose()
        };
        node.counters(Vec::new())?;
        if let Some(text) = find(&EXHAUSTION)? {
            let detail =
                format!("{name} on node {host} ran out of memory or disk: {}", text.lines().next().unwrap_or_default());
            self.waive(Waiver::DaemonExhausted, &detail);
            bail_environment!("{detail}");
        }
        let crash = find(self.spec.crash_marks)?;
        let place = crash.as_deref().and_then(self.spec.crash_place);
        let stack = crash.as_deref().map(self.spec.crash_stack).unwrap_or_default();
        let words =
            crash.map_or_else(|| node.tail(log_of(name)).map(|log| last_lines(&log, LAST_WORDS).join("\n")), Ok)?;
        let daemon = name.split('.').next().unwrap_or_default().to_owned();
        Ok(Crash {
            host: host.to_owned(),
            daemon,
            place,
            stack,
            detail: format!("ended with {end}; its log says:\n{words}"),
        })
    }
}

/// Whether `other` is `host`, or a server of its group.
pub(super) fn covers(host: Host, other: Host) -> bool {
    other.node == host.node && host.member.is_none_or(|_| other == host)
}

fn launch(node: &Node, name: &str, argv: &[String]) -> ClusterResult {
    node.ask(Request::Start { name: name.to_owned(), argv: argv.to_vec(), log: log_of(name) })
}
