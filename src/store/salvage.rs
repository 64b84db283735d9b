//! What can be made of a run folder with damaged files. Each damaged file is named, and none is lost.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::Result;
use strum::VariantArray;

use super::files::{is_other_format, json, writing};
use super::finding::{LOG, SCRIPT, VERDICT};
use super::run::{CAMPAIGN, SUMMARY};
use super::setting::{self, Setting};
use super::{Finding, Listing, Log, LogFile, Progress, RunFolder, Shelf, StoredCase, Summary, Verdict, write_atomic};
use crate::detect::{Alarm, Evidence, Kind, Signature};

/// For each damaged file, its name, what is wrong with it, and what stands in for it.
pub type Damage = Vec<String>;

/// A finding as far as its folder tells it.
pub struct Salvaged {
    pub caught: StoredCase,
    pub best: StoredCase,
    /// If not, the cases have an empty one.
    pub has_log: bool,
}

/// Moves a damaged file or folder out of the way of its replacement.
pub(super) fn set_aside(path: &Path) -> Result<()> {
    let mut names = (1..).map(|nth: u32| path.with_added_extension(format!("damaged-{nth}")));
    let name = names.find(|name| !name.exists()).filter(|_| path.exists());
    writing(path, || name.map_or(Ok(()), |name| fs::rename(path, name)))
}

impl RunFolder {
    /// A summary that is rebuilt says that the run has not ended. One of another format is an error.
    pub fn salvage_summary(&self, damage: &mut Damage) -> Result<Summary> {
        let error = match self.summary() {
            Err(error) if !is_other_format(&self.dir.join(SUMMARY)) => error,
            result => return result,
        };
        damage.push(format!("{error:#}; the summary is rebuilt from the other files"));
        let (config, log) = (self.config().unwrap_or_default(), self.latest_log().ok());
        let set = |key: &str| config.iter().find(|setting| setting.key == key).and_then(Setting::as_typed);
        let mut cases = Shelf::VARIANTS
            .iter()
            .flat_map(|shelf| self.ids(*shelf).into_iter().filter_map(|id| self.finding(*shelf, &id).verdict().ok()));
        let mut summary = Summary {
            target: log.as_ref().map(|log| &*log.target).or(set("target")).unwrap_or_default().to_owned(),
            identity: cases.next().map(|verdict| verdict.identity).unwrap_or_default(),
            seed: set("seed").and_then(|seed| seed.parse().ok()).or(log.map(|log| log.seed)).unwrap_or_default(),
            out: self.dir.clone(),
            running: true,
            ..Summary::default()
        };
        // The report tells of a damaged timeline.
        let _ = self.timeline().read(|stretch| {
            let tally = &mut summary.tally;
            tally.rounds = tally.rounds.max(stretch.round);
            tally.iterations += u64::from(stretch.variance.is_some());
            tally.operations += stretch.operations.len() as u64;
            summary.elapsed_secs = summary.elapsed_secs.max(stretch.elapsed_secs);
        });
        let (secs, rounds, looks) = (summary.elapsed_secs, summary.tally.rounds, summary.tally.iterations);
        let progress = Progress { jobs: 1, secs, rounds, judged_rounds: rounds, looks, ..Progress::default() };
        Ok(Summary { search: self.dir.join(CAMPAIGN).exists().then_some(progress), ..summary })
    }

    /// The summary says what was tested, and the last round's log on what cluster. The search is not on record twice.
    pub fn salvage_config(&self, damage: &mut Damage) -> Result<Vec<Setting>> {
        let (path, config) = (self.dir.join(CAMPAIGN), self.config());
        let (Err(error), false, Ok(summary), Ok(log)) =
            (&config, is_other_format(&path), self.summary(), self.latest_log())
        else {
            return config;
        };
        damage.push(format!(
            "{error:#}; the target, cluster and detector are those of the last round, and every other key that you do not \
             give again is at its default"
        ));
        let Summary { target, seed, identity, .. } = summary;
        let own = [
            ("target", identity.adapter.or(Some(target))),
            ("seed", Some(seed.to_string())),
            ("image", identity.image),
            ("prefix", identity.prefix),
        ];
        let mut keys = BTreeMap::from_iter(setting::flatten(&log.setup)?);
        keys.extend(own.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?))));
        Ok(keys.iter().map(|(key, value)| Setting::from_text(key, value, path.display().to_string())).collect())
    }

    /// Before they are written anew.
    pub fn set_damaged_aside(&self) -> Result<()> {
        let files = [(SUMMARY, self.summary().is_err()), (CAMPAIGN, self.config().is_err())];
        files.iter().filter(|(_, is_damaged)| *is_damaged).try_for_each(|(name, _)| set_aside(&self.dir.join(name)))
    }
}

