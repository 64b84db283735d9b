//! What can be made of a run folder with damaged files. Each damaged file is named, and none is lost.

use std::fs;
use std::path::Path;

use anyhow::Result;
use strum::VariantArray;

use super::files::{is_other_format, json, writing};
use super::finding::{LOG, SCRIPT, VERDICT};
use super::run::{CAMPAIGN, CAMPAIGN_COPY, SUMMARY};
use super::setting::Setting;
use super::{
    CaseFolder, Category, Listing, Log, LogFile, Progress, RunFolder, StoredCase, Summary, VerdictFile, write_atomic,
};
use crate::check::{Evidence, Failure, Kind, Sequel, Signature};

/// For each damaged file, its name, what is wrong with it, and what stands in for it.
pub type DamageNotes = Vec<String>;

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
    pub fn salvage_summary(&self, damage: &mut DamageNotes) -> Result<Summary> {
        let error = match self.summary() {
            Err(error) if !is_other_format(&self.dir.join(SUMMARY)) => error,
            result => return result,
        };
        damage.push(format!("{error:#}; the summary is rebuilt from the other files"));
        let (config, log) = (self.salvage_config(&mut DamageNotes::new()).unwrap_or_default(), self.latest_log().ok());
        let set = |key: &str| config.iter().find(|setting| setting.key == key).and_then(Setting::as_typed);
        let mut cases = Category::VARIANTS.iter().flat_map(|category| {
            self.ids(*category).into_iter().filter_map(|id| self.finding(*category, &id).verdict().ok())
        });
        let mut summary = Summary {
            target: log.as_ref().map(|log| &*log.target).or(set("target")).unwrap_or_default().to_owned(),
            identity: cases.next().map(|verdict| verdict.identity).unwrap_or_default(),
            seed: set("seed").and_then(|seed| seed.parse().ok()).or(log.map(|log| log.seed)).unwrap_or_default(),
            out: self.dir.clone(),
            running: true,
            ..Summary::default()
        };
        // The report tells of a damaged timeline.
        let _ = self.timeline().read(|entry| {
            let tally = &mut summary.tally;
            tally.rounds = tally.rounds.max(entry.round);
            tally.iterations += u64::from(entry.variance.is_some());
            tally.operations += entry.operations.len() as u64;
            summary.elapsed_secs = summary.elapsed_secs.max(entry.elapsed_secs);
        });
        let (secs, rounds, tests) = (summary.elapsed_secs, summary.tally.rounds, summary.tally.iterations);
        let progress = Progress { jobs: 1, secs, rounds, judged_rounds: rounds, tests, ..Progress::default() };
        Ok(Summary { search: self.dir.join(CAMPAIGN).exists().then_some(progress), ..summary })
    }

    pub fn salvage_config(&self, damage: &mut DamageNotes) -> Result<Vec<Setting>> {
        self.config(CAMPAIGN).or_else(|error| match self.config(CAMPAIGN_COPY) {
            Ok(copy) if !is_other_format(&self.dir.join(CAMPAIGN)) => {
                damage.push(format!("{error:#}; {CAMPAIGN_COPY} stands in"));
                Ok(copy)
            }
            _ => Err(error),
        })
    }

    /// The cases of a category that the summary lists or that have a folder. Any other folder there is a user's.
    pub fn case_ids(&self, category: Category, summary: &Summary, damage: &mut DamageNotes) -> Vec<String> {
        let is_a_name = |id: &&String| !id.is_empty() && !id.contains(['/', '.']);
        let (mut ids, wrong): (Vec<_>, Vec<_>) =
            summary.listings(category).iter().map(|listing| &listing.id).partition(is_a_name);
        damage.extend(
            wrong
                .iter()
                .map(|id| format!("{} lists `{id}`, which is not in its folder {category}", self.dir.display())),
        );
        let folders = self.ids(category);
        let is_a_case = |id: &&String| {
            let folder = self.finding(category, id);
            folder.holds_a_case() || (folder.log_path().exists() && Signature::from_slug(id).is_some())
        };
        let unlisted: Vec<_> = folders.iter().filter(|id| !ids.contains(id)).filter(is_a_case).collect();
        ids.extend(unlisted);
        ids.into_iter().cloned().collect()
    }

    /// Before they are written anew.
    pub fn set_damaged_aside(&self) -> Result<()> {
        let files = [(SUMMARY, self.summary().is_err()), (CAMPAIGN, self.config(CAMPAIGN).is_err())];
        files.iter().filter(|(_, is_damaged)| *is_damaged).try_for_each(|(name, _)| set_aside(&self.dir.join(name)))
    }
}

impl CaseFolder {
    /// Its verdict and its log are each on record more than once: in the minimal case, the report and the summary.
    pub fn salvage(&self, listing: Option<&Listing>, run: &Summary, damage: &mut DamageNotes) -> Result<Salvaged> {
        for case in [self.clone(), self.minimal(), self.candidate()] {
            if is_other_format(&case.dir.join(VERDICT)) {
                case.verdict()?;
            }
        }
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
        let log = log.unwrap_or_else(|| Log::new(target, 0, Default::default()));
        let caught = StoredCase { verdict, log, log_path: self.log_path(), script };
        Ok(Salvaged { best: minimal.unwrap_or_else(|| caught.clone()), caught, has_log })
    }

    /// Puts what was salvaged in the place of what is damaged.
    pub fn repair(&self, Salvaged { caught, has_log, .. }: &Salvaged) -> Result<()> {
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

    fn bare_verdict(&self, listing: Option<&Listing>, run: &Summary) -> VerdictFile {
        let id = self.dir.file_name().unwrap_or_default().to_string_lossy();
        let by_kind = || Signature::new(listing.map_or(Kind::Storage, |listing| listing.kind), [&id]);
        let failure = Failure {
            signature: Signature::from_slug(&id).unwrap_or_else(by_kind),
            title: listing.map_or_else(|| id.to_string(), |listing| listing.title.clone()),
            reasons: vec![format!("Its {VERDICT} was damaged, so the evidence is gone. A replay gives it again.")],
            evidence: Evidence::default(),
            sequel: Sequel::Ends,
        };
        let reproduced = listing.and_then(|listing| listing.reproduced);
        VerdictFile { failure, identity: run.identity.clone(), promise: String::new(), reproduced, real_speed: None }
    }

    /// It is the last block there.
    fn log_in_report(&self) -> Option<Log> {
        let report = fs::read_to_string(self.report_path()).ok()?;
        let (log, _) = report.rsplit_once("```text\n")?.1.rsplit_once("\n```")?;
        LogFile::parse(&format!("{log}\n"), "").and_then(LogFile::recorded).ok()
    }
}
