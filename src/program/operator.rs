//! The operators: the paper's 17, under the paper's names, and ours.

use std::str::FromStr;

use strum::{IntoEnumIterator, VariantArray};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, strum::Display, strum::EnumIter, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Operator {
    Create,
    Delete,
    Append,
    Overwrite,
    Open,
    #[strum(serialize = "truncate-overwrite")]
    TruncateOverwrite,
    Mkdir,
    Rmdir,
    Rename,
    #[strum(serialize = "add_MN")]
    AddManagement,
    #[strum(serialize = "remove_MN")]
    RemoveManagement,
    AddStorage,
    RemoveStorage,
    AddVolume,
    RemoveVolume,
    ExpandVolume,
    ReduceVolume,
    Write,
    Truncate,
    Fallocate,
    Link,
    Symlink,
    Setattr,
    Rebalance,
    Wait,
    Sleep,
    Fsync,
    Seek,
    Punch,
    Setxattr,
    Removexattr,
    List,
    Hold,
    Release,
    SetPolicy,
    SetOption,
    Decommission,
    StopMigration,
    FixLayout,
    SoftRebalance,
    Mover,
    BalanceVolumes,
    EnterMaintenance,
    ExitMaintenance,
    ReplaceVolume,
    ReattachVolume,
    Failover,
    #[strum(serialize = "restart_MN")]
    RestartManagement,
    RestartService,
    Kill,
    Restart,
    Pause,
    Resume,
    Partition,
    Heal,
    Lose,
    Throttle,
    Unthrottle,
    PowerLoss,
    Crash,
    IoError,
    TornWrite,
    TornSequence,
}

impl Operator {
    pub const ALL: &[Self] = Self::VARIANTS;
    /// What a search is made of. Faults, and the syncs that only they give a meaning, are added on request.
    pub const USUAL: &[Self] = Self::VARIANTS.split_at(Self::Fsync as usize).0;
    pub const OPTIONAL: &[Self] = Self::VARIANTS.split_at(Self::Kill as usize).0.split_at(Self::Seek as usize).1;
    /// Each fault, and what ends it.
    pub const FAULTS: &[Self] = Self::VARIANTS.split_at(Self::Kill as usize).1;

    pub fn is_fault(self) -> bool {
        self >= Self::Kill
    }

    /// An adapter has it only if it says so, and a search uses it only if its operators vary.
    pub fn is_optional(self) -> bool {
        Self::OPTIONAL.contains(&self)
    }

    /// That of an [`AdminOp`](super::AdminOp).
    pub fn administers(self) -> bool {
        (Self::SetOption..=Self::RestartService).contains(&self)
    }

    /// Data may move while later operations run.
    pub fn begins_migration(self) -> bool {
        use Operator::*;
        matches!(self, Rebalance | RemoveStorage | RemoveVolume | Decommission | FixLayout | SoftRebalance | Mover)
            || matches!(self, BalanceVolumes | EnterMaintenance | ReplaceVolume | ReattachVolume)
    }

    pub fn needs_faultfs(self) -> bool {
        self >= Self::PowerLoss
    }

    /// The system has to go on without a server, or without what that was asked to store.
    pub fn needs_redundancy(self) -> bool {
        (Self::Kill..=Self::Lose).contains(&self) || self == Self::IoError
    }

    /// Adds, removes or resizes a node or a volume.
    pub fn changes_topology(self) -> bool {
        (Self::AddManagement..=Self::ReduceVolume).contains(&self) || self == Self::Decommission
    }

    /// Adds, removes or resizes a volume, with its node or alone.
    pub fn changes_storage(self) -> bool {
        (Self::AddStorage..=Self::ReduceVolume).contains(&self) || self == Self::Decommission
    }

    pub fn acts_on_files(self) -> bool {
        let is_other = self.changes_topology() || self.administers() || self.is_fault();
        !is_other && !matches!(self, Self::Rebalance | Self::Wait | Self::Sleep)
    }

    /// What follows the operator's name in a log.
    pub fn operands(self) -> &'static str {
        match self {
            Self::Create | Self::Append | Self::Overwrite | Self::TruncateOverwrite | Self::Truncate => "PATH SIZE",
            Self::Delete | Self::Open | Self::Mkdir | Self::Rmdir | Self::Fsync => "PATH",
            Self::Seek | Self::Removexattr | Self::List | Self::Hold | Self::Release => "PATH",
            Self::Setxattr => "PATH SIZE",
            Self::SetPolicy => "PATH POLICY",
            Self::Rename | Self::Link | Self::Symlink => "PATH NEW_PATH",
            Self::Write | Self::Fallocate | Self::Punch => "PATH SIZE [offset=SIZE]",
            Self::Setattr => "PATH mode=OCTAL",
            Self::AddManagement | Self::RemoveManagement | Self::RemoveStorage | Self::RestartManagement => "NODE",
            Self::BalanceVolumes => "NODE",
            Self::AddStorage => "NODE [SIZE]",
            Self::AddVolume => "VOLUME [SIZE]",
            Self::RemoveVolume | Self::ReplaceVolume | Self::ReattachVolume => "VOLUME",
            Self::SetOption => "KEY VALUE",
            Self::Decommission => "NODE...",
            Self::EnterMaintenance => "NODE... [for=DURATION]",
            Self::StopMigration | Self::FixLayout | Self::SoftRebalance | Self::Mover => "",
            Self::ExitMaintenance | Self::Failover | Self::RestartService => "",
            Self::ExpandVolume | Self::ReduceVolume => "VOLUME SIZE",
            Self::Rebalance | Self::Wait => "",
            Self::Sleep => "DURATION",
            Self::Kill
            | Self::Restart
            | Self::Pause
            | Self::Resume
            | Self::Partition
            | Self::Heal
            | Self::Lose
            | Self::Throttle
            | Self::Unthrottle
            | Self::PowerLoss => "HOST",
            Self::Crash => "HOST CALL [TARGET] [when=before|after] [nth=N]",
            Self::IoError => "HOST CALL [TARGET] [nth=N]",
            Self::TornWrite => "HOST [TARGET] parts=N persist=N,... [nth=N]",
            Self::TornSequence => "HOST [TARGET] persist=N,... [nth=N]",
        }
    }
}

impl FromStr for Operator {
    type Err = String;

    /// Letter case and the choice of `-` or `_` do not matter.
    fn from_str(text: &str) -> Result<Self, String> {
        let plain = |name: &str| name.to_ascii_lowercase().replace('-', "_");
        let wanted = plain(text);
        Self::iter().find(|operator| plain(&operator.to_string()) == wanted).ok_or_else(|| {
            let hint = super::suggestion(text, Self::iter().map(|operator| operator.to_string()));
            format!("unknown operator `{}`{hint}", text.escape_debug())
        })
    }
}

super::serde_as_text!(Operator);
