//! A failure with its signature and evidence, and why a suspect was let go.

use serde::{Deserialize, Serialize};

use super::{Detail, Kind, Signature};
use crate::history::{BalancerReport, EndedMigration, Resource, Spread, State};
use crate::program::{Bytes, FsPath, Role};

/// How many of a kind the reasons of a failure list.
pub(super) const EXAMPLES: usize = 5;

/// The files of one kind, and how many of them lie where they should not.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    pub files: String,
    pub count: u64,
    pub bytes: Bytes,
    pub misplaced_count: u64,
    pub misplaced_bytes: Bytes,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Evidence {
    /// The load when it became suspect, and after the double check.
    pub before: Option<Spread>,
    pub after: Option<Spread>,
    pub balancer: Option<BalancerReport>,
    pub holdings: Vec<Holding>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Failure {
    pub signature: Signature,
    pub title: String,
    pub reasons: Vec<String>,
    pub evidence: Evidence,
    #[serde(skip)]
    pub sequel: Sequel,
}

/// What becomes of the round if the failure is a known case.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Sequel {
    /// The model can no longer be trusted.
    #[default]
    Ends,
    /// It can, but for these names.
    GoesOn(Vec<FsPath>),
}

impl Failure {
    pub(super) fn new(signature: Signature, title: impl ToString, reasons: impl IntoIterator<Item = String>) -> Self {
        let (evidence, sequel) = Default::default();
        Self { signature, title: title.to_string(), reasons: Vec::from_iter(reasons), evidence, sequel }
    }

    /// For one that leaves every file as the model has it.
    pub(super) fn harmless(self) -> Self {
        Self { sequel: Sequel::GoesOn(Vec::new()), ..self }
    }

    /// For an imbalance whose cause is not known.
    pub(super) fn of_uneven(resource: Resource, role: Role) -> Self {
        let title = format!("Uneven {resource} load on {role} nodes outlasts a rebalance");
        Self::new(Signature::new(resource.into(), [role]), title, []).harmless()
    }

    /// For a migration with nobody else to blame. `report` is its own, or that of its first try.
    pub(super) fn of_migration(last: &EndedMigration, report: &BalancerReport, state: &State) -> Option<Self> {
        let end = if report.completed { "completed" } else { "did not complete" };
        let alone = |tag| format!("With no client at work, the {tag} {end}, with {} failed migrations.", report.failed);
        let (tag, title, summary) = match report.failed_for_good.as_deref() {
            _ if report.is_clean() => return None,
            Some(tag) => (
                tag,
                format!("A rebalance ends with its work undone, and cannot be run again ({tag})"),
                format!("When it had ended, {}.", report.status),
            ),
            None if last.report.removal_abandoned || last.report.first_try.is_some() => {
                ("removal", "A volume cannot be emptied for removal".into(), alone("removal"))
            }
            None => ("rebalance", "The balancer reports failures".into(), alone("rebalance")),
        };
        let signature = Signature::new(Kind::Migration, [tag]).with(Detail::Fault, state.past_faults);
        let signature = signature.complained(report.complaint.as_ref());
        let lines = report.complaint.iter().map(|first| &first.line).chain(&report.errors);
        let mut reasons = vec![summary];
        for line in lines.take(2 * EXAMPLES) {
            reasons.extend((!reasons.contains(line)).then(|| line.clone()));
        }
        Some(Self::new(signature.clone(), signature.entitle(&title), reasons))
    }

    pub(super) fn with_loads(mut self, before: Option<Spread>, after: Spread) -> Self {
        (self.evidence.before, self.evidence.after) = (before.or_else(|| Some(after.clone())), Some(after));
        self
    }
}

/// The verification step that let a suspect go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    /// Already within the promise, so not worth a rebalance.
    Screening,
    DoubleCheck,
    Promise,
    Replay,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Dismissal {
    pub kind: Kind,
    pub stage: Stage,
    pub suspect: String,
    pub reason: String,
    /// Its id. Release 1 did not record one.
    #[serde(default)]
    pub waiver: Option<String>,
}
