//! Picks names from the file tree, and makes up new ones.

use std::ops::Range;

use super::rng::Rng;
use crate::program::{Batch, Entry, FsPath, Tree};

const MAX_DEPTH: usize = 4;

/// A path, and the run of numbered names that it stands for.
pub type Selection = (FsPath, Option<Batch>);

/// A new name in some directory. It ends in a letter, so a batch index cannot run into it.
pub fn fresh(rng: &mut Rng, tree: &Tree) -> FsPath {
    let dirs =
        tree.entries().iter().filter(|(path, entry)| **entry == Entry::Dir && path.components().count() < MAX_DEPTH);
    let dir = rng.pick(dirs.map(|(path, _)| path).chain([FsPath::root()])).unwrap_or_else(FsPath::root);
    dir.join(&word(rng))
}

pub fn word(rng: &mut Rng) -> String {
    (0..5).map(|_| char::from(b'a' + rng.below(26) as u8)).collect()
}

/// The root is among them.
pub fn directory(rng: &mut Rng, tree: &Tree) -> FsPath {
    // By way of a name in it, so that a full directory comes up more often than an empty one.
    rng.pick(tree.entries().iter()).map_or_else(FsPath::root, |(path, _)| path.parent())
}

/// Picks one name that `fits`, uniformly, and most of the time takes its numbered neighbours too.
/// That lets one kind of file come to hold most of the bytes, where a fault in handling it shows.
pub fn existing(rng: &mut Rng, tree: &Tree, most: u32, fits: impl Fn(&FsPath, &Entry) -> bool) -> Option<Selection> {
    let path = rng.pick(tree.entries().iter().filter(|(path, entry)| fits(path, entry)))?.0;
    let Some((stem, index)) = path
        .split_index()
        .and_then(|(stem, index)| Some((stem.parse::<FsPath>().ok()?, index)))
        .filter(|_| rng.percent(85))
    else {
        return Some((path, None));
    };
    let member = |index: &u32| {
        let path = stem.indexed(*index);
        tree.entries().get(&path).is_some_and(|entry| fits(&path, entry))
    };
    let first = (0..index).rev().take_while(member).last().unwrap_or(index);
    let length = (first..).take_while(member).count() as u32;
    let count = if rng.percent(75) { length } else { rng.between(1, length.into()) as u32 }.min(most.max(1));
    let from = if rng.percent(50) { first } else { first + length - count };
    Some((stem, Some(Batch { from, count })))
}

/// `part` of the longest run of numbered files, in percent, but no more than `most` of them.
pub fn bulk(tree: &Tree, part: &Range<u32>, most: u32) -> Option<Selection> {
    let files: Vec<FsPath> = tree.files().map(|(_, path)| path).collect();
    let mut numbered: Vec<(&str, u32)> = files.iter().filter_map(FsPath::split_index).collect();
    numbered.sort_unstable();
    let run = numbered.chunk_by(|a, b| a.0 == b.0 && a.1 + 1 == b.1).max_by_key(|run| run.len())?;
    let ((stem, first), length) = (run[0], run.len() as u32);
    let (start, end) = (length * part.start / 100, length * part.end / 100);
    Some((stem.parse().ok()?, Some(Batch { from: first + start, count: (end - start).min(most).max(1) })))
}
