//! Runs the upmap balancer, plan after plan, until it has nothing left to do.

use super::console::{ceph, query, try_ceph};
use super::options;
use super::planner::{CephPlanner, EXECUTE, OPTIMIZE};
use super::reply::Upmaps;
use super::waits::await_clean;
use crate::adapter::container::{Fleet, poll, words};
use crate::error::ClusterResult;
use crate::history::BalancerReport;
use crate::program::counted;
use crate::waivers::Waiver;

/// One plan nearly always does it.
const MOST_PLANS: u64 = 20;
const EAGAIN: i32 = -11;
const EALREADY: i32 = -114;

#[derive(Default)]
pub struct Balancer {
    /// How many the last rebalance has had.
    pub plans: u64,
    /// Once the running rebalance has ended.
    pub report: Option<BalancerReport>,
}

impl Balancer {
    pub fn begin(&mut self, fleet: &Fleet, planner: &CephPlanner) -> ClusterResult {
        self.plans = 0;
        self.run_plan(fleet, planner).map(drop)
    }

    pub fn finish(&mut self, fleet: &Fleet, planner: &CephPlanner) -> ClusterResult {
        while self.plans < MOST_PLANS {
            await_clean(fleet, planner)?;
            if !self.run_plan(fleet, planner)? {
                return Ok(());
            }
        }
        self.end(false, format!("ceph {OPTIMIZE} still finds something to move after {MOST_PLANS} plans"));
        await_clean(fleet, planner)
    }

    /// Says whether the balancer had a plan. It has none for groups that are not clean, whatever
    /// their places, so its "nothing to do" means done only on a clean cluster.
    fn run_plan(&mut self, fleet: &Fleet, planner: &CephPlanner) -> ClusterResult<bool> {
        let mut was_busy = false;
        let reply = poll("asking the balancer for a plan", fleet.deadlines.migration, || {
            let reply = try_ceph(fleet, &words(OPTIMIZE))?;
            let is_busy = reply.code == EAGAIN || reply.message.contains("try again");
            if is_busy && !std::mem::replace(&mut was_busy, true) {
                fleet.waive(Waiver::CephBusyBalancer, &reply.message);
            }
            Ok((!is_busy).then_some(reply))
        })?;
        match reply.code {
            0 => return self.execute(fleet, planner).map(|()| true),
            EALREADY => {
                self.end(true, format!("ceph {OPTIMIZE}, after {}: {}", counted(self.plans, "plan"), reply.message));
            }
            code => self.end(false, format!("ceph {OPTIMIZE} fails with {code}")).errors = vec![reply.message],
        }
        Ok(false)
    }

    fn execute(&mut self, fleet: &Fleet, planner: &CephPlanner) -> ClusterResult {
        self.plans += 1;
        if self.plans > 1 {
            fleet.waive(Waiver::CephRepeatedPlan, format!("plan {}", self.plans));
        }
        let mut commands = vec![EXECUTE.to_owned()];
        if options::applies_plans_by_hand(&planner.config) {
            commands = query::<Upmaps>(fleet, "balancer dump plan")?.commands();
            fleet.waive(Waiver::CephPlanByHand, counted(commands.len() as u64, "change"));
            commands.push("balancer rm plan".to_owned());
        }
        commands.iter().try_for_each(|line| ceph(fleet, &words(line)).map(drop))
    }

    /// A failure stays in the report, whatever a later plan does.
    fn end(&mut self, completed: bool, status: String) -> &mut BalancerReport {
        let report = self.report.get_or_insert_with(|| BalancerReport { completed, ..BalancerReport::default() });
        (report.completed, report.status) = (report.completed && completed, status);
        report
    }
}
