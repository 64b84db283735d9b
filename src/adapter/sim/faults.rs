//! The node that is away, the calls that reach the volumes, and the trap that waits for one of them.

use std::collections::BTreeMap;

use crate::program::{Action, FsPath, Host, NodeId, Scope, Syscall, Timing, Traced, Trap, TrapEffect, VolumeId};

#[derive(Default)]
pub struct FaultState {
    pub away: Option<NodeId>,
    /// With the matching calls that each volume has had.
    trap: Option<(NodeId, Trap, BTreeMap<VolumeId, u32>)>,
    pub has_fired: bool,
    pub trace: Option<Vec<Traced>>,
}

impl FaultState {
    pub fn arm(&mut self, trap: Option<(NodeId, Trap)>) {
        self.trap = trap.map(|(node, trap)| (node, trap, BTreeMap::new()));
    }

    /// Whether the calls matter. If not, each takes effect.
    pub fn is_watching(&self) -> bool {
        self.away.is_some() || self.trap.is_some() || self.trace.is_some()
    }

    /// Says whether it has taken effect. A node gives up a volume that has returned an error.
    pub fn call(&mut self, volume: VolumeId, call: Syscall, path: &FsPath) -> bool {
        if self.away == Some(volume.node) {
            return false;
        }
        let (host, scope) = (Host { node: volume.node, member: None }, Scope::Path(path.clone()));
        let fired = self.trap.take_if(|(node, trap, counts)| {
            *node == volume.node && trap.call == call && [&Scope::Any, &scope].contains(&&trap.scope) && {
                let count = counts.entry(volume).or_default();
                *count += 1;
                *count == trap.nth
            }
        });
        self.trace
            .iter_mut()
            .for_each(|trace| trace.push(Traced { host, volume: volume.number, call, scope: scope.clone() }));
        let Some((node, trap, _)) = fired else { return true };
        (self.away, self.has_fired) = (Some(node), true);
        trap.effect == TrapEffect::Crash(Timing::After)
    }
}

/// What each copy of a file gets. Names are kept by the management nodes.
pub fn calls_of(action: &Action) -> &'static [Syscall] {
    match action {
        Action::Create { .. } => &[Syscall::Create, Syscall::Write],
        Action::Append { .. } | Action::Overwrite { .. } | Action::Write { .. } => &[Syscall::Write],
        Action::TruncateOverwrite { .. } => &[Syscall::Truncate, Syscall::Write],
        Action::Truncate { .. } => &[Syscall::Truncate],
        Action::Fallocate { .. } | Action::Punch { .. } => &[Syscall::Fallocate],
        Action::Open => &[Syscall::Read],
        Action::Fsync => &[Syscall::Fsync],
        Action::Delete => &[Syscall::Unlink],
        _ => &[],
    }
}
