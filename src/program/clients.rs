//! Several clients, and operations that run at the same time.
//!
//! A log is legal if it is legal in the order of its lines. An operation in the background goes on beside later ones, until
//! one comes that needs its client or its names. So any two that overlap succeed in either order.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Action, Content, Edit, FileOp, FsPath, InodeId, Op, Operator, Stamp, Tree};

/// From 1. Each has its own mount, caches and handles.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ClientId(pub u8);

impl ClientId {
    pub const FIRST: Self = Self(1);

    pub fn all(clients: u8) -> impl Iterator<Item = Self> {
        (1..=clients).map(Self)
    }

    /// Where it mounts, if the first client mounts at `first`.
    pub fn mount_point(self, first: &str) -> String {
        if self == Self::FIRST { first.to_owned() } else { format!("{first}{}", self.0) }
    }
}

impl Default for ClientId {
    fn default() -> Self {
        Self::FIRST
    }
}

/// Who runs a file operation, and whether the next line waits for it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Caller {
    pub client: ClientId,
    pub is_background: bool,
}

/// What becomes of an operation that meets one in the background. A later variant goes over an earlier one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Meeting {
    #[default]
    Overlaps,
    /// Both act on the same files, which may end as either order leaves them.
    Races,
    Waits,
}

/// What a race can change of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileState {
    pub content: Content,
    pub mode: u32,
}

impl FileState {
    pub(super) fn apply(&mut self, action: &Action, stamp: Stamp) {
        Edit::all_of(action, self.content.length(), stamp).for_each(|edit| self.content.apply(&edit));
        if let Action::Setattr { mode } = action {
            self.mode = *mode;
        }
    }
}

/// Each file that two operations share, as each order of them leaves it. A write is many calls, so the bytes of one order may
/// come with the length of the other.
pub type Race = BTreeMap<InodeId, Vec<FileState>>;

impl Op {
    /// Whether a client may be at work as it runs. The others take a mount, a server or a copy away.
    fn tolerates_clients(&self) -> bool {
        use Operator::*;
        let takes_away = matches!(self.operator(), RemoveManagement | RemoveVolume | ReplaceVolume | ReattachVolume)
            || matches!(self.operator(), Failover | RestartManagement | RestartService);
        !takes_away && !matches!(self, Self::Wait | Self::Fault(_))
    }
}

impl FileOp {
    /// For a rename or a delete: how the other clients give up their handles of its names.
    pub fn releases_by_others(&self, clients: u8) -> Vec<Self> {
        let is_ending = matches!(self.action, Action::Delete | Action::Rename { .. });
        let others = ClientId::all(clients).filter(|client| is_ending && *client != self.caller.client);
        let release = |client, path: &FsPath| Self {
            caller: Caller { client, is_background: false },
            ..Self::new(Action::Release, path.clone(), self.batch)
        };
        let paths = [Some(&self.path), self.action.destination()];
        others.flat_map(|client| paths.into_iter().flatten().map(move |path| release(client, path))).collect()
    }

    fn names(&self) -> BTreeSet<FsPath> {
        self.members().flat_map(|(path, action)| [action.destination().cloned(), Some(path)]).flatten().collect()
    }
}

/// Whether both succeed on one file in either order. An append goes by the length that it has read, so it needs that to stay.
fn can_race(running: &Action, next: &Action) -> bool {
    use Operator::*;
    let keeps_length = |operator| matches!(operator, Open | Setattr | Link);
    let writes = |operator| matches!(operator, Overwrite | Write | Truncate | TruncateOverwrite | Fallocate | Punch);
    match (running.operator(), next.operator()) {
        // If it failed, later lines could not say which new names there are.
        (Link, _) => false,
        (Append, other) | (other, Append) => keeps_length(other),
        (one, other) => [one, other].into_iter().all(|operator| keeps_length(operator) || writes(operator)),
    }
}

fn is_at_or_below(name: &FsPath, tops: &BTreeSet<FsPath>) -> bool {
    tops.contains(name) || (!name.is_root() && is_at_or_below(&name.parent(), tops))
}

impl Tree {
    /// The tree is as it was before `running`.
    pub fn meeting(&self, running: &FileOp, next: &Op) -> Meeting {
        let Op::File(next) = next else {
            return if next.tolerates_clients() { Meeting::Overlaps } else { Meeting::Waits };
        };
        let (own, others) = (running.names(), next.names());
        let files = |names: &BTreeSet<FsPath>| BTreeSet::from_iter(names.iter().filter_map(|name| self.inode_id(name)));
        let shared = &files(&own) & &files(&others);
        let is_near = own.iter().any(|name| is_at_or_below(name, &others))
            || others.iter().any(|name| is_at_or_below(name, &own));
        // A third order, or a fourth, is not kept.
        let is_certain = |id: &InodeId| self.inodes()[id].rivals.is_empty();
        match () {
            () if running.caller.client == next.caller.client => Meeting::Waits,
            () if shared.is_empty() && !is_near => Meeting::Overlaps,
            () if can_race(&running.action, &next.action) && shared.iter().all(is_certain) => Meeting::Races,
            () => Meeting::Waits,
        }
    }

