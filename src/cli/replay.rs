//! `themis replay`, and `themis minimize`, which replays first to learn what the failure is.

use anyhow::Result;

use super::Exit;
use super::args::ReplayArgs;
use super::config::installed;
use super::run::{Place, Run};
use crate::campaign::{self, Event, MinimizeConfig};
use crate::ops::counted;
use crate::store::{DEFAULT_CAP, LogFile};

pub fn run(args: &ReplayArgs, minimize: Option<&MinimizeConfig>) -> Result<Exit> {
    let file = LogFile::read(&args.log)?;
    let (target, cut_at) = (file.target(args.run.target.as_deref())?, file.cut_at);
    let target = installed(target, args.run.prefix.as_deref())?;
    let mut log = file.resolve(target, &args.run.settings()?)?;
    log.setup.detector.rule = args.run.detector.unwrap_or(log.setup.detector.rule);

    let run = Run {
        target,
        image: args.run.image.as_deref(),
        cluster: &log.setup.cluster,
        demand: log.walk().1,
        seed: log.seed,
        known: Vec::new(),
        place: Place::New(args.run.out.as_deref()),
        disk_cap: DEFAULT_CAP,
        config: None,
        json: args.run.json,
        intent: format!("replaying {} from {}", counted(log.steps.len() as u64, "operation"), args.log.display()),
    };
    run.carry_out(|bench, ledger| {
        if let Some(line) = cut_at {
            let note =
                format!("{}:{line}: the log is cut off in this line, so the replay ends before it", args.log.display());
            bench.observer.notice(Event::Note(&note));
        }
        campaign::replay(bench, &log, ledger)?;
        minimize.map_or(Ok(()), |config| campaign::minimize_findings(bench, config, ledger))
    })
}
