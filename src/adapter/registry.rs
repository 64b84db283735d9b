//! The one list of targets.

use anyhow::Result;

use super::Target;
use super::cephfs::CephFs;
use super::glusterfs::GlusterFs;
use super::hdfs::Hdfs;
use super::sim::Sim;
use crate::bad_input;

pub const DEFAULT_TARGET: &str = "sim";
pub const TARGETS: &[&dyn Target] = &[&Sim, &GlusterFs, &CephFs, &Hdfs];

pub fn find(name: &str) -> Result<&'static dyn Target> {
    let found = TARGETS.iter().copied().find(|target| target.profile().name.eq_ignore_ascii_case(name));
    found.ok_or_else(|| {
        let names: Vec<_> = TARGETS.iter().map(|target| target.profile().name).collect();
        bad_input!("unknown target `{}`: choose one of {}", name.escape_debug(), names.join(", "))
    })
}
