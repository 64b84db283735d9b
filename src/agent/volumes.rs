//! A node's volumes: each a tmpfs with a real size, bare or under faultfs.
//!
//! faultfs is a process of its own. One that served its own calls could not be killed in the middle of one.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;

use anyhow::{Context, Result, bail, ensure};
use rustix::mount::{MountFlags, UnmountFlags};

use super::Space;
use crate::faultfs::READY;
use crate::ops::{Bytes, Outcome, limits};
use crate::parallel::lock;

/// By mount point.
static LAYERS: Mutex<BTreeMap<String, Child>> = Mutex::new(BTreeMap::new());

fn size_option(size: Bytes) -> String {
    format!("size={}", size.0)
}

fn below(path: &str) -> String {
    format!("{path}.stored")
}

pub fn mount(path: &str, size: Bytes) -> Result<()> {
    std::fs::create_dir_all(path)?;
    let options = std::ffi::CString::new(size_option(size))?;
    rustix::mount::mount("tmpfs", path, "tmpfs", MountFlags::empty(), options.as_c_str())
        .with_context(|| format!("cannot mount a tmpfs on {path}"))
}

pub fn mount_faultfs(path: &str, size: Bytes) -> Result<()> {
    let config = format!("{path}.toml");
    mount(&below(path), size)?;
    std::fs::create_dir_all(path)?;
    // The volume fills before the cache does.
    std::fs::write(&config, format!("[cache.simple]\ncustom_size = '{}'\n", limits::VOLUME_SIZE.end()))?;
    let own = std::fs::read_to_string("/proc/self/cmdline")?;
    let mut words = own.strip_suffix("\0agent\0").context("this is no agent")?.split('\0');
    let mut command = Command::new(words.next().unwrap_or_default());
    command.args(words).args(["faultfs", "mount", &below(path), path, "--config", &config]);
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn()?;
    let mut said = String::new();
    BufReader::new(child.stderr.as_mut().context("faultfs has no pipe")?).read_line(&mut said)?;
    lock(&LAYERS).insert(path.to_owned(), child);
    ensure!(said.starts_with(READY), "faultfs does not start on {path}: {}", said.trim());
    Ok(())
}

pub fn resize(path: &str, size: Bytes) -> Result<Outcome> {
    let refuse = |cause: String| Outcome::refused(format!("cannot resize {path} to {size}: {cause}"));
    let is_layered = lock(&LAYERS).contains_key(path);
    // The tmpfs does not know what the cache holds.
    if is_layered && space(path)?.used > size {
        return Ok(refuse("it holds more than that".to_owned()));
    }
    let tmpfs = if is_layered { below(path) } else { path.to_owned() };
    let resized = rustix::mount::mount_remount(tmpfs, MountFlags::empty(), size_option(size));
    Ok(resized.map_or_else(|error| refuse(error.to_string()), |()| Outcome::Done))
}

/// Of any mount.
pub fn unmount(path: &str) -> Result<()> {
    let detach = |path: &str| {
        rustix::mount::unmount(path, UnmountFlags::DETACH).with_context(|| format!("cannot unmount {path}"))
    };
    let layer = lock(&LAYERS).remove(path);
    let Some(mut layer) = layer else { return detach(path) };
    layer.kill().and_then(|()| layer.wait())?;
    detach(path).and_then(|()| detach(&below(path)))
}

pub fn space(path: &str) -> Result<Space> {
    let stat = rustix::fs::statvfs(path).with_context(|| format!("cannot measure {path}"))?;
    Ok(Space {
        used: Bytes((stat.f_blocks - stat.f_bfree) * stat.f_frsize),
        capacity: Bytes(stat.f_blocks * stat.f_frsize),
        has_id: stat.f_fsid != 0,
    })
}

/// What a daemon does once its disk is gone is no failure of the system.
pub fn require_layers() -> Result<()> {
    for (path, layer) in lock(&LAYERS).iter_mut() {
        if let Some(status) = layer.try_wait()? {
            let said = layer.stderr.as_mut().map(std::io::read_to_string).transpose()?.unwrap_or_default();
            bail!("{}", format!("faultfs on {path} has ended with {status} {said}").trim());
        }
    }
    Ok(())
}

pub fn forget_ended() {
    lock(&LAYERS).retain(|_, layer| !matches!(layer.try_wait(), Ok(Some(_))));
}
