//! Any number of runs, read from their folders and merged: each failure once, and the counters summed.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use anyhow::Result;
use serde::Serialize;

use crate::check::Signature;
use crate::exec::Phase;
use crate::program::Operator;
use crate::store::{
    CaseFolder, Category, Counts, DamageNotes, Listing, RunFolder, Salvaged, StoredCase, Summary, Tally,
};
use crate::{adapter, bad_input};

pub struct Run {
    pub folder: RunFolder,
    pub summary: Summary,
    pub damage: DamageNotes,
}

impl Run {
    pub fn name(&self) -> String {
        self.folder.dir().display().to_string()
    }

    /// Why it may have missed something.
    pub fn trouble(&self) -> Option<&str> {
        let unended =
            self.summary.running.then_some("it has not ended: it is still going, was killed, or its disk was full");
        self.damage.first().or(self.summary.error.as_ref()).map(String::as_str).or(unended)
    }
}

/// One failure, with the best case that any run has of it.
#[derive(Serialize)]
pub struct Merged {
    #[serde(flatten)]
    pub listing: Listing,
    pub target: String,
    /// The folders of the runs that saw it.
    pub runs: Vec<String>,
    #[serde(skip)]
    pub folder: CaseFolder,
    #[serde(skip)]
    pub caught: StoredCase,
    #[serde(skip)]
    pub best: StoredCase,
}

impl Merged {
    /// The paths in a summary are from where it ran, and its folder may have come a long way since.
    fn read(run: &mut Run, category: Category, id: &str) -> Result<Self> {
        let (folder, listed) =
            (run.folder.finding(category, id), run.summary.listings(category).iter().find(|listing| listing.id == id));
        let Salvaged { caught, best, .. } = folder.salvage(listed, &run.summary, &mut run.damage)?;
        let mut listing =
            listed.cloned().unwrap_or_else(|| Listing::new(id.to_owned(), best.verdict.failure.signature.kind));
        listing.describe(&folder, best.log_path.clone(), best.verdict.clone());
        Ok(Self { listing, target: run.summary.target.clone(), runs: vec![run.name()], folder, caught, best })
    }

    /// Minimising drops the tags that were there by coincidence, so those of the best case count.
    fn signature(&self) -> &Signature {
        &self.best.verdict.failure.signature
    }

    fn is_same(&self, other: &Self, category: Category) -> bool {
        let alike = self.signature().matches(other.signature());
        self.target == other.target
            && if category == Category::Known { self.listing.id == other.listing.id } else { alike }
    }

    fn take_in(&mut self, mut other: Self) {
        let rank = |merged: &Self| {
            let replays = merged.listing.reproduced.map_or(0, |replays| 100 * replays.k / replays.n.max(1));
            (!merged.best.log_path.exists(), std::cmp::Reverse(replays), merged.best.log.steps.len())
        };
        let mut runs = std::mem::take(&mut self.runs);
        runs.append(&mut other.runs);
        let occurrences = self.listing.occurrences.saturating_add(other.listing.occurrences);
        if rank(&other) < rank(self) {
            *self = other;
        }
        (self.runs, self.listing.occurrences) = (runs, occurrences);
    }
}

/// What `themis report --json` prints.
#[derive(Serialize)]
pub struct Digest {
    #[serde(serialize_with = "names")]
    pub runs: Vec<Run>,
    #[serde(flatten)]
    pub tally: Tally,
    pub time_secs: BTreeMap<Phase, f64>,
    pub findings: Vec<Merged>,
    pub known: Vec<Merged>,
}

fn names<S: serde::Serializer>(runs: &[Run], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(runs.iter().map(Run::name))
}

