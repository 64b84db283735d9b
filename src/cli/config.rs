//! A campaign's config: the defaults, the target's own, those of a `--from` log, then a TOML file, then `--set`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Jobs;
use crate::adapter::{self, Support, Target};
use crate::bad_input;
use crate::campaign::{KnownConfig, MinimizeConfig};
use crate::program::limits::{self, span, within};
use crate::program::{Bytes, ClusterConfig, Setup};
use crate::search::{Choices, Dimension, SearchConfig};
use crate::store::DEFAULT_CAP;
use crate::store::setting::Setting;
use crate::text::read_text;

const VARY: &str = "search.vary";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Config {
    pub target: Option<String>,
    pub image: Option<String>,
    pub prefix: Option<String>,
    pub seed: Option<u64>,
    #[serde(with = "humantime_serde")]
    pub duration: Option<Duration>,
    pub iterations: Option<u64>,
    pub operations: Option<u64>,
    pub fail_fast: bool,
    pub jobs: Jobs,
    pub reuse_containers: bool,
    pub out: Option<PathBuf>,
    pub corpus: Option<PathBuf>,
    pub from: Option<PathBuf>,
    #[serde(serialize_with = "Bytes::as_text")]
    pub disk_cap: Bytes,
    #[serde(flatten)]
    pub setup: Setup,
    pub search: SearchConfig,
    pub known: KnownConfig,
    pub minimize: MinimizeConfig,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            target: None,
            image: None,
            prefix: None,
            seed: None,
            duration: None,
            iterations: None,
            operations: None,
            fail_fast: false,
            jobs: Jobs::Fixed(1),
            reuse_containers: true,
            out: None,
            corpus: None,
            from: None,
            disk_cap: DEFAULT_CAP,
            setup: Setup { cluster: ClusterConfig { quickened: true, ..ClusterConfig::default() }, ..Setup::default() },
            search: SearchConfig { vary: vec![Dimension::All], ..SearchConfig::default() },
            known: KnownConfig::default(),
            minimize: MinimizeConfig::default(),
        }
    }
}

pub fn settings_in(file: Option<&Path>) -> Result<Vec<Setting>> {
    file.map_or(Ok(Vec::new()), |path| Setting::from_toml(&read_text(path)?, &path.display().to_string()))
}

impl Config {
    /// `target` is from the command line, and goes over the config's own.
    pub fn load(
        file: Option<&Path>,
        overrides: &[Setting],
        target: Option<&str>,
    ) -> Result<(Self, &'static dyn Target)> {
        Self::load_over(&[], &[], file, overrides, target)
    }

    /// `of_log` are the settings of the log that rounds start with, and `earlier` those of a run that is being resumed.
    /// All the others go over them.
    pub fn load_over(
        of_log: &[Setting],
        earlier: &[Setting],
        file: Option<&Path>,
        overrides: &[Setting],
        target: Option<&str>,
    ) -> Result<(Self, &'static dyn Target)> {
        let from_file = settings_in(file)?;
        let all = || of_log.iter().chain(earlier).chain(&from_file).chain(overrides);
        let named = all().rfind(|setting| setting.key == "target");
        let target = match (target, named.and_then(|setting| Some((setting, setting.text()?)))) {
            (None, Some((setting, name))) => {
                // A log may come from a stranger, and so cannot name an adapter's folder.
                let is_of_log = of_log.iter().any(|own| std::ptr::eq(own, setting));
                // A config and its adapter travel together.
                let is_in_file = overrides.iter().all(|setting| setting.key != "target");
                let base = file.and_then(Path::parent).filter(|_| is_in_file).unwrap_or(Path::new(""));
                (if is_of_log { adapter::find(name) } else { adapter::choose(name, base) })
                    .map_err(|error| setting.error(error))?
            }
            _ => adapter::choose(target.unwrap_or(adapter::DEFAULT_TARGET), Path::new(""))?,
        };

        let mut config = Self::default();
        Setting::defaults_of(target)?.iter().try_for_each(|setting| setting.apply(&mut config, |_| Ok(())))?;
        config.check(target).map_err(|cause| bad_input!("the target's defaults.toml: {cause}"))?;
        Setting::apply_all(of_log.iter(), &mut config, |config| config.check(target))?;
        // A run of release 1 has no such key, and goes on as it began.
        config.search.vary.retain(|_| earlier.is_empty());
        earlier.iter().try_for_each(|setting| setting.apply(&mut config, |_| Ok(())))?;
        earlier.first().map_or(Ok(()), |setting| config.check(target).map_err(|cause| setting.error(cause)))?;
        Setting::apply_all(from_file.iter(), &mut config, |config| config.check(target))?;
        // A config and its known lists travel together.
        if let Some(dir) = file.and_then(Path::parent) {
            config.known.files.iter_mut().for_each(|list| *list = dir.join(&list));
        }
        Setting::apply_all(overrides.iter(), &mut config, |config| config.check(target))?;
        config.setup.check_whole(of_log.iter().chain(&from_file).chain(overrides))?;
        // A run is stored with every key, and with what was free in it.
        let given = || from_file.iter().chain(overrides);
        let is_stored = earlier.iter().any(|setting| setting.key == VARY) && given().all(|setting| setting.key != VARY);
        let pinning = || given().chain(earlier.iter().filter(|_| !is_stored));
        config.search.vary = Dimension::free(&config.search.vary, |key| pinning().any(|setting| setting.key == key));
        // A mistake in its `vary.toml` is bad input, before any cluster starts.
        Choices::of(target, &Setup::of(target)?)?;
        if target.profile().choices.is_empty() {
            config.search.vary.retain(|dimension| matches!(dimension, Dimension::Operators | Dimension::Directories));
        }
        let named = all().rfind(|setting| setting.key == "search.faults");
        let faults = config.search.faults_on(target, &config.setup.cluster);
        let faults =
            faults.map_err(|cause| named.map_or_else(|| bad_input!("{cause}"), |setting| setting.error(&cause)))?;
        config.setup.prepare_for(&faults, target);
        let target = installed(target, config.prefix.as_deref())?;
        Ok((config, target))
    }

    pub fn check(&self, target: &dyn Target) -> Result<(), String> {
        self.duration.map_or(Ok(()), |duration| span("duration", duration))?;
        self.jobs.check()?;
        within("disk_cap", self.disk_cap, Bytes::mib(1)..=*limits::VOLUME_SIZE.end())?;
        self.prefix.as_ref().map_or(Ok(()), |prefix| target.installed_at(prefix).map(drop))?;
        for (key, bound) in [("iterations", self.iterations), ("operations", self.operations)] {
            if bound == Some(0) {
                return Err(format!("{key} must be at least 1"));
            }
        }
        for operator in self.search.operators.iter().filter(|operator| !operator.is_fault()) {
            if let Support::Unsupported(why) = target.support(*operator, &self.setup.cluster) {
                return Err(format!("{} does not support {operator}: {why}", target.profile().name));
            }
        }
        self.setup.check(target).and_then(|()| self.search.check()).and_then(|()| self.minimize.check())
    }
}

pub fn installed(target: &'static dyn Target, prefix: Option<&str>) -> Result<&'static dyn Target> {
    prefix.map_or(Ok(target), |prefix| target.installed_at(prefix).map_err(|cause| bad_input!("--prefix: {cause}")))
}
