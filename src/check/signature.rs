//! What makes two failures the same: a maintainer would close one as a duplicate of the other.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};
use strum::{VariantArray, VariantNames};

use super::errno::error_name;
use crate::history::{Complaint, DamageKind, Discrepancy, Resource};
use crate::program::{Consistency, Mark, Operator};

/// The value of a detail that does not apply.
pub const NONE: &str = "none";
pub const PERSISTENT: &str = "persistent";
pub const PLACEMENT: &str = "placement";
pub(super) const ORPHANED: (Kind, Option<Cause>) = (Kind::Storage, Some(Cause::Orphaned));

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display, VariantArray)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Kind {
    Storage,
    Cpu,
    Network,
    DataLoss,
    Crash,
    Hang,
    Migration,
    Error,
    Namespace,
    Copies,
    Placement,
    Status,
    Convergence,
}

impl Kind {
    /// An imbalance may be luck. The other kinds are wrong however rarely they happen.
    pub fn is_imbalance(self) -> bool {
        matches!(self, Self::Storage | Self::Cpu | Self::Network)
    }

    /// Other work on the machine may be to blame: it slows daemons, and balancers go by timings.
    pub fn depends_on_load(self) -> bool {
        matches!(self, Self::Cpu | Self::Network | Self::Hang | Self::Migration)
    }

    /// The tags that the checkers give it on any system.
    pub fn tags(self) -> Vec<String> {
        let harms = DamageKind::VARIANTS.iter();
        let words: &[&str] = match self {
            Self::DataLoss => {
                let models = Consistency::value_variants().iter();
                let after_loss = models.flat_map(|model| harms.clone().map(move |harm| format!("{model}-{harm}")));
                let plain = harms.clone().filter(|harm| !harm.is_of_namespace());
                return plain.map(ToString::to_string).chain(after_loss).collect();
            }
            Self::Namespace => return harms.filter(|harm| harm.is_of_namespace()).map(ToString::to_string).collect(),
            Self::Storage | Self::Placement => Mark::VARIANTS,
            Self::Cpu | Self::Network => &["management", "storage"],
            Self::Crash => &[],
            Self::Hang => &["operation", "migration", "heal"],
            Self::Migration => &["rebalance", "removal"],
            Self::Error => &[PERSISTENT, "transient"],
            Self::Copies => Flaw::VARIANTS,
            Self::Status => Discrepancy::VARIANTS,
            Self::Convergence => &["restless", "less-even", "wasteful"],
        };
        words.iter().map(|word| (*word).to_owned()).collect()
    }

    /// Those that its signatures may have.
    pub fn details(self) -> &'static [Detail] {
        use Detail::*;
        match self {
            Self::Storage | Self::Placement => &[],
            Self::Cpu | Self::Network => &[Follows],
            Self::DataLoss | Self::Namespace => &[Operation, Error, During, Fault],
            Self::Error => &[Operation, Error, Site, During, Fault],
            Self::Crash => &[Stack],
            Self::Hang => &[Operation, Error, Site, During, Fault],
            Self::Migration => &[Error, Site, Fault],
            Self::Status => &[During, Fault],
            Self::Copies => &[Operation, Fault],
            Self::Convergence => &[Fault],
        }
    }

    /// How many of `n` replays must fail too. Unlike bytes and requests, CPU time also depends on
    /// what else the machine is doing.
    pub fn replays_needed(self, n: u32) -> u32 {
        if self == Self::Cpu { n / 2 + 1 } else { 1 }
    }
}

impl From<Resource> for Kind {
    fn from(resource: Resource) -> Self {
        match resource {
            Resource::Storage | Resource::PlacementGroups => Self::Storage,
            Resource::Cpu => Self::Cpu,
            Resource::Network => Self::Network,
        }
    }
}

/// What is wrong with the copies of a unit, the worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display, VariantNames)]
#[strum(serialize_all = "kebab-case")]
pub enum Flaw {
    Disagree,
    TooFew,
    SameDomain,
    TooMany,
    Orphaned,
}

/// Where the bytes of a storage imbalance come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display, VariantArray)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Cause {
    /// Files lie elsewhere than the system's own rule says.
    Stranded,
    /// Files lie where the rule says, and the rule is unfair.
    Skewed,
    /// Space is taken that belongs to no file.
    Orphaned,
    /// The system has no rule but its balancer, which stops short.
    Unlevelled,
}

/// What tells causes apart where kind and tags do not.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, strum::Display, strum::EnumString,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Detail {
    /// The operator that met the failure.
    Operation,
    /// Such as `EIO`, or the class of an exception.
    Error,
    /// The function that a daemon's log names.
    Site,
    /// The migration that was running.
    During,
    /// The worst fault that the cluster had been through.
    Fault,
    /// The innermost frames of a crash.
    Stack,
    /// What the uneven work of storage nodes comes from: [`PLACEMENT`], if new files fall as unevenly.
    Follows,
}

/// It holds no name, size or count.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signature {
    pub kind: Kind,
    pub cause: Option<Cause>,
    /// Each alone might be the explanation: a kind of file, a daemon, a kind of damage.
    pub tags: BTreeSet<String>,
    /// Release 1 recorded none.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub details: BTreeMap<Detail, String>,
}

