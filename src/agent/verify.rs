//! Reads a tree back and compares it with what was acknowledged.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind, Read};

use super::{CHUNK, Progress};
use crate::history::{Damage, DamageKind};
use crate::parallel;
use crate::program::{Content, Expected, FsPath, XATTR, Xattr};

type Mismatch = Option<(DamageKind, String)>;

/// What a name turns out to be.
#[derive(Debug)]
pub enum Actual {
    Dir,
    File { length: u64, mode: u32, links: u128 },
    Symlink(String),
    Other(String),
}

impl std::fmt::Display for Actual {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Dir => f.write_str("a directory"),
            Self::File { length, mode, .. } => write!(f, "a file of {length} bytes and mode {mode:04o}"),
            Self::Symlink(_) => f.write_str("a symlink"),
            Self::Other(kind) => write!(f, "a {kind}"),
        }
    }
}

/// A way to read the tree. A name that is not there gives [`ErrorKind::NotFound`].
pub trait TreeReader: Sync {
    /// Whether a listing is meant to work.
    const LISTS: bool = true;

    fn stat(&self, path: &FsPath) -> io::Result<Actual>;

    fn read(&self, path: &FsPath) -> io::Result<impl Read>;

    /// The value of [`XATTR`], if the file has it.
    fn xattr(&self, _: &FsPath) -> io::Result<Option<Vec<u8>>> {
        Err(ErrorKind::Unsupported.into())
    }

    fn list(&self, dir: &FsPath, progress: Progress) -> io::Result<Vec<Vec<u8>>>;
}

/// A listing tells a client where the files are, and would hide that it cannot find them by name.
/// So no directory is listed until every name has been tried.
pub fn run<V: TreeReader>(
    tree: &V,
    expected: &[(FsPath, Expected)],
    whole: bool,
    readers: usize,
    progress: Progress,
) -> Vec<Damage> {
    let new_reader =
        || Reader { tree, progress, listings: BTreeMap::new(), actual: vec![0; CHUNK], wanted: vec![0; CHUNK] };
    let known = Vec::from_iter(expected.iter().filter(|(_, expected)| *expected != Expected::Unknown));
    // Slow names are mostly neighbours, so they are dealt out in turn.
    let mut hands = parallel::map(0..readers, |first| {
        let (mut reader, hand) = (new_reader(), known.iter().skip(first).step_by(readers));
        Vec::from_iter(hand.map(|(path, expected)| reader.check(path, expected)).inspect(|_| progress())).into_iter()
    });
    let (mut reader, by_name) = (new_reader(), (0..readers).cycle().map_while(|nth| hands[nth].next()));
    let damage = known.iter().zip(by_name).filter_map(|((path, expected), (exists, mismatch))| {
        let (harm, detail) = match (mismatch, reader.times_listed(path)) {
            (None, Ok(1..)) if *expected == Expected::Absent => {
                (DamageKind::Unexpected, "is listed, and does not open".to_owned())
            }
            (None, Ok(1..)) if !exists => (DamageKind::Unreachable, "is listed, but does not open".to_owned()),
            (None, Ok(0)) if exists => (DamageKind::Unlisted, "opens, but its directory does not list it".to_owned()),
            (None, Ok(times @ 2..)) => (DamageKind::Twice, format!("is listed {times} times")),
            (None, Err(error)) if V::LISTS && exists => failure(error)?,
            (Some((DamageKind::Missing, error)), Ok(1..)) => {
                (DamageKind::Unreachable, format!("is listed, but: {error}"))
            }
            (mismatch, _) => mismatch?,
        };
        Some(Damage { path: path.clone(), harm, detail })
    });
    let mut damage: Vec<Damage> = damage.collect();
    if whole && V::LISTS {
        damage.extend(reader.unexpected(expected));
    }
    damage
}