impl Digest {
    /// Each of `dirs` is a run's folder, or has some under it. A run that is named twice counts once.
    pub fn read(dirs: &[PathBuf]) -> Result<Self> {
        let (mut runs, mut seen) = (Vec::new(), BTreeSet::new());
        for dir in dirs {
            let folders = RunFolder::all_under(dir);
            if folders.is_empty() {
                let cause = dir
                    .read_dir()
                    .map_or_else(|error| error.to_string(), |_| "there is no run.json in or under it".to_owned());
                return Err(bad_input!("{} holds no run: {cause}", dir.display()));
            }
            for folder in folders.into_iter().filter(|folder| seen.insert(folder.dir().canonicalize().ok())) {
                let mut damage = Vec::new();
                runs.push(Run { summary: folder.salvage_summary(&mut damage)?, folder, damage });
            }
        }
        let (mut tally, mut time_secs) = (Tally::default(), BTreeMap::new());
        for Run { summary, .. } in &runs {
            add(&mut tally, &summary.tally);
            summary.time_secs.iter().for_each(|(phase, secs)| *time_secs.entry(*phase).or_default() += secs);
        }
        Ok(Self {
            findings: merge(&mut runs, Category::Findings)?,
            known: merge(&mut runs, Category::Known)?,
            runs,
            tally,
            time_secs,
        })
    }

    /// Those that some run's system supports, and the faults that ran. Of an adapter that is not at hand, all are taken to be.
    pub fn operators(&self) -> Vec<Operator> {
        let of = |run: &Run| {
            let known = adapter::find(&run.summary.target).ok().zip(run.folder.latest_log().ok());
            let supports = |operator: &Operator| {
                known.as_ref().is_none_or(|(target, log)| target.supports(*operator, &log.setup.cluster))
            };
            Operator::USUAL.iter().copied().filter(supports).collect::<Vec<_>>()
        };
        let ran = self.tally.operators.keys().copied();
        Vec::from_iter(self.runs.iter().flat_map(of).chain(ran).collect::<BTreeSet<_>>())
    }

    pub fn damage(&self) -> impl Iterator<Item = &String> {
        self.runs.iter().flat_map(|run| &run.damage)
    }

    pub fn troubled(&self) -> usize {
        self.runs.iter().filter(|run| run.trouble().is_some()).count()
    }
}

fn merge(runs: &mut [Run], category: Category) -> Result<Vec<Merged>> {
    let mut all: Vec<Merged> = Vec::new();
    for run in runs {
        let mut ids = run.folder.case_ids(category, &run.summary, &mut run.damage);
        ids.sort();
        for id in &ids {
            let merged = Merged::read(run, category, id)?;
            // What one run has told apart stays apart.
            let twins =
                all.iter_mut().filter(|other| !other.runs.contains(&run.name()) && other.is_same(&merged, category));
            match twins.min_by_key(|twin| twin.signature() != merged.signature()) {
                Some(twin) => twin.take_in(merged),
                None => all.push(merged),
            }
        }
    }
    let mut taken = BTreeSet::new();
    for Listing { id, .. } in all.iter_mut().map(|merged| &mut merged.listing) {
        let mut ids = std::iter::once(id.clone()).chain((2..).map(|nth: u32| format!("{id}-{nth}")));
        *id = ids.find(|id| taken.insert(id.clone())).unwrap_or_default();
    }
    Ok(all)
}

fn add(sum: &mut Tally, tally: &Tally) {
    let add = |sum: &mut u64, count: u64| *sum = sum.saturating_add(count);
    add(&mut sum.iterations, tally.iterations);
    add(&mut sum.operations, tally.operations);
    add(&mut sum.rounds, tally.rounds);
    add(&mut sum.migrations, tally.migrations);
    add(&mut sum.lost_rounds, tally.lost_rounds);
    add(&mut sum.undecided_rounds, tally.undecided_rounds);
    add(&mut sum.double_checks, tally.double_checks);
    add(&mut sum.dismissed, tally.dismissed);
    add(&mut sum.paper_rule_rounds, tally.paper_rule_rounds);
    tally.waived.iter().for_each(|(id, count)| add(sum.waived.entry(id.clone()).or_default(), *count));
    for (operator, Counts { ok, failed }) in &tally.operators {
        let counts = sum.operators.entry(*operator).or_default();
        add(&mut counts.ok, *ok);
        add(&mut counts.failed, *failed);
    }
}
