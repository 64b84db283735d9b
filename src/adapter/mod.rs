//! The systems that Themis can test. Nothing above this module knows one by name.

mod cephfs;
mod custom;
mod glusterfs;
mod hdfs;
mod leofs;
mod registry;
mod rig;
pub mod sim;
mod traits;

pub use registry::{DEFAULT_TARGET, TARGETS, choose, find};
pub use rig::Refused;
pub use traits::{Cluster, Deadlines, Demand, Focus, Identity, Lab, Plant, Profile, Support, Target};
