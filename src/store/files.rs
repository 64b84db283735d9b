//! The one place where a user's file becomes text, and where a stored file is replaced.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::FORMAT;
use crate::bad_input;

/// UTF-8, or UTF-16 with a byte-order mark. Every kind of line end becomes `\n`.
pub fn read_text(path: &Path) -> Result<String> {
    let name = path.display();
    let bytes = fs::read(path).map_err(|error| bad_input!("cannot read {name}: {error}"))?;
    let text = decode(&bytes).map_err(|before| {
        bad_input!("{name}:{}: not UTF-8 text; save the file as UTF-8", before.matches('\n').count() + 1)
    })?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// The error is the text before the first byte that makes no sense.
fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let text: String = char::decode_utf16(pairs.iter().copied().map(unit)).map_while(Result::ok).collect();
        if odd.is_empty() && text.encode_utf16().count() == pairs.len() { Ok(text) } else { Err(text) }
    };
    let text = match bytes {
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes)?,
        _ => str::from_utf8(bytes)
            .map_err(|error| String::from_utf8_lossy(&bytes[..error.valid_up_to()]).into_owned())?
            .to_owned(),
    };
    match text.split_once('\0') {
        Some((before, _)) => Err(before.to_owned()),
        None => Ok(text),
    }
}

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
