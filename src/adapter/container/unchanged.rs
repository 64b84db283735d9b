//! Which files need not be read again: those that no client has changed, and whose data lies where and as it lay.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use crate::agent::Listed;
use crate::history::Damage;
use crate::program::{Expected, FsPath};

/// For each file, a number that changes whenever the system moves or rewrites its data. One that has none counts as changed.
#[derive(Debug, PartialEq, Eq)]
pub struct Placement(BTreeMap<FsPath, u64>);

impl Placement {
    /// From each file with one of its copies or parts, and the host or volume where that lies.
    pub fn of_stored<'a>(stored: impl Iterator<Item = (FsPath, impl Hash, &'a Listed)>) -> Self {
        let mut hashers: BTreeMap<FsPath, DefaultHasher> = BTreeMap::new();
        for (file, place, Listed { path, inode, length, changed, .. }) in stored {
            (place, path.as_str(), inode, length.0, changed).hash(hashers.entry(file).or_default());
        }
        Self(hashers.into_iter().map(|(file, hasher)| (file, hasher.finish())).collect())
    }
}

/// The files that were intact when they were last read back.
#[derive(Default)]
pub struct Intact(BTreeMap<FsPath, (Expected, u64)>);

impl Intact {
    /// Has `read` check all names, and the content of the files that may have changed.
    pub fn read_changes<E>(
        &mut self,
        expected: Vec<(FsPath, Expected)>,
        placement: &Placement,
        read: impl FnOnce(Vec<(FsPath, Expected)>) -> Result<Vec<Damage>, E>,
    ) -> Result<Vec<Damage>, E> {
        let (before, mut now) = (std::mem::take(&mut self.0), BTreeMap::new());
        let wanted = expected.into_iter().map(|(path, expected)| {
            let (Expected::File { content, mode, links }, Some(&number)) = (&expected, placement.0.get(&path)) else {
                return (path, expected);
            };
            let attributes = Expected::Attributes { length: content.length(), mode: *mode, links: *links };
            let state = now.entry(path.clone()).or_insert((expected.clone(), number));
            let is_unchanged = before.get(&path) == Some(state);
            (path, if is_unchanged { attributes } else { expected })
        });
        let damage = read(wanted.collect())?;
        damage.iter().for_each(|damage| _ = now.remove(&damage.path));
        self.0 = now;
        Ok(damage)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::DamageKind;
    use crate::program::{Op, Outcome, Stamp, Tree};

    fn apply(tree: &mut Tree, line: &str) {
        let Ok(Op::File(op)) = line.parse() else { panic!("{line}") };
        tree.apply(&op, Stamp(line.len() as u64), &Outcome::Done);
    }

    /// The files whose content is read, if they lie in these places and `damaged` is found to be so.
    fn read(intact: &mut Intact, tree: &Tree, places: &[u64], damaged: Option<&str>) -> Vec<String> {
        let path = |name: &str| FsPath::root().join(name);
        let numbers = places.iter().enumerate().map(|(nth, place)| (path(&format!("f{nth}")), *place));
        let mut contents = Vec::new();
        let found = intact.read_changes(tree.expected(), &Placement(numbers.collect()), |wanted| {
            assert_eq!(wanted.len(), tree.expected().len());
            let whole = wanted.iter().filter(|(_, expected)| matches!(expected, Expected::File { .. }));
            contents.extend(whole.map(|(path, _)| path.to_string()));
            let damage = |name| Damage { path: path(name), harm: DamageKind::WrongContent, detail: String::new() };
            Ok::<_, ()>(Vec::from_iter(damaged.map(damage)))
        });
        assert_eq!(found.unwrap().len(), damaged.iter().count());
        contents
    }

    #[test]
    fn a_file_is_read_again_if_it_was_written_moved_damaged_or_not_found_on_the_disks() {
        let (mut intact, mut tree) = (Intact::default(), Tree::default());
        apply(&mut tree, "create /f 100 count=3");
        assert_eq!(read(&mut intact, &tree, &[1, 1, 1], None), ["/f0", "/f1", "/f2"]);
        assert_eq!(read(&mut intact, &tree, &[1, 1, 1], None), [""; 0]);
        apply(&mut tree, "overwrite /f0 10");
        assert_eq!(read(&mut intact, &tree, &[1, 2, 1], Some("f1")), ["/f0", "/f1"]);
        assert_eq!(read(&mut intact, &tree, &[1, 2], None), ["/f1", "/f2"]);
        assert_eq!(read(&mut intact, &tree, &[1, 2], None), ["/f2"]);
    }
}
