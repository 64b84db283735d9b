//! `themis replay`, and `themis minimize`, which replays first to learn what the failure is.

use anyhow::Result;

use super::Exit;
use super::args::{MinimizeArgs, ReplayArgs};
use super::config::installed;
use super::run::{Destination, Invocation};
use crate::adapter::Target;
use crate::campaign::{self, Notice, Testbed};
use crate::docker::Containers;
use crate::program::counted;
use crate::store::{DEFAULT_CAP, Log, LogFile};

/// A log, with the flags over its settings.
pub struct LogInput {
    pub log: Log,
    pub target: &'static dyn Target,
    cut_at: Option<usize>,
}

pub fn run(args: &ReplayArgs, minimize: Option<&MinimizeArgs>) -> Result<Exit> {
    let source = LogInput::read(args)?;
    let minimize = minimize.map(|args| args.config(source.target)).transpose()?;
    let intent =
        format!("replaying {} from {}", counted(source.log.steps.len() as u64, "operation"), args.log.display());
    run_of(args, &source, intent).carry_out(|testbed, run_state| {
        source.note_cut(args, testbed);
        campaign::replay(testbed, &source.log, run_state)?;
        let Some(config) = minimize else { return Ok(()) };
        campaign::minimize_findings(testbed, &config, Containers::Reused, run_state)?;
        campaign::replay_at_real_speed(testbed, run_state)
    })
}

impl LogInput {
    pub fn read(args: &ReplayArgs) -> Result<Self> {
        let file = LogFile::read(&args.log)?;
        let (target, cut_at) = (file.target(args.run.target.as_deref())?, file.cut_at);
        let target = installed(target, args.run.prefix.as_deref())?;
        Ok(Self { log: args.run.resolve(file, target)?, target, cut_at })
    }

    pub fn note_cut(&self, args: &ReplayArgs, testbed: Testbed) {
        if let Some(line) = self.cut_at {
            let note =
                format!("{}:{line}: the log is cut off in this line, so the replay ends before it", args.log.display());
            testbed.observer.notice(Notice::Note(&note));
        }
    }
}

pub fn run_of<'a>(args: &'a ReplayArgs, LogInput { log, target, .. }: &'a LogInput, intent: String) -> Invocation<'a> {
    Invocation {
        target: *target,
        image: args.run.image.as_deref(),
        cluster: &log.setup.cluster,
        demand: log.walk().1,
        seed: log.seed,
        known: Vec::new(),
        place: Destination::New(args.run.out.as_deref()),
        disk_cap: DEFAULT_CAP,
        config: None,
        json: args.run.json,
        intent,
    }
}
