//! What the checkers of data share: damage must last to count, and how it is told.

use std::collections::BTreeMap;
use std::time::Duration;

use super::errno::error_name;
use super::failure::EXAMPLES;
use super::{Detail, Failure, Input, Kind, Sequel, Signature, Verdict, Waived};
use crate::history::{Damage, DamageKind, Event, Need, State};
use crate::program::{FsPath, Inode, InodeId, Operator, Tree};
use crate::waivers::Waiver;

/// How long damage must last.
const SECOND_READ: Duration = Duration::from_secs(3);

/// What each read among `events` has found.
pub fn reads<'a>(events: impl Iterator<Item = &'a Event>) -> Vec<&'a [Damage]> {
    let damage = |event: &'a Event| if let Event::ReadBack { damage, .. } = event { Some(&damage[..]) } else { None };
    events.filter_map(damage).collect()
}

/// Asks for `first`, and if that finds damage, for `again` on the damaged names. Gives the damage that has lasted, or
/// else the verdict.
pub fn lasting<'a>(
    reads: &[&'a [Damage]],
    first: Need,
    again: impl FnOnce(Vec<FsPath>) -> Need,
) -> Result<&'a [Damage], Verdict> {
    Err(match *reads {
        [] => Verdict::need(first),
        [[], ..] => Verdict::Pass,
        [damage] => {
            Verdict::Need(vec![Need::Pause(SECOND_READ), again(damage.iter().map(|one| one.path.clone()).collect())])
        }
        [[passed, ..], .., []] => second_read(passed).into(),
        [.., lasting] => return Ok(lasting),
    })
}

pub fn second_read(Damage { path, harm, detail }: &Damage) -> Waived {
    Waived::new(
        Waiver::SecondRead,
        format!("read back wrong once, and right the second time: {path} ({harm}): {detail}"),
    )
}

/// One for each kind of damage and each operation that may have done it, the worst first. Names that the model has
/// given up on are left out.
pub fn failures<'a>(damage: impl IntoIterator<Item = &'a Damage>, state: &State) -> Vec<Failure> {
    let (tree, mut groups) = (&state.model.tree, BTreeMap::<_, Vec<&Damage>>::new());
    let damage: Vec<&Damage> = damage.into_iter().filter(|one| !tree.is_given_up(&one.path)).collect();
    let mut missing = BTreeMap::<InodeId, u32>::new();
    for one in damage.iter().filter(|one| one.harm == DamageKind::Missing) {
        tree.inode_id(&one.path).into_iter().for_each(|id| *missing.entry(id).or_default() += 1);
    }
    for one in damage {
        let error = (one.harm == DamageKind::Unreadable).then(|| error_name(&one.detail));
        groups.entry((one.harm, culprit(one, state, &missing), error)).or_default().push(one);
    }
    let failures = groups.into_iter().map(|((harm, operator, error), damage)| {
        let (kind, title) = match harm {
            DamageKind::Unexpected => (Kind::Namespace, "A name that was deleted, or never made, is there".to_owned()),
            DamageKind::Twice => (Kind::Namespace, "A directory lists a name twice".to_owned()),
            DamageKind::Torn => (Kind::Namespace, "A failed operation leaves a file in no legal state".to_owned()),
            _ => (Kind::DataLoss, format!("Acknowledged files do not read back as written ({harm})")),
        };
        let signature = Signature::new(kind, [harm])
            .with_or_none(Detail::Operation, operator)
            .with_or_none(Detail::Error, error)
            .with_or_none(Detail::During, state.unread_migration)
            .with(Detail::Fault, state.past_faults);
        let after = operator.map(|operator| format!(" after {operator} during a migration")).unwrap_or_default();
        let sequel = Sequel::GoesOn(damage.iter().map(|one| one.path.clone()).collect());
        Failure { sequel, ..Failure::new(signature, title + after.as_str(), reasons(&damage, tree)) }
    });
    failures.collect()
}

/// The last operation that the file had during a migration, of those that touch what is wrong with it. `missing`
/// counts the names that each file has lost.
fn culprit(Damage { path, harm, .. }: &Damage, state: &State, missing: &BTreeMap<InodeId, u32>) -> Option<Operator> {
    use Operator::*;
    if *harm == DamageKind::Unexpected {
        return state.deleted_in_migration.contains(path).then_some(Delete);
    }
    let (id, links) = (state.model.tree.inode_id(path)?, state.model.tree.file(path)?.links);
    let suspects: &[Operator] = match harm {
        DamageKind::WrongSize | DamageKind::WrongContent => {
            &[Append, Overwrite, TruncateOverwrite, Write, Truncate, Fallocate, Punch, Link]
        }
        DamageKind::WrongLinks => &[Link, Delete, Rename],
        DamageKind::WrongMode => &[Setattr],
        DamageKind::WrongXattr => &[Setxattr, Removexattr],
        // The loss of a whole file is another bug, whatever names it had.
        DamageKind::Missing if missing[&id] < links => &[Link],
        _ => &[],
    };
    state.overlapped.get(&id)?.iter().copied().rfind(|operator| suspects.contains(operator))
}

pub fn reasons(damage: &[&Damage], tree: &Tree) -> Vec<String> {
    let describe = |damage: &&Damage| {
        let marks = tree.file(&damage.path).map(Inode::marks).unwrap_or_default();
        let marks: String = marks.iter().map(|mark| format!(", {mark}")).collect();
        format!("{} ({}{marks}): {}", damage.path, damage.harm, damage.detail)
    };
    // A name that should be gone is not in the tree.
    let names = tree.entries().count() + damage.iter().filter(|one| tree.entries().get(&one.path).is_none()).count();
    let count =
        format!("{} of {names} names are damaged, seen twice and each time through a new client.", damage.len());
    std::iter::once(count).chain(damage.iter().take(EXAMPLES).map(describe)).collect()
}

/// What the reads at this checkpoint have found, whoever asked for them.
pub fn reads_here<'a>(input: &Input<'a>) -> Vec<&'a [Damage]> {
    reads(input.history.records()[input.history.before_checkpoint().len()..].iter().map(|record| &record.event))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_should_be_gone_counts_among_all_names() {
        let damage = Damage { path: "/tmp".parse().unwrap(), harm: DamageKind::Unexpected, detail: String::new() };
        assert!(reasons(&[&damage], &Tree::default())[0].starts_with("1 of 1 names"));
    }
}
