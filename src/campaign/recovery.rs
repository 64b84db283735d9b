//! The faults of a round: striking, bringing the host back, and what must have survived.
//!
//! No verdict is given before the cluster has healed. Traps wait in a queue. The first is armed at once, and each
//! other just before the recovery from the one before it, so that it can strike that recovery.

use std::collections::VecDeque;

use anyhow::Result;

use super::Event;
use super::round::{Flow, Round, SECOND_LOOK};
use crate::detect::{self, History, Legal};
use crate::load::{Damage, Sighting};
use crate::ops::{Blow, FaultOp, Host, Impairment, Redundancy, Trap};
use crate::search::Span;
use crate::store::Phase;

#[derive(Default)]
pub struct Faults {
    /// Kept if the volumes can lose data.
    pub history: Option<History>,
    /// Each with the number of its step, as in a span.
    traps: VecDeque<(Host, Trap, usize)>,
    pub traps_sprung: usize,
    /// A fault has struck in this round, so operations may fail, and names may be in doubt.
    pub has_struck: bool,
    /// The same, since the running migration began.
    pub has_disturbed_migration: bool,
    must_heal: bool,
    /// A cache has been lost since the files were last read back.
    must_survey: bool,
    /// Those since the last trap sprang, if they are wanted.
    pub spans: Option<Vec<Span>>,
    /// Of the log that is being played, as in a span.
    pub step: Option<usize>,
    is_in_span: bool,
}

impl Faults {
    pub fn is_unhealed(&self) -> bool {
        self.must_heal
    }
}

