//! Faults as operations: what is injected, where, and what the redundancy must be for that.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{ClusterConfig, FailureDomain, FsPath, NodeId, Operator, Redundancy, Role, Topology, counted, suggestion};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum FaultOp {
    /// Lasts until it is restored.
    Impair(Host, Impairment),
    Restore(Host, Impairment),
    /// The node is killed, and leaves the cluster with all that it holds.
    Lose(Host),
    /// The host loses what it has not synced, and boots again.
    PowerLoss(Host),
    Trap(Host, Trap),
}

/// A storage node, or one server of a node that is a group: `s2`, `s2b`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Host {
    pub node: NodeId,
    /// From 0.
    pub member: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display)]
#[strum(serialize_all = "snake_case")]
pub enum Impairment {
    Killed,
    Paused,
    Partitioned,
    /// It answers, but late.
    Throttled,
}

/// A fault that waits for a call to one of the host's volumes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Trap {
    pub effect: TrapEffect,
    pub call: Syscall,
    pub scope: Scope,
    /// From 1, on each volume: the matching call, or the sequence of them.
    pub nth: u32,
}

/// All but an I/O error end in a power loss. Parts and writes count from 1.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum TrapEffect {
    Crash(Timing),
    IoError,
    TornWrite { parts: u32, persist: Vec<u32> },
    TornSequence { persist: Vec<u32> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display, strum::EnumString)]
#[strum(serialize_all = "snake_case", ascii_case_insensitive)]
pub enum Timing {
    Before,
    After,
}

/// What a call acts on.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Scope {
    Any,
    /// The system's own files, which no client sees.
    Internal,
    Path(FsPath),
}

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    strum::Display,
    strum::VariantArray,
)]
#[strum(serialize_all = "snake_case")]
pub enum Syscall {
    Create,
    Open,
    Read,
    Write,
    Truncate,
    Fallocate,
    /// Of a file or a directory, and `fdatasync` too.
    Fsync,
    Unlink,
    Mkdir,
    Rmdir,
    Mknod,
    Rename,
    Link,
    Symlink,
    /// Mode, owner or times.
    Setattr,
    Setxattr,
    Removexattr,
}

/// A call that a volume has had.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Traced {
    pub host: Host,
    /// Its number on that host.
    pub volume: u32,
    pub call: Syscall,
    pub scope: Scope,
}

/// The calls from some moment until the files were next read back, or until its operation had ended and left no
/// migration running. A trap that is put before its step counts the same calls.
#[derive(Clone, Debug)]
pub struct Span {
    /// The number of steps before it in the log, without the traps.
    pub step: usize,
    /// It began with the recovery from a trap of that step.
    pub is_recovery: bool,
    pub calls: Vec<Traced>,
}

impl FaultOp {
    pub fn host(&self) -> Host {
        let (Self::Impair(host, _)
        | Self::Restore(host, _)
        | Self::Lose(host)
        | Self::PowerLoss(host)
        | Self::Trap(host, _)) = self;
        *host
    }

    pub fn operator(&self) -> Operator {
        match self {
            Self::Impair(_, how) => how.operators().0,
            Self::Restore(_, how) => how.operators().1,
            Self::Lose(_) => Operator::Lose,
            Self::PowerLoss(_) => Operator::PowerLoss,
            Self::Trap(_, trap) => match trap.effect {
                TrapEffect::Crash(_) => Operator::Crash,
                TrapEffect::IoError => Operator::IoError,
                TrapEffect::TornWrite { .. } => Operator::TornWrite,
                TrapEffect::TornSequence { .. } => Operator::TornSequence,
            },
        }
    }
}

impl Impairment {
    pub const ALL: [Self; 4] = [Self::Killed, Self::Paused, Self::Partitioned, Self::Throttled];

    /// The one that begins it, and the one that ends it.
    pub fn operators(self) -> (Operator, Operator) {
        match self {
            Self::Killed => (Operator::Kill, Operator::Restart),
            Self::Paused => (Operator::Pause, Operator::Resume),
            Self::Partitioned => (Operator::Partition, Operator::Heal),
            Self::Throttled => (Operator::Throttle, Operator::Unthrottle),
        }
    }
}

