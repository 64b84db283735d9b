//! This build beside release 1, on real clusters: migrations an hour, and the time to a finished report.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use themis::history::Sample;
use themis::store::{RunFolder, Summary, TimelineEntry};

use crate::Args;
use crate::campaigns::in_lanes;
use crate::numbers::{heading, row};

const RELEASE_1: &str = "af28eb2";
pub const THIS_BUILD: &str = env!("CARGO_BIN_EXE_themis");

/// All but `migration`: those of release 1, and the later ones. 9.2 has other bugs, which must not end the search for 2317.
const OTHER_KINDS: [&[&str]; 2] = [
    &["storage", "cpu", "network", "data_loss", "crash", "hang"],
    &["error", "namespace", "copies", "placement", "status", "convergence"],
];

/// Each with the cluster that both builds get, whatever their defaults.
pub const TARGETS: [(&str, [&str; 4]); 4] = [
    ("glusterfs", ["management_nodes=1", "volume_size=1GiB", "redundancy=none", "failure_domain=group"]),
    ("hdfs", ["management_nodes=1", "volume_size=256MiB", "redundancy=replica-2", "failure_domain=node"]),
    ("cephfs", ["management_nodes=2", "volume_size=4GiB", "redundancy=replica-2", "failure_domain=node"]),
    ("moosefs", ["management_nodes=1", "volume_size=1GiB", "redundancy=replica-2", "failure_domain=node"]),
];

pub fn pinned(cluster: [&str; 4]) -> impl Iterator<Item = String> {
    ["storage_nodes=3", "volumes_per_node=1"].into_iter().chain(cluster).map(|setting| format!("cluster.{setting}"))
}

fn output(command: &mut Command) -> Result<String> {
    let output = command.stderr(Stdio::inherit()).output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?} has failed");
    Ok(String::from_utf8(output.stdout)?.trim().to_owned())
}

/// Builds it from this repository's history.
pub fn release_1() -> Result<PathBuf> {
    let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).join(RELEASE_1);
    let (archive, binary) = (dir.with_extension("tar"), dir.join("target/release/themis"));
    if !binary.exists() {
        std::fs::create_dir_all(&dir)?;
        output(Command::new("git").args(["-C", env!("CARGO_MANIFEST_DIR"), "archive", RELEASE_1, "-o"]).arg(&archive))?;
        output(Command::new("tar").arg("-xf").arg(&archive).current_dir(&dir))?;
        let build = ["build", "--release", "--locked", "--target-dir", "target"];
        output(Command::new(env!("CARGO")).args(build).current_dir(&dir))?;
    }
    Ok(binary)
}

/// Both builds get this build's image, by its id. Given the tag, release 1 would build its own under it.
pub fn image(words: &[&str]) -> Result<String> {
    let tag = output(Command::new(THIS_BUILD).arg("image").args(words))?;
    output(Command::new("docker").args(["image", "inspect", "--format", "{{.Id}}", &tag]))
}

/// Ends `command`, whose last word so far is the binary, with the words of a campaign.
pub fn add_campaign(command: &mut Command, args: &Args, seed: u64, flags: &[String], out: &Path) {
    command.args(["fuzz", "--seed", &seed.to_string(), "--jobs", &args.jobs.to_string(), "--out"]).arg(out).args(flags);
    command.args(args.settings.iter().flat_map(|setting| ["--set", setting]));
}

fn fuzz(args: &Args, binary: &Path, seed: u64, flags: &[String], out: &Path) -> Result<Summary> {
    let mut command = Command::new(binary);
    add_campaign(&mut command, args, seed, flags, out);
    let ended = command.stdout(Stdio::null()).output()?;
    ensure!(matches!(ended.status.code(), Some(0 | 1)), "{command:?}: {}", String::from_utf8_lossy(&ended.stderr));
    RunFolder::at(out).summary()
}

/// On one cluster throughout, which is all that release 1 can do.
fn fuzz_pinned(args: &Args, binary: &Path, seed: u64, flags: &[String], out: &Path) -> Result<Summary> {
    let pin = ["--set", "search.vary=[]"].map(str::to_owned).into_iter().filter(|_| binary == Path::new(THIS_BUILD));
    fuzz(args, binary, seed, &Vec::from_iter(flags.iter().cloned().chain(pin)), out)
}

/// What campaigns have done, summed.
#[derive(Clone, Copy, Default)]
struct Work {
    hours: f64,
    migrations: f64,
    /// The migrations that moved any bytes.
    moving: f64,
    operations: f64,
    mib_moved: f64,
    cpu_secs: f64,
}

impl Work {
    fn add(&mut self, summary: &Summary) -> Result<()> {
        self.hours += summary.search.as_ref().context("it has not searched")?.secs / 3600.0;
        self.operations += summary.tally.operations as f64;
        self.cpu_secs += summary.cpu_secs;
        let mut rounds: BTreeMap<u64, TimelineEntry> = BTreeMap::new();
        RunFolder::at(&summary.out).timeline().read(|entry| {
            let round = rounds.entry(entry.round).or_default();
            round.samples.extend(entry.samples);
            round.migrations.extend(entry.migrations);
        })?;
        for TimelineEntry { samples, migrations, .. } in rounds.values() {
            for (began, ended) in migrations {
                let before = samples.iter().rfind(|sample| sample.at <= *began);
                let after = samples.iter().find(|sample| sample.at >= *ended);
                let moved =
                    before.zip(after).map_or(0, |(before, after)| gained(before, after).min(gained(after, before)));
                self.migrations += 1.0;
                self.moving += f64::from(moved > 0);
                self.mib_moved += moved as f64 / f64::from(1 << 20);
            }
        }
        Ok(())
    }