impl Signature {
    pub fn new(kind: Kind, tags: impl IntoIterator<Item = impl ToString>) -> Self {
        Self {
            kind,
            cause: None,
            tags: tags.into_iter().map(|tag| tag.to_string()).collect(),
            details: BTreeMap::new(),
        }
    }

    pub(super) fn with(mut self, detail: Detail, value: impl ToString) -> Self {
        self.details.insert(detail, value.to_string());
        self
    }

    pub(super) fn with_or_none(self, detail: Detail, value: Option<impl ToString>) -> Self {
        self.with(detail, value.map_or_else(|| NONE.to_owned(), |value| value.to_string()))
    }

    /// With the site of a log line, and its error unless there is one already.
    pub(super) fn complained(self, complaint: Option<&Complaint>) -> Self {
        let logged = complaint.and_then(|complaint| complaint.error.as_deref()).map(error_name);
        let error = self.details.get(&Detail::Error).cloned().or(logged);
        self.with_or_none(Detail::Site, complaint.map(|complaint| &complaint.site)).with_or_none(Detail::Error, error)
    }

    /// Misplaced files, or data that belongs to none, are one failure whether or not they amount to an imbalance.
    pub fn family(&self) -> (Kind, Option<Cause>) {
        family(self.kind, self.cause, &self.tags)
    }

    /// One shared tag is enough: the others may be there by coincidence. Each detail that both have must agree.
    pub fn matches(&self, other: &Self) -> bool {
        let alike = self.tags == other.tags || !self.tags.is_disjoint(&other.tags) || self.family() == ORPHANED;
        let agrees = |(detail, own): (&Detail, &String)| other.details.get(detail).is_none_or(|value| value == own);
        self.family() == other.family() && alike && self.details.iter().all(agrees)
    }

    /// As much as a slug tells. `None` if it begins with no kind.
    pub fn from_slug(slug: &str) -> Option<Self> {
        fn first<T: VariantArray + Copy + ToString>(text: &str) -> Option<(T, &str)> {
            let rest = |word: &T| text.strip_prefix(&word.to_string().replace('_', "-"));
            T::VARIANTS.iter().find_map(|word| Some((*word, rest(word)?.trim_start_matches('-'))))
        }
        let (kind, rest) = first(slug)?;
        let caused = first(rest).filter(|_| kind != Kind::Copies);
        let (cause, tag) = caused.map_or((None, rest), |(cause, tag)| (Some(cause), tag));
        Some(Self { cause, ..Self::new(kind, Some(tag).filter(|tag| !tag.is_empty())) })
    }

    fn detail(&self, detail: Detail) -> Option<&String> {
        self.details.get(&detail).filter(|value| *value != NONE)
    }

    /// The operator that the system cannot carry out, if that is the failure.
    pub fn broken_operator(&self) -> Option<Operator> {
        let is_for_good = self.kind == Kind::Error && self.tags.contains(PERSISTENT);
        self.detail(Detail::Operation).filter(|_| is_for_good)?.parse().ok()
    }

    /// The details that an `expect` line may name after the tag, each after a hyphen.
    pub fn suffix(&self) -> String {
        let named = [Detail::Operation, Detail::Error, Detail::Site].into_iter().filter_map(|key| self.detail(key));
        named.map(|value| format!("-{}", as_slug(value))).collect()
    }

    /// Usable as a file name, such as `storage-stranded-hard-linked` or `error-transient-create-eio`.
    pub fn slug(&self) -> String {
        let parts =
            [Some(self.kind.to_string()), self.cause.map(|cause| cause.to_string()), self.tags.first().cloned()];
        // The tags of these two say next to nothing.
        let suffix = if matches!(self.kind, Kind::Error | Kind::Migration) { self.suffix() } else { String::new() };
        let head = parts.into_iter().flatten().collect::<Vec<_>>().join("-");
        head.replace(|c: char| !c.is_ascii_alphanumeric(), "-") + suffix.as_str()
    }

    /// `title`, and then the error and the site.
    pub(super) fn entitle(&self, title: &str) -> String {
        let site = self.detail(Detail::Site).map(|site| format!("in {site}"));
        let words: Vec<String> = self.detail(Detail::Error).cloned().into_iter().chain(site).collect();
        if words.is_empty() { title.to_owned() } else { format!("{title} ({})", words.join(" ")) }
    }
}

pub(super) fn family<'a>(
    kind: Kind,
    cause: Option<Cause>,
    tags: impl IntoIterator<Item = &'a String>,
) -> (Kind, Option<Cause>) {
    match kind {
        Kind::Placement => (Kind::Storage, Some(Cause::Stranded)),
        Kind::Copies if tags.into_iter().any(|tag| as_slug(tag) == Flaw::Orphaned.to_string()) => ORPHANED,
        _ => (kind, cause),
    }
}

impl fmt::Display for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "kind {}", self.kind)?;
        self.cause.iter().try_for_each(|cause| write!(f, ", cause {cause}"))?;
        self.tags.iter().try_for_each(|tag| write!(f, ", tag {tag}"))?;
        self.details.iter().try_for_each(|(detail, value)| write!(f, ", {detail} {value}"))
    }
}

/// Letter case does not count, nor what stands between the words.
pub fn as_slug(text: &str) -> String {
    let words = text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join("-").to_lowercase()
}
