//! A running cluster of any system in containers, with its node faults and the faultfs under its volumes.

use std::time::{Duration, Instant};

use anyhow::Context;

use super::caches::Changes;
use super::driver::{Driver, Stage};
use super::fleet::{Fleet, covers};
use super::step::{CLIENT, Planner};
use super::trap::{StoredLayout, trap_order};
use super::unchanged::Intact;
use crate::adapter::{Cluster, Deadlines, FaultfsControl, NodeFaults};
use crate::agent::{Request, Root};
use crate::docker::{self, FailedStart, Sandbox};
use crate::error::{ClusterError, ClusterResult, Interrupted};
use crate::history::{
    Audit, BalancerReport, Census, Complaint, Crash, Damage, ObservedEntry, Questions, Sample, Subject,
};
use crate::interrupt;
use crate::program::{
    AdminOp, Change, Expected, FileOp, FsPath, Host, Impairment, Op, Outcome, Retry, Role, Stamp, Syscall, Traced, Trap,
};
use crate::waivers::Waiver;

const MOST_START_RETRIES: usize = 2;
const READING_BACK: &str = "reading the files back";

pub struct ContainerCluster<'a, D> {
    driver: D,
    fleet: Fleet<'a>,
    /// The system has nothing left to do in its own time.
    rested: bool,
    intact: Intact,
    clients: u8,
    changes: Changes,
    started: Instant,
}