    /// The tree is as it was before both.
    pub fn race(&self, ops: [(&FileOp, Stamp); 2]) -> Race {
        let [first, second] = ops.map(|(op, stamp)| {
            let mut by_file = BTreeMap::<InodeId, Vec<(Action, Stamp)>>::new();
            for (nth, (path, action)) in (0..).zip(op.members()) {
                if let Some(id) = self.inode_id(&path) {
                    by_file.entry(id).or_default().push((action, stamp.nth(nth)));
                }
            }
            by_file
        });
        let shared = first.iter().filter_map(|(id, one)| Some((*id, one, second.get(id)?)));
        let orders = shared.map(|(id, one, other)| {
            let states = [[one, other], [other, one]].map(|order| {
                let mut state = self.inodes()[&id].state();
                order.into_iter().flatten().for_each(|(action, stamp)| state.apply(action, *stamp));
                state
            });
            let crossed = [(0, 1), (1, 0)].map(|(own, other)| {
                let mut state = states[own].clone();
                state.apply(&Action::Truncate { size: states[other].content.length() }, Stamp(0));
                state
            });
            (id, [states, crossed].concat())
        });
        orders.collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::program::{Bytes, Expected, Outcome};

    fn op(line: &str) -> FileOp {
        if let Ok(Op::File(op)) = line.parse() { op } else { panic!("{line}") }
    }

    fn tree() -> Tree {
        let mut tree = Tree::default();
        for line in ["mkdir /d", "create /d/f 10 count=4", "link /d/f0 /l"] {
            tree.apply(&op(line), Stamp(0), &Outcome::Done);
        }
        tree
    }

    #[test]
    fn two_operations_overlap_only_if_both_succeed_in_either_order() {
        for (running, next, meeting) in [
            ("create /d/g 1 count=9", "delete /d/f count=4 client=2", Meeting::Overlaps),
            ("create /d/g 1 count=9", "delete /d/f count=4", Meeting::Waits),
            ("create /d/g 1 count=9", "open /d/g8 client=2", Meeting::Waits),
            ("create /d/g 1 count=9", "rename /d /e client=2", Meeting::Waits),
            ("create /d/g 1 count=9", "list / client=2", Meeting::Waits),
            ("rename /d /e", "open /e/f0 client=2", Meeting::Waits),
            ("write /d/f 5 count=2", "truncate /d/f 1 count=2 from=2 client=2", Meeting::Overlaps),
            ("write /d/f 5 count=2", "truncate /l 1 client=2", Meeting::Races),
            ("write /d/f 5 count=2", "delete /l client=2", Meeting::Waits),
            ("append /d/f0 5", "setattr /d/f0 mode=0 client=2", Meeting::Races),
            ("append /d/f0 5", "append /d/f0 5 client=2", Meeting::Waits),
            ("append /d/f0 5", "add_storage s4", Meeting::Overlaps),
            ("append /d/f0 5", "restart_service", Meeting::Waits),
        ] {
            assert_eq!(tree().meeting(&op(running), &next.parse().unwrap()), meeting, "{running}; {next}");
        }
    }

    #[test]
    fn a_raced_file_has_several_states_until_a_later_operation_makes_them_one() {
        let (mut tree, ops) = (tree(), [op("write /d/f1 20"), op("truncate /d/f 3 count=4 client=2")]);
        let race = tree.race([(&ops[0], Stamp(1)), (&ops[1], Stamp(2))]);
        (1..).zip(&ops).for_each(|(stamp, op)| tree.apply(op, Stamp(stamp), &Outcome::Done));
        tree.end_race(race);
        let mut lengths_after = |line: &str| {
            tree.apply(&op(line), Stamp(3), &Outcome::Done);
            let length = |state: &Expected| match state {
                Expected::File { content, .. } => content.length(),
                other => panic!("{other:?}"),
            };
            match tree.expected_at(vec!["/d/f1".parse().unwrap()]).remove(0).1 {
                Expected::Raced(states) => Vec::from_iter(states.iter().map(length)),
                one => vec![length(&one)],
            }
        };
        assert_eq!(lengths_after("append /d/f1 2"), [5, 22, 22].map(Bytes));
        assert_eq!(lengths_after("truncate-overwrite /d/f1 7"), [Bytes(7)]);
    }
}
