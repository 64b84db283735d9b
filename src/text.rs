//! The one place where a user's file becomes text, and a place in it a line.

use std::fs;
use std::path::Path;

use anyhow::Result;

use crate::bad_input;

pub fn read_text(path: &Path) -> Result<String> {
    let name = path.display();
    let bytes = fs::read(path).map_err(|error| bad_input!("cannot read {name}: {error}"))?;
    to_text(&bytes, &name.to_string())
}

/// UTF-8, or UTF-16 with a byte-order mark. Every kind of line end becomes `\n`.
pub fn to_text(bytes: &[u8], name: &str) -> Result<String> {
    let text = decode(bytes).map_err(|before| {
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

pub fn toml_error(error: &toml::de::Error, text: &str, name: &str) -> anyhow::Error {
    bad_input!("{name}:{}: {}", line_of(text, error.span().map_or(0, |span| span.start)), error.message().trim())
}

pub fn line_of(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1
}
