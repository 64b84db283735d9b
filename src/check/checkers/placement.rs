//! Where a system has an exact rule, a rebalance that ran alone leaves every file where the rule says.

use std::collections::BTreeSet;

use strum::VariantNames;

use crate::check::diagnosis::holdings;
use crate::check::failure::EXAMPLES;
use crate::check::moves::had_no_room;
use crate::check::{Criteria, Evidence, Failure, Input, Kind, Signature, Verdict, Waived};
use crate::history::{Census, Checkpoint, Gives, Need, Unit};
use crate::program::{Inode, Mark, Tree, VolumeId};
use crate::waivers::Waiver;

struct Misplaced<'a> {
    unit: &'a Unit,
    home: VolumeId,
    marks: BTreeSet<Mark>,
}

pub fn check(input: &Input) -> Verdict {
    let (history, tree) = (input.history, input.tree());
    let (Checkpoint::SequenceEnded(_), Some(last)) = (input.checkpoint, &history.state().last_migration) else {
        return Verdict::Pass;
    };
    let is_due = history.state().is_just_rebalanced() && last.migration.ran_alone() && last.report.is_clean();
    if !(is_due && input.gives(Gives::Homes) && Criteria::new(history.head(), 0).is_calibrated()) {
        return Verdict::Pass;
    }
    let (Some(sample), Some(census)) = (input.samples().next_back(), history.last_census()) else {
        return Verdict::Need(vec![Need::Sample, Need::Census { deep: true }]);
    };
    let misplaced = census.units.iter().filter_map(|unit| {
        let home = unit.home.filter(|_| unit.is_away())?;
        let file = tree.file(unit.path.as_ref()?).filter(|file| !file.doubtful);
        Some(Misplaced { unit, home, marks: file.map(Inode::marks)? })
    });
    let before = last.migration.start.and_then(|start| history.census_at(start));
    let (turned_away, misplaced): (Vec<_>, Vec<_>) =
        misplaced.partition(|one| had_no_room(one.home, one.unit, before.map(|(sample, _)| sample), sample));
    // If another rebalance moves them, no kind of file is to blame.
    let is_left_twice = last.migration.is_repeat && before.is_some_and(|(_, census)| were_away(&misplaced, census));
    if !(are_skipped(&misplaced, last.report.skipped, tree) || is_left_twice || input.asked.contains(&&Need::Rebalance))
    {
        return Verdict::Need(vec![Need::Rebalance, Need::Census { deep: true }]);
    }
    let waived =
        turned_away.first().map(|one| Waived::new(Waiver::NearlyFull, format!("{} had no room", one.home)).into());
    let failures = groups(misplaced).into_iter().map(|group| failure(&group, census, tree));
    input.first_new(failures).or(waived).unwrap_or(Verdict::Pass)
}

/// Whether the balancer's count of `skipped` files covers these. It may count a hard-linked file once for each name, and
/// then the count says nothing about other files.
fn are_skipped(misplaced: &[Misplaced], skipped: u64, tree: &Tree) -> bool {
    let has_links = tree.inodes().values().any(|inode| inode.marks().contains(&Mark::HardLinked));
    misplaced.len() as u64 <= skipped && misplaced.iter().all(|one| !has_links || one.marks.contains(&Mark::HardLinked))
}

/// Whether all were misplaced in an earlier `census` too. A rebalance that changes the rule can misplace others.
fn were_away(misplaced: &[Misplaced], census: &Census) -> bool {
    let away = census.units.iter().filter(|unit| unit.is_away());
    let names: BTreeSet<_> = away.map(Unit::name).collect();
    misplaced.iter().all(|one| names.contains(&one.unit.name()))
}

/// First the files of the commonest mark, then of the commonest among the rest, and so on. So one cause does not hide
/// another.
fn groups(mut rest: Vec<Misplaced>) -> Vec<Vec<Misplaced>> {
    let mut groups = Vec::new();
    while !rest.is_empty() {
        let marks = Mark::VARIANTS.iter().rev().filter_map(|mark| mark.parse::<Mark>().ok());
        let counted = marks.map(|mark| (rest.iter().filter(|one| one.marks.contains(&mark)).count(), mark));
        let commonest = counted.filter(|(count, _)| *count > 0).max_by_key(|(count, _)| *count);
        groups.push(rest.extract_if(.., |one| commonest.is_none_or(|(_, mark)| one.marks.contains(&mark))).collect());
    }
    // A cause that strands files with no mark strands those with marks too.
    if groups.last().is_some_and(|group: &Vec<Misplaced>| group[0].marks.is_empty()) {
        return vec![groups.into_iter().flatten().collect()];
    }
    groups
}

fn failure(group: &[Misplaced], census: &Census, tree: &Tree) -> Failure {
    let shared = group[0].marks.iter().filter(|mark| group.iter().all(|one| one.marks.contains(mark)));
    let marks: Vec<String> = shared.map(Mark::to_string).collect();
    let kinds = if marks.is_empty() { "files".to_owned() } else { format!("{} files", marks.join(", ")) };
    let count = format!(
        "After a rebalance with no client at work, {} {kinds} lie elsewhere than the system's own rule says.",
        group.len()
    );
    let examples = group.iter().take(EXAMPLES).map(|Misplaced { unit, home, .. }| {
        format!("{} lies on {}, and belongs on {home}.", unit.name().unwrap_or_default(), unit.volume)
    });
    let title = format!("A rebalance leaves {kinds} on the wrong volumes");
    let failure = Failure::new(Signature::new(Kind::Placement, marks), title, [count].into_iter().chain(examples));
    Failure { evidence: Evidence { holdings: holdings(census, tree), ..Evidence::default() }, ..failure.harmless() }
}
