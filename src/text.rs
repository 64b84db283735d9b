//! The one place where a user's file becomes text, and a place in it a line.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::Result;

use crate::bad_input;
use crate::ops::limits;

/// Stands for the end of a file that stops inside a character, or in the zeros that a power loss leaves.
pub const TORN: char = char::REPLACEMENT_CHARACTER;

pub fn read_text(path: &Path) -> Result<String> {
    to_text(&read(path)?, &path.display().to_string())
}

/// For a file that may have been cut off anywhere. It then ends in [`TORN`].
pub fn read_torn_text(path: &Path) -> Result<String> {
    torn_text(&read(path)?, &path.display().to_string())
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let (name, mut bytes) = (path.display(), Vec::new());
    let read = File::open(path).and_then(|file| file.take(limits::TEXT.0 + 1).read_to_end(&mut bytes));
    if read.map_err(|error| bad_input!("cannot read {name}: {error}"))? as u64 > limits::TEXT.0 {
        return Err(bad_input!("{name} is larger than {}", limits::TEXT));
    }
    Ok(bytes)
}

/// UTF-8, or UTF-16 with a byte-order mark. Every kind of line end becomes `\n`.
pub fn to_text(bytes: &[u8], name: &str) -> Result<String> {
    match decode(bytes) {
        (text, Rest::Nothing) => Ok(text),
        (before, _) => Err(no_text(&before, name)),
    }
}

pub fn torn_text(bytes: &[u8], name: &str) -> Result<String> {
    match decode(bytes) {
        (text, Rest::Nothing) => Ok(text),
        (text, Rest::Torn) => Ok(format!("{text}{TORN}")),
        (before, Rest::Senseless) => Err(no_text(&before, name)),
    }
}

fn no_text(before: &str, name: &str) -> anyhow::Error {
    bad_input!("{name}:{}: not UTF-8 text; save the file as UTF-8", line_of(before, before.len()))
}

/// What follows the text that makes sense.
#[derive(PartialEq)]
enum Rest {
    Nothing,
    Torn,
    Senseless,
}

fn decode(bytes: &[u8]) -> (String, Rest) {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let text: String = char::decode_utf16(pairs.iter().copied().map(unit)).map_while(Result::ok).collect();
        let rest = match (pairs.len() - text.encode_utf16().count(), odd) {
            (0, []) => Rest::Nothing,
            (0 | 1, _) => Rest::Torn,
            _ => Rest::Senseless,
        };
        (text, rest)
    };
    let (mut text, mut rest) = match (bytes, str::from_utf8(bytes)) {
        ([0xff, 0xfe, ..], _) => utf16(u16::from_le_bytes),
        ([0xfe, 0xff, ..], _) => utf16(u16::from_be_bytes),
        (_, Ok(text)) => (text.to_owned(), Rest::Nothing),
        (_, Err(error)) => {
            let before = String::from_utf8_lossy(&bytes[..error.valid_up_to()]).into_owned();
            (before, error.error_len().map_or(Rest::Torn, |_| Rest::Senseless))
        }
    };
    if let Some(zero) = text.find('\0') {
        let is_all_zeros = rest != Rest::Senseless && text[zero..].bytes().all(|byte| byte == 0);
        rest = if is_all_zeros { Rest::Torn } else { Rest::Senseless };
        text.truncate(zero);
    }
    (text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"), rest)
}

pub fn toml_error(error: &toml::de::Error, text: &str, name: &str) -> anyhow::Error {
    let line = line_of(text, error.span().map_or(0, |span| span.start));
    // What a word processor or a web page leaves behind.
    let is_look_alike = |c: &char| !c.is_ascii() && (c.is_whitespace() || "‘’“”".contains(*c));
    let look_alike = text.lines().nth(line - 1).and_then(|line| line.chars().find(is_look_alike));
    let hint = look_alike.map(|c| format!("; the line holds U+{:04X}, which is no plain space or quote", u32::from(c)));
    bad_input!("{name}:{line}: {}{}", error.message().trim(), hint.unwrap_or_default())
}

pub fn line_of(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1
}
