//! Programs: their set-up, their operations in text form, and the model of the cluster that they act on. Pure.

mod admin;
mod bytes;
mod clients;
mod content;
mod detector;
mod domains;
mod expected;
mod fault;
mod id;
pub mod limits;
mod model;
mod names;
mod op;
mod operator;
mod path;
mod shape;
mod step;
mod text;
mod tiers;
mod topology;
mod tree;
mod versions;

pub use admin::AdminOp;
pub use bytes::Bytes;
pub use clients::{Caller, ClientId, FileState, Meeting, Race};
pub use content::{Content, Edit, Stamp, XATTR, Xattr, mix};
pub use detector::{Consistency, DetectorConfig, Rule};
pub use expected::{Expected, Retry};
pub use fault::{FaultOp, Host, Impairment, Scope, Span, Syscall, Timing, Traced, Trap, TrapEffect};
pub use id::{NodeId, Role, VolumeId, VolumeRef};
pub use model::Model;
pub use names::{Entry, InodeId, Names};
pub use op::{Action, Actor, Batch, DueEntry, FileOp, Op, Outcome, TopologyOp};
pub use operator::Operator;
pub use path::FsPath;
pub use shape::{ClusterConfig, FailureDomain, Redundancy, Scheme};
pub use step::{Setup, Step};
pub use tiers::{StoragePolicy, VolumeType};
pub use topology::{Change, Topology};
pub use tree::{DIR_MODE, FILE_MODE, Inode, Mark, Tree};
pub use versions::{Version, Versions};

/// Gives a type with `Display` and `FromStr` the same text form in JSON and TOML.
macro_rules! serde_as_text {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use serde_as_text;

serde_as_text!(Op);
serde_as_text!(Host);

/// `1 file`, `2 files`.
pub fn counted(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// "; did you mean `x`?" when one of `choices` is close to `word`, or else nothing.
pub fn suggestion<S: AsRef<str>>(word: &str, choices: impl IntoIterator<Item = S>) -> String {
    choices
        .into_iter()
        .map(|choice| (strsim::normalized_damerau_levenshtein(word, choice.as_ref()), choice))
        .filter(|(likeness, _)| *likeness >= 0.6)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map_or_else(String::new, |(_, choice)| format!("; did you mean `{}`?", choice.as_ref()))
}
