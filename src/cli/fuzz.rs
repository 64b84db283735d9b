//! `themis fuzz`.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use anyhow::Result;
use humantime::format_duration;

use super::args::FuzzArgs;
use super::config::installed;
use super::run::Run;
use super::{Config, Exit};
use crate::bad_input;
use crate::campaign::{self, Bounds, Campaign};
use crate::docker::ImageSource;
use crate::ops::counted;
use crate::search::Strategy;

const DEFAULT_DURATION: Duration = Duration::from_secs(600);
/// For a target without containers. Unlike a time, a count gives the same run on every machine.
const DEFAULT_ITERATIONS: u64 = 1000;

pub fn run(args: &FuzzArgs) -> Result<Exit> {
    let (mut config, target) = Config::load(args.config.as_deref(), &args.run.settings()?, args.run.target.as_deref())?;
    let target = installed(target, args.run.prefix.as_deref())?;
    config.setup.detector.rule = args.run.detector.unwrap_or(config.setup.detector.rule);
    config.duration = args.duration.or(config.duration);
    config.iterations = args.iterations.or(config.iterations);
    config.operations = args.operations.or(config.operations);
    config.search.strategy = args.strategy.unwrap_or(config.search.strategy);
    config.check(target).map_err(|cause| bad_input!("--{cause}"))?;

    let mut bounds = Bounds {
        duration: config.duration,
        iterations: config.iterations,
        operations: config.operations,
        fail_fast: args.fail_fast || config.fail_fast,
    };
    match (bounds.duration, bounds.iterations.or(bounds.operations), target.profile().image) {
        (None, None, ImageSource::None) => bounds.iterations = Some(DEFAULT_ITERATIONS),
        (None, None, _) => bounds.duration = Some(DEFAULT_DURATION),
        _ => {}
    }
    let limits = [
        bounds.duration.map(|time| format_duration(time).to_string()),
        bounds.iterations.map(|count| counted(count, "iteration")),
        bounds.operations.map(|count| counted(count, "operation")),
    ];
    let mut intent = format!("searching for {}", limits.into_iter().flatten().collect::<Vec<_>>().join(" or "));
    if config.search.strategy != Strategy::Default {
        intent += &format!(" with the strategy {}", config.search.strategy);
    }
    if config.minimize.enabled {
        intent += &format!(", then minimising each finding for up to {}", format_duration(config.minimize.budget));
    }

    let seed = args.seed.or(config.seed).unwrap_or_else(|| RandomState::new().hash_one(0) >> 32);
    let campaign = Campaign { seed, bounds, setup: config.setup.clone(), search: config.search.clone() };
    let run = Run {
        target,
        image: args.run.image.as_deref().or(config.image.as_deref()),
        cluster: &config.setup.cluster,
        demand: config.search.demand(&config.setup.cluster),
        seed,
        known: config.known.load(target)?,
        out: args.run.out.as_deref().or(config.out.as_deref()),
        json: args.run.json,
        intent,
    };
    run.carry_out(|bench, ledger| {
        campaign::fuzz(bench, &campaign, ledger)?;
        if config.minimize.enabled { campaign::minimize_findings(bench, &config.minimize, ledger) } else { Ok(()) }
    })
}
