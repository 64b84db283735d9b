//! A path inside the mount. No value of this type can name anything outside it.

use std::fmt::{self, Write};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::limits;

const RESERVED: &str = ".themis";

/// Absolute, with no empty, `.` or `..` component.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FsPath(String);

impl FsPath {
    pub fn root() -> Self {
        Self("/".to_owned())
    }

    /// A top-level name that no log can use, for Themis's own files.
    pub fn reserved(name: &str) -> Self {
        Self::root().join(&format!("{RESERVED}-{name}"))
    }

    pub fn is_reserved(&self) -> bool {
        self.0[1..].starts_with(RESERVED)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_root(&self) -> bool {
        self.0 == "/"
    }

    pub fn components(&self) -> impl Iterator<Item = &str> {
        self.0.split('/').filter(|name| !name.is_empty())
    }

    pub fn name(&self) -> &str {
        self.0.rsplit('/').next().unwrap_or_default()
    }

    /// The root is its own parent.
    pub fn parent(&self) -> Self {
        match self.0.rfind('/') {
            Some(0) | None => Self::root(),
            Some(slash) => Self(self.0[..slash].to_owned()),
        }
    }

    pub fn join(&self, name: &str) -> Self {
        Self([self.0.trim_end_matches('/'), "/", name].concat())
    }

    /// The member of a batch: `/d/f` and 7 give `/d/f7`.
    pub fn indexed(&self, index: u32) -> Self {
        let mut path = String::with_capacity(self.0.len() + 6);
        path.push_str(&self.0);
        let _ = write!(path, "{index}");
        Self(path)
    }

    /// The inverse of [`Self::indexed`].
    pub fn split_index(&self) -> Option<(&str, u32)> {
        let (stem, digits) = self.0.split_at(self.0.trim_end_matches(|c: char| c.is_ascii_digit()).len());
        let is_plain = digits == "0" || !digits.starts_with('0');
        Some((stem, digits.parse().ok()?)).filter(|_| is_plain && !stem.ends_with('/'))
    }

    pub fn is_inside(&self, dir: &Self) -> bool {
        self.0.strip_prefix(dir.0.trim_end_matches('/')).is_some_and(|rest| rest.len() > 1 && rest.starts_with('/'))
    }

    /// Where this path is once `from`, which is this path or above it, has become `to`.
    pub fn moved(&self, from: &Self, to: &Self) -> Option<Self> {
        if self == from {
            return Some(to.clone());
        }
        self.is_inside(from).then(|| to.join(&self.0[from.0.len() + 1..]))
    }

    /// The same tree under other names. The prefix goes in front, so that batches still line up.
    pub fn prefixed(&self, prefix: &str) -> Self {
        self.components().fold(Self::root(), |path, name| path.join(&format!("{prefix}{name}")))
    }

    /// What a symlink at `link` holds to reach this path. Relative, so it stays inside the mount.
    pub fn seen_from(&self, link: &Self) -> String {
        format!("{}{}", "../".repeat(link.components().count().saturating_sub(1)), &self.0[1..])
    }
}

impl FromStr for FsPath {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let shown = text.escape_debug();
        if !text.starts_with('/') {
            return Err(format!("`{shown}` is not a path: paths start with /, the top of the mount"));
        }
        if text.len() > limits::PATH_BYTES {
            return Err(format!("a path is longer than {} bytes", limits::PATH_BYTES));
        }
        if text.contains(char::is_control) {
            return Err(format!("`{shown}` holds a control character"));
        }
        let mut path = Self::root();
        for name in text.split('/').filter(|name| !name.is_empty()) {
            if name == "." || name == ".." {
                return Err(format!("`{shown}` holds `{name}`: paths must stay inside the mount"));
            }
            if name.len() > limits::NAME_BYTES {
                return Err(format!("a name in `{shown}` is longer than {} bytes", limits::NAME_BYTES));
            }
            if name.starts_with(RESERVED) {
                return Err(format!("names that start with {RESERVED} are reserved"));
            }
            path = path.join(name);
        }
        if path.is_root() {
            return Err("the top of the mount cannot be an operand".to_owned());
        }
        Ok(path)
    }
}

impl fmt::Display for FsPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(text: &str) -> FsPath {
        text.parse().unwrap()
    }

    #[test]
    fn nothing_outside_the_mount_parses() {
        for text in ["/../etc", "/a/../../b", "a/b", "/", "//", "/a/./b", "/a\0b", "/.themis-probe"] {
            assert!(text.parse::<FsPath>().is_err(), "{text:?}");
        }
    }

    #[test]
    fn a_sibling_with_a_longer_name_is_not_inside() {
        assert!(path("/a/b").is_inside(&path("/a")));
        assert!(path("/a").is_inside(&FsPath::root()));
        assert!(!path("/ab").is_inside(&path("/a")));
        assert!(!path("/a").is_inside(&path("/a")));
        assert_eq!(path("/a/b/c").moved(&path("/a/b"), &FsPath::root()), Some(path("/c")));
    }

    #[test]
    fn only_a_plain_index_splits_off() {
        assert_eq!(path("/d/f12").split_index(), Some(("/d/f", 12)));
        assert_eq!(path("/d/f012").split_index(), None);
        assert_eq!(path("/d/12").split_index(), None);
        assert_eq!(path("/d/f").split_index(), None);
    }

    #[test]
    fn a_symlink_is_relative() {
        assert_eq!(path("/a/f").seen_from(&path("/b/c/l")), "../../a/f");
        assert_eq!(path("/f").seen_from(&path("/l")), "f");
    }
}
