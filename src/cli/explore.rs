//! `themis explore`.

use anyhow::Result;

use super::Exit;
use super::args::ExploreArgs;
use super::replay::{LogInput, run_of};
use crate::bad_input;
use crate::campaign::{self, Exploration};
use crate::program::limits::span;
use crate::program::{Operator, counted};
use crate::search::{FaultChoice, Policy, SearchConfig};

pub fn run(args: &ExploreArgs) -> Result<Exit> {
    let mut source = LogInput::read(&args.replay)?;
    let (target, name) = (source.target, args.replay.log.display());
    let (log, is_trap) = (&mut source.log, |operator: &Operator| *operator >= Operator::Crash);
    span("--duration", args.duration).map_err(|cause| bad_input!("{cause}"))?;
    if let Some(step) = log.steps.iter().find(|step| step.op.operator().is_fault()) {
        return Err(bad_input!("{name}: explore adds the faults itself, so take out `{}`", step.op));
    }
    if args.from as usize > log.steps.len() {
        return Err(bad_input!("--from {}: {name} has {}", args.from, counted(log.steps.len() as u64, "operation")));
    }
    if let Some(fault) = args.faults.iter().find(|choice| matches!(choice, FaultChoice::One(fault) if !is_trap(fault)))
    {
        return Err(bad_input!(
            "--faults {fault}: explore injects faults at calls, with crash, io_error, torn_write or torn_sequence"
        ));
    }
    // Every other trap needs at least what a crash needs.
    let supported = |faults| SearchConfig { faults, ..SearchConfig::default() }.faults_on(target, &log.setup.cluster);
    let faults = supported(vec![FaultChoice::One(Operator::Crash)]).and_then(|_| supported(args.faults.clone()));
    let faults: Vec<Operator> = faults.map_err(|cause| bad_input!("{cause}"))?.into_iter().filter(is_trap).collect();
    log.setup.prepare_for(&faults, target);
    let exploration = Exploration {
        max_faults: args.max_faults,
        faults,
        policies: args.policy.iter().map(|name| Policy::load(name)).collect::<Result<_>>()?,
        prelude: args.from as usize - 1,
        seed: args.seed,
        duration: args.duration,
        jobs: args.jobs.count_for(target)?,
        fail_fast: args.fail_fast,
    };
    let (most, time) = (counted(args.max_faults.into(), "fault"), humantime::format_duration(args.duration));
    let intent = format!("exploring {name} with up to {most}, for at most {time}");
    run_of(&args.replay, &source, intent).carry_out(|testbed, run_state| {
        source.note_cut(&args.replay, testbed);
        campaign::explore(testbed, &source.log, &exploration, run_state)
    })
}
