//! Files that a client keeps open from one request to the next.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::sync::Mutex;

use crate::parallel::lock;
use crate::program::FsPath;

/// By the mount, and by the name under which each was opened.
static HELD: Mutex<BTreeMap<(String, FsPath), File>> = Mutex::new(BTreeMap::new());

pub fn keep(mount: &str, path: &FsPath, file: File) {
    let _old = lock(&HELD).insert((mount.to_owned(), path.clone()), file);
}

/// Another descriptor of the same handle. Closing it flushes, as any close does, and leaves the handle open.
pub fn duplicate(mount: &str, path: &FsPath) -> io::Result<Option<File>> {
    lock(&HELD).get(&(mount.to_owned(), path.clone())).map(File::try_clone).transpose()
}

/// Takes out the handles of `top` and of all names below it.
pub fn take(mount: &str, top: &FsPath) -> Vec<File> {
    let (first, mut held) = ((mount.to_owned(), top.clone()), lock(&HELD));
    let keys = held.range(first..).map(|(key, _)| key);
    let near = keys.take_while(|(other, path)| other == mount && path.as_str().starts_with(top.as_str()));
    let keys = Vec::from_iter(near.filter(|(_, path)| path == top || path.is_inside(top)).cloned());
    keys.iter().filter_map(|key| held.remove(key)).collect()
}

/// For every mount at or below `dir`. A close may block, so it comes after the lock is given up.
pub fn close_under(dir: &str) {
    let _closing = Vec::from_iter(lock(&HELD).extract_if(.., |(mount, _), _| mount.starts_with(dir)));
}
