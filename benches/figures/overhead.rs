//! What Themis's way to a node costs, beside the plain ways, on one real GlusterFS cluster.
//!
//! The cluster is driven from this process, so it is this binary that runs in its nodes.

use std::io::Write;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use themis::adapter::Cluster;
use themis::cli::Config;
use themis::docker::{Containers, this_process};
use themis::error::ClusterError;
use themis::program::{Bytes, Op, Outcome, Stamp};
use themis::store::setting::Setting;

use crate::numbers::{heading, quantile, row, spread_to};

pub const PLAIN_LOOP: &str = "plain-loop";
const MOUNT: &str = "/mnt/themis";
const TURNS: usize = 15;

fn on_cluster(settings: &[&str], measure: impl FnOnce(&mut dyn Cluster) -> Result<()>) -> Result<()> {
    on_target("glusterfs", settings, |_, cluster| measure(cluster))
}

pub fn on_target(
    target: &str,
    settings: &[impl AsRef<str>],
    measure: impl FnOnce(&Config, &mut dyn Cluster) -> Result<()>,
) -> Result<()> {
    let settings = settings.iter().map(|text| Setting::from_flag(text.as_ref())).collect::<Result<Vec<_>>>()?;
    let (config, target) = Config::load(None, &settings, Some(target))?;
    let Config { setup, search, .. } = &config;
    let factory = target.open(None, &setup.cluster, search.demand(&setup.cluster), &|_| ())?;
    let mut cluster = factory.start(&setup.cluster, themis::exec::deadlines(&setup.detector), Containers::New)?;
    measure(&config, cluster.as_mut())
}

fn docker(args: &[&str]) -> Result<String> {
    let output = Command::new("docker").args(args).output()?;
    ensure!(output.status.success(), "docker {args:?}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

/// Ours whose host names begin like this.
fn containers(host: &str) -> Result<Vec<String>> {
    let owner = format!("label=themis-fuzz.owner={}", this_process());
    let names = docker(&["ps", "--filter", &owner, "--format", "{{.Names}}"])?;
    let is_wanted = |name: &&str| name.rsplit('-').next().is_some_and(|last| last.starts_with(host));
    Ok(names.lines().filter(is_wanted).map(str::to_owned).collect())
}

fn secs(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let began = Instant::now();
    work().map(|()| began.elapsed().as_secs_f64())
}

pub fn sampling() -> Result<()> {
    on_cluster(&["cluster.storage_nodes=10"], |cluster| {
        let nodes = containers("s")?;
        ensure!(nodes.len() == 10 && cluster.sample().map_err(ClusterError::into_anyhow)?.volumes().count() == 10);
        let (mut ours, mut execs) = (Vec::new(), Vec::new());
        for _ in 0..TURNS {
            ours.push(1000.0 * secs(|| cluster.sample().map_err(ClusterError::into_anyhow).map(drop))?);
            let df = |node: &String| docker(&["exec", node, "df", "/bricks/v1"]).map(drop);
            execs.push(1000.0 * secs(|| nodes.iter().try_for_each(df))?);
        }
        heading(["One sample, ms", "`docker exec df` on each, ms", "Times faster"]);
        let faster = quantile(execs.clone(), 0.5) / quantile(ours.clone(), 0.5);
        row([spread_to(1, ours), spread_to(0, execs), format!("{faster:.0}")]);
        Ok(())
    })
}

pub fn files() -> Result<()> {
    on_cluster(&["search.byte_budget=512MiB"], |cluster| {
        let client = containers("client")?.pop().context("there is no client")?;
        let binary = docker(&["inspect", "--format", r#"{{join .Config.Entrypoint " "}}"#, &client])?;
        heading(["Files", "Themis, s", "A plain loop, s", "Rate over the loop's"]);
        for (count, size) in [(1000, Bytes::kib(4)), (4, Bytes::mib(128))] {
            let (mut ours, mut plain) = (Vec::new(), Vec::new());
            // Each goes first equally often.
            for (turn, is_ours) in [true, false, false, true].into_iter().cycle().take(2 * TURNS).enumerate() {
                let stem = format!("/t{size}-{turn}-");
                if is_ours {
                    ours.push(secs(|| run(cluster, &format!("create {stem} {size} count={count}")))?);
                } else {
                    let line = format!("exec {client} {binary} {PLAIN_LOOP} {MOUNT}{stem} {} {count}", size.0);
                    plain.push(docker(&line.split_whitespace().collect::<Vec<_>>())?.trim().parse()?);
                }
                run(cluster, &format!("delete {stem} count={count}"))?;
            }
            let rate = quantile(plain.clone(), 0.5) / quantile(ours.clone(), 0.5);
            row([format!("{count} of {size}"), spread_to(2, ours), spread_to(2, plain), format!("{rate:.2}")]);
        }
        Ok(())
    })
}

fn run(cluster: &mut dyn Cluster, line: &str) -> Result<()> {
    let Ok(Op::File(op)) = line.parse() else { anyhow::bail!("`{line}` is no file operation") };
    let outcome = cluster.files(&op, Stamp(1)).map_err(ClusterError::into_anyhow)?;
    ensure!(outcome == Outcome::Done, "`{line}`: {outcome:?}");
    Ok(())
}

/// Inside the client: creates files from one buffer that never changes, and prints how long that took.
pub fn plain_loop(stem: &str, size: usize, count: u32) -> Result<()> {
    let buffer = vec![7; size.min(1 << 20)];
    let create = |nth| {
        let mut file = std::fs::File::create_new(format!("{stem}{nth}"))?;
        (0..size / buffer.len()).try_for_each(|_| file.write_all(&buffer))
    };
    println!("{}", secs(|| Ok((0..count).try_for_each(create)?))?);
    Ok(())
}
