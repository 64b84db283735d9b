//! The folder and the mount point, and the paths that users give under them.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use anyhow::Result;

use crate::bad_input;

/// What the table of mounts shows in place of a device.
pub const SOURCE: &str = "faultfs";

/// Both are absolute, and hold no symlink.
#[derive(Clone, Debug)]
pub struct Places {
    pub root: PathBuf,
    pub mountpoint: PathBuf,
}

impl Places {
    pub fn new(root: &Path, mountpoint: &Path) -> Result<Self> {
        let resolve = |path: &Path| match path.canonicalize() {
            Ok(dir) if dir.is_dir() => Ok(dir),
            Ok(_) => Err(bad_input!("{} is not a folder", path.display())),
            Err(error) => Err(bad_input!("cannot use {}: {error}", path.display())),
        };
        // The dead mount that a crash leaves answers nothing.
        let absolute = std::path::absolute(mountpoint).unwrap_or_default();
        let dead = || Some(absolute.parent()?.canonicalize().ok()?.join(absolute.file_name()?));
        let dead = mountpoint.canonicalize().ok().or_else(dead).filter(|path| is_faultfs(path));
        let places = Self { root: resolve(root)?, mountpoint: dead.map_or_else(|| resolve(mountpoint), Ok)? };
        if places.root.starts_with(&places.mountpoint) || places.mountpoint.starts_with(&places.root) {
            return Err(bad_input!("neither of {} and {} may lie in the other", root.display(), mountpoint.display()));
        }
        Ok(places)
    }

    /// A file of ours under the mount point would be hidden, or would wait for ourselves.
    pub(super) fn outside(&self, path: &Path) -> Result<PathBuf> {
        let path = std::path::absolute(path)?;
        if path.parent().and_then(|dir| dir.canonicalize().ok()).is_some_and(|dir| dir.starts_with(&self.mountpoint)) {
            return Err(bad_input!("{} must not lie under the mount point", path.display()));
        }
        Ok(path)
    }

    /// A file may be named under the root, under the mount point, or from either.
    pub(super) fn stored(&self, text: &str) -> Result<PathBuf, String> {
        let path = Path::new(text);
        let inside = path.strip_prefix(&self.root).or_else(|_| path.strip_prefix(&self.mountpoint)).unwrap_or(path);
        let names = inside.components().filter(|part| *part != Component::CurDir);
        if text.is_empty() || names.clone().any(|part| !matches!(part, Component::Normal(_))) {
            return Err(format!(
                "{path:?} is not a path under {} or {}",
                self.root.display(),
                self.mountpoint.display()
            ));
        }
        Ok(self.root.components().chain(names).collect())
    }
}

/// Whether the topmost mount there is one, dead or alive. See proc_pid_mounts(5).
pub fn is_faultfs(path: &Path) -> bool {
    let escape = |byte: &u8| if b" \t\n\\".contains(byte) { format!("\\{byte:03o}").into_bytes() } else { vec![*byte] };
    let wanted: Vec<u8> = path.as_os_str().as_bytes().iter().flat_map(escape).collect();
    let table = std::fs::read("/proc/self/mounts").unwrap_or_default();
    let mut lines = table.split(|byte| *byte == b'\n').map(|line| line.split(|byte| *byte == b' ').collect::<Vec<_>>());
    lines.rfind(|words| words.get(1) == Some(&&wanted[..])).is_some_and(|words| words[0] == SOURCE.as_bytes())
}