impl Syscall {
    pub fn has_two_paths(self) -> bool {
        matches!(self, Self::Rename | Self::Link | Self::Symlink)
    }

    pub fn changes_the_disk(self) -> bool {
        !matches!(self, Self::Open | Self::Read)
    }
}

impl Redundancy {
    /// How many copies or fragments of a file may be missing.
    pub fn spare(self) -> u8 {
        self.most_copies() - 1
    }
}

impl ClusterConfig {
    /// Whether two hosts may hold copies of one file. Then one must not fail before the other has healed.
    pub fn share_copies(&self, one: Host, other: Host) -> bool {
        let are_in_two_groups = self.failure_domain == FailureDomain::Group && one.node != other.node;
        self.redundancy != Redundancy::None && one != other && !are_in_two_groups
    }
}

impl Topology {
    /// The hosts of a storage node that can fail one by one.
    pub fn hosts_of(&self, node: NodeId) -> Vec<Host> {
        match self.config.redundancy.width() {
            width @ 2.. if self.config.failure_domain == FailureDomain::Group => {
                (0..width).map(|member| Host { node, member: Some(member) }).collect()
            }
            _ => vec![Host { node, member: None }],
        }
    }

    /// Refuses a fault that the system does not promise to survive. A power loss is short, and what was
    /// synced must outlast it with any redundancy.
    pub(super) fn check_fault(&self, op: &FaultOp) -> Result<(), String> {
        let (host, operator) = (op.host(), op.operator());
        if !self.nodes(Role::Storage).any(|node| node == host.node) {
            return Err(format!("there is no node {}", host.node));
        }
        let hosts = self.hosts_of(host.node);
        if !hosts.contains(&host) && !matches!(op, FaultOp::PowerLoss(Host { member: None, .. })) {
            let names: Vec<String> = hosts.iter().map(Host::to_string).collect();
            return Err(format!("{operator} takes one of the servers of {}: {}", host.node, names.join(", ")));
        }
        let redundancy = self.config.redundancy;
        let by_volume = self.config.failure_domain == FailureDomain::Volume;
        let missing = if by_volume { self.volumes_of(host.node).count() } else { 1 };
        if operator.needs_redundancy() && missing > redundancy.spare().into() {
            let part = if by_volume { counted(missing as u64, "volume") } else { "a server".to_owned() };
            return Err(format!(
                "with cluster.redundancy {redundancy}, the system does not promise to do without {part}"
            ));
        }
        Ok(())
    }
}

impl FromStr for Host {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.strip_suffix(|c: char| c.is_ascii_alphabetic()).unwrap_or(text);
        let member = text[name.len()..].bytes().next().map(|letter| letter.to_ascii_lowercase() - b'a');
        let node = name.parse().ok().filter(|node: &NodeId| node.role == Role::Storage);
        let wrong = || format!("`{}` is not a storage node or a server of one, such as s2 or s2b", text.escape_debug());
        node.map(|node| Self { node, member }).ok_or_else(wrong)
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.node.fmt(f)?;
        self.member.map_or(Ok(()), |member| write!(f, "{}", char::from(b'a' + member)))
    }
}

impl FromStr for Syscall {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let all = <Self as strum::VariantArray>::VARIANTS;
        all.iter().copied().find(|call| call.to_string().eq_ignore_ascii_case(text)).ok_or_else(|| {
            let hint = suggestion(text, all.iter().map(Self::to_string));
            format!("`{}` is not a call, such as write, fsync or rename{hint}", text.escape_debug())
        })
    }
}

impl FromStr for Scope {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "/" => Ok(Self::Path(FsPath::root())),
            _ if text.eq_ignore_ascii_case("internal") => Ok(Self::Internal),
            _ => text.parse().map(Self::Path),
        }
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Any => Ok(()),
            Self::Internal => f.write_str("internal"),
            Self::Path(path) => path.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_servers_of_one_group_share_copies() {
        let config = ClusterConfig { redundancy: "replica-3".parse().unwrap(), ..ClusterConfig::default() };
        let shares = |other: &str| config.share_copies("s1a".parse().unwrap(), other.parse().unwrap());
        assert_eq!(["s1a", "s1b", "s2a"].map(shares), [false, true, false]);
    }
}