impl<'a, D: Driver> ContainerCluster<'a, D> {
    /// `prepare` gives an empty network and a new driver. `waivers` are those of the settings that it starts with.
    pub fn start(
        prepare: impl Fn() -> anyhow::Result<(Sandbox<'a>, D)>,
        clients: u8,
        deadlines: Deadlines,
        waivers: &[Waiver],
    ) -> anyhow::Result<Self> {
        let mut retries = Vec::new();
        loop {
            let (sandbox, mut driver) = prepare()?;
            let mut fleet = Fleet::new(sandbox, D::NODES, deadlines);
            let Err(error) = driver.start(&mut fleet) else {
                waivers.iter().for_each(|waiver| fleet.waive(*waiver, "the cluster started with these settings"));
                retries.into_iter().for_each(|(waiver, error)| fleet.waive(waiver, error));
                return Ok(Self {
                    rested: !driver.needs_rest_after(Stage::Start),
                    intact: Intact::default(),
                    clients,
                    changes: Changes::default(),
                    driver,
                    fleet,
                    started: Instant::now(),
                });
            };
            match D::start_waiver(&error).filter(|_| retries.len() < MOST_START_RETRIES) {
                Some(waiver) => retries.push((waiver, error)),
                None => return Err(Self::failed_start(&fleet, error)),
            }
        }
    }

    /// Adds what the nodes have logged.
    fn failed_start(fleet: &Fleet, error: ClusterError) -> anyhow::Error {
        let error = error.into_anyhow();
        if error.is::<Interrupted>() {
            return error;
        }
        let daemon_logs = fleet.daemon_logs().unwrap_or_default();
        error.context(FailedStart { daemon_logs, kept_in: None })
    }

    fn run_stage<T>(&mut self, stage: Stage, run: impl FnOnce(&mut D, &mut Fleet<'a>) -> T) -> T {
        let result = run(&mut self.driver, &mut self.fleet);
        self.rested &= !self.driver.needs_rest_after(stage);
        result
    }

    /// Gets the clients ready for `op`, and says how its own reaches the files.
    fn before_files(&mut self, op: &FileOp) -> ClusterResult<Root> {
        let wait = self.changes.wait_of(op.caller, D::Planner::CACHE_LIFETIME);
        if self.clients > 1 && !wait.is_zero() {
            self.fleet.waive(Waiver::StaleCache, format!("{:.1} s", wait.as_secs_f64()));
            interrupt::sleep(wait)?;
        }
        for op in op.releases_by_others(self.clients) {
            let root = self.driver.root(&self.fleet, op.caller.client);
            // Each operation through a handle has flushed, so there is nothing left to fail.
            self.fleet.on_client::<Outcome>("closing held files", Request::Files { root, op, stamp: Stamp(0) })?;
        }
        Ok(self.driver.root(&self.fleet, op.caller.client))
    }

    fn await_files(&mut self, op: &FileOp, request: Request) -> ClusterResult<Outcome> {
        let outcome = self.fleet.on_client(&format!("`{}`", Op::File(op.clone())), request)?;
        if !op.action.leaves_files_alone() {
            self.changes.note(Some(op.caller.client));
        }
        self.rested = false;
        self.driver.after_files(op, &outcome);
        Ok(outcome)
    }

    fn layout() -> anyhow::Result<StoredLayout> {
        D::FAULTFS.context("the volumes of this cluster do not lie under faultfs")
    }
}

impl<D: Driver> Cluster for ContainerCluster<'_, D> {
    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    fn sleep(&mut self, duration: Duration) -> ClusterResult {
        Ok(interrupt::sleep(duration)?)
    }

    fn files(&mut self, op: &FileOp, stamp: Stamp) -> ClusterResult<Outcome> {
        let root = self.before_files(op)?;
        self.await_files(op, Request::Files { root, op: op.clone(), stamp })
    }

    fn begin_files(&mut self, op: &FileOp, stamp: Stamp) -> ClusterResult {
        let root = self.before_files(op)?;
        self.fleet.node(CLIENT).ask(Request::BeginFiles { root, op: op.clone(), stamp })
    }

    fn finish_files(&mut self, op: &FileOp) -> ClusterResult<Outcome> {
        self.await_files(op, Request::FinishFiles { client: op.caller.client })
    }

    fn moves_data(&self, change: &Change) -> bool {
        self.driver.moves_data(change)
    }

    fn change(&mut self, change: &Change) -> ClusterResult<Outcome> {
        self.run_stage(Stage::Change, |driver, fleet| driver.change(fleet, change))
    }

    fn administer(&mut self, op: &AdminOp) -> ClusterResult<Outcome> {
        if *op == AdminOp::RestartService {
            self.fleet.on_client::<()>("closing the held files", Request::CloseHandles)?;
        }
        self.run_stage(Stage::Change, |driver, fleet| driver.administer(fleet, op))
    }

    fn rebalance(&mut self) -> ClusterResult<Outcome> {
        self.run_stage(Stage::Rebalance, D::rebalance)
    }

    fn settle(&mut self) -> ClusterResult<BalancerReport> {
        self.run_stage(Stage::Settle, D::settle)
    }

    fn rest(&mut self) -> ClusterResult {
        if std::mem::replace(&mut self.rested, true) { Ok(()) } else { self.driver.rest(&self.fleet) }
    }

    fn sample(&mut self) -> ClusterResult<Sample> {
        self.driver.loads(&self.fleet).map(|loads| Sample::new(self.now(), loads))
    }

    fn census(&mut self, deep: bool) -> ClusterResult<Census> {
        self.driver.census(&self.fleet, deep)
    }

    fn audit(&mut self) -> ClusterResult<Audit> {
        self.driver.audit(&self.fleet)
    }

    fn complaints(&mut self, subject: &Subject) -> ClusterResult<Vec<Complaint>> {
        self.driver.complaints(&self.fleet, subject)
    }

    fn verify(&mut self, expected: Vec<(FsPath, Expected)>, whole: bool) -> ClusterResult<Vec<Damage>> {
        let readers = self.driver.readers();
        let read =
            |fleet: &Fleet, root| fleet.on_client(READING_BACK, Request::Verify { root, expected, whole, readers });
        self.driver.read_back(&mut self.fleet, read)
    }

    fn verify_changes(&mut self, expected: Vec<(FsPath, Expected)>) -> ClusterResult<Vec<Damage>> {
        let Some(placement) = self.driver.placement(&mut self.fleet)? else { return self.verify(expected, true) };
        let mut intact = std::mem::take(&mut self.intact);
        let damage = intact.read_changes(expected, &placement, |wanted| self.verify(wanted, true));
        self.intact = intact;
        damage
    }

    fn retry(&mut self, retry: &Retry, new_client: bool) -> ClusterResult<Outcome> {
        self.rested = false;
        let what = format!("the retry of `{}` on {}", retry.action.operator(), retry.path);
        let run = |fleet: &Fleet, root| fleet.on_client(&what, Request::Retry { root, retry: retry.clone() });
        let outcome = match new_client {
            true => self.driver.read_back(&mut self.fleet, run)?,
            false => run(&self.fleet, self.driver.root(&self.fleet, retry.client))?,
        };
        self.changes.note((!new_client).then_some(retry.client));
        let op = FileOp::new(retry.action.clone(), retry.path.clone(), None);
        self.driver.after_files(&op, &outcome);
        Ok(outcome)
    }

    fn node_faults(&mut self) -> &mut dyn NodeFaults {
        self
    }

    fn faultfs(&mut self) -> ClusterResult<&mut dyn FaultfsControl> {
        Self::layout()?;
        Ok(self)
    }

    fn require_awake(&mut self) -> ClusterResult {
        docker::require_awake(self.fleet.nodes())
    }

    fn crashes(&mut self) -> ClusterResult<Vec<Crash>> {
        self.driver.crashes(&self.fleet)
    }

    fn daemon_logs(&mut self) -> ClusterResult<Vec<(String, String)>> {
        self.fleet.daemon_logs()
    }

    fn take_cpu_time(&mut self) -> Duration {
        self.fleet.take_cpu_time()
    }

    fn take_waivers(&mut self) -> Vec<(Waiver, String)> {
        self.fleet.sandbox.waivers.take()
    }
}

impl<D: Driver> NodeFaults for ContainerCluster<'_, D> {
    fn impair(&mut self, host: Host, how: Impairment) -> ClusterResult {
        self.fleet.impaired = Some(host.node).filter(|_| how != Impairment::Throttled);
        if how == Impairment::Killed {
            self.fleet.keep_crashes_of(host)?;
        }
        self.fleet.group(host).into_iter().try_for_each(|node| match how {
            Impairment::Killed => node.ask(Request::Halt { loses_cache: false }),
            Impairment::Paused => node.ask(Request::Pause),
            Impairment::Partitioned => node.set_link(false),
            Impairment::Throttled => node.ask(Request::Throttle),
        })
    }

