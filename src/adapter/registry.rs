//! The one list of targets.

use std::path::Path;
use std::sync::LazyLock;

use anyhow::Result;

use super::Target;
use super::cephfs::CephFs;
use super::custom::{Custom, Folder, bundled};
use super::glusterfs::GlusterFs;
use super::hdfs::Hdfs;
use super::leofs::LeoFs;
use super::sim::Sim;
use crate::bad_input;

pub const DEFAULT_TARGET: &str = "sim";
pub static TARGETS: LazyLock<[&dyn Target; 6]> = LazyLock::new(|| {
    let moosefs = bundled!("moosefs": "Dockerfile", "adapter.toml", "defaults.toml", "mfs", "quicken.c", "vary.toml");
    [&Sim, &GlusterFs, &CephFs, &Hdfs, &LeoFs { prefix: None }, moosefs]
});

/// By name alone, as a log must.
pub fn find(name: &str) -> Result<&'static dyn Target> {
    let found = TARGETS.iter().copied().find(|target| target.profile().name.eq_ignore_ascii_case(name));
    found.ok_or_else(|| {
        let names: Vec<_> = TARGETS.iter().map(|target| target.profile().name).collect();
        bad_input!(
            "unknown target `{}`: choose one of {}, or give an adapter's folder, as in --target ./my-dfs",
            name.escape_debug(),
            names.join(", ")
        )
    })
}

/// For the user's own choice: a name, or the path of an adapter's folder, from `base`.
pub fn choose(choice: &str, base: &Path) -> Result<&'static dyn Target> {
    let is_path = choice.contains('/') || matches!(choice, "." | "..");
    if is_path { Custom::leak(Folder::read(&base.join(choice))?, |name| find(name).is_ok()) } else { find(choice) }
}