impl Finding {
    /// Its verdict and its log are each on record more than once: in the minimal case, the report and the summary.
    pub fn salvage(&self, listing: Option<&Listing>, run: &Summary, damage: &mut Damage) -> Salvaged {
        let mut note = |error: anyhow::Error, remedy: &str| damage.push(format!("{error:#}; {remedy}"));
        let [minimal, _] = [self.minimal(), self.candidate()].map(|other| {
            other.dir.exists().then(|| other.load().map_err(|error| note(error, "that case is left out")).ok())?
        });
        let verdict = self.verdict().unwrap_or_else(|error| {
            note(error, "the verdict is rebuilt from the other files");
            minimal.as_ref().map_or_else(|| self.bare_verdict(listing, run), |minimal| minimal.verdict.clone())
        });
        let log = self.log().map_err(|error| {
            let other = minimal.as_ref().map(|minimal| minimal.log.clone()).or_else(|| self.log_in_report());
            note(error, if other.is_some() { "the log of the report stands in" } else { "the finding has no log" });
            other
        });
        let log = log.map_or_else(|other| other, Some);
        let script = self.script().unwrap_or_else(|error| {
            note(error, "the script is left out");
            None
        });
        self.samples().1.into_iter().for_each(|error| note(error, "that sample is left out"));

        let (has_log, target) = (log.is_some(), run.target.clone());
        let log = log.unwrap_or(Log { target, seed: 0, setup: Default::default(), identity: None, steps: Vec::new() });
        let caught = StoredCase { verdict, log, log_path: self.log_path(), script };
        Salvaged { best: minimal.unwrap_or_else(|| caught.clone()), caught, has_log }
    }

    /// Puts what was salvaged in the place of what is damaged.
    pub fn mend(&self, Salvaged { caught, has_log, .. }: &Salvaged) -> Result<()> {
        let others = [self.minimal(), self.candidate()];
        others.iter().filter(|other| other.load().is_err()).try_for_each(|other| set_aside(&other.dir))?;
        let files = [
            (VERDICT, self.verdict().is_err(), Some(json(&caught.verdict)?)),
            (LOG, self.log().is_err(), has_log.then(|| caught.log.to_string())),
            (SCRIPT, self.script().is_err(), None),
        ];
        for (name, _, content) in files.into_iter().filter(|(_, is_damaged, _)| *is_damaged) {
            set_aside(&self.dir.join(name))?;
            content.map_or(Ok(()), |content| write_atomic(&self.dir.join(name), &content))?;
        }
        Ok(())
    }

    fn bare_verdict(&self, listing: Option<&Listing>, run: &Summary) -> Verdict {
        let id = self.dir.file_name().unwrap_or_default().to_string_lossy();
        let by_kind = || Signature::new(listing.map_or(Kind::Storage, |listing| listing.kind), [&id]);
        let alarm = Alarm {
            signature: Signature::from_slug(&id).unwrap_or_else(by_kind),
            title: listing.map_or_else(|| id.to_string(), |listing| listing.title.clone()),
            reasons: vec![format!("Its {VERDICT} was damaged, so the evidence is gone. A replay gives it again.")],
            evidence: Evidence::default(),
        };
        let reproduced = listing.and_then(|listing| listing.reproduced);
        Verdict { alarm, identity: run.identity.clone(), promise: String::new(), reproduced }
    }

    /// It is the last block there.
    fn log_in_report(&self) -> Option<Log> {
        let report = fs::read_to_string(self.report_path()).ok()?;
        let (log, _) = report.rsplit_once("```text\n")?.1.rsplit_once("\n```")?;
        LogFile::parse(&format!("{log}\n"), "").and_then(LogFile::recorded).ok()
    }
}
