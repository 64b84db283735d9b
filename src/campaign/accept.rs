//! Adds findings to a user's known list, as narrowly as their signatures allow.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;

use anyhow::Result;
use serde::Serialize;

use super::known::{self, KnownCase};
use crate::bad_input;
use crate::check::{Cause, Detail, Kind, Signature};
use crate::error::Unwritable;
use crate::program::Version;
use crate::program::{Mark, Operator};
use crate::store::{CaseFolder, VerdictFile};
use crate::text::to_text;

/// An id may have 100 characters, and may need a number after it.
const ID_LENGTH: usize = 90;

/// What is to be known of one finding.
pub struct Accepted {
    title: String,
    source: String,
    target: String,
    /// As the system gives it. `None` for a system with no releases of its own.
    version: Option<String>,
    signature: Signature,
}

pub enum Listed {
    /// Under this id.
    Added(String),
    /// The entry of this id covers it.
    Already(String),
}

#[derive(Serialize)]
struct Entry<'a> {
    id: &'a str,
    title: &'a str,
    source: &'a str,
    target: &'a str,
    on: Option<String>,
    kind: Kind,
    cause: Option<Cause>,
    tags: Vec<&'a String>,
    #[serde(flatten)]
    details: &'a BTreeMap<Detail, String>,
    restrain: Option<&'static [Operator]>,
}

impl Accepted {
    /// Only the tags that have outlasted minimising count. The others were there by coincidence.
    pub fn read(folder: &CaseFolder) -> Result<Self> {
        let VerdictFile { failure, identity, .. } = folder.best().verdict()?;
        let (mut signature, caught) = (failure.signature, folder.verdict()?.failure.signature);
        if !signature.tags.is_disjoint(&caught.tags) {
            signature.tags.retain(|tag| caught.tags.contains(tag));
        }
        Ok(Self {
            title: failure.title,
            source: format!("accepted from {}", folder.dir.display()),
            target: folder.best().log().or_else(|_| folder.log())?.target,
            version: identity.image.and(Some(identity.version)),
            signature,
        })
    }

    fn entry(&self, id: &str) -> Result<String> {
        let (Self { title, source, target, .. }, Signature { kind, cause, tags, details }) = (self, &self.signature);
        let on = self.version.as_deref().and_then(Version::find).map(|version| version.to_string());
        // While most files have the mark, the entry also hides a second bug that strands some of them.
        let makers = tags.iter().filter_map(|tag| tag.parse().ok()).map(Mark::makers);
        let (restrain, tags) = (makers.min_by_key(|makers| makers.len()), Vec::from_iter(tags));
        let entry = Entry { id, title, source, target, on, kind: *kind, cause: *cause, tags, details, restrain };
        Ok(format!("[[known]]\n{}", toml::to_string(&entry)?))
    }

    fn is_covered_by(&self, case: &KnownCase) -> bool {
        case.is_for(&self.target)
            && case.holds_on(self.version.as_deref().unwrap_or_default())
            && case.covers(&self.signature)
    }
}

/// Only appends to `list`, so that its comments, links and permissions stay. It gets all of the entries or none.
pub fn accept(findings: &[Accepted], list: &Path) -> Result<Vec<Listed>> {
    let name = list.display().to_string();
    let open = || -> io::Result<(File, Vec<u8>)> {
        list.parent().map_or(Ok(()), fs::create_dir_all)?;
        let (mut file, mut bytes) = (File::options().read(true).append(true).create(true).open(list)?, Vec::new());
        if !file.metadata()?.is_file() {
            return Err(io::Error::other("it is no regular file"));
        }
        file.lock().and_then(|()| file.read_to_end(&mut bytes))?;
        Ok((file, bytes))
    };
    let (mut file, mut bytes) = open().map_err(|error| bad_input!("cannot use {name} as a known list: {error}"))?;
    let read = |bytes: &[u8]| known::entries(&to_text(bytes, &name)?, &name);
    let (length, mut cases, mut listed) = (bytes.len(), read(&bytes)?, Vec::new());
    for finding in findings {
        if let Some((_, case)) = cases.iter().find(|(_, case)| finding.is_covered_by(case)) {
            listed.push(Listed::Already(case.id.clone()));
            continue;
        }
        let slug: String = finding.signature.slug().chars().take(ID_LENGTH).collect();
        let mut ids = std::iter::once(slug.clone()).chain((2..).map(|nth: u32| format!("{slug}-{nth}")));
        let id = ids.find(|id| cases.iter().all(|(_, case)| case.id != *id)).unwrap_or_default();
        let gap = bytes.last().map_or("", |last| if *last == b'\n' { "\n" } else { "\n\n" });
        bytes.extend(format!("{gap}{}", finding.entry(&id)?).bytes());
        cases = read(&bytes).ok().filter(|now| now.len() == cases.len() + 1).ok_or_else(|| {
            bad_input!("cannot add to {name}: it must be UTF-8, with a [[known]] table for each of its entries")
        })?;
        listed.push(Listed::Added(id));
    }
    file.write_all(&bytes[length..]).and_then(|()| file.sync_data()).map_err(|cause| {
        _ = file.set_len(length as u64);
        Unwritable { path: list.to_owned(), cause }
    })?;
    Ok(listed)
}
