//! Shows what happened. It reads events and the store, and decides nothing.

mod blocks;
mod digest;
mod finding;
mod html;
mod junit;
mod markdown;
mod overview;
mod suite;
mod summary;
mod terminal;

pub use digest::Digest;
pub use finding::{render, write_report};
pub use html::page;
pub use junit::junit;
pub use overview::{headline, summary_markdown};
pub use suite::TestReport;
pub use summary::{summary_text, time_text, waived_text};
pub use terminal::{Quiet, Terminal};

use std::path::Path;

use crate::adapter::{self, Identity};
use crate::docker::ImageSource;
use crate::program::Op;
use crate::text::steers;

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

/// Text from a daemon or a stranger's log must not steer whatever shows a report, or be illegal in XML.
fn printable(text: &str) -> String {
    text.replace(|c: char| steers(c) || matches!(c, '\u{fffe}' | '\u{ffff}'), " ")
}
