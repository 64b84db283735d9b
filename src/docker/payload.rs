//! This very binary, packed so that it starts in any Linux image.
//!
//! An image may have an older C library than the host, so the binary travels with its own loader
//! and libraries.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};

pub const DIR: &str = "/.themis";
const SELF: &str = "/proc/self/exe";
const BINARY: &str = "themis";
const LOADER: &str = "loader";

pub struct Payload {
    pub archive: Vec<u8>,
    /// Starts Themis once the archive is unpacked in [`DIR`].
    pub command: Vec<String>,
}

pub fn pack() -> Result<Payload> {
    // What `ldd` does. A static binary ignores the variable, and prints only its version.
    let trace = Command::new(SELF).arg("--version").env("LD_TRACE_LOADED_OBJECTS", "1").output();
    let trace =
        String::from_utf8_lossy(&trace.context("cannot list the libraries of this binary")?.stdout).into_owned();
    let libraries = libraries(&trace);

    let mut command = Vec::new();
    if libraries.iter().any(|(name, _)| *name == LOADER) {
        command.extend([format!("{DIR}/{LOADER}"), "--library-path".to_owned(), DIR.to_owned()]);
    }
    command.push(format!("{DIR}/{BINARY}"));

    let mut builder = tar::Builder::new(Vec::new());
    for (name, path) in libraries.into_iter().chain([(BINARY, SELF)]) {
        let file = fs::File::open(path).with_context(|| format!("cannot read {path}"))?;
        builder.append_data(&mut header(file.metadata()?.len()), name, file)?;
    }
    Ok(Payload { archive: builder.into_inner()?, command })
}

fn header(size: u64) -> tar::Header {
    let mut header = tar::Header::new_gnu();
    header.set_size(size);
    header.set_mode(0o755);
    header
}

pub fn archive(files: impl IntoIterator<Item = (String, Vec<u8>)>) -> Result<Vec<u8>> {
    let mut builder = tar::Builder::new(Vec::new());
    for (name, content) in files {
        builder.append_data(&mut header(content.len() as u64), name, content.as_slice())?;
    }
    Ok(builder.into_inner()?)
}

/// Pairs of the name to store a library under and its path on this host.
fn libraries(trace: &str) -> Vec<(&str, &str)> {
    let entries = trace.lines().filter_map(|line| {
        let entry = line.trim().rsplit_once(" (0x")?.0;
        let (name, path) = entry.split_once(" => ").unwrap_or((entry, entry));
        let name = name.rsplit('/').next()?;
        path.starts_with('/').then_some((if name.starts_with("ld-") { LOADER } else { name }, path))
    });
    entries.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn takes_the_loader_and_leaves_the_vdso() {
        let trace = "\tlinux-vdso.so.1 (0x00007ffd)\n\tlibc.so.6 => /lib/libc-2.31.so (0x00007f1c)\n\t/lib64/ld-linux-x86-64.so.2 (0x00007f1d)\n";
        assert_eq!(libraries(trace), [("libc.so.6", "/lib/libc-2.31.so"), (LOADER, "/lib64/ld-linux-x86-64.so.2")]);
        assert_eq!(libraries("themis 0.1.0\n"), []);
    }
}
