//! Shows what happened. It reads events and the store, and decides nothing.

mod markdown;
mod summary;
mod terminal;

pub use markdown::{render, write_report};
pub use summary::summary_text;
pub use terminal::Terminal;

use std::path::Path;

use crate::adapter::{self, Identity};
use crate::docker::ImageSource;
use crate::ops::Op;

/// The command that replays `log`. A log never chooses an image or a path, so the command must.
fn replay_command(log: &Path, target: &str, identity: &Identity) -> String {
    let is_default = |image: &String| match adapter::find(target).map(|found| found.profile().image) {
        Ok(ImageSource::Built(recipe)) => *image == recipe.default_tag(),
        _ => false,
    };
    let flags = [
        ("target", identity.adapter.as_ref()),
        ("image", identity.image.as_ref().filter(|image| !is_default(image))),
        ("prefix", identity.prefix.as_ref()),
    ];
    let flags = flags.iter().filter_map(|(flag, value)| value.map(|value| format!(" --{flag} {}", Op::quote(value))));
    format!("themis replay {}{}", Op::quote(&log.display().to_string()), flags.collect::<String>())
}

/// Text from a daemon or a stranger's log must not steer the terminal.
fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() && c != '\n', " ")
}
