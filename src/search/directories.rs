//! Deep and wide trees for the first files of a round.

use super::names;
use super::rng::Rng;
use crate::program::{Action, Batch, FileOp, FsPath};

/// Chances in percent, of the rounds whose directories vary. The rest have their files in the root.
const DEEP: u64 = 12;
const SPREAD: u64 = 30;
const MANY: u64 = 12;
const DEEP_FILES: u32 = 60;
/// Each migration visits every directory, so the last is rare.
const MANY_COUNTS: [u32; 6] = [50, 50, 200, 200, 500, 2000];

/// The operations that make directories, and the files of `create` in them. Nothing may exist yet. A directory is on every
/// volume, so a cluster of more `cost` gets fewer.
pub fn around(rng: &mut Rng, cost: f64, create: FileOp) -> Vec<FileOp> {
    let mkdir = |path: &FsPath, batch| FileOp::new(Action::Mkdir, path.clone(), batch);
    let inside =
        |dir: &FsPath, count| FileOp::new(create.action.clone(), dir.join(create.path.name()), Some(Batch::of(count)));
    // One letter more than the files' name, so no index makes the two alike.
    let top = FsPath::root().join(&format!("{}d", names::word(rng)));
    match rng.below(100) {
        roll if roll < DEEP => {
            let chain = std::iter::successors(Some(top), |dir| Some(dir.join("d")));
            let chain = Vec::from_iter(chain.take(rng.between(5, (24.0 / cost) as u64) as usize));
            // Each operation on one looks up every directory above it.
            let files = chain.last().map(|bottom| inside(bottom, create.count().min(DEEP_FILES)));
            chain.iter().map(|dir| mkdir(dir, None)).chain(files).collect()
        }
        roll if roll < DEEP + SPREAD => {
            let count = (rng.between(2, 8) as u32).min(create.count());
            let files = (0..count).map(|nth| inside(&top.indexed(nth), create.count() / count));
            [mkdir(&top, Some(Batch::of(count)))].into_iter().chain(files).collect()
        }
        roll if roll < DEEP + SPREAD + MANY => {
            let count = f64::from(MANY_COUNTS[rng.index(MANY_COUNTS.len())]) / cost.powi(2);
            vec![mkdir(&top, Some(Batch::of(count.ceil() as u32))), create]
        }
        _ => vec![create],
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::program::{ClusterConfig, Entry, Model, Op, Outcome, Stamp};

    #[test]
    fn trees_are_legal_keep_most_files_and_are_flat_deep_or_wide() {
        let Ok(Op::File(create)) = "create /f 1KiB count=60".parse() else { panic!() };
        let (mut rng, mut depths, mut widths) = (Rng::new(1), Vec::new(), Vec::new());
        for _ in 0..200 {
            let mut model = Model::new(&ClusterConfig::default());
            for op in around(&mut rng, 1.0, create.clone()).into_iter().map(Op::File) {
                assert_eq!(model.check(&op), Ok(()), "{op}");
                model.apply(&op, Stamp(0), &Outcome::Done);
            }
            assert!((53..=60).contains(&model.tree.files().count()));
            depths.extend(model.tree.files().map(|(_, path)| path.components().count()).max());
            widths.push(model.tree.entries().iter().filter(|(_, entry)| **entry == Entry::Dir).count());
        }
        assert!(depths.contains(&1) && depths.contains(&2) && depths.iter().any(|depth| *depth > 20), "{depths:?}");
        assert_eq!(widths.iter().max(), Some(&2000));
    }
}
