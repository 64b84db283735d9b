//! `themis fuzz --resume`: which run is meant, and which of its settings may change.

use std::collections::BTreeMap;
use std::path::{PathBuf, absolute};

use anyhow::Result;

use super::Config;
use super::args::{FuzzArgs, QUICKENED};
use super::config::settings_in;
use super::output::warn;
use crate::bad_input;
use crate::store::RunFolder;
use crate::store::setting::{self, Setting};

const BOUNDS: [&str; 3] = ["duration", "iterations", "operations"];

/// The folder, locked, and the settings that it was run with. A new bound replaces all the old ones.
pub fn reopen(args: &FuzzArgs) -> Result<(RunFolder, Vec<Setting>)> {
    let given = [settings_in(args.config.as_deref())?, args.run.settings()?].concat();
    let in_settings = given.iter().rfind(|setting| setting.key == "out").and_then(Setting::text).map(PathBuf::from);
    let folder = RunFolder::reopen(&args.run.out.clone().or(in_settings).map_or_else(RunFolder::latest, Ok)?)?;

    let is_bound = |setting: &Setting| BOUNDS.contains(&setting.key.as_str());
    let mut damage = Vec::new();
    let mut earlier = folder.salvage_config(&mut damage)?;
    damage.iter().for_each(|damage| warn(damage));
    if args.duration.is_some() || args.iterations.or(args.operations).is_some() || given.iter().any(is_bound) {
        earlier.retain(|setting| !is_bound(setting));
    }
    Ok((folder, earlier))
}

/// Every key that is set, such that it means the same from any working directory.
pub fn to_store(config: &Config) -> Result<BTreeMap<String, String>> {
    let mut config = Config { out: None, ..config.clone() };
    for path in config.known.files.iter_mut().chain(&mut config.corpus).chain(&mut config.from) {
        *path = absolute(&path)?;
    }
    Ok(setting::flatten(&config)?.into_iter().collect())
}

/// One run tests one system, so that its counters and findings are about the same thing.
pub fn check_same_system(folder: &RunFolder, earlier: &[Setting], now: &BTreeMap<String, String>) -> Result<()> {
    let before: BTreeMap<&str, &str> =
        earlier.iter().filter_map(|setting| Some((&*setting.key, setting.as_typed()?))).collect();
    for (key, value) in now {
        let is_optional = matches!(&**key, "image" | "prefix") || key.starts_with("cluster.options.");
        let is_fixed = is_optional || matches!(&**key, "target" | "seed") || key.starts_with("cluster.");
        let is_fixed = is_fixed && key != QUICKENED;
        // A key that a later release has added is at its default.
        let was = before.get(&**key).copied().or(is_optional.then_some("not set"));
        if let Some(was) = was.filter(|was| is_fixed && was != value) {
            let dir = folder.dir().display();
            return Err(bad_input!(
                "--resume: in {dir}, {key} is {was}, and cannot become {value}: start a new run for that"
            ));
        }
    }
    Ok(())
}