fn failure(error: io::Error) -> Mismatch {
    Some((
        if error.kind() == ErrorKind::NotFound { DamageKind::Missing } else { DamageKind::Unreadable },
        error.to_string(),
    ))
}

struct Reader<'a, V> {
    tree: &'a V,
    progress: Progress<'a>,
    /// How often each directory lists each name.
    listings: BTreeMap<FsPath, BTreeMap<Vec<u8>, usize>>,
    actual: Vec<u8>,
    wanted: Vec<u8>,
}

impl<V: TreeReader> Reader<'_, V> {
    /// With whether the name is there.
    fn check(&mut self, path: &FsPath, expected: &Expected) -> (bool, Mismatch) {
        let may_be_absent = match expected {
            Expected::OneOf(states) | Expected::Between(states) => states.contains(&Expected::Absent),
            other => *other == Expected::Absent,
        };
        match self.tree.stat(path) {
            Err(error) if may_be_absent && error.kind() == ErrorKind::NotFound => (false, None),
            Err(error) if *expected == Expected::Absent => {
                (false, Some((DamageKind::Unexpected, format!("is listed, and: {error}"))))
            }
            Err(error) => (false, failure(error)),
            Ok(actual) => (true, self.mismatch(path, expected, &actual).unwrap_or_else(failure)),
        }
    }

    /// The names that are listed in the directories of `expected`, and are not among it.
    fn unexpected(&mut self, expected: &[(FsPath, Expected)]) -> Vec<Damage> {
        let (names, root) = (BTreeSet::from_iter(expected.iter().map(|(path, _)| path)), FsPath::root());
        let dirs = expected.iter().filter(|(_, expected)| *expected == Expected::Dir).map(|(path, _)| path);
        let mut damage = Vec::new();
        for dir in [&root].into_iter().chain(dirs) {
            let listed = self.listing(dir).into_iter().flat_map(BTreeMap::keys);
            let paths = listed.map(|name| dir.join(&String::from_utf8_lossy(name)));
            let paths =
                paths.filter(|path| !matches!(path.name(), "." | "..") && !path.is_reserved() && !names.contains(path));
            damage.extend(paths.map(|path| Damage {
                path,
                harm: DamageKind::Unexpected,
                detail: "is listed".to_owned(),
            }));
        }
        damage
    }

    /// Whether the name is in one of the states that a failed operation may have left.
    fn is_one_of(&mut self, path: &FsPath, states: &[Expected], actual: &Actual) -> io::Result<bool> {
        for state in states {
            let found = self.mismatch(path, state, actual)?;
            let has_its_mode =
                matches!((state, actual), (Expected::File { mode, .. }, Actual::File { mode: has, .. }) if mode == has);
            if found.is_none_or(|(harm, _)| harm == DamageKind::WrongLinks && has_its_mode) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether the name is a file of which each byte is that of one of `states`.
    fn is_between(&mut self, path: &FsPath, states: &[Expected], actual: &Actual) -> io::Result<bool> {
        let &Actual::File { length, mode, .. } = actual else { return Ok(false) };
        let files = || {
            states.iter().filter_map(|state| match state {
                Expected::File { content, mode, .. } => Some((content, *mode)),
                _ => None,
            })
        };
        let lengths = || files().map(|(content, _)| content.length().0);
        if !(lengths().any(|least| least <= length)
            && lengths().any(|most| length <= most)
            && files().any(|file| file.1 == mode))
        {
            return Ok(false);
        }
        let mut file = self.tree.read(path)?;
        for at in (0..length).step_by(CHUNK) {
            let size = (length - at).min(CHUNK as u64) as usize;
            let (actual, wanted, mut is_explained) =
                (&mut self.actual[..size], &mut self.wanted[..size], vec![false; size]);
            file.read_exact(actual)?;
            for (content, _) in files() {
                content.read(at, wanted);
                (0..size).for_each(|nth| is_explained[nth] |= actual[nth] == wanted[nth]);
            }
            if is_explained.contains(&false) {
                return Ok(false);
            }
            (self.progress)();
        }
        Ok(true)
    }

    /// The same among those of `states` that have its length.
    fn is_raced_to(&mut self, path: &FsPath, states: &[Expected], actual: &Actual) -> io::Result<bool> {
        let is_as_long = |state: &&Expected| matches!((state, actual), (Expected::File { content, .. }, Actual::File { length, .. }) if content.length().0 == *length);
        self.is_between(path, &Vec::from_iter(states.iter().filter(is_as_long).cloned()), actual)
    }

    fn mismatch(&mut self, path: &FsPath, expected: &Expected, actual: &Actual) -> io::Result<Mismatch> {
        let torn = |is_legal: bool| {
            (!is_legal).then(|| (DamageKind::Torn, format!("is {actual}, which no part of the operation gives")))
        };
        Ok(match (expected, actual) {
            (Expected::Absent, _) => Some((DamageKind::Unexpected, format!("is there, as {actual}"))),
            (Expected::OneOf(states), _) => torn(self.is_one_of(path, states, actual)?),
            (Expected::Between(states), _) => torn(self.is_between(path, states, actual)?),
            (Expected::Raced(states), _) => (!self.is_raced_to(path, states, actual)?).then(|| {
                (DamageKind::WrongContent, format!("is {actual}, which no order of two clients' operations gives"))
            }),
            (Expected::Dir, Actual::Dir) | (Expected::Anything | Expected::Unknown, _) => None,
            (Expected::Symlink(target), Actual::Symlink(actual)) => {
                differs(DamageKind::WrongContent, "target", actual, target)
            }
            (Expected::File { content, mode, links }, Actual::File { .. }) => {
                let attributes = Expected::Attributes { length: content.length(), mode: *mode, links: *links };
                match self.mismatch(path, &attributes, actual)? {
                    wrong @ Some((DamageKind::WrongSize, _)) => wrong,
                    other => match self.compare(path, content)?.or(other) {
                        None => self.compare_xattr(path, content.xattr)?,
                        wrong => wrong,
                    },
                }
            }
            (
                Expected::Attributes { length, mode, links },
                Actual::File { length: has_length, mode: has_mode, links: has_links },
            ) => differs(DamageKind::WrongSize, "size", *has_length, length.0)
                .or_else(|| differs(DamageKind::WrongLinks, "link count", *has_links, (*links).into()))
                .or_else(|| differs(DamageKind::WrongMode, "mode", format!("{has_mode:04o}"), format!("{mode:04o}"))),
            _ => Some((DamageKind::WrongType, format!("is {actual}"))),
        })
    }

    fn compare(&mut self, path: &FsPath, content: &Content) -> io::Result<Mismatch> {
        let length = content.length().0;
        let mut file = self.tree.read(path)?;
        for at in (0..length).step_by(CHUNK) {
            let size = (length - at).min(CHUNK as u64) as usize;
            let (actual, wanted) = (&mut self.actual[..size], &mut self.wanted[..size]);
            file.read_exact(actual)?;
            content.read(at, wanted);
            if actual != wanted {
                let first = actual.iter().zip(&*wanted).take_while(|(a, b)| a == b).count();
                let zeros = if actual[first..].iter().take(16).all(|byte| *byte == 0) {
                    ", where it reads as zeros"
                } else {
                    ""
                };
                return Ok(Some((
                    DamageKind::WrongContent,
                    format!("differs from byte {} on{zeros}", at + first as u64),
                )));
            }
            (self.progress)();
        }
        Ok(None)
    }

    fn compare_xattr(&self, path: &FsPath, due: Xattr) -> io::Result<Mismatch> {
        if due == Xattr::Untouched {
            return Ok(None);
        }
        let how = match (self.tree.xattr(path)?, due.value()) {
            (actual, due) if actual == due => return Ok(None),
            (None, _) => "is gone",
            (_, None) => "is back",
            _ => "has another value",
        };
        Ok(Some((DamageKind::WrongXattr, format!("{XATTR} {how}"))))
    }

    fn times_listed(&mut self, path: &FsPath) -> io::Result<usize> {
        Ok(self.listing(&path.parent())?.get(path.name().as_bytes()).copied().unwrap_or(0))
    }

    fn listing(&mut self, dir: &FsPath) -> io::Result<&BTreeMap<Vec<u8>, usize>> {
        if !self.listings.contains_key(dir) {
            let mut counts = BTreeMap::new();
            self.tree.list(dir, self.progress)?.into_iter().for_each(|name| *counts.entry(name).or_default() += 1);
            self.listings.insert(dir.clone(), counts);
        }
        Ok(&self.listings[dir])
    }
}

fn differs<T: PartialEq + std::fmt::Display>(harm: DamageKind, what: &str, actual: T, wanted: T) -> Mismatch {
    (actual != wanted).then(|| (harm, format!("{what} is {actual}, not {wanted}")))
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::{FileExt, PermissionsExt};

    use super::*;
    use crate::agent::mount_root::MountRoot;
    use crate::agent::{Root, files};
    use crate::program::{Bytes, FileOp, Op, Outcome, Retry, Stamp, Tree};

    const LINES: &[&str] = &[
        "mkdir /d",
        "create /d/f 5000 count=3",
        "append /d/f 7 count=2",
        "write /d/f0 100 offset=1048570",
        "overwrite /d/f1 33",
        "truncate /d/f1 4099",
        "truncate-overwrite /d/f2 9",
        "fallocate /d/f2 10 offset=50",
        "setattr /d/f2 mode=600",
        "hold /d/f count=2",
        "append /d/f 11 count=3",
        "punch /d/f 4500 offset=100 count=3",
        "truncate-overwrite /d/f1 4200",
        "seek /d/f count=3",
        "link /d/f0 /l",
        "symlink /d/f1 /d/s",
        "create /gone 1",
        "open /gone",
        "delete /gone",
        "mkdir /x",
        "rmdir /x",
        "rename /d /e",
    ];

    /// Runs the lines on a local directory, lets `harm` loose on it, and reads it back.
    fn damage_after(harm: impl FnOnce(&std::path::Path)) -> Vec<(String, DamageKind)> {
        rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o022));
        let dir = tempfile::tempdir().unwrap();
        let root = MountRoot::new(dir.path().to_str().unwrap());
        let mut tree = Tree::default();
        for (nth, line) in LINES.iter().enumerate() {
            let Ok(Op::File(op)) = line.parse() else { panic!("{line}") };
            let stamp = Stamp(nth as u64);
            assert_eq!(files::run(&root, &op, stamp, &|| ()), Outcome::Done, "{line}");
            tree.apply(&op, stamp, &Outcome::Done);
        }
        harm(dir.path());
        run(&root, &tree.expected(), true, 3, &|| ())
            .into_iter()
            .map(|damage| (damage.path.to_string(), damage.harm))
            .collect()
    }

    #[test]
    fn the_model_agrees_with_a_real_file_system() {
        assert_eq!(damage_after(|_| ()), []);
    }

    #[test]
    fn a_raced_file_may_be_as_either_order_leaves_it_and_not_as_if_one_had_not_run() {
        rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o022));
        let ops = [
            (op("create /f 5000"), Stamp(0)),
            (op("write /f 100 offset=6000"), Stamp(1)),
            (op("overwrite /f 6050"), Stamp(2)),
        ];
        let mut tree = Tree::default();
        tree.apply(&ops[0].0, ops[0].1, &Outcome::Done);
        let race = tree.race([1, 2].map(|nth| (&ops[nth].0, ops[nth].1)));
        ops[1..].iter().for_each(|(op, stamp)| tree.apply(op, *stamp, &Outcome::Done));
        tree.end_race(race);
        let harms_after = |order: &[usize]| {
            let dir = tempfile::tempdir().unwrap();
            let mount = MountRoot::new(dir.path().to_str().unwrap());
            order.iter().for_each(|nth| _ = files::run(&mount, &ops[*nth].0, ops[*nth].1, &|| ()));
            Vec::from_iter(run(&mount, &tree.expected(), true, 1, &|| ()).iter().map(|damage| damage.harm))
        };
        assert_eq!([harms_after(&[0, 1, 2]), harms_after(&[0, 2, 1])], [[], []]);
        assert_eq!([harms_after(&[0, 1]), harms_after(&[0, 2])], [[DamageKind::WrongContent]; 2]);
    }

    /// `/f` and `/g` hold 5,000 bytes, and `line` then fails. `left` is what it has done all the same.
    fn after_failure(line: &str, left: impl FnOnce(&MountRoot)) -> (Vec<DamageKind>, Outcome) {
        rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o022));
        let dir = tempfile::tempdir().unwrap();
        let (path, mut tree) = (dir.path().to_str().unwrap(), Tree::default());
        let (mount, root) = (MountRoot::new(path), Root::Mount(path.to_owned()));
        for (line, stamp) in [("create /f 5000", Stamp(1)), ("create /g 5000", Stamp(2))] {
            tree.apply(&op(line), stamp, &files::run(&mount, &op(line), stamp, &|| ()));
        }
        let (failed, mut whole) = (op(line), tree.clone());
        whole.apply(&failed, Stamp(3), &Outcome::Done);
        tree.apply(&failed, Stamp(3), &Outcome::refused("EIO"));
        left(&mount);
        let harms: Vec<_> = run(&mount, &tree.expected(), true, 3, &|| ()).iter().map(|damage| damage.harm).collect();
        let retry = Retry {
            path: failed.path,
            action: failed.action,
            stamp: Stamp(3),
            length: Bytes(5000),
            client: failed.caller.client,
        };
        let outcome = root.retry(&retry, &|| ());
        if harms.is_empty() {
            assert_eq!([&whole, &tree].map(|tree| run(&mount, &tree.expected(), true, 3, &|| ())), [[], []], "{line}");
        }
        (harms, outcome)
    }

    fn op(line: &str) -> FileOp {
        let Ok(Op::File(op)) = line.parse() else { panic!("{line}") };
        op
    }

    #[test]
    fn a_failed_operation_may_leave_any_part_of_itself_and_a_retry_completes_it() {
        for (line, part) in [
            ("create /n 900", "create /n 100"),
            ("append /f 900", "append /f 100"),
            ("overwrite /f 9000", "overwrite /f 100"),
            ("truncate-overwrite /f 900", "truncate /f 0"),
            ("setattr /f mode=600", "setattr /f mode=600"),
            ("rename /f /g", "rename /f /g"),
            ("link /f /n", "link /f /n"),
            ("symlink /f /n", "symlink /f /n"),
            ("delete /f", "delete /f"),
            ("mkdir /n", "mkdir /n"),
        ] {
            for part in ["open /f", part, line] {
                let ended = after_failure(line, |mount| _ = files::run(mount, &op(part), Stamp(3), &|| ()));
                assert_eq!(ended, (Vec::new(), Outcome::Done), "{line} as far as {part}");
            }
        }
    }

    #[test]
    fn a_failed_operation_may_leave_nothing_else() {
        for (line, left, harm) in [
            ("append /f 900", "append /f 901", DamageKind::Torn),
            ("append /f 900", "truncate /f 4999", DamageKind::Torn),
            ("append /f 900", "overwrite /f 100", DamageKind::Torn),
            ("append /f 900", "delete /f", DamageKind::Missing),
            ("setattr /f mode=600", "setattr /f mode=400", DamageKind::Torn),
            ("delete /f", "truncate /f 0", DamageKind::Torn),
            ("rename /f /g", "delete /g", DamageKind::Missing),
        ] {
            assert_eq!(
                after_failure(line, |mount| _ = files::run(mount, &op(left), Stamp(3), &|| ())).0,
                [harm],
                "{line}"
            );
        }
    }

    #[test]
    fn a_name_may_be_listed_only_once() {
        struct Stutters;
        impl TreeReader for Stutters {
            fn stat(&self, _: &FsPath) -> io::Result<Actual> {
                Ok(Actual::Symlink("f".to_owned()))
            }
            fn read(&self, _: &FsPath) -> io::Result<impl Read> {
                Ok(io::empty())
            }
            fn list(&self, _: &FsPath, _: Progress) -> io::Result<Vec<Vec<u8>>> {
                Ok([".", "..", "s", "s"].map(Vec::from).to_vec())
            }
        }
        let damage = run(&Stutters, &[("/s".parse().unwrap(), Expected::Symlink("f".to_owned()))], true, 3, &|| ());
        assert_eq!(Vec::from_iter(damage.iter().map(|one| one.harm)), [DamageKind::Twice]);
    }

    #[test]
    fn an_extended_attribute_must_have_its_last_value_or_stay_removed() {
        struct Has(Option<Vec<u8>>);
        impl TreeReader for Has {
            fn stat(&self, _: &FsPath) -> io::Result<Actual> {
                Ok(Actual::File { length: 0, mode: 0o644, links: 1 })
            }
            fn read(&self, _: &FsPath) -> io::Result<impl Read> {
                Ok(io::empty())
            }
            fn xattr(&self, _: &FsPath) -> io::Result<Option<Vec<u8>>> {
                Ok(self.0.clone())
            }
            fn list(&self, _: &FsPath, _: Progress) -> io::Result<Vec<Vec<u8>>> {
                Ok(vec![b"f".to_vec()])
            }
        }
        let mut tree = Tree::default();
        let mut details = |line: &str| {
            tree.apply(&op(line), Stamp(1), &Outcome::Done);
            let values = [None, Some(vec![0; 9]), Xattr::Set(Stamp(1).nth(0), Bytes(9)).value()];
            values.map(|value| run(&Has(value), &tree.expected(), true, 1, &|| ()).pop().map(|damage| damage.detail))
        };
        let is = |how: &str| Some(format!("{XATTR} {how}"));
        assert_eq!(details("create /f 0"), [None, None, None]);
        assert_eq!(details("setxattr /f 9"), [is("is gone"), is("has another value"), None]);
        assert_eq!(details("removexattr /f"), [None, is("is back"), is("is back")]);
    }

    #[test]
    fn each_kind_of_harm_is_seen() {
        let open = |path: std::path::PathBuf| fs::OpenOptions::new().write(true).open(path).unwrap();
        let only = |path: &str, harm| vec![(path.to_owned(), harm)];
        assert_eq!(damage_after(|d| fs::remove_file(d.join("e/f1")).unwrap()), only("/e/f1", DamageKind::Missing));
        assert_eq!(damage_after(|d| open(d.join("e/f1")).set_len(1).unwrap()), only("/e/f1", DamageKind::WrongSize));
        assert_eq!(
            damage_after(|d| open(d.join("e/f2")).write_all_at(&[1], 59).unwrap()),
            only("/e/f2", DamageKind::WrongContent)
        );
        assert_eq!(
            damage_after(|d| fs::hard_link(d.join("e/f1"), d.join("gone")).unwrap()),
            [only("/e/f1", DamageKind::WrongLinks), only("/gone", DamageKind::Unexpected)].concat()
        );
        assert_eq!(
            damage_after(|d| fs::set_permissions(d.join("e/f2"), fs::Permissions::from_mode(0o1600)).unwrap()),
            only("/e/f2", DamageKind::WrongMode)
        );
    }
}
