//! What a system in containers must say of itself: its commands, and how to read its replies.

use std::time::Instant;

use super::fleet::{Fleet, NodeSpec};
use super::script::ScriptWriter;
use super::step::{Act, HostStep, Planner};
use super::trap::StoredLayout;
use super::unchanged::Placement;
use crate::agent::Root;
use crate::bad_input;
use crate::docker::Node;
use crate::error::{ClusterError, ClusterResult};
use crate::history::{Audit, BalancerReport, Census, Complaint, Crash, NodeLoad, Subject};
use crate::program::{AdminOp, Change, ClientId, FileOp, NodeId, Outcome, Role, Topology};
use crate::waivers::Waiver;

/// What a driver has just been asked to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Start,
    Change,
    Rebalance,
    Settle,
}

type TaskOf<D> = <<D as Driver>::Planner as Planner>::Task;

/// A method that [`Cluster`](crate::adapter::Cluster) has too means what it means there.
pub trait Driver {
    type Planner: ScriptWriter;

    const NODES: NodeSpec;
    /// For a system whose volumes can lie under faultfs.
    const FAULTFS: Option<StoredLayout> = None;

    fn planner(&mut self) -> &mut Self::Planner;

    /// A step of the planner's that is no plain command.
    fn run_task(&mut self, fleet: &mut Fleet, host: &str, task: TaskOf<Self>) -> ClusterResult;

    /// How a client reaches the files.
    fn root(&self, fleet: &Fleet, client: ClientId) -> Root;

    /// Follows [`Planner::settle`], and says how the migration went.
    fn settle(&mut self, fleet: &mut Fleet) -> ClusterResult<BalancerReport>;

    fn await_redundancy(&mut self, fleet: &mut Fleet) -> ClusterResult;

    /// In the order of [`all_nodes`].
    fn loads(&mut self, fleet: &Fleet) -> ClusterResult<Vec<NodeLoad>>;

    fn census(&mut self, fleet: &Fleet, deep: bool) -> ClusterResult<Census>;

    fn audit(&mut self, _: &Fleet) -> ClusterResult<Audit> {
        Ok(Audit::default())
    }

    fn complaints(&self, _: &Fleet, _: &Subject) -> ClusterResult<Vec<Complaint>> {
        Ok(Vec::new())
    }

    fn start(&mut self, fleet: &mut Fleet) -> ClusterResult {
        self.follow(fleet, Planner::start)
    }

    /// The waiver under which a start that failed like this is tried again.
    fn start_waiver(_: &ClusterError) -> Option<Waiver> {
        None
    }

    fn moves_data(&self, change: &Change) -> bool {
        change.drains()
    }

    fn change(&mut self, fleet: &mut Fleet, change: &Change) -> ClusterResult<Outcome> {
        outcome(self.follow(fleet, |planner| planner.change(change)))
    }

    fn administer(&mut self, fleet: &mut Fleet, op: &AdminOp) -> ClusterResult<Outcome> {
        outcome(self.follow(fleet, |planner| planner.administer(op)))
    }

    fn rebalance(&mut self, fleet: &mut Fleet) -> ClusterResult<Outcome> {
        outcome(self.follow(fleet, Planner::rebalance))
    }

    fn after_files(&mut self, _: &FileOp, _: &Outcome) {}

    /// Called only if something has happened since the last time: a file operation, a recovery, or a stage that
    /// [`Self::needs_rest_after`].
    fn rest(&mut self, _: &Fleet) -> ClusterResult {
        Ok(())
    }

    fn needs_rest_after(&self, _: Stage) -> bool {
        false
    }

    /// Lets `read` reach the files past any client's cache.
    fn read_back<T>(
        &mut self,
        fleet: &mut Fleet,
        read: impl FnOnce(&Fleet, Root) -> ClusterResult<T>,
    ) -> ClusterResult<T> {
        read(fleet, self.root(fleet, ClientId::FIRST))
    }

    /// How many files are read back at a time.
    fn readers(&self) -> usize {
        1
    }

    /// `None` if the driver cannot tell which files have moved.
    fn placement(&mut self, _: &mut Fleet) -> ClusterResult<Option<Placement>> {
        Ok(None)
    }

    /// After a power loss, when what the client has cached may be gone from the volumes.
    fn remount(&mut self, _: &Fleet) -> ClusterResult {
        Ok(())
    }

    /// Starts the daemons of a node that was killed.
    fn restart(&self, fleet: &Fleet, node: &Node) -> ClusterResult {
        fleet.restart_daemons(node)
    }

    fn crashes(&self, fleet: &Fleet) -> ClusterResult<Vec<Crash>> {
        fleet.crashes()
    }

    /// Runs the steps that `plan` gives, in their order. No driver replaces this.
    fn follow(
        &mut self,
        fleet: &mut Fleet,
        plan: impl FnOnce(&mut Self::Planner) -> Vec<HostStep<TaskOf<Self>>>,
    ) -> ClusterResult {
        let steps = plan(self.planner());
        fleet.provide(steps.iter().map(|step| &step.host))?;
        for HostStep { host, act } in steps {
            let (is_option, began) = (matches!(act, Act::Configure(_)), Instant::now());
            let traced = tracing::enabled!(tracing::Level::TRACE).then(|| format!("{act:?}"));
            if let Some(task) = fleet.perform(&host, act)? {
                let ran = self.run_task(fleet, &host, task);
                ran.map_err(|error| if is_option && error.is_refusal() { bad_options(error) } else { error })?;
            }
            tracing::trace!("{:.3} s: {:.160}, on {host}", began.elapsed().as_secs_f64(), traced.unwrap_or_default());
        }
        Ok(())
    }
}

/// Turns a refusal into an outcome, and leaves other errors as they are.
pub fn outcome(result: ClusterResult) -> ClusterResult<Outcome> {
    match result {
        Err(error) if error.is_refusal() => Ok(Outcome::refused(error.to_string())),
        other => other.map(|()| Outcome::Done),
    }
}

/// The system has refused what the user set.
pub fn bad_options(refusal: impl std::fmt::Display) -> ClusterError {
    bad_input!("cluster.options: {refusal}").into()
}

/// Management nodes come first.
pub fn all_nodes(topology: &Topology) -> impl Iterator<Item = NodeId> + use<> {
    Vec::from_iter(topology.nodes(Role::Management).chain(topology.nodes(Role::Storage))).into_iter()
}
