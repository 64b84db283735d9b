//! What `fuzz`, `replay` and `minimize` share: get the target ready, keep a run folder, say the result.

use std::path::Path;

use anyhow::Result;

use super::{Exit, print};
use crate::adapter::{Demand, Target};
use crate::campaign::{Bench, KnownCase, Ledger};
use crate::ops::ClusterConfig;
use crate::report::{Terminal, summary_text};
use crate::store::RunFolder;

pub struct Run<'a> {
    pub target: &'a dyn Target,
    pub image: Option<&'a str>,
    pub cluster: &'a ClusterConfig,
    pub demand: Demand,
    pub seed: u64,
    pub known: Vec<KnownCase>,
    pub out: Option<&'a Path>,
    pub json: bool,
    /// What is about to happen, and its bound.
    pub intent: String,
}

impl Run<'_> {
    pub fn carry_out(self, work: impl FnOnce(Bench, &mut Ledger) -> Result<()>) -> Result<Exit> {
        self.out.map_or(Ok(()), RunFolder::check_free)?;
        let terminal = Terminal::start();
        let lab = self.target.open(self.image, self.cluster, self.demand, &|output| terminal.building(output))?;
        let bench = Bench { target: self.target, lab: lab.as_ref(), observer: &terminal };
        let folder = RunFolder::create(self.out, self.target.profile().name)?;
        terminal.line(&format!(
            "{}, seed {}: {}; writing to {}",
            lab.identity().version,
            self.seed,
            self.intent,
            folder.dir().display()
        ));

        let mut ledger = Ledger::open(folder, bench, self.seed, self.known)?;
        let result = work(bench, &mut ledger);
        let closed = ledger.close(result.as_ref().err());
        drop(lab);
        drop(terminal);

        let summary = ledger.summary();
        print(&if self.json { summary.to_json()? } else { summary_text(summary) });
        Ok(match result.and(closed).map_or_else(|error| Exit::report(&error), |()| Exit::Nothing) {
            // A finding stands even if the environment failed after it.
            Exit::Nothing | Exit::Environment if !summary.findings.is_empty() => Exit::Finding,
            exit => exit,
        })
    }
}
