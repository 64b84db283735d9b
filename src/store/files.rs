//! The one place where a stored file is replaced, and where JSON gets its version.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::FORMAT;
use crate::bad_input;
use crate::text::read_text;

/// A reader sees the old file or the new one, whenever the process is killed.
pub fn write_atomic(path: &Path, content: &str) -> Result<()> {
    let partial = path.with_added_extension("partial");
    let write = || {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        fs::write(&partial, content)?;
        fs::rename(&partial, path)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

#[derive(Serialize)]
struct Versioned<'a, T> {
    format: u32,
    #[serde(flatten)]
    content: &'a T,
}

pub(super) fn json<T: Serialize>(content: &T) -> Result<String> {
    Ok(serde_json::to_string_pretty(&Versioned { format: FORMAT, content })? + "\n")
}

pub(super) fn json_line<T: Serialize>(content: &T) -> Result<String> {
    Ok(serde_json::to_string(&Versioned { format: FORMAT, content })? + "\n")
}

pub(super) fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let name = path.display();
    let text = read_text(path)?;
    let wrong = |error: serde_json::Error| bad_input!("{name}:{}: {error}", error.line());
    let format = serde_json::from_str::<serde_json::Value>(&text).map_err(wrong)?["format"].clone();
    if format != FORMAT {
        return Err(bad_input!("{name} has format {format}, and this Themis reads format {FORMAT}"));
    }
    serde_json::from_str(&text).map_err(wrong)
}
