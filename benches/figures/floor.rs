//! What a migration costs by itself, with no client, no check and no reset.

use std::time::Instant;

use anyhow::{Result, bail, ensure};
use themis::adapter::Cluster;
use themis::error::ClusterResult;
use themis::program::{Bytes, Model, Op, Outcome, Stamp};

use crate::Args;
use crate::numbers::{heading, quantile, row};
use crate::overhead::on_target;
use crate::pace::{TARGETS, pinned};

/// Each node that joins gets its share, and gives it back.
const CHANGES: [&str; 4] = ["add_storage s4", "remove_storage s4", "add_storage s5", "remove_storage s5"];

pub fn measure(args: &Args) -> Result<()> {
    heading(["System", "Seconds at real speed", "CPU seconds", "Seconds, quickened", "CPU seconds"]);
    for (target, cluster) in TARGETS.into_iter().filter(|(target, _)| args.wants(target)) {
        let mut cells = vec![target.to_owned()];
        for quickened in [false, true] {
            let settings: Vec<String> = pinned(cluster).chain([format!("cluster.quickened={quickened}")]).collect();
            on_target(target, &settings, |config, cluster| {
                // As a round begins, on average.
                let files = config.search.max_files * 3 / 10;
                let size = Bytes(config.search.byte_budget.0 * 35 / 100 / u64::from(files));
                let costs =
                    costs(cluster, Model::new(&config.setup.cluster), &format!("create /f {} count={files}", size.0))?;
                cells.extend([0, 1].map(|nth| format!("{:.1}", quantile(costs.iter().map(|cost| cost[nth]), 0.5))));
                Ok(())
            })?;
        }
        row(cells);
    }
    Ok(())
}

/// The wall time and the CPU time of each migration.
fn costs(cluster: &mut dyn Cluster, mut model: Model, create: &str) -> Result<Vec<[f64; 2]>> {
    let Ok(Op::File(create)) = create.parse() else { bail!("a bad line: {create}") };
    ensure!(cluster.files(&create, Stamp(1)).map_err(|error| error.into_anyhow())? == Outcome::Done);
    let mut costs = Vec::new();
    for line in CHANGES {
        let Ok(Op::Topology(op)) = line.parse() else { bail!("a bad line: {line}") };
        let change = model.topology.resolve(op, Bytes::ZERO).map_err(anyhow::Error::msg)?;
        model.topology.apply(&change);
        let mut migrate = || -> ClusterResult<(bool, [f64; 2])> {
            cluster.rest()?;
            let (mut began, _) = (Instant::now(), cluster.take_cpu_time());
            let mut outcome = cluster.change(&change)?;
            if !change.drains() {
                // The start of the node is not part of it.
                (began, _) = (Instant::now(), cluster.take_cpu_time());
            }
            if outcome == Outcome::Done && !cluster.moves_data(&change) {
                outcome = cluster.rebalance()?;
            }
            let is_done = outcome == Outcome::Done && cluster.settle()?.completed;
            Ok((is_done, [began.elapsed(), cluster.take_cpu_time()].map(|time| time.as_secs_f64())))
        };
        let (is_done, cost) = migrate().map_err(|error| error.into_anyhow())?;
        ensure!(is_done, "the migration after `{line}` has failed");
        costs.push(cost);
    }
    Ok(costs)
}
