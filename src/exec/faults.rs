//! The traps of a round, restarting the hosts on which they fire, and waiting for the cluster to heal.
//!
//! Traps wait in a queue. The first is armed at once. Each other is armed just before the recovery from the one before
//! it, so that it can fire in that recovery. So the queue never holds two hosts that share copies.

use std::collections::VecDeque;

use super::{Monitor, Phase, Recorder};
use crate::adapter::FaultfsControl;
use crate::error::ClusterResult;
use crate::history::Event;
use crate::program::{ClusterConfig, Host, Impairment, Span, Trap, TrapEffect};

#[derive(Default)]
pub struct Traps {
    /// Each with the number of its step, as in a span.
    queue: VecDeque<(Host, Trap, usize)>,
    /// Those since the last trap fired, if they are wanted.
    pub spans: Option<Vec<Span>>,
    /// Of the log that is being played, as in a span.
    pub(super) step: Option<usize>,
    is_in_span: bool,
}

fn faultfs<T>(
    recorder: &mut Recorder<impl Monitor>,
    call: impl FnOnce(&mut dyn FaultfsControl) -> ClusterResult<T>,
) -> ClusterResult<T> {
    recorder.call(Phase::Faults, |cluster| call(cluster.faultfs()?))
}

impl Traps {
    /// Whether Themis may use the volumes without firing a trap, or adding to a trace.
    pub(super) fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.spans.is_none()
    }

    /// Whether a trap on `host` would have to wait for one on a host that shares its copies.
    pub(super) fn conflicts_with(&self, host: Host, cluster: &ClusterConfig) -> bool {
        // A host that is in the queue shares no copies with those before it.
        let mut others = self.queue.iter().rev().map(|(other, ..)| *other);
        let near = others.find(|other| *other == host || cluster.share_copies(host, *other));
        near.is_some_and(|other| cluster.share_copies(host, other))
    }

    pub(super) fn add(&mut self, recorder: &mut Recorder<impl Monitor>, host: Host, trap: &Trap) -> ClusterResult {
        self.queue.push_back((host, trap.clone(), self.step.unwrap_or_default()));
        if self.queue.len() == 1 { self.arm(recorder) } else { Ok(()) }
    }

    fn arm(&self, recorder: &mut Recorder<impl Monitor>) -> ClusterResult {
        self.queue.front().map_or(Ok(()), |(host, trap, _)| faultfs(recorder, |faultfs| faultfs.arm(*host, trap)))
    }

    /// No trap fires after this.
    pub(super) fn disarm(&mut self, recorder: &mut Recorder<impl Monitor>) -> ClusterResult {
        self.queue.truncate(1);
        if self.queue.is_empty() { Ok(()) } else { faultfs(recorder, |faultfs| faultfs.disarm()) }
    }

    /// Leaves no trap, and nothing unhealed.
    pub(super) fn clear(&mut self, recorder: &mut Recorder<impl Monitor>) -> ClusterResult {
        self.disarm(recorder)?;
        self.reboot_if_fired(recorder)?;
        self.queue.clear();
        self.heal(recorder)
    }

    pub(super) fn reboot(&self, recorder: &mut Recorder<impl Monitor>, host: Host, loses_cache: bool) -> ClusterResult {
        faultfs(recorder, |faultfs| faultfs.halt(host, loses_cache))?;
        if loses_cache {
            recorder.record(Event::CacheLost(host))?;
        }
        if self.spans.is_some() {
            faultfs(recorder, |faultfs| faultfs.calls())?;
        }
        self.arm(recorder)?;
        match recorder.call(Phase::Faults, |cluster| cluster.node_faults().restore(host, Impairment::Killed)) {
            // The next trap has fired during the start itself.
            Err(_) if self.fired_on(recorder)?.is_some() => Ok(()),
            result => result,
        }
    }

    /// Where a trap has fired, and the host has not been restarted yet.
    pub(super) fn fired_on(&self, recorder: &mut Recorder<impl Monitor>) -> ClusterResult<Option<Host>> {
        let Some(&(host, ..)) = self.queue.front() else { return Ok(None) };
        Ok(faultfs(recorder, |faultfs| faultfs.has_fired())?.then_some(host))
    }

    /// Says whether a trap had fired.
    pub(super) fn reboot_if_fired(&mut self, recorder: &mut Recorder<impl Monitor>) -> ClusterResult<bool> {
        let has_fired = self.fired_on(recorder)?.is_some();
        let Some((host, trap, step)) = self.queue.pop_front_if(|_| has_fired) else { return Ok(false) };
        tracing::debug!("the trap on {host} has fired");
        recorder.monitor.doing(&format!("restarting {host} after its trap"));
        if let Some(spans) = &mut self.spans {
            (*spans, self.is_in_span) = (vec![Span { step, is_recovery: true, calls: Vec::new() }], true);
        }
        recorder.record(Event::TrapFired(host))?;
        self.reboot(recorder, host, trap.effect != TrapEffect::IoError).map(|()| true)
    }

    /// Runs a wait again after each trap that fires in it, whatever became of it.
    pub(super) fn wait<M: Monitor, T>(
        &mut self,
        recorder: &mut Recorder<M>,
        wait: impl Fn(&mut Self, &mut Recorder<M>) -> ClusterResult<T>,
    ) -> ClusterResult<T> {
        loop {
            match wait(self, recorder) {
                Err(_) if self.reboot_if_fired(recorder)? => {}
                result => return result,
            }
        }
    }

    pub(super) fn heal(&mut self, recorder: &mut Recorder<impl Monitor>) -> ClusterResult {
        while recorder.state().must_heal {
            recorder.monitor.doing("waiting for the cluster to heal");
            recorder.record(Event::HealBegan)?;
            self.wait(recorder, |_, recorder| {
                recorder.call(Phase::Faults, |cluster| cluster.node_faults().await_redundancy())
            })?;
            recorder.record(Event::Healed)?;
            self.reboot_if_fired(recorder)?;
        }
        Ok(())
    }

    /// Before an operation is recorded.
    pub(super) fn begin_span(&mut self, recorder: &mut Recorder<impl Monitor>) -> ClusterResult {
        if let (Some(step), Some(spans)) = (self.step, &mut self.spans)
            && !std::mem::replace(&mut self.is_in_span, true)
        {
            faultfs(recorder, |faultfs| faultfs.calls())?;
            spans.push(Span { step, is_recovery: false, calls: Vec::new() });
        }
        Ok(())
    }

    pub(super) fn end_span(&mut self, recorder: &mut Recorder<impl Monitor>) -> ClusterResult {
        let is_in_span = std::mem::take(&mut self.is_in_span);
        if let Some(span) = self.spans.as_mut().and_then(|spans| spans.last_mut()).filter(|_| is_in_span) {
            span.calls = faultfs(recorder, |faultfs| faultfs.calls())?;
        }
        Ok(())
    }
}
