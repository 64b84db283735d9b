//! `themis fuzz --from`: the log that every round starts with.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::Config;
use super::args::FuzzArgs;
use super::config::settings_in;
use crate::adapter::Target;
use crate::program::Op;
use crate::store::LogFile;
use crate::store::setting::Setting;

const KEY: &str = "from";

/// It is needed before the config, whose target and cluster it may give.
pub fn path(args: &FuzzArgs, earlier: &[Setting]) -> Result<Option<PathBuf>> {
    let named = |settings: &[Setting]| settings.iter().rfind(|setting| setting.key == KEY)?.text().map(PathBuf::from);
    // A config and its log travel together.
    let dir = args.config.as_deref().and_then(Path::parent).unwrap_or(Path::new(""));
    let in_file = named(&settings_in(args.config.as_deref())?).map(|path| dir.join(path));
    Ok(args.from.clone().or(named(&args.run.settings()?)).or(in_file).or(named(earlier)))
}

/// Its operations, which must be legal on the cluster of `config`. The search's budgets then come on top of what they use.
pub fn adopt(config: &mut Config, target: &dyn Target) -> Result<Vec<Op>> {
    let Some(path) = &config.from else { return Ok(Vec::new()) };
    let log = LogFile::read(path)?.into_start(target, config.setup.clone())?;
    let ((model, most), cluster, search) = (log.walk(), &config.setup.cluster, &mut config.search);
    let widest =
        model.topology.volumes().keys().map(|volume| model.topology.volumes_of(volume.node).count() as u32).max();
    search.byte_budget = search.byte_budget + most.bytes;
    search.extra_storage_nodes += most.storage_nodes - cluster.storage_nodes;
    search.extra_management_nodes += most.management_nodes - cluster.management_nodes;
    search.extra_volumes_per_node += widest.unwrap_or(0).saturating_sub(cluster.volumes_per_node);
    Ok(log.steps.into_iter().map(|step| step.op).collect())
}
