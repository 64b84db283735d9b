//! The kernel's requests, each turned into a call on the [`Layer`].

use std::ffi::OsStr;
use std::fs::File;
use std::io::Result;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{
    BsdFileFlags, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig,
    LockOwner, OpenAccMode, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use rustix::fs::{self, AtFlags, FallocateFlags, Mode, OFlags, Timespec, Timestamps, XattrFlags};
use rustix::io::Errno;

use super::cached::CachedFile;
use super::call::{Call, Syscall};
use super::disk::Disk;
use super::layer::Layer;
use crate::parallel::lock;

/// Nothing else changes the root, and a loss tells the kernel.
const TTL: Duration = Duration::from_secs(1);
/// The state of an open file is kept with its inode.
const HANDLE: FileHandle = FileHandle(0);
const SEEK_DATA: i32 = 3;

pub struct Fuse {
    layer: Arc<Mutex<Layer>>,
    opening: FopenFlags,
}

/// Replies with the error, or as given.
macro_rules! answer {
    ($reply:ident, $result:expr, $value:pat => $success:expr) => {
        match $result {
            Ok($value) => $success,
            Err(error) => $reply.error(error.into()),
        }
    };
}

fn path(disk: &Disk, parent: INodeNo, name: &OsStr) -> Result<PathBuf> {
    Ok(disk.node(parent)?.path().join(name))
}

fn on_file(op: Syscall, inode: INodeNo) -> impl Fn(&Disk) -> Result<Call> {
    move |disk| Ok(Call { inode: inode.0, ..Call::new(op, disk.node(inode)?.path()) })
}

fn on_bytes(op: Syscall, inode: INodeNo, offset: u64, size: u64) -> impl Fn(&Disk) -> Result<Call> {
    move |disk| Ok(on_file(op, inode)(disk)?.at(offset, size))
}

fn on_name(op: Syscall, parent: INodeNo, name: &OsStr) -> impl Fn(&Disk) -> Result<Call> {
    move |disk| Ok(Call::new(op, path(disk, parent, name)?))
}

impl Fuse {
    pub fn new(layer: Arc<Mutex<Layer>>) -> Self {
        Self { layer, opening: FopenFlags::FOPEN_NOFLUSH }
    }

    fn quietly<T>(&self, work: impl FnOnce(&mut Disk) -> Result<T>) -> Result<T> {
        lock(&self.layer).quietly(work)
    }

    fn call<T>(
        &self,
        call: impl FnOnce(&Disk) -> Result<Call>,
        work: impl FnOnce(&mut Disk) -> Result<T>,
    ) -> Result<T> {
        lock(&self.layer).call(call, &[], work)
    }

    fn enter(&self, found: Result<FileAttr>, reply: ReplyEntry) {
        answer!(reply, found, attributes => reply.entry(&TTL, &attributes, Generation(0)));
    }

    fn remove(&self, op: Syscall, parent: INodeNo, name: &OsStr, flags: AtFlags, reply: ReplyEmpty) {
        let removed =
            self.call(on_name(op, parent, name), |disk| Ok(fs::unlinkat(&disk.node(parent)?.0, name, flags)?));
        answer!(reply, removed, () => reply.ok());
    }

    fn xattr(&self, inode: INodeNo, name: Option<&OsStr>, room: u32, reply: ReplyXattr) {
        answer!(reply, self.quietly(|disk| disk.node(inode)?.xattr(name)), bytes => match bytes.len() as u32 {
            size if room == 0 => reply.size(size),
            size if size > room => reply.error(fuser::Errno::ERANGE),
            _ => reply.data(&bytes),
        });
    }
}

impl Filesystem for Fuse {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> Result<()> {
        // The kernel's own cache would cut a write at the edges of pages, and a fault counts writes. But
        // before Linux 6.6, a file that goes past that cache cannot be mapped.
        if config.add_capabilities(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP).is_ok() {
            self.opening |= FopenFlags::FOPEN_DIRECT_IO;
        }
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.enter(self.quietly(|disk| disk.look_up(parent, name)), reply);
    }

    fn forget(&self, _: &Request, inode: INodeNo, lookups: u64) {
        lock(&self.layer).disk.forget(inode, lookups);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!(reply, self.quietly(|disk| disk.attributes(inode)), attributes => reply.attr(&TTL, &attributes));
    }

    fn setattr(
        &self,
        _: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        user: Option<u32>,
        group: Option<u32>,
        length: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let call = |disk: &Disk| match length {
            Some(length) => on_bytes(Syscall::Truncate, inode, 0, length)(disk),
            None => on_file(Syscall::Setattr, inode)(disk),
        };
        let set = self.call(call, |disk| {
            length.map_or(Ok(()), |length| disk.truncate(inode, length))?;
            let node = disk.node(inode)?;
            user.or(group).map_or(Ok(()), |_| node.set_owner(user, group))?;
            mode.map_or(Ok(()), |mode| node.set_mode(mode))?;
            let times = Timestamps { last_access: timespec(accessed), last_modification: timespec(modified) };
            accessed.or(modified).map_or(Ok(()), |_| node.set_times(&times))?;
            disk.attributes(inode)
        });
        answer!(reply, set, attributes => reply.attr(&TTL, &attributes));
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        let text = self.quietly(|disk| Ok(fs::readlinkat(&disk.node(inode)?.0, "", Vec::new())?));
        answer!(reply, text, text => reply.data(text.as_bytes()));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        device: u32,
        by: Owner,
        reply: ReplyEntry,
    ) {
        let make = |disk: &mut Disk| {
            let (kind, mode) = (fs::FileType::from_raw_mode(mode), Mode::from_raw_mode(mode));
            fs::mknodat(&disk.node(parent)?.0, name, kind, mode, device.into())?;
            disk.adopt(parent, name, (by.uid, by.gid))
        };
        self.enter(self.call(on_name(Syscall::Mknod, parent, name), make), reply);
    }

    fn mkdir(&self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, by: Owner, reply: ReplyEntry) {
        let make = |disk: &mut Disk| {
            fs::mkdirat(&disk.node(parent)?.0, name, Mode::from_raw_mode(mode))?;
            disk.adopt(parent, name, (by.uid, by.gid))
        };
        self.enter(self.call(on_name(Syscall::Mkdir, parent, name), make), reply);
    }

    fn symlink(&self, _: &Request, parent: INodeNo, name: &OsStr, text: &Path, by: Owner, reply: ReplyEntry) {
        let make = |disk: &mut Disk| {
            fs::symlinkat(text, &disk.node(parent)?.0, name)?;
            disk.adopt(parent, name, (by.uid, by.gid))
        };
        self.enter(
            self.call(|disk| Ok(Call::new(Syscall::Symlink, text.into()).to(path(disk, parent, name)?)), make),
            reply,
        );
    }

    fn link(&self, _: &Request, inode: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let make = |disk: &mut Disk| {
            disk.node(inode)?.link(disk.node(parent)?, name)?;
            disk.look_up(parent, name)
        };
        self.enter(
            self.call(|disk| Ok(on_file(Syscall::Link, inode)(disk)?.to(path(disk, parent, name)?)), make),
            reply,
        );
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(Syscall::Unlink, parent, name, AtFlags::empty(), reply);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(Syscall::Rmdir, parent, name, AtFlags::REMOVEDIR, reply);
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let call =
            |disk: &Disk| Ok(on_name(Syscall::Rename, parent, name)(disk)?.to(path(disk, new_parent, new_name)?));
        let renamed = self.call(call, |disk| {
            let flags = fs::RenameFlags::from_bits_retain(flags.bits());
            Ok(fs::renameat_with(&disk.node(parent)?.0, name, &disk.node(new_parent)?.0, new_name, flags)?)
        });
        answer!(reply, renamed, () => reply.ok());
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: i32,
        _: bool,
        by: Owner,
        reply: ReplyCreate,
    ) {
        let make = |disk: &mut Disk| {
            // The kernel has seen that the name is free.
            let flags = OFlags::CREATE | OFlags::EXCL | OFlags::RDWR | OFlags::CLOEXEC;
            let file = File::from(fs::openat(&disk.node(parent)?.0, name, flags, Mode::from_raw_mode(mode))?);
            let made = disk.adopt(parent, name, (by.uid, by.gid))?;
            disk.open(made.ino, true, Some(file)).map(|()| made)
        };
        let made = self.call(on_name(Syscall::Create, parent, name), make);
        answer!(reply, made, attributes => reply.created(&TTL, &attributes, Generation(0), HANDLE, self.opening));
    }

    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let open = |disk: &mut Disk| disk.open(inode, flags.acc_mode() != OpenAccMode::O_RDONLY, None);
        answer!(reply, self.call(on_file(Syscall::Open, inode), open), () => reply.opened(HANDLE, self.opening));
    }

    fn release(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        lock(&self.layer).disk.close(inode);
        reply.ok();
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let call = on_bytes(Syscall::Read, inode, offset, size.into());
        answer!(reply, self.call(call, |disk| disk.content(inode)?.read(offset, size.into())), bytes => reply.data(&bytes));
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let (mut layer, flags) = (lock(&self.layer), OFlags::from_bits_retain(flags.0 as u32));
        // The kernel appends at the length that it last knew, which a loss may have taken back.
        let appends = flags.contains(OFlags::APPEND) && !how.contains(WriteFlags::FUSE_WRITE_CACHE);
        let offset = layer.disk.content(inode).ok().filter(|_| appends).map_or(offset, CachedFile::length);
        // O_SYNC has the bit of O_DSYNC too.
        let syncs = flags.intersects(OFlags::SYNC);
        let write = |disk: &mut Disk| {
            if how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
                disk.node(inode)?.drop_set_ids()?;
            }
            disk.write(inode, offset, bytes, syncs)
        };
        let call =
            |disk: &Disk| Ok(Call { syncs, ..on_bytes(Syscall::Write, inode, offset, bytes.len() as u64)(disk)? });
        let written = layer.call(call, bytes, write);
        answer!(reply, written, () => reply.written(bytes.len() as u32));
    }

    fn fallocate(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let done = self.call(on_bytes(Syscall::Fallocate, inode, offset, size), |disk| {
            let flags = FallocateFlags::from_bits_retain(mode as u32);
            if !flags.contains(FallocateFlags::PUNCH_HOLE) {
                disk.require_space(size.saturating_sub(disk.content(inode)?.space().saturating_sub(offset)))?;
            }
            disk.store(inode, |content| content.fallocate(flags, offset, size))
        });
        answer!(reply, done, () => reply.ok());
    }

    fn lseek(&self, _: &Request, inode: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let found = self.quietly(|disk| {
            let (content, offset) = (disk.content(inode)?, offset.try_into().map_err(|_| Errno::NXIO)?);
            if whence == SEEK_DATA { content.next_data(offset) } else { content.next_hole(offset) }
        });
        answer!(reply, found, offset => reply.offset(offset as i64));
    }

    fn fsync(&self, _: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let sync = |disk: &mut Disk| disk.flush(inode).and_then(|()| disk.content(inode)?.file.sync_all());
        answer!(reply, self.call(on_file(Syscall::Fsync, inode), sync), () => reply.ok());
    }

    fn fsyncdir(&self, _: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let synced = self.call(on_file(Syscall::Fsync, inode), |disk| disk.node(inode)?.open(false)?.sync_all());
        answer!(reply, synced, () => reply.ok());
    }

    fn readdir(&self, _: &Request, inode: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let listed = self.quietly(|disk| {
            let dir = disk.node(inode)?;
            dir.list(offset, |entry| {
                // Some file systems leave the type out of a listing.
                let kind = kind(entry.kind)
                    .or_else(|| FileType::from_std(dir.child(entry.name).ok()?.metadata().ok()?.file_type()));
                reply.add(disk.number(entry.inode), entry.next, kind.unwrap_or(FileType::RegularFile), entry.name)
            })
        });
        answer!(reply, listed, () => reply.ok());
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        answer!(reply, self.quietly(|disk| disk.space()), space => {
            let [block, name, fragment] = [space.f_bsize, space.f_namemax, space.f_frsize].map(|size| size as u32);
            reply.statfs(space.f_blocks, space.f_bfree, space.f_bavail, space.f_files, space.f_ffree, block, name, fragment);
        });
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        self.xattr(inode, Some(name), room, reply);
    }

    fn listxattr(&self, _: &Request, inode: INodeNo, room: u32, reply: ReplyXattr) {
        self.xattr(inode, None, room, reply);
    }

    fn setxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32, reply: ReplyEmpty) {
        let set =
            |disk: &mut Disk| disk.node(inode)?.set_xattr(name, value, XattrFlags::from_bits_retain(flags as u32));
        answer!(reply, self.call(on_file(Syscall::Setxattr, inode), set), () => reply.ok());
    }

    fn removexattr(&self, _: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let removed = self.call(on_file(Syscall::Removexattr, inode), |disk| disk.node(inode)?.remove_xattr(name));
        answer!(reply, removed, () => reply.ok());
    }
}

fn kind(kind: fs::FileType) -> Option<FileType> {
    Some(match kind {
        fs::FileType::RegularFile => FileType::RegularFile,
        fs::FileType::Directory => FileType::Directory,
        fs::FileType::Symlink => FileType::Symlink,
        _ => return None,
    })
}

fn timespec(time: Option<TimeOrNow>) -> Timespec {
    let span = |duration: Duration| Timespec::try_from(duration).unwrap_or_default();
    match time {
        None => Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
        Some(TimeOrNow::Now) => Timespec { tv_sec: 0, tv_nsec: fs::UTIME_NOW },
        Some(TimeOrNow::SpecificTime(time)) => {
            time.duration_since(UNIX_EPOCH).map_or_else(|before| -span(before.duration()), span)
        }
    }
}