    fn restore(&mut self, host: Host, how: Impairment) -> ClusterResult {
        self.fleet.impaired = None;
        self.fleet.group(host).into_iter().try_for_each(|node| match how {
            Impairment::Killed => self.driver.restart(&self.fleet, node),
            Impairment::Paused | Impairment::Throttled => node.ask(Request::Resume),
            Impairment::Partitioned => node.set_link(true),
        })
    }

    fn lose(&mut self, host: Host) -> ClusterResult {
        // A migration or a write may have left it the only copy of something.
        self.await_redundancy()?;
        self.fleet.kill_for_good(host)?;
        self.run_stage(Stage::Change, |driver, fleet| driver.follow(fleet, |planner| planner.lose(host.node)))
    }

    fn await_redundancy(&mut self) -> ClusterResult {
        self.rested = false;
        self.driver.await_redundancy(&mut self.fleet)
    }
}

impl<D: Driver> FaultfsControl for ContainerCluster<'_, D> {
    fn halt(&mut self, host: Host, loses_cache: bool) -> ClusterResult {
        self.fleet.trapped.take_if(|trapped| covers(host, *trapped));
        // A group goes at once, so that no server of it makes up for another.
        let group = self.fleet.group(host);
        group.iter().try_for_each(|node| node.ask::<()>(Request::Pause))?;
        group.iter().try_for_each(|node| node.ask(Request::Halt { loses_cache }))
    }

    fn arm(&mut self, host: Host, trap: &Trap) -> ClusterResult {
        let StoredLayout { top, internal, .. } = Self::layout()?;
        self.fleet.trapped = Some(host).filter(|host| !self.fleet.group(*host).is_empty());
        self.fleet.order_trapped(trap_order(trap, top, internal))
    }

    fn disarm(&mut self) -> ClusterResult {
        self.fleet.disarm()
    }

    fn has_fired(&mut self) -> ClusterResult<bool> {
        self.fleet.has_fired()
    }

    fn calls(&mut self) -> ClusterResult<Vec<Traced>> {
        let (place_of, mut traced) = (Self::layout()?.place_of, Vec::new());
        let hosts = self.fleet.nodes().flat_map(|node| node.host().parse::<Host>());
        let mut hosts: Vec<Host> = hosts.filter(|host| host.node.role == Role::Storage).collect();
        // By number, where the fleet goes by name.
        hosts.sort_unstable();
        for host in hosts {
            let calls: Vec<(Syscall, String)> = self.fleet.node(host).ask(Request::Calls)?;
            let placed = calls.into_iter().filter_map(|(call, path)| Some((call, place_of(&path)?)));
            traced.extend(placed.map(|(call, (volume, scope))| Traced { host, volume, call, scope }));
        }
        Ok(traced)
    }

    fn survey(&mut self, questions: Questions) -> ClusterResult<Vec<ObservedEntry>> {
        self.driver.remount(&self.fleet)?;
        let read = |fleet: &Fleet, root| fleet.on_client(READING_BACK, Request::Survey { root, questions });
        self.driver.read_back(&mut self.fleet, read)
    }
}
