//! The one cluster that runs every system in containers.
//!
//! A [`Planner`] turns operations into [`HostStep`]s, and a [`Fleet`] of containers performs them. A [`Driver`] adds
//! what only its system knows: its commands and replies. A [`ShellScript`] writes the same steps down for someone who
//! has no Themis.

mod caches;
mod cluster;
mod disks;
mod driver;
mod factory;
#[cfg(test)]
mod fixtures;
mod fleet;
mod held;
mod options;
mod posix;
pub mod preload;
mod script;
mod step;
mod trap;
mod unchanged;
mod wait;

pub use disks::{disk_loads, stored_files};
pub use driver::{Driver, Stage, all_nodes, bad_options, outcome};
pub use factory::TestedImage;
#[cfg(test)]
pub use fixtures::recorded;
pub use fleet::{FRAMES, Fleet, NodeSpec};
pub use options::{check_plain_value, is_on, is_plain, switch};
pub use posix::{file_line, for_each_member};
pub use script::{MIRROR, ScriptWriter, ShellScript, shell_line, tmpfs_line, until};
pub use step::{Act, CLIENT, HostStep, LOGS, Planner, log_of, words};
pub use trap::StoredLayout;
pub use unchanged::Placement;
pub use wait::{Poll, Steady, Watch, poll};
