//! The systems that Themis can test. Nothing above this module knows one by name.

mod cephfs;
mod glusterfs;
mod hdfs;
mod registry;
mod rig;
pub mod sim;
mod traits;

pub use registry::{DEFAULT_TARGET, TARGETS, find};
pub use traits::{Cluster, Deadlines, Demand, Focus, Identity, Lab, Plant, Profile, Support, Target};
