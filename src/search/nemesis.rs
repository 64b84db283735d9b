//! Puts faults between the operations of a search, and most of them into migrations.
//!
//! It has rng of its own, and no fault is part of a sequence or a seed. So a search without faults is the same.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use super::rng::Rng;
use crate::program::{
    Action, FaultOp, FileOp, Host, Impairment, Model, Op, Operator, Outcome, Role, Scope, Stamp, Syscall, Timing, Trap,
    TrapEffect, suggestion,
};

/// In percent: of a fault when a migration begins, of one at any other operation, and of a sync after a write.
const IN_MIGRATION: u64 = 70;
const ELSEWHERE: u64 = 6;
const SYNCED: u64 = 70;
/// Of the outages at a change of storage, those that begin before it.
const EARLY: u64 = 30;
/// In milliseconds. The longest outlasts the time in which a system gives a node up.
const OUTAGES: [u64; 5] = [200, 1000, 3000, 7000, 12_000];
/// What a migration is made of.
const CALLS: [Syscall; 8] = [
    Syscall::Create,
    Syscall::Write,
    Syscall::Write,
    Syscall::Fsync,
    Syscall::Truncate,
    Syscall::Setattr,
    Syscall::Setxattr,
    Syscall::Unlink,
];

/// One word of `--faults`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FaultChoice {
    /// Each that the cluster supports.
    All,
    One(Operator),
}

pub struct Nemesis {
    rng: Rng,
    faults: Vec<Operator>,
    changes_in_an_outage: bool,
    /// Drawn before an operation, to be injected once that has begun.
    due: Option<Operator>,
}

impl Nemesis {
    pub fn new(seed: u64, faults: Vec<Operator>, changes_in_an_outage: bool) -> Self {
        Self { rng: Rng::new(seed), faults, changes_in_an_outage, due: None }
    }

    /// What must or may run before `op`. Each is legal once those before it have run.
    pub fn before(&mut self, op: &Op, model: &Model) -> Vec<Op> {
        let restore = model.restoring_op().filter(|_| !self.goes_on(op, model));
        let migrates = op.operator() == Operator::Rebalance || op.operator().changes_storage();
        let is_due = restore.is_some() == model.impaired.is_some()
            && self.rng.percent(if migrates { IN_MIGRATION } else { ELSEWHERE });
        self.due = self.rng.pick(self.faults.iter().copied().filter(|_| is_due));
        let whole = Model::of(model.topology.clone());
        let trap = self.due.take_if(|fault| *fault >= Operator::Crash).and_then(|fault| self.draft(fault, &whole));
        let outage = self.due.filter(|fault| impairment_of(*fault).is_some() && op.operator().changes_storage());
        let early = outage.and_then(|fault| self.early_outage(fault, op, whole)).into_iter().flatten();
        restore.into_iter().chain(trap).chain(early).collect()
    }

    /// Whether `op` can run in the present outage or maintenance.
    fn goes_on(&self, op: &Op, model: &Model) -> bool {
        model.check(op).is_ok() && (self.changes_in_an_outage || model.missing_for(op).is_none())
    }

    fn early_outage(&mut self, fault: Operator, op: &Op, mut model: Model) -> Option<[Op; 2]> {
        let takes_changes = self.changes_in_an_outage || fault == Operator::Throttle;
        let outage = (takes_changes && self.rng.percent(EARLY)).then(|| self.draft(fault, &model))??;
        model.apply(&outage, Stamp(0), &Outcome::Done);
        self.due.take_if(|_| model.check(op).is_ok()).map(|_| [Op::Wait, outage])
    }

    /// `model` is the state after `op`.
    pub fn after(&mut self, op: &Op, model: &Model) -> Vec<Op> {
        let loses_data = self.faults.iter().any(|fault| fault.needs_faultfs());
        let mut ops = Vec::from_iter(
            sync_of(op).filter(|sync| loses_data && self.rng.percent(SYNCED) && model.check(sync).is_ok()),
        );
        if let Some(fault) = self.due.take().and_then(|fault| self.draft(fault, model)) {
            let sleep = |millis| Op::Sleep(Duration::from_millis(millis));
            let outage = self.rng.pick(OUTAGES).filter(|_| impairment_of(fault.operator()).is_some());
            ops.extend([sleep(50 * self.rng.between(1, 20)), fault].into_iter().chain(outage.map(sleep)));
        }
        ops
    }

