//! The versions of a system to which an `expect` line, a known case or an option is tied, such as `9.2 >=11 <12`.

use std::cmp::Ordering::{self, Equal, Greater, Less};
use std::fmt;
use std::str::FromStr;

const SIGNS: [(&str, &[Ordering]); 4] =
    [("<=", &[Less, Equal]), (">=", &[Greater, Equal]), ("<", &[Less]), (">", &[Greater])];

/// It stands for every version that begins with its numbers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Version(Vec<u64>);

impl Version {
    fn parse(text: &str) -> Option<Self> {
        text.split('.').map(|number| number.parse().ok()).collect::<Option<_>>().map(Self)
    }

    /// The first word of `glusterfs 10.3` or `Hadoop 3.5.0-SNAPSHOT` that begins as a version does, up to its suffix.
    pub fn find(text: &str) -> Option<Self> {
        text.split_whitespace().find_map(|word| {
            let numbers = word.trim_start_matches('v').split(|c: char| !c.is_ascii_digit() && c != '.').next()?;
            Self::parse(numbers.trim_end_matches('.'))
        })
    }

    fn next(&self) -> Self {
        let mut numbers = self.0.clone();
        numbers.last_mut().into_iter().for_each(|last| *last = last.saturating_add(1));
        Self(numbers)
    }

    /// By as many numbers as `named` has.
    fn compare(&self, named: &Self) -> Ordering {
        self.0.iter().copied().chain(std::iter::repeat(0)).take(named.0.len()).cmp(named.0.iter().copied())
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.0.iter().map(u64::to_string)).join("."))
    }
}

/// Some versions, and at most one range. It is never empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Versions {
    named: Vec<Version>,
    /// A version of the range compares to each of these in one of its ways.
    bounds: Vec<(&'static [Ordering], Version)>,
}

impl Versions {
    pub fn contains(&self, version: &Version) -> bool {
        self.named.iter().any(|named| version.compare(named).is_eq()) || self.is_in_range(version)
    }

    /// `text` is how a system names its version. One that names none is not among them.
    pub fn cover(&self, text: &str) -> bool {
        Version::find(text).is_some_and(|version| self.contains(&version))
    }

    fn is_in_range(&self, version: &Version) -> bool {
        !self.bounds.is_empty() && self.bounds.iter().all(|(ways, named)| ways.contains(&version.compare(named)))
    }

    /// The least version of a range is 0, one that a bound names, or the one after that.
    fn has_empty_range(&self) -> bool {
        let mut least = self.bounds.iter().flat_map(|(_, named)| [named.clone(), named.next()]);
        !self.bounds.is_empty() && !self.is_in_range(&Version(vec![0])) && !least.any(|one| self.is_in_range(&one))
    }
}

impl FromStr for Versions {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut versions = Self { named: Vec::new(), bounds: Vec::new() };
        let text = SIGNS.iter().fold(text.replace(',', " "), |text, (sign, _)| text.replace(&format!("{sign} "), sign));
        for word in text.split_whitespace() {
            let bound = SIGNS.iter().find_map(|(sign, ways)| Some((*ways, word.strip_prefix(sign)?)));
            let version = Version::parse(bound.map_or(word, |(_, version)| version))
                .ok_or_else(|| format!("`{}` is no version, such as 10.3, <3.2.4 or >=11", word.escape_debug()))?;
            match bound {
                Some((ways, _)) => versions.bounds.push((ways, version)),
                None => versions.named.push(version),
            }
        }
        if text.trim().is_empty() {
            Err("no version follows `on`; give one such as 10.3, <3.2.4 or >=11".to_owned())
        } else if versions.has_empty_range() {
            Err("no version is within all of these bounds, and there can be only one range".to_owned())
        } else {
            Ok(versions)
        }
    }
}
