//! faultfs beside bindfs, a plain FUSE passthrough, and beside the bare folder.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use crate::numbers::{heading, quantile, row, spread_to};

const TURNS: usize = 9;
const MIB: usize = 1 << 20;
const LARGE: usize = 128 * MIB;
const SMALL: usize = 2000;

/// Each runs on what the one before it has left, and tells how much it did.
type Load = (&'static str, fn(&Path) -> std::io::Result<usize>);

const LOADS: [Load; 6] = [
    ("Write by 1 MiB, then sync, MiB/s", |dir| write(&dir.join("large"), MIB, LARGE, false).map(|()| LARGE / MIB)),
    ("Read that by 1 MiB, MiB/s", |dir| read(&dir.join("large"), MIB)),
    ("Read that by 4 KiB, MiB/s", |dir| read(&dir.join("large"), 4096)),
    ("Write by 4 KiB, then sync, MiB/s", |dir| write(&dir.join("paged"), 4096, 16 * MIB, false).map(|()| 16)),
    ("Write 4 KiB and sync, per second", |dir| write(&dir.join("log"), 4096, 256 * 4096, true).map(|()| 256)),
    ("Create a file of 4 KiB, per second", |dir| {
        (0..SMALL).try_for_each(|nth| fs::write(dir.join(nth.to_string()), [7; 4096])).map(|()| SMALL)
    }),
];

fn write(path: &Path, block: usize, size: usize, syncs_each: bool) -> std::io::Result<()> {
    let (mut file, bytes) = (File::create_new(path)?, vec![7; block]);
    for _ in 0..size / block {
        file.write_all(&bytes)?;
        if syncs_each {
            file.sync_all()?;
        }
    }
    file.sync_all()
}

fn read(path: &Path, block: usize) -> std::io::Result<usize> {
    let (mut file, mut bytes) = (File::open(path)?, vec![0; block]);
    (0..LARGE / block).try_for_each(|_| file.read_exact(&mut bytes)).map(|()| LARGE / MIB)
}

struct Mounted<'a>(&'a Path);

impl Drop for Mounted<'_> {
    fn drop(&mut self) {
        let _ = Command::new("fusermount3").arg("-uz").arg(self.0).status();
    }
}

pub fn throughput() -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let dirs = ["faultfs", "bindfs", "bare", "under-faultfs", "under-bindfs"].map(|name| scratch.path().join(name));
    dirs.iter().try_for_each(fs::create_dir)?;
    let mut themis = Command::new(env!("CARGO_BIN_EXE_themis"));
    let mut ours = themis.args(["faultfs", "mount"]).args([&dirs[3], &dirs[0]]).stderr(Stdio::piped()).spawn()?;
    let said = BufReader::new(ours.stderr.take().context("no pipe")?).lines().next().transpose()?.unwrap_or_default();
    ensure!(said.starts_with(themis::faultfs::READY), "{said}");
    let mounts = [Mounted(&dirs[0]), Mounted(&dirs[1])];
    let bound = Command::new("bindfs").arg("--no-allow-other").args([&dirs[4], &dirs[1]]).status();
    ensure!(bound.context("cannot run bindfs")?.success(), "bindfs has failed");

    let mut rates = LOADS.map(|_| [const { Vec::new() }; 3]);
    for turn in 0..TURNS {
        // Each goes first equally often.
        for which in (0..3).map(|nth| (nth + turn) % 3) {
            let dir = dirs[which].join("turn");
            fs::create_dir(&dir)?;
            for ((_, load), rates) in LOADS.iter().zip(&mut rates) {
                let began = Instant::now();
                rates[which].push(load(&dir)? as f64 / began.elapsed().as_secs_f64());
            }
            fs::remove_dir_all(dir)?;
        }
    }
    heading(["Load", "faultfs", "bindfs", "No FUSE", "faultfs over bindfs"]);
    for ((name, _), rates) in LOADS.iter().zip(rates) {
        let ratio = quantile(rates[0].clone(), 0.5) / quantile(rates[1].clone(), 0.5);
        let cells = rates.map(|rates| spread_to(0, rates));
        row([(*name).to_owned()].into_iter().chain(cells).chain([format!("{ratio:.2}")]));
    }
    drop(mounts);
    ensure!(ours.wait()?.success(), "faultfs has failed");
    Ok(())
}