    fn draft(&mut self, fault: Operator, model: &Model) -> Option<Op> {
        let (rng, topology) = (&mut self.rng, &model.topology);
        let node = rng.pick(topology.nodes(Role::Storage))?;
        let host = rng.pick(topology.hosts_of(node))?;
        let (call, nth) = (rng.pick(CALLS)?, rng.pick([1, 1, 2, 3, 5, 10, 20])?);
        let trap = |effect, call, nth| FaultOp::Trap(host, Trap { effect, call, scope: Scope::Any, nth });
        let op = Op::Fault(match fault {
            Operator::PowerLoss if rng.percent(30) => FaultOp::PowerLoss(Host { node, member: None }),
            Operator::PowerLoss => FaultOp::PowerLoss(host),
            Operator::Crash => trap(TrapEffect::Crash(rng.pick([Timing::Before, Timing::After])?), call, nth),
            Operator::IoError => trap(TrapEffect::IoError, call, nth),
            Operator::TornWrite => trap(
                TrapEffect::TornWrite { parts: 3, persist: rng.pick([vec![1], vec![2], vec![1, 3]])? },
                Syscall::Write,
                nth,
            ),
            Operator::TornSequence => trap(TrapEffect::TornSequence { persist: vec![2] }, Syscall::Write, 1),
            Operator::Lose => FaultOp::Lose(host),
            _ => FaultOp::Impair(host, impairment_of(fault)?),
        });
        model.check(&op).is_ok().then_some(op)
    }
}

fn impairment_of(fault: Operator) -> Option<Impairment> {
    Impairment::ALL.into_iter().find(|how| how.operators().0 == fault)
}

/// Only what is synced must survive a power loss, so without syncs there would be little to find.
fn sync_of(op: &Op) -> Option<Op> {
    let Op::File(FileOp { action, path, batch, .. }) = op else { return None };
    let path = action.destination().unwrap_or(path);
    let (path, batch) = match action {
        Action::Open | Action::Fsync => return None,
        // These leave nothing that could be opened.
        Action::Delete | Action::Rmdir | Action::Symlink { .. } => (path.parent(), None),
        _ => (path.clone(), *batch),
    };
    Some(Op::File(FileOp::new(Action::Fsync, path, batch)))
}

impl FromStr for FaultChoice {
    type Err = String;

    /// What ends a fault stands for that fault.
    fn from_str(text: &str) -> Result<Self, String> {
        let begun_by =
            |operator| Impairment::ALL.map(Impairment::operators).into_iter().find(|(_, end)| *end == operator);
        match text.parse::<Operator>() {
            Ok(operator) if operator.is_fault() => {
                Ok(Self::One(begun_by(operator).map_or(operator, |(fault, _)| fault)))
            }
            _ if text.eq_ignore_ascii_case("all") => Ok(Self::All),
            _ => {
                let names: Vec<String> = Self::All.operators().iter().map(Operator::to_string).collect();
                Err(format!(
                    "`{}` is not all, or one of {}{}",
                    text.escape_debug(),
                    names.join(", "),
                    suggestion(text, &names)
                ))
            }
        }
    }
}

impl FaultChoice {
    pub fn operators(self) -> Vec<Operator> {
        let ends = Impairment::ALL.map(|how| how.operators().1);
        let faults = Operator::FAULTS.iter().copied().filter(|operator| !ends.contains(operator));
        faults.filter(|fault| self == Self::All || self == Self::One(*fault)).collect()
    }
}

impl fmt::Display for FaultChoice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Self::One(operator) = self { operator.fmt(f) } else { f.write_str("all") }
    }
}

crate::program::serde_as_text!(FaultChoice);

#[cfg(test)]
mod tests {
    use super::*;
    use crate::program::ClusterConfig;

    #[test]
    fn each_change_has_a_legal_sync_that_covers_it() {
        let mut model = Model::new(&ClusterConfig::default());
        for (line, wanted) in [
            ("mkdir /d", "fsync /d"),
            ("create /d/f 1 count=2", "fsync /d/f count=2"),
            ("rename /d/f /d/g count=2", "fsync /d/g count=2"),
            ("symlink /d/g /l count=2", "fsync /"),
            ("delete /d/g count=2", "fsync /d"),
            ("rmdir /d", "fsync /"),
        ] {
            let op = line.parse().unwrap();
            model.apply(&op, Stamp(0), &Outcome::Done);
            let sync = sync_of(&op).unwrap();
            assert_eq!((model.check(&sync), Ok(sync)), (Ok(()), wanted.parse()), "{line}");
        }
    }
}