impl Round<'_> {
    pub(super) fn inject(&mut self, op: &FaultOp) -> Flow {
        if !matches!(op, FaultOp::Mend(..)) {
            // One host at a time.
            self.heal()?;
        }
        match *op {
            FaultOp::Trap(host, ref trap) => {
                self.faults.traps.push_back((host, trap.clone(), self.faults.step.unwrap_or_default()));
                return Ok(if self.faults.traps.len() == 1 {
                    self.arm()?
                });
            }
            FaultOp::Impair(host, how) => {
                self.disarm()?;
                self.heal()?;
                self.timed(Phase::Faults, |cluster| cluster.impair(host, how))?;
            }
            FaultOp::Mend(host, how) => self.timed(Phase::Faults, |cluster| cluster.mend(host, how))?,
            FaultOp::PowerLoss(host) => {
                self.disarm()?;
                self.heal()?;
                self.reboot(host, true)?;
            }
        }
        self.note_strike();
        Ok(())
    }

    fn note_strike(&mut self) {
        (self.faults.has_struck, self.faults.must_heal) = (true, true);
        self.faults.has_disturbed_migration |= self.migration.is_some();
        (self.balanced, self.verified) = (false, false);
    }

    fn arm(&mut self) -> Result<()> {
        // A node may have left since.
        self.faults.traps.retain(|(host, ..)| self.model.topology.volumes_of(host.node).next().is_some());
        self.faults.traps.front().map_or(Ok(()), |(host, trap, _)| self.cluster.layered()?.arm(*host, trap))
    }

    /// Takes all traps away.
    fn disarm(&mut self) -> Result<()> {
        if !self.faults.traps.is_empty() {
            self.faults.traps.truncate(1);
            self.cluster.layered()?.disarm()?;
            self.reboot_if_sprung()?;
            self.faults.traps.clear();
        }
        Ok(())
    }

    fn reboot(&mut self, host: Host, loses_cache: bool) -> Result<()> {
        self.timed(Phase::Faults, |cluster| cluster.layered()?.halt(host, loses_cache))?;
        self.faults.must_survey |= loses_cache;
        self.faults.spans.iter().try_for_each(|_| self.cluster.layered()?.calls().map(drop))?;
        self.arm()?;
        self.timed(Phase::Faults, |cluster| cluster.mend(host, Impairment::Killed))
    }

    /// Says whether a trap had sprung.
    pub(super) fn reboot_if_sprung(&mut self) -> Result<bool> {
        let is_sprung = !self.faults.traps.is_empty() && self.cluster.layered()?.has_sprung()?;
        let Some((host, trap, step)) = self.faults.traps.pop_front_if(|_| is_sprung) else { return Ok(false) };
        self.faults.traps_sprung += 1;
        self.observer.notice(Event::Doing(&format!("restarting {host} after its trap")));
        if let Some(spans) = &mut self.faults.spans {
            (*spans, self.faults.is_in_span) = (vec![Span { step, is_recovery: true, calls: Vec::new() }], true);
        }
        self.note_strike();
        self.reboot(host, trap.blow != Blow::IoError).map(|()| true)
    }

    /// Runs a wait again after each trap that springs in it, whatever became of it.
    pub(super) fn despite_traps<T>(&mut self, wait: impl Fn(&mut Self) -> Result<T>) -> Result<T> {
        loop {
            match wait(self) {
                Err(_) if self.reboot_if_sprung()? => {}
                result => return result,
            }
        }
    }

    pub(super) fn heal(&mut self) -> Result<()> {
        while self.faults.must_heal {
            self.observer.notice(Event::Doing("waiting for the cluster to heal"));
            self.despite_traps(|round| round.timed(Phase::Faults, |cluster| cluster.await_redundancy()))?;
            self.faults.must_heal = self.reboot_if_sprung()?;
        }
        Ok(())
    }

    /// After each operation. What a fault has left is judged before anything is built on it.
    pub(super) fn recover(&mut self) -> Flow {
        if self.reboot_if_sprung()? || self.faults.must_survey {
            self.settle()?;
            self.check_data()?;
        }
        if self.migration.is_none() {
            self.end_span()?;
        }
        Ok(())
    }

    /// Before Themis itself uses the cluster.
    pub(super) fn stand_down(&mut self) -> Flow {
        self.heal()?;
        self.end_span()?;
        self.disarm()?;
        self.heal()?;
        if std::mem::take(&mut self.faults.must_survey) { self.survey() } else { Ok(()) }
    }

    /// Before an operation is recorded.
    pub(super) fn begin_span(&mut self) -> Result<()> {
        if let Some(step) = self.faults.step
            && self.faults.spans.is_some()
            && !std::mem::replace(&mut self.faults.is_in_span, true)
        {
            self.cluster.layered()?.calls()?;
            let span = Span { step, is_recovery: false, calls: Vec::new() };
            self.faults.spans.get_or_insert_default().push(span);
        }
        Ok(())
    }

    fn end_span(&mut self) -> Result<()> {
        let is_in_span = std::mem::take(&mut self.faults.is_in_span);
        if let Some(span) = self.faults.spans.as_mut().and_then(|spans| spans.last_mut()).filter(|_| is_in_span) {
            span.calls = self.cluster.layered()?.calls()?;
        }
        Ok(())
    }

    /// Compares the tree with the legal states, and then stops expecting what it has legally lost.
    fn survey(&mut self) -> Flow {
        let (history, model) = (self.faults.history.take().unwrap_or_default(), self.log.setup.detector.consistency);
        let legal = Legal::new(&history, model);
        self.check_daemons()?;
        self.observer.notice(Event::Doing("reading the files back"));
        let mut look = |pause| -> Result<(Vec<Damage>, Vec<Sighting>)> {
            let sightings = self.timed(Phase::ReadingBack, |cluster| {
                cluster.sleep(pause).and_then(|()| cluster.layered()?.survey(legal.questions()))
            })?;
            Ok((legal.violations(&sightings), sightings))
        };
        let (damage, sightings) = match look(Default::default())? {
            (damage, _) if !damage.is_empty() => look(SECOND_LOOK)?,
            legal => legal,
        };
        if let Some(alarm) = detect::illegal_state(damage, &self.model.tree, model) {
            return Err(alarm.into());
        }
        let has_copies = self.log.setup.cluster.redundancy != Redundancy::None;
        for sighting in &sightings {
            if !legal.is_safe(&sighting.path) {
                self.model.tree.expose(&sighting.path);
            }
            if !legal.has_its_name(sighting) {
                self.model.tree.doubt(&sighting.path);
            } else if !legal.has_its_content(sighting, has_copies) {
                self.model.tree.doubt_content(&sighting.path);
            }
        }
        self.faults.history.insert(history).forget(&self.model.tree);
        Ok(())
    }
}
