//! The faults that can be planted, after Table 2 of the Themis paper and in its order, one in recovery, and six that
//! leave the load even.
//! Each lives in the part of the model that it breaks, and none depends on the order of operations.

use std::str::FromStr;

use strum::VariantArray;

use crate::adapter::Plant;
use crate::program::suggestion;

#[derive(Clone, Copy, Debug, PartialEq, Eq, VariantArray)]
pub enum Bug {
    MoveCache,
    Spill,
    NullId,
    HealBacklog,
    LostResize,
    Tombstone,
    DoubleSlot,
    LeakedTicket,
    InodeConflict,
    StaleCheckpoint,
    HastyRedo,
    StaleRoute,
    GhostEntry,
    SplitWrite,
    ShyMover,
    LostCount,
    CreepingRanges,
}

/// In the order of [`Bug`].
pub const PLANTS: &[Plant] = &[
    Plant {
        name: "move-cache",
        fault: "data loss: the mover's cache outlives a rebalance, and takes a link for litter",
    },
    Plant { name: "spill", fault: "storage: a file that grows 16-fold is placed anew without its hash, and stays" },
    Plant { name: "null-id", fault: "crash: a rebalance soon after another reads the id of a file that is gone" },
    Plant { name: "heal-backlog", fault: "CPU: a leaving server's heals go to one that cannot finish them" },
    Plant { name: "lost-resize", fault: "storage: file resizes push a volume's new size out of the balancer's list" },
    Plant { name: "tombstone", fault: "storage: a node inherits a short-lived one's slot, and keeps moved copies" },
    Plant { name: "double-slot", fault: "network: after two exits, one server answers for two slots" },
    Plant { name: "leaked-ticket", fault: "hang: a migration that had to restart a copy keeps its ticket" },
    Plant { name: "inode-conflict", fault: "storage: a file renamed while it waits to move is never rebalanced" },
    Plant { name: "stale-checkpoint", fault: "network: a new server keeps asking for blocks of a volume that is gone" },
    Plant {
        name: "hasty-redo",
        fault: "data loss, with two crashes: a move that is redone drops its source before it syncs",
    },
    Plant { name: "stale-route", fault: "error: during a drain, a create goes by the old ranges and is turned away" },
    Plant { name: "ghost-entry", fault: "namespace: the mover enters a name again that was deleted while it waited" },
    Plant { name: "split-write", fault: "copies, with replicas: a write to a file that waits to move misses one copy" },
    Plant { name: "shy-mover", fault: "placement: a rebalance passes by a file that its owner may not read" },
    Plant { name: "lost-count", fault: "status: the move of a file that has been written to is not counted" },
    Plant { name: "creeping-ranges", fault: "convergence: after a resize, each rebalance rounds the ranges anew" },
];

/// The bugs that a cluster has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bugs(u32);

impl Bugs {
    pub fn has(self, bug: Bug) -> bool {
        self.0 >> bug as u32 & 1 == 1
    }
}

impl FromStr for Bugs {
    type Err = String;

    /// Names with commas between them, `all` or `none`.
    fn from_str(text: &str) -> Result<Self, String> {
        let bits = |name: &str| match name {
            "none" => Ok(0),
            "all" => Ok((1 << Bug::VARIANTS.len()) - 1),
            _ => PLANTS.iter().position(|plant| plant.name == name).map(|nth| 1 << nth).ok_or_else(|| {
                let hint = suggestion(name, PLANTS.iter().map(|plant| plant.name));
                format!("sim has no bug `{}` (`themis targets` lists them){hint}", name.escape_debug())
            }),
        };
        let plain = text.to_ascii_lowercase().replace('_', "-");
        plain.split(',').try_fold(0, |all, name| Ok(all | bits(name.trim())?)).map(Self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_name_plants_its_own_bug_and_no_other() {
        assert_eq!(PLANTS.len(), Bug::VARIANTS.len());
        for plant in PLANTS {
            let bugs: Bugs = plant.name.parse().unwrap();
            let planted = Bug::VARIANTS.iter().filter(|bug| bugs.has(**bug));
            let names: Vec<String> = planted.map(|bug| format!("{bug:?}").to_lowercase()).collect();
            assert_eq!(names, [plant.name.replace('-', "")]);
        }
    }

    #[test]
    fn a_list_may_have_spaces_and_capitals() {
        assert_eq!(" Spill , NULL_ID".parse(), "null-id,spill".parse::<Bugs>());
        assert!("spil".parse::<Bugs>().unwrap_err().ends_with("did you mean `spill`?"));
    }
}
