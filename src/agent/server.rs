//! Answers requests from standard input, each on a thread of its own, so that one stuck in a
//! hung mount does not silence the node.

use std::cell::Cell;
use std::io::{BufRead, Write};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::mount::{MountFlags, UnmountFlags};
use serde_json::{Value, to_value};

use super::mount_root::MountRoot;
use super::{Call, Progress, Ran, Reply, Request, counters, files, inspect, verify};
use crate::ops::{Bytes, Outcome};

const HEARTBEAT: Duration = Duration::from_millis(500);

pub fn serve() -> Result<()> {
    rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o022));
    for line in std::io::stdin().lock().lines() {
        let Call { id, request } = serde_json::from_str(&line?).context("bad request")?;
        std::thread::spawn(move || {
            let last = Cell::new(Instant::now());
            let progress = || {
                if last.get().elapsed() >= HEARTBEAT {
                    last.set(Instant::now());
                    send(&Reply::Progress { id });
                }
            };
            // A panic must reach the host as an error. Silence would read as a hung file system.
            let answer = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| answer(request, &progress)));
            send(&match answer {
                Ok(Ok(value)) => Reply::Answer { id, value },
                Ok(Err(error)) => Reply::Error { id, message: format!("{error:#}") },
                Err(_) => Reply::Error { id, message: "the agent panicked".to_owned() },
            });
        });
    }
    Ok(())
}

/// Process 1 of a container. Reaping the daemons that end also keeps their CPU time on record.
pub fn reap_forever() -> ! {
    loop {
        if rustix::process::wait(rustix::process::WaitOptions::empty()).is_err() {
            std::thread::sleep(Duration::from_millis(200));
        }
    }
}

fn send(reply: &Reply) {
    let mut line = serde_json::to_vec(reply).unwrap_or_default();
    line.push(b'\n');
    // If the host is gone, standard input ends too, and the agent with it.
    let _ = std::io::stdout().lock().write_all(&line);
}

fn answer(request: Request, progress: Progress) -> Result<Value> {
    Ok(match request {
        Request::Run { argv } => to_value(run(&argv)?),
        Request::MakeDir { path } => to_value(std::fs::create_dir_all(&path).context(path)?),
        Request::MountVolume { path, size } => to_value(mount_volume(&path, size)?),
        Request::ResizeVolume { path, size } => {
            to_value(match rustix::mount::mount_remount(&path, MountFlags::empty(), size_option(size)) {
                Ok(()) => Outcome::Done,
                Err(error) => Outcome::refused(format!("cannot resize {path} to {size}: {error}")),
            })
        }
        Request::Unmount { path } => to_value(
            rustix::mount::unmount(&path, UnmountFlags::DETACH).with_context(|| format!("cannot unmount {path}"))?,
        ),
        Request::Files { root, op, stamp } => to_value(files::run(&MountRoot::new(&root), &op, stamp, progress)),
        Request::Verify { root, expected } => to_value(verify::run(&MountRoot::new(&root), &expected, progress)),
        Request::Counters { volumes } => to_value(counters::read(&volumes)?),
        Request::Processes => to_value(counters::processes()?),
        Request::List { root, skip } => to_value(inspect::list(&root, &skip, progress)?),
        Request::Read { paths, tail } => {
            to_value(paths.iter().map(|path| inspect::tail(path, tail)).collect::<Vec<_>>())
        }
        Request::Find { root, needle, lines } => to_value(inspect::find(&root, &needle, lines)),
        Request::Xattrs { wanted } => to_value(inspect::xattrs(&wanted, progress)),
    }?)
}

fn run(argv: &[String]) -> Result<Ran> {
    let (program, arguments) = argv.split_first().context("an empty command")?;
    let output = Command::new(program)
        .args(arguments)
        .stdin(Stdio::null())
        .output()
        .with_context(|| format!("cannot run {program}"))?;
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Ok(Ran { success: output.status.success(), stdout: text(&output.stdout), stderr: text(&output.stderr) })
}

fn size_option(size: Bytes) -> String {
    format!("size={}", size.0)
}

fn mount_volume(path: &str, size: Bytes) -> Result<()> {
    std::fs::create_dir_all(path)?;
    let options = std::ffi::CString::new(size_option(size))?;
    rustix::mount::mount("tmpfs", path, "tmpfs", MountFlags::empty(), options.as_c_str())
        .with_context(|| format!("cannot mount a tmpfs on {path}"))
}
