//! Shows what happened. It reads events and the store, and decides nothing.

mod markdown;
mod summary;
mod terminal;

pub use markdown::{render, write_report};
pub use summary::summary_text;
pub use terminal::Terminal;

use std::path::Path;

use crate::adapter::{self, Identity};
use crate::ops::Op;

/// The command that replays `log`. A log never chooses its image, so the command must.
fn replay_command(log: &Path, target: &str, identity: &Identity) -> String {
    let default =
        adapter::find(target).ok().and_then(|target| target.profile().recipe).map(|recipe| recipe.default_tag());
    let image = identity.image.as_ref().filter(|image| Some(*image) != default.as_ref());
    let image = image.map(|image| format!(" --image {}", Op::quote(image))).unwrap_or_default();
    format!("themis replay {}{image}", Op::quote(&log.display().to_string()))
}

/// Text from a daemon or a stranger's log must not steer the terminal.
fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() && c != '\n', " ")
}
