//! `themis targets`.

use std::path::Path;

use anyhow::Result;

use super::Exit;
use super::output::{print, warn};
use crate::adapter::{self, Support, TARGETS, Target};
use crate::campaign::KnownConfig;
use crate::docker::{ImageSource, Recipe};
use crate::program::{Operator, Setup};
use crate::search::Choices;
use crate::waivers::Waiver;

pub fn run(name: Option<&str>) -> Result<Exit> {
    let lines = match name {
        Some(name) => describe(adapter::choose(name, Path::new(""))?)?,
        None => {
            let rows =
                TARGETS.iter().map(|target| format!("{:<11} {}", target.profile().name, target.profile().summary));
            let rows = rows.chain(TARGETS.iter().flat_map(|target| plants(*target)));
            rows.chain(["\n`themis targets NAME` gives a target's promise and operators.".to_owned()]).collect()
        }
    };
    print(&(lines.join("\n") + "\n"))?;
    Ok(Exit::Nothing)
}

fn describe(target: &dyn Target) -> Result<Vec<String>> {
    let profile = target.profile();
    let mut lines = vec![format!("{}: {}\n\nPromise: {}", profile.name, profile.summary, profile.promise.statement)];
    lines.extend(match profile.image {
        ImageSource::Built(Recipe { releases, .. }) => {
            Some(format!("Release: {releases}; by default {}", releases.default()))
        }
        ImageSource::Supplied(needs) => Some(format!("Image: {needs}")),
        ImageSource::None => None,
    });
    lines.extend(target.quickening().map(|means| format!("Quickening: {means}")));
    lines.extend(
        KnownConfig::default().load(target, &warn)?.iter().map(|known| format!("Known: {}: {}", known.id, known.title)),
    );
    lines.extend(
        (!profile.defaults.is_empty()).then(|| format!("\nIts own defaults:\n\n{}", profile.defaults.trim_end())),
    );
    let usual = Setup::of(target)?;
    let (choices, cluster) = (Choices::of(target, &usual)?.describe(), usual.cluster);
    lines.extend(choices.first().map(|_| "\nWhat search.vary chooses from:".to_owned()));
    lines.extend(choices.iter().map(|line| format!("  {line}")));
    lines.push("\nOperators:".to_owned());
    lines.extend(Operator::ALL.iter().map(|operator| match target.support(*operator, &cluster) {
        Support::Means(meaning) => format!("  {operator:<19} {meaning}"),
        Support::Unsupported(why) => format!("  {operator:<19} unsupported: {why}"),
    }));
    lines.push("\nWaivers, the reasons to let a failure go or to work around one:".to_owned());
    lines.extend(
        Waiver::all_for(profile.name)
            .map(|waiver| format!("  {waiver}: {}\n    Source: {}", waiver.row().condition, waiver.row().source)),
    );
    lines.extend(plants(target));
    Ok(lines)
}

fn plants(target: &dyn Target) -> impl Iterator<Item = String> {
    let heading = format!("\nBugs that --plant can give {}:", target.profile().name);
    let rows = target.plants().iter().map(|plant| format!("  {:<19} {}", plant.name, plant.fault));
    target.plants().first().map(|_| heading).into_iter().chain(rows)
}
