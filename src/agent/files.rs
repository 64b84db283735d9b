//! File operations as system calls on a mount.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::fd::IntoRawFd;
use std::os::unix::fs::FileExt;

use rustix::fs::{self as sys, AtFlags, FallocateFlags, Mode, OFlags, XattrFlags};

use super::mount_root::MountRoot;
use super::{CHUNK, Progress, each_member, handles, queries};
use crate::program::{Action, Bytes, DIR_MODE, FileOp, FsPath, Outcome, Stamp, XATTR, Xattr};

pub fn run(root: &MountRoot, op: &FileOp, stamp: Stamp, progress: Progress) -> Outcome {
    // A probe must load only the server of its directory. On CephFS, each lookup of that goes to the server of its parent.
    let holding = op.path.is_reserved().then(|| root.holding_parent_of(&op.path));
    let mut worker = Worker { root: holding.as_ref().unwrap_or(root), progress, buffer: vec![0; CHUNK] };
    each_member(op, stamp, progress, |path, action, stamp| worker.run(path, action, stamp))
}

struct Worker<'a> {
    root: &'a MountRoot<'a>,
    progress: Progress<'a>,
    buffer: Vec<u8>,
}

impl Worker<'_> {
    fn run(&mut self, path: &FsPath, action: &Action, stamp: Stamp) -> io::Result<()> {
        let root = self.root;
        let readable = || open(root, path, OFlags::RDONLY);
        let writable = |flags: OFlags| open(root, path, OFlags::WRONLY | flags);
        let release = |path: &FsPath| handles::take(root.path, path).into_iter().try_for_each(close);
        match action {
            Action::Create { size } => self.write(writable(OFlags::CREATE | OFlags::EXCL)?, Bytes::ZERO, *size, stamp),
            Action::Overwrite { size } => self.write(writable(OFlags::empty())?, Bytes::ZERO, *size, stamp),
            Action::TruncateOverwrite { size } => self.write(writable(OFlags::TRUNC)?, Bytes::ZERO, *size, stamp),
            Action::Write { size, offset } => self.write(writable(OFlags::empty())?, *offset, *size, stamp),
            Action::Append { size } => {
                let mut file = writable(OFlags::APPEND)?;
                let end = Bytes(file.metadata()?.len());
                self.each_chunk(end, *size, stamp, |chunk, _| file.write_all(chunk))?;
                close(file)
            }
            Action::Open => {
                let mut file = readable()?;
                while file.read(&mut self.buffer)? > 0 {
                    (self.progress)();
                }
                Ok(())
            }
            Action::Truncate { size } => {
                writable(OFlags::empty()).and_then(|file| file.set_len(size.0).and_then(|()| close(file)))
            }
            Action::Fallocate { size, offset } => {
                let file = writable(OFlags::empty())?;
                sys::fallocate(&file, FallocateFlags::empty(), offset.0, size.0)?;
                close(file)
            }
            Action::Setattr { mode } => Ok(sys::fchmod(readable()?, Mode::from_raw_mode(*mode))?),
            Action::Fsync => readable()?.sync_all(),
            Action::Seek => queries::seek_holes(&readable()?, self.progress),
            Action::Punch { size, offset } => {
                let file = writable(OFlags::empty())?;
                sys::fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset.0, size.0)?;
                close(file)
            }
            Action::Setxattr { size } => {
                let value = Xattr::Set(stamp, *size).value().unwrap_or_default();
                Ok(sys::fsetxattr(readable()?, XATTR, &value, XattrFlags::empty())?)
            }
            Action::Removexattr => Ok(sys::fremovexattr(readable()?, XATTR)?),
            Action::List(due) => queries::list(root, path, due, self.progress),
            Action::Hold => open(root, path, OFlags::RDWR).map(|file| handles::keep(root.path, path, file)),
            Action::Release => release(path),
            Action::SetPolicy { .. } => {
                Err(io::Error::new(io::ErrorKind::Unsupported, "a mount has no storage policy"))
            }
            Action::Delete => {
                sys::unlinkat(root.parent(path)?, path.name(), AtFlags::empty())?;
                release(path)
            }
            Action::Rmdir => Ok(sys::unlinkat(root.parent(path)?, path.name(), AtFlags::REMOVEDIR)?),
            Action::Mkdir => Ok(sys::mkdirat(root.parent(path)?, path.name(), Mode::from_raw_mode(DIR_MODE))?),
            Action::Rename { to } => {
                sys::renameat(root.parent(path)?, path.name(), root.parent(to)?, to.name())?;
                release(path).and(release(to))
            }
            Action::Link { to } => {
                Ok(sys::linkat(root.parent(path)?, path.name(), root.parent(to)?, to.name(), AtFlags::empty())?)
            }
            Action::Symlink { to } => Ok(sys::symlinkat(path.seen_from(to), root.parent(to)?, to.name())?),
        }
    }

    fn write(&mut self, file: File, offset: Bytes, size: Bytes, stamp: Stamp) -> io::Result<()> {
        self.each_chunk(offset, size, stamp, |chunk, at| file.write_all_at(chunk, at))?;
        close(file)
    }

    fn each_chunk(
        &mut self,
        offset: Bytes,
        size: Bytes,
        stamp: Stamp,
        mut put: impl FnMut(&[u8], u64) -> io::Result<()>,
    ) -> io::Result<()> {
        let end = (offset + size).0;
        for at in (offset.0..end).step_by(CHUNK) {
            let chunk = &mut self.buffer[..(end - at).min(CHUNK as u64) as usize];
            stamp.fill(at, chunk);
            put(chunk, at)?;
            (self.progress)();
        }
        Ok(())
    }
}

