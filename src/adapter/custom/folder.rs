//! The files of an adapter.

use std::path::{Path, PathBuf};

use anyhow::Result;
use walkdir::WalkDir;

use crate::bad_input;
use crate::program::Bytes;
use crate::text::to_text;

pub const MANIFEST: &str = "adapter.toml";
pub const DOCKERFILE: &str = "Dockerfile";
pub const DEFAULTS: &str = "defaults.toml";
pub const KNOWN: &str = "known.toml";
pub const CHOICES: &str = "vary.toml";
/// All of a folder is held in memory, and sent to Docker.
const LIMIT: Bytes = Bytes::mib(512);

pub struct Folder {
    /// `None` for one that is in the binary.
    pub path: Option<PathBuf>,
    pub files: Vec<(&'static str, &'static [u8])>,
}

impl Folder {
    /// Leaves out hidden names and run folders.
    pub fn read(path: &Path) -> Result<Self> {
        if !path.join(MANIFEST).is_file() {
            return Err(bad_input!("{} is no adapter: it has no {MANIFEST} (see docs/adapters.md)", path.display()));
        }
        let is_wanted = |entry: &walkdir::DirEntry| {
            let name = entry.file_name().to_string_lossy();
            !name.starts_with('.') && name != "themis-out" && !entry.path().join("run.json").exists()
        };
        let (mut files, mut size) = (Vec::new(), Bytes::ZERO);
        for entry in
            WalkDir::new(path).follow_links(true).min_depth(1).sort_by_file_name().into_iter().filter_entry(is_wanted)
        {
            let entry = entry.map_err(|error| bad_input!("cannot read {}: {error}", path.display()))?;
            if !entry.file_type().is_file() {
                continue;
            }
            size = size + Bytes(entry.metadata()?.len());
            if size > LIMIT {
                return Err(bad_input!(
                    "{} holds more than {LIMIT}: build the image yourself, and give it with --image",
                    path.display()
                ));
            }
            let content = std::fs::read(entry.path())
                .map_err(|error| bad_input!("cannot read {}: {error}", entry.path().display()))?;
            let content = runnable(content);
            files.push((&*entry.path().strip_prefix(path)?.to_string_lossy().into_owned().leak(), &*content.leak()));
        }
        Ok(Self { path: Some(path.to_owned()), files })
    }

    /// For messages.
    pub fn name_of(&self, file: &str) -> String {
        self.path.as_deref().unwrap_or(Path::new("")).join(file).display().to_string()
    }

    pub fn text(&self, file: &str) -> Result<Option<&'static str>> {
        let content = self.files.iter().find(|(name, _)| *name == file);
        content.map(|(_, content)| Ok(&*to_text(content, &self.name_of(file))?.leak())).transpose()
    }

    pub fn required(&self, file: &str) -> Result<&'static str> {
        self.text(file)?.ok_or_else(|| bad_input!("an adapter needs {}, and there is none", self.name_of(file)))
    }

    /// What the Dockerfile may copy. Themis's own files are not in it, so changing them builds nothing.
    pub fn context(&self) -> Vec<(&'static str, &'static [u8])> {
        self.files
            .iter()
            .copied()
            .filter(|(name, _)| ![MANIFEST, DOCKERFILE, DEFAULTS, KNOWN, CHOICES].contains(name))
            .collect()
    }
}

/// A script that was saved on Windows names an interpreter that does not exist. Any other file stays as it is.
fn runnable(content: Vec<u8>) -> Vec<u8> {
    let script = str::from_utf8(&content).map(|text| text.trim_start_matches('\u{feff}'));
    let script = script.ok().filter(|text| text.starts_with("#!")).map(|text| {
        let is_from_windows = text.split('\n').next().is_some_and(|first| first.ends_with('\r'));
        if is_from_windows { text.replace("\r\n", "\n") } else { text.to_owned() }
    });
    script.map_or(content, String::into_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_script_loses_what_windows_has_added() {
        assert_eq!(runnable("\u{feff}#!/bin/sh\r\necho\r\n".into()), b"#!/bin/sh\necho\n");
        for other in ["a = 1\r\n", "#!/bin/sh\necho '\r\n'"] {
            assert_eq!(runnable(other.into()), other.as_bytes());
        }
    }
}
