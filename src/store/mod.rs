//! What Themis reads and writes: configs, reproduction logs and run folders. Every format that is
//! stored has a version.

mod files;
mod finding;
mod journal;
mod log;
mod log_reader;
mod run;
pub mod setting;

pub use files::write_atomic;
pub use finding::{Case, Finding, Reproduced, Shelf, StoredCase, Verdict};
pub use journal::Journal;
pub use log::{Log, Setup, Step};
pub use log_reader::LogFile;
pub use run::{Counts, Listing, RunFolder, Summary, Tally};

/// The version of the JSON files of a run folder.
pub const FORMAT: u32 = 1;
