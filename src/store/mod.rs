//! What Themis reads and writes: configs, reproduction logs, seeds and run folders. Every format that
//! is stored has a version.

mod claim;
mod corpus;
mod expectation;
mod files;
mod finding;
mod history;
mod journal;
mod log;
mod log_reader;
mod reserve;
mod run;
mod salvage;
pub mod setting;
mod stream;
mod summary;
mod timeline;

pub use claim::{DEFAULT_PARENT, timed_name};
pub use corpus::Corpus;
pub use expectation::{Expectation, Wanted};
pub use files::{json, write_atomic};
pub use finding::{Case, CaseFolder, Category, Reproduced, StoredCase, VerdictFile, keep_daemon_logs};
pub use history::{history_path, read_history, write_history};
pub use journal::Journal;
pub use log::Log;
pub use log_reader::LogFile;
pub use run::{DEFAULT_CAP, Dismissed, Experiment, RunFolder};
pub use salvage::{DamageNotes, Salvaged};
pub use stream::Stream;
pub use summary::{Counts, Level, Listing, Pace, Progress, Summary, Tally};
pub use timeline::{TimedOp, TimelineEntry};

/// The version of the JSON files of a run folder.
pub const FORMAT: u32 = 1;
