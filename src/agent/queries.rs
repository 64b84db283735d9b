//! File operations that ask the system something, and fail if its answer is wrong.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use super::verify::{Actual, TreeReader};
use super::{CHUNK, Progress};
use crate::history::DamageKind;
use crate::program::{DueEntry, FsPath};

/// The kind comes first, where a signature looks for the name of an error.
fn wrong(harm: DamageKind, detail: String) -> io::Error {
    io::Error::other(format!("{harm}: {detail}"))
}

/// A read may tell a client that the file has moved, so none comes before the last `lseek`.
pub fn seek_holes(file: &File, progress: Progress) -> io::Result<()> {
    let (mut holes, mut at) = (Vec::new(), 0);
    loop {
        let data = match seek(file, SeekFrom::Data(at)) {
            Err(Errno::NXIO) => break,
            found => found?.max(at),
        };
        holes.push(at..data);
        at = seek(file, SeekFrom::Hole(data))?;
        if at <= data {
            return Err(wrong(DamageKind::WrongContent, format!("lseek finds both data and a hole at byte {data}")));
        }
        progress();
    }
    holes.push(at..u64::MAX);
    holes.into_iter().try_for_each(|hole| require_zeros(file, hole, progress))
}

fn require_zeros(file: &File, Range { mut start, end }: Range<u64>, progress: Progress) -> io::Result<()> {
    let mut buffer = vec![0; (end - start).min(CHUNK as u64) as usize];
    while start < end {
        let read = file.read_at(&mut buffer[..(end - start).min(CHUNK as u64) as usize], start)?;
        if let Some(nth) = buffer[..read].iter().position(|byte| *byte != 0) {
            let detail = format!("lseek puts byte {} in a hole, and it is not 0", start + nth as u64);
            return Err(wrong(DamageKind::WrongContent, detail));
        }
        start = if read == 0 { end } else { start + read as u64 };
        progress();
    }
    Ok(())
}

/// As `ls -l` does: first the names, and then the attributes of each.
pub fn list(tree: &impl TreeReader, dir: &FsPath, due: &[DueEntry], progress: Progress) -> io::Result<()> {
    let (due, mut seen) = (BTreeMap::from_iter(due.iter().map(|entry| (&*entry.name, entry))), BTreeSet::new());
    for name in tree.list(dir, progress)? {
        let name = String::from_utf8_lossy(&name).into_owned();
        let path = dir.join(&name);
        if matches!(&*name, "." | "..") || path.is_reserved() {
            continue;
        }
        let entry = due.get(&*name).ok_or_else(|| wrong(DamageKind::Unexpected, format!("it lists {name}")))?;
        if seen.contains(&name) {
            return Err(wrong(DamageKind::Twice, format!("it lists {name} again")));
        }
        if !entry.is_doubtful
            && let Actual::File { length, .. } = tree.stat(&path)?
            && let Some(due) = entry.length.filter(|due| due.0 != length)
        {
            return Err(wrong(DamageKind::WrongSize, format!("{name} has {length} bytes, not {}", due.0)));
        }
        seen.insert(name);
        progress();
    }
    match due.values().find(|entry| !entry.is_doubtful && !seen.contains(&entry.name)) {
        Some(entry) => Err(wrong(DamageKind::Unlisted, format!("it leaves out {}", entry.name))),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::agent::mount_root::MountRoot;
    use crate::program::{Action, Op, Outcome, Stamp, Tree};

    #[test]
    fn a_hole_must_read_as_zeros_up_to_its_end() {
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(b"x", 3 << 20).unwrap();
        assert!(seek_holes(&file, &|| ()).is_ok() && require_zeros(&file, 0..3 << 20, &|| ()).is_ok());
        let error = require_zeros(&file, 5..u64::MAX, &|| ()).unwrap_err().to_string();
        assert_eq!(error, "wrong-content: lseek puts byte 3145728 in a hole, and it is not 0");
    }

    #[test]
    fn a_listing_shows_just_the_names_of_its_own_directory_with_their_sizes() {
        let listed = |files: &[(&str, &str)]| {
            let (dir, mut tree) = (tempfile::tempdir().unwrap(), Tree::default());
            let file_op = |line: &str| if let Ok(Op::File(op)) = line.parse() { op } else { panic!("{line}") };
            for line in ["create /f 1", "mkdir /d", "create /d/g 1"] {
                tree.apply(&file_op(line), Stamp(0), &Outcome::Done);
            }
            tree.apply(&file_op("create /failed 1"), Stamp(0), &Outcome::refused("EIO"));
            std::fs::create_dir(dir.path().join("d")).unwrap();
            files.iter().for_each(|(name, text)| std::fs::write(dir.path().join(name), text).unwrap());
            let Action::List(due) = tree.complete(&file_op("list /")).action else { panic!() };
            let root = MountRoot::new(dir.path().to_str().unwrap());
            list(&root, &FsPath::root(), &due, &|| ()).err().map(|error| error.to_string()).unwrap_or_default()
        };
        assert_eq!([listed(&[("f", "x")]), listed(&[("f", "x"), ("failed", "")])], ["", ""]);
        assert_eq!(listed(&[]), "unlisted: it leaves out f");
        assert_eq!(listed(&[("f", "xy")]), "wrong-size: f has 2 bytes, not 1");
        assert_eq!(listed(&[("f", "x"), ("g", "x")]), "unexpected: it lists g");
    }
}
