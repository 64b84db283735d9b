//! Reads a node's own files: its volumes, its logs, extended attributes.

use std::fs::File;
use std::io::{BufRead, BufReader, ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;

use anyhow::Result;
use walkdir::WalkDir;

use super::{Listed, Progress};
use crate::program::{Bytes, FsPath, mix};

pub fn list(root: &str, skip: &str, progress: Progress) -> Result<Vec<Listed>> {
    let mut listed = Vec::new();
    for entry in
        WalkDir::new(root).min_depth(1).sort_by_file_name().into_iter().filter_entry(|entry| entry.file_name() != skip)
    {
        progress();
        match entry.and_then(|entry| Ok((entry.metadata()?, entry))) {
            Ok((metadata, entry)) => listed.push(Listed {
                path: FsPath::root().join(&entry.path().strip_prefix(root)?.to_string_lossy()),
                mode: metadata.mode(),
                inode: metadata.ino(),
                links: metadata.nlink(),
                length: Bytes(metadata.len()),
                allocated: Bytes(metadata.blocks() * 512),
                changed: (metadata.ctime(), metadata.ctime_nsec()),
            }),
            // Daemons delete files of their own while we walk.
            Err(error) if error.depth() > 0 && error.io_error().is_some_and(|io| io.kind() == ErrorKind::NotFound) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(listed)
}

pub fn digest(path: &str, progress: Progress) -> Option<u64> {
    let (mut file, mut hasher, mut length) =
        (BufReader::with_capacity(1 << 16, File::open(path).ok()?), crc32fast::Hasher::new(), 0);
    loop {
        progress();
        let chunk = file.fill_buf().ok()?;
        let size = chunk.len();
        if size == 0 {
            return Some(mix(length, hasher.finalize().into()));
        }
        hasher.update(chunk);
        length += size as u64;
        file.consume(size);
    }
}

pub fn tail(path: &str, most: u64) -> Option<String> {
    let mut file = File::open(path).ok()?;
    let length = file.metadata().ok()?.len();
    if length > most {
        file.seek(SeekFrom::Start(length - most)).ok()?;
    }
    let mut bytes = Vec::new();
    file.take(most).read_to_end(&mut bytes).ok()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}

pub fn find(root: &str, needle: &str, lines: usize) -> Vec<(String, String)> {
    let files =
        WalkDir::new(root).sort_by_file_name().into_iter().flatten().filter(|entry| entry.file_type().is_file());
    let matches = files.filter_map(|entry| {
        let found: Vec<String> = BufReader::new(File::open(entry.path()).ok()?)
            .split(b'\n')
            .map_while(Result::ok)
            .map(|line| String::from_utf8_lossy(&line).into_owned())
            .skip_while(|line| !line.contains(needle))
            .take(lines)
            .collect();
        (!found.is_empty()).then(|| (entry.path().to_string_lossy().into_owned(), found.join("\n")))
    });
    matches.collect()
}

/// A symlink, as to the newest of some rotated logs, does not count.
pub fn count_lines(dir: &str, stem: &str) -> Result<usize> {
    let entries = WalkDir::new(dir).max_depth(1).into_iter().flatten();
    let files =
        entries.filter(|entry| entry.file_type().is_file() && entry.file_name().to_string_lossy().starts_with(stem));
    files.map(|entry| Ok(BufReader::new(File::open(entry.path())?).split(b'\n').count())).sum()
}

pub fn xattrs(wanted: &[(String, String)], progress: Progress) -> Vec<Option<Vec<u8>>> {
    let read = |(path, name): &(String, String)| {
        progress();
        let mut value = [0; 1024];
        let length = rustix::fs::lgetxattr(path, name, &mut value).ok()?;
        Some(value[..length].to_vec())
    };
    wanted.iter().map(read).collect()
}