    fn an_hour(self) -> [f64; 4] {
        [self.migrations, self.moving, self.operations, self.mib_moved].map(|count| count / self.hours)
    }
}

/// By the volumes that have more. A client's write shows as a gain and its deletion as a loss, but only a move as both.
fn gained(before: &Sample, after: &Sample) -> u64 {
    let had = BTreeMap::from_iter(before.volumes().map(|load| (load.volume, load.used.0)));
    after.volumes().map(|load| load.used.0.saturating_sub(had.get(&load.volume).copied().unwrap_or(0))).sum()
}

pub fn migrations(args: &Args) -> Result<()> {
    let (binaries, minutes) = ([release_1()?, THIS_BUILD.into()], args.minutes.unwrap_or(5));
    heading(["System", "Migrations", "Those that moved data", "Operations", "MiB moved", "CPU seconds for each"]);
    for (target, cluster) in TARGETS.into_iter().filter(|(target, _)| args.wants(target)) {
        let mut flags = Vec::from(["--target", target, "--image", &image(&[target])?].map(str::to_owned));
        let settings = [format!("duration={minutes}m"), "minimize.enabled=false".into(), "detector.replays=0".into()];
        flags.extend(pinned(cluster).chain(settings).flat_map(|setting| ["--set".to_owned(), setting]));
        let (mut work, mut phases) = ([Work::default(); 2], BTreeMap::new());
        for seed in args.seeds(3) {
            let dirs = [tempfile::tempdir()?, tempfile::tempdir()?];
            let summaries = in_lanes(2, &[0, 1], |nth: &usize| {
                fuzz_pinned(args, &binaries[*nth], seed, &flags, dirs[*nth].path())
            })?;
            work.iter_mut().zip(&summaries).try_for_each(|(work, summary)| work.add(summary))?;
            let [old, new] = work.map(|work| work.migrations / work.hours);
            eprintln!("{target}, up to seed {seed}: {new:.0} / {old:.0} migrations an hour");
            summaries[1].time_secs.iter().for_each(|(phase, secs)| *phases.entry(*phase).or_insert(0.0) += secs);
            if let (false, [_, dir]) = (summaries[1].findings.is_empty(), dirs) {
                eprintln!("{target} has findings on seed {seed}: see {}", dir.keep().display());
            }
        }
        let [old, new] = work.map(Work::an_hour);
        let cells = old.into_iter().zip(new).map(|(old, new)| format!("{new:.0} / {old:.0} = {:.1}", new / old));
        row([target.to_owned()]
            .into_iter()
            .chain(cells)
            .chain([format!("{:.1}", work[1].cpu_secs / work[1].migrations)]));
        eprintln!("{target}: {}", themis::report::time_text(&phases).unwrap_or_default());
    }
    Ok(())
}

fn known_entry(kind: &str) -> String {
    format!(
        "[[known]]\nid = \"any-{}\"\ntitle = \"Not 2317\"\nsource = \"none\"\nkind = \"{kind}\"\n",
        kind.replace('_', "-")
    )
}

/// One build after the other, since each takes both cores to minimise.
pub fn first_report(args: &Args) -> Result<()> {
    let (binaries, image) = ([release_1()?, THIS_BUILD.into()], image(&["glusterfs", "--release", "bullseye"])?);
    let mut flags = Vec::from(["--target", "glusterfs", "--image", &image, "--fail-fast"].map(str::to_owned));
    flags.extend(pinned(TARGETS[0].1).flat_map(|setting| ["--set".to_owned(), setting]));
    let lists = tempfile::tempdir()?;
    heading(["Seed", "Build", "Seconds", "Of those, searching", "Findings, with their operations and replays"]);
    let mut sums = [0.0; 2];
    for seed in args.seeds(3) {
        for (nth, ((binary, name), sum)) in binaries.iter().zip([RELEASE_1, "this"]).zip(&mut sums).enumerate() {
            let list = lists.path().join(format!("{name}.toml"));
            std::fs::write(&list, OTHER_KINDS[..=nth].concat().into_iter().map(known_entry).collect::<String>())?;
            let flags = [flags.clone(), vec!["--set".to_owned(), format!("known.files=[{list:?}]")]].concat();
            let (dir, began) = (tempfile::tempdir()?, Instant::now());
            let Summary { search, findings, .. } = fuzz_pinned(args, binary, seed, &flags, dir.path())?;
            let secs = began.elapsed().as_secs_f64();
            *sum += secs;
            let found = findings.iter().map(|finding| {
                let steps = themis::store::CaseFolder { dir: finding.repro.with_file_name("") }.log()?.steps.len();
                Ok(format!("`{}`: {steps}, {}", finding.id, finding.reproduced.context("it was not replayed")?))
            });
            let times = [secs, search.unwrap_or_default().secs].map(|secs| format!("{secs:.0}"));
            let found = found.collect::<Result<Vec<_>>>()?.join("; ");
            row([seed.to_string(), name.to_owned()].into_iter().chain(times).chain([found]));
        }
    }
    println!("\nThis build takes {:.2} of the time.", sums[1] / sums[0]);
    Ok(())
}
