//! This very binary, packed so that it starts in any Linux image.
//!
//! An image may have an older C library than the host, so the binary travels with its own loader
//! and libraries.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

pub const DIR: &str = "/.themis";
const SELF: &str = "/proc/self/exe";
const BINARY: &str = "themis";
const LOADER: &str = "loader";
/// Before 2.34, glibc loads these when it first looks up a name, so no trace lists them.
const NAME_SERVICES: [&str; 3] = ["libnss_files.so.2", "libnss_dns.so.2", "libresolv.so.2"];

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
    for (name, path) in with_name_services(&libraries).into_iter().chain([(BINARY, SELF.into())]) {
        let file = fs::File::open(&path).with_context(|| format!("cannot read {}", path.display()))?;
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

fn with_name_services<'a>(libraries: &[(&'a str, &str)]) -> BTreeMap<&'a str, PathBuf> {
    let libc = libraries.iter().filter(|(name, _)| *name == "libc.so.6").map(|(_, path)| Path::new(path));
    let services = libc.flat_map(|libc| NAME_SERVICES.map(|name| (name, libc.with_file_name(name))));
    services
        .filter(|(_, path)| path.exists())
        .chain(libraries.iter().map(|(name, path)| (*name, path.into())))
        .collect()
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

    #[test]
    fn takes_the_name_services_that_lie_beside_the_c_library() {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("libnss_dns.so.2"), "").unwrap();
        let libc = dir.path().join("libc.so.6");
        let packed = with_name_services(&[("libc.so.6", libc.to_str().unwrap())]);
        assert_eq!(Vec::from_iter(packed.into_keys()), ["libc.so.6", "libnss_dns.so.2"]);
    }
}