/// A held file is not opened again. Its handle is brought to the state that `flags` would give a new one.
fn open(root: &MountRoot, path: &FsPath, flags: OFlags) -> io::Result<File> {
    let Some(mut file) = handles::duplicate(root.path, path)? else { return root.open(path, flags) };
    if flags.contains(OFlags::TRUNC) {
        file.set_len(0)?;
    }
    file.seek(if flags.contains(OFlags::APPEND) { SeekFrom::End(0) } else { SeekFrom::Start(0) })?;
    Ok(file)
}

/// A network file system may report a failed write only at `close`, which dropping a `File` ignores.
fn close(file: File) -> io::Result<()> {
    // SAFETY: `into_raw_fd` gives up ownership, so the descriptor is open and closed only here.
    Ok(unsafe { rustix::io::try_close(file.into_raw_fd()) }?)
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::{MetadataExt, symlink};

    use super::*;
    use crate::program::{Batch, Op, Operator};

    /// CephFS's counters cannot show this: the requests for a file vary with what the client has cached.
    #[test]
    fn a_probe_looks_its_directory_up_once_and_a_round_for_each_file() {
        for (parent, is_held) in [(FsPath::reserved("d"), true), (FsPath::root().join("d"), false)] {
            let mount = tempfile::tempdir().unwrap();
            let (old, new) = (mount.path().join(parent.name()), mount.path().join("moved"));
            fs::create_dir(&old).unwrap();
            let action = Action::Create { size: Bytes::ZERO };
            let op = FileOp::new(action, parent.join("f"), Some(Batch::of(3)));
            let move_away = || drop(fs::rename(&old, &new));
            let outcome = run(&MountRoot::new(mount.path().to_str().unwrap()), &op, Stamp(0), &move_away);
            assert_eq!(outcome == Outcome::Done, is_held, "{outcome:?}");
            assert_eq!(fs::read_dir(&new).unwrap().count(), if is_held { 3 } else { 1 });
        }
    }

    #[test]
    fn a_held_file_is_used_through_its_handle_until_its_name_is_released_renamed_or_deleted() {
        for ending in [None, Some("release /d/f"), Some("rename /d /e"), Some("delete /d/f")] {
            let mount = tempfile::tempdir().unwrap();
            let path = |name: &str| mount.path().join(name);
            let run = |line: &str| {
                let Ok(Op::File(op)) = line.parse() else { panic!("{line}") };
                assert_eq!(run(&MountRoot::new(mount.path().to_str().unwrap()), &op, Stamp(0), &|| ()), Outcome::Done);
            };
            ["mkdir /d", "create /d/f 1", "link /d/f /held", "hold /d/f"].into_iter().chain(ending).for_each(run);
            // Another file takes the name behind the client's back.
            fs::create_dir_all(path("d")).and(fs::write(path("new"), "")).unwrap();
            fs::rename(path("new"), path("d/f")).unwrap();
            run("append /d/f 2");
            let lengths = ["held", "d/f"].map(|name| fs::metadata(path(name)).unwrap().len());
            assert_eq!(lengths, if ending.is_some() { [1, 2] } else { [3, 0] }, "{ending:?}");
        }
    }

    /// The model refuses such a log. This is for a tree that is not what the model says.
    #[test]
    fn no_operation_leaves_the_mount_through_a_symlink() {
        let dir = tempfile::tempdir().unwrap();
        let (mount, outside) = (dir.path().join("mount"), dir.path().join("outside"));
        [&mount, &outside.join("d")].into_iter().for_each(|dir| fs::create_dir_all(dir).unwrap());
        [mount.join("own"), outside.join("f")].into_iter().for_each(|file| fs::write(file, "kept").unwrap());
        symlink("../outside", mount.join("out")).unwrap();
        symlink(outside.join("f"), mount.join("file")).unwrap();
        let snapshot = || {
            let entries = walkdir::WalkDir::new(&outside).into_iter().flatten();
            Vec::from_iter(
                entries
                    .flat_map(|entry| entry.metadata())
                    .map(|file| (file.ino(), file.len(), file.mode(), file.nlink())),
            )
        };
        let before = snapshot();

        let on_files = [
            "append F 1",
            "overwrite F 1",
            "truncate-overwrite F 1",
            "write F 1",
            "truncate F 1",
            "fallocate F 9",
            "setattr F mode=0",
            "open F",
            "fsync F",
            "create F 1",
            "seek F",
            "punch F 1",
            "setxattr F 1",
            "removexattr F",
            "hold F",
            "set_policy F hot",
        ];
        let on_files = on_files.into_iter().flat_map(|line| ["/file", "/out/f"].map(|path| line.replace('F', path)));
        let on_names = [
            "create /out/x 1",
            "mkdir /out/x",
            "rmdir /out/d",
            "list /out/d",
            "delete /out/f",
            "rename /out/f /x",
            "rename /own /out/x",
            "link /out/f /x",
            "link /own /out/x",
            "symlink /own /out/x",
        ];
        let ops: Vec<Op> = on_files.chain(on_names.map(str::to_owned)).map(|line| line.parse().unwrap()).collect();
        for op in &ops {
            let Op::File(file_op) = op else { panic!("{op}") };
            assert_ne!(run(&MountRoot::new(mount.to_str().unwrap()), file_op, Stamp(0), &|| ()), Outcome::Done, "{op}");
        }
        assert_eq!((snapshot(), fs::read_to_string(outside.join("f")).unwrap()), (before, "kept".to_owned()));
        let mut operators =
            Operator::ALL.iter().filter(|operator| operator.acts_on_files() && **operator != Operator::Release);
        assert!(operators.all(|operator| ops.iter().any(|op| op.operator() == *operator)));
    }
}
