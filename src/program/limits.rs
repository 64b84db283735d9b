//! The largest inputs that Themis accepts, and the checks that hold settings to a range.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::Bytes;

/// A log, a config or any other file that is read as text.
pub const TEXT: Bytes = Bytes::mib(64);
/// The operations of one log, and the same with each member of a batch counted.
pub const STEPS: usize = 200_000;
pub const REQUESTS: u64 = 10_000_000;
/// In one log or config.
pub const SETTINGS: usize = 1000;
/// All that is kept of the daemons' logs for one case.
pub const DAEMON_LOGS: Bytes = Bytes::mib(8);
/// Clusters that search side by side.
pub const JOBS: u32 = 64;
pub const LINE_BYTES: usize = 8192;
/// Leaves room under `NAME_MAX` for a batch index and for the prefix of a replay's other names.
pub const NAME_BYTES: usize = 200;
pub const PATH_BYTES: usize = 1024;
/// What renames of directories may make of a path. Leaves room under `PATH_MAX` for the mount point.
pub const MOVED_PATH_BYTES: usize = 3072;
pub const BATCH: u32 = 100_000;
pub const NAMES: usize = 1_000_000;
/// Under faultfs, each name that a renamed directory takes along has a history of its own.
pub const CARRIED_NAMES: usize = 1_000_000;
pub const FILE_SIZE: Bytes = Bytes::gib(64);
/// What fits in one block of any file system under a volume.
pub const XATTR_SIZE: Bytes = Bytes::kib(2);
pub const VOLUME_SIZE: RangeInclusive<Bytes> = Bytes::mib(16)..=Bytes::gib(1 << 20);
pub const NODES: u32 = 1000;
pub const VOLUMES_PER_NODE: u32 = 16;
pub const CLIENTS: u8 = 8;
pub const WAIT: Duration = Duration::from_secs(7 * 24 * 3600);

/// Refuses a setting outside `range`.
pub fn within<T: PartialOrd + Display>(key: &str, value: T, range: RangeInclusive<T>) -> Result<(), String> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(format!("{key} must be from {} to {}, not {value}", range.start(), range.end()))
}

/// Refuses a duration of zero, or one too long to add to a clock.
pub fn span(key: &str, value: Duration) -> Result<(), String> {
    if value.is_zero() || value > WAIT {
        return Err(format!("{key} must be more than 0s and at most {}", humantime::format_duration(WAIT)));
    }
    Ok(())
}
