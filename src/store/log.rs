//! The reproduction log, and its text.

use std::fmt;
use std::time::Duration;

use anyhow::Result;

use super::setting::{self, Setting};
use crate::adapter::{Demand, Identity, Plant, Target};
use crate::bad_input;
use crate::check::{Kind, Pattern};
use crate::program::{Model, Op, Operator, Outcome, Role, Setup, Step, Topology};

pub(super) const HEADER: &str = "themis-log";
pub(super) const VERSION: u32 = 1;
/// Marks a log that Themis wrote, in which every whole line ends in a line break.
pub(super) const RECORDED: &str = "# recorded by themis";
pub(super) const OUTCOME: &str = "# -> ";
pub(super) const FAILED: &str = "failed after ";

impl Setup {
    /// The defaults, with the target's own over them.
    pub fn of(target: &dyn Target) -> Result<Self> {
        let mut setup = Self::default();
        let own = Setting::defaults_of(target)?;
        own.iter()
            .filter(|setting| setting.fits_a_log())
            .try_for_each(|setting| setting.apply(&mut setup, |_| Ok(())))?;
        Ok(setup)
    }

    /// What no key can be blamed for until all are set. The last one of the cluster then is.
    pub fn check_whole<'a>(&self, settings: impl DoubleEndedIterator<Item = &'a Setting>) -> Result<()> {
        Topology::new(&self.cluster).check_domains().map_err(|cause| {
            const KEYS: [&str; 5] =
                ["storage_nodes", "volumes_per_node", "volume_types", "redundancy", "failure_domain"];
            let last = settings.rev().find(|setting| KEYS.iter().any(|key| setting.key.ends_with(key)));
            last.map_or_else(|| bad_input!("{cause}"), |setting| setting.error(&cause))
        })
    }

    /// Adds what these faults need, unless it has been set. A system with no quickening runs at its real speed.
    pub fn prepare_for(&mut self, faults: &[Operator], target: &dyn Target) {
        self.cluster.quickened &= target.quickening().is_some();
        self.cluster.faultfs |= faults.iter().any(|fault| fault.needs_faultfs()) && target.takes_faultfs();
        for (key, value) in target.fault_options().iter().filter(|_| !faults.is_empty()) {
            self.cluster.options.entry((*key).to_owned()).or_insert_with(|| (*value).to_owned());
        }
    }

    pub fn check(&self, target: &dyn Target) -> Result<(), String> {
        if target.plants().is_empty() && self.cluster.options.contains_key(Plant::OPTION) {
            return Err(format!("no bug can be planted in {}", target.profile().name));
        }
        if self.cluster.faultfs && !target.takes_faultfs() {
            return Err(format!("the volumes of {} cannot lie under faultfs", target.profile().name));
        }
        if self.cluster.has_mixed_types() && !target.has_volume_types() {
            return Err(format!("{} has one type of volume: leave out cluster.volume_types", target.profile().name));
        }
        if self.cluster.clients > 1 && !target.has_several_clients() {
            return Err(format!("{} has one client: leave out cluster.clients", target.profile().name));
        }
        self.cluster.check().and_then(|()| self.detector.check()).and_then(|()| target.check(&self.cluster))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Log {
    pub target: String,
    /// All data is derived from it.
    pub seed: u64,
    pub setup: Setup,
    /// Written as comments, and never read back.
    pub identity: Option<Identity>,
    /// Failures that it goes past where it can, on the way to its own.
    pub known: Vec<Pattern>,
    pub steps: Vec<Step>,
}

pub(super) fn step_line(at: Option<Duration>, op: &Op) -> String {
    at.map_or_else(|| format!("{op}\n"), |at| format!("@{}.{:03} {op}\n", at.as_secs(), at.subsec_millis()))
}

pub(super) fn outcome_line(outcome: &Outcome) -> String {
    match outcome {
        Outcome::Done => format!("{OUTCOME}ok\n"),
        Outcome::Failed { done, error } => format!("{OUTCOME}{FAILED}{done}: {}\n", one_line(error)),
    }
}

fn one_line(text: &str) -> String {
    text.chars().take(1000).map(|c| if c.is_control() { ' ' } else { c }).collect()
}

impl Log {
    /// With no step.
    pub fn new(target: impl ToString, seed: u64, setup: Setup) -> Self {
        Self { target: target.to_string(), seed, setup, identity: None, known: Vec::new(), steps: Vec::new() }
    }

    /// Whether its replays do. Under other names, a file would lie on another host than the one that loses data.
    pub fn keeps_names(&self, kind: Kind) -> bool {
        !kind.is_imbalance() && self.steps.iter().any(|step| step.op.operator().needs_faultfs())
    }

    pub fn faults(&self) -> Vec<Operator> {
        self.steps.iter().map(|step| step.op.operator()).filter(|operator| operator.is_fault()).collect()
    }

    /// The model after the last step, and the most that the cluster held on the way.
    pub fn walk(&self) -> (Model, Demand) {
        let mut model = Model::new(&self.setup.cluster);
        let mut demand = Demand::default();
        let mut note = |model: &Model| {
            let count = |role| model.topology.nodes(role).count() as u32;
            demand = Demand {
                storage_nodes: demand.storage_nodes.max(count(Role::Storage)),
                management_nodes: demand.management_nodes.max(count(Role::Management)),
                volumes: demand.volumes.max(model.topology.volumes().len() as u32),
                bytes: demand.bytes.max(model.tree.bytes().min(model.topology.capacity())),
            };
        };
        note(&model);
        for step in &self.steps {
            step.advance(&mut model);
            note(&model);
        }
        (model, demand)
    }
}

impl fmt::Display for Log {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{HEADER} {VERSION}")?;
        if let Some(Identity { version, image, .. }) = &self.identity {
            let image = image.as_ref().map(|image| format!(", image {image}")).unwrap_or_default();
            writeln!(f, "{RECORDED} {} on {}", env!("CARGO_PKG_VERSION"), one_line(&format!("{version}{image}")))?;
        }
        writeln!(f, "target {}\nseed {}", self.target, self.seed)?;
        // Defaults too, so that the log means the same if a later release changes them. A list is empty in every release.
        let settings = setting::flatten(&self.setup).map_err(|_| fmt::Error)?;
        for (key, value) in settings.into_iter().filter(|(key, value)| value != "[]" || setting::is_option(key)) {
            writeln!(f, "set {key} {}", Op::quote(&value))?;
        }
        self.known.iter().try_for_each(|pattern| writeln!(f, "known {pattern}"))?;
        self.steps.iter().try_for_each(|step| {
            write!(f, "{}{}", step_line(step.at, &step.op), step.outcome.as_ref().map(outcome_line).unwrap_or_default())
        })
    }
}
