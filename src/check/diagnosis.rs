//! Explains a storage imbalance: which bytes make it, and what kinds of file they are.

use std::collections::{BTreeMap, BTreeSet};

use super::criteria::Suspect;
use super::{Cause, Evidence, Failure, Holding, Kind, Signature};
use crate::history::{Census, Clue, Resource, Spread, Unit};
use crate::program::{Bytes, Inode, Mark, Tree};

/// A mark explains misplaced files if it is on this share of their bytes.
const EXPLAINS: f64 = 0.9;
/// Luck in where a few large files belong says nothing against the rule, up to this many standard deviations.
const LUCK: f64 = 3.0;

/// The suspect's distance from its fair share has three parts, and the largest is the cause: used
/// space that is in no unit, units that are not at home, and homes that are out of proportion.
pub fn diagnose(suspect: &Suspect, spread: &Spread, census: &Census, tree: &Tree) -> Failure {
    let member = &suspect.reading.member;
    if spread.resource == Resource::PlacementGroups {
        return by_clue(Cause::Skewed, "Placement groups are out of proportion to capacity", census.clue.as_ref());
    }
    let bytes = |keep: &dyn Fn(&Unit) -> bool| {
        census.units.iter().filter(|unit| keep(unit)).map(|unit| unit.size.0 as f64).sum::<f64>()
    };
    let share = if suspect.is_overloaded() { suspect.reading.most_share } else { suspect.reading.least_share };
    let total = bytes(&|_| true);
    let held = bytes(&|unit| unit.volume.to_string() == *member);
    let homed = bytes(&|unit| unit.home.unwrap_or(unit.volume).to_string() == *member);
    let sign = if suspect.is_overloaded() { 1.0 } else { -1.0 };
    let orphaned = sign * (suspect.reading.load - held - share * (spread.total() - total));
    let (stranded, skewed) = (sign * (held - homed), sign * (homed - share * total));
    let squares: f64 = census.units.iter().map(|unit| (unit.size.0 as f64).powi(2)).sum();
    let luck = LUCK * (share * (1.0 - share) * squares).sqrt();

    let holdings = holdings(census, tree);
    let (cause, tags, title, reason) = if orphaned > stranded.max(skewed) {
        let reason = format!("{} of used space belongs to no file.", spread.show(spread.total() - total));
        (
            Cause::Orphaned,
            BTreeSet::new(),
            "Space that belongs to no file stays in use after a rebalance".to_owned(),
            reason,
        )
    } else if census.units.iter().all(|unit| unit.home.is_none()) {
        return by_clue(Cause::Unlevelled, "The balancer leaves volumes unevenly full", census.clue.as_ref());
    } else if stranded > (skewed - luck).max(0.0) {
        let all = &holdings[0];
        let explains = |holding: &&Holding| holding.misplaced_bytes.0 as f64 >= EXPLAINS * all.misplaced_bytes.0 as f64;
        let marks: Vec<String> = holdings
            .iter()
            .filter(explains)
            .filter_map(|holding| holding.files.parse::<Mark>().ok())
            .map(|mark| mark.to_string())
            .collect();
        let kinds = if marks.is_empty() { "files".to_owned() } else { format!("{} files", marks.join(", ")) };
        let reason = format!(
            "{} {kinds} ({}) lie elsewhere than the system's own placement rule says.",
            all.misplaced_count,
            all.misplaced_bytes.rounded()
        );
        (
            Cause::Stranded,
            marks.into_iter().collect(),
            format!("A rebalance leaves {kinds} on the wrong volumes"),
            reason,
        )
    } else {
        let accounts = |shares: &BTreeMap<String, f64>| {
            shares.get(member).is_some_and(|ruled| sign * (ruled - share) * total >= skewed / 2.0)
        };
        let clue = census.clue.as_ref().filter(|clue| accounts(&clue.shares));
        let title = tagged("Placement is out of proportion to capacity", clue);
        let reason = format!(
            "The system's own placement rule sends {:.1}% of the bytes to {member}, which has {:.1}% of the capacity. {}",
            100.0 * homed / total,
            100.0 * share,
            clue.map_or("", |clue| &clue.text)
        );
        (Cause::Skewed, clue.into_iter().flat_map(Clue::tags).cloned().collect(), title, reason.trim_end().to_owned())
    };
    let holdings = if census.units.iter().any(|unit| unit.path.is_some()) { holdings } else { Vec::new() };
    let failure =
        Failure::new(Signature { cause: Some(cause), ..Signature::new(Kind::Storage, tags) }, title, [reason]);
    Failure { evidence: Evidence { holdings, ..Evidence::default() }, ..failure.harmless() }
}

/// For an imbalance of which only the adapter can say more.
fn by_clue(cause: Cause, title: &str, clue: Option<&Clue>) -> Failure {
    let tags = clue.into_iter().flat_map(Clue::tags);
    let signature = Signature { cause: Some(cause), ..Signature::new(Kind::Storage, tags) };
    Failure::new(signature, tagged(title, clue), clue.map(|clue| clue.text.clone())).harmless()
}

fn tagged(title: &str, clue: Option<&Clue>) -> String {
    clue.map_or_else(|| title.to_owned(), |clue| format!("{title} ({})", clue.tag))
}

/// All files first, then those with no mark, then each mark. A file can have several marks.
pub fn holdings(census: &Census, tree: &Tree) -> Vec<Holding> {
    let mut rows: BTreeMap<(bool, Option<Mark>), Holding> = BTreeMap::new();
    rows.insert((false, None), Holding::default());
    for unit in &census.units {
        let marks = unit.path.as_ref().and_then(|path| tree.file(path)).map(Inode::marks).unwrap_or_default();
        let kinds = marks.iter().copied().map(Some).chain(marks.is_empty().then_some(None));
        let misplaced = unit.is_away();
        for key in kinds.map(|mark| (true, mark)).chain([(false, None)]) {
            let row = rows.entry(key).or_default();
            row.count += 1;
            row.bytes = row.bytes + unit.size;
            row.misplaced_count += u64::from(misplaced);
            row.misplaced_bytes = row.misplaced_bytes + if misplaced { unit.size } else { Bytes::ZERO };
        }
    }
    let name = |key| match key {
        (false, _) => "all".to_owned(),
        (true, None) => "plain".to_owned(),
        (true, Some(mark)) => Mark::to_string(&mark),
    };
    rows.into_iter().map(|(key, row)| Holding { files: name(key), ..row }).collect()
}
