//! Makes this node fail: its processes, or its network link.

use std::io;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::sync::Mutex;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use rustix::process::{Pid, Signal, kill_process};

use super::children;
use crate::parallel::lock;

/// A killed process that takes longer to go is stuck in the kernel.
const DYING: Duration = Duration::from_secs(20);
/// What Docker calls a container's only link.
const LINK: &str = "eth0";

/// A throttled host is stopped for the first, and then runs for the second.
const DUTY_CYCLE: [Duration; 2] = [Duration::from_millis(180), Duration::from_millis(20)];

struct Throttle {
    thread: JoinHandle<Result<()>>,
    /// The thread ends when this is dropped.
    sender: Sender<()>,
}

static THROTTLE: Mutex<Option<Throttle>> = Mutex::new(None);

/// They stand for the disks, so no signal goes to them.
pub static FAULTFS_PIDS: Mutex<Vec<u32>> = Mutex::new(Vec::new());

/// Every process of the system under test. A container has a process namespace of its own.
fn others() -> Result<Vec<Pid>> {
    let init = std::fs::read("/proc/1/cmdline")?;
    ensure!(init.ends_with(b"\0agent\0--init\0"), "this is no container of Themis");
    let ours = [vec![1, std::process::id()], lock(&FAULTFS_PIDS).clone()].concat();
    Ok(children::pids()?.filter(|pid| !ours.contains(pid)).filter_map(|pid| Pid::from_raw(pid as i32)).collect())
}

/// Again for any process that was forked meanwhile.
fn signal_all(signal: Signal) -> Result<()> {
    let mut reached = Vec::new();
    loop {
        let new: Vec<Pid> = others()?.into_iter().filter(|pid| !reached.contains(pid)).collect();
        if new.is_empty() {
            return Ok(());
        }
        for pid in &new {
            match kill_process(*pid, signal) {
                Err(rustix::io::Errno::SRCH) => {}
                sent => sent.with_context(|| format!("cannot signal process {pid}"))?,
            }
        }
        reached.extend(new);
    }
}

pub fn pause() -> Result<()> {
    signal_all(Signal::STOP)
}

pub fn throttle() {
    let (sender, receiver) = channel();
    let thread = std::thread::spawn(move || {
        for (signal, time) in [Signal::STOP, Signal::CONT].into_iter().zip(DUTY_CYCLE).cycle() {
            signal_all(signal)?;
            if receiver.recv_timeout(time) != Err(RecvTimeoutError::Timeout) {
                break;
            }
        }
        Ok(())
    });
    *lock(&THROTTLE) = Some(Throttle { thread, sender });
}

/// Ends a pause or a throttle.
pub fn resume() -> Result<()> {
    if let Some(Throttle { thread, sender }) = lock(&THROTTLE).take() {
        drop(sender);
        thread.join().map_err(|_| anyhow!("the agent panicked"))??;
    }
    signal_all(Signal::CONT)
}

/// None runs again after this, though one that waits for faultfs ends only with its answer. All are stopped first, so
/// that none sees another go.
pub fn send_kill() -> Result<()> {
    pause().and_then(|()| signal_all(Signal::KILL))
}

pub fn kill() -> Result<()> {
    let began = Instant::now();
    send_kill()?;
    while !others()?.is_empty() {
        signal_all(Signal::KILL)?;
        children::forget_ended();
        ensure!(began.elapsed() < DYING, "a killed process does not end");
        std::thread::sleep(Duration::from_millis(5));
    }
    Ok(())
}

pub fn is_link_up() -> Result<bool> {
    Ok(link_flags(None)? & libc::IFF_UP as i16 != 0)
}

/// Takes `NET_ADMIN`, which no node has: only a process that is started for this alone.
pub fn set_link(is_up: bool) -> Result<()> {
    let others = link_flags(None)? & !(libc::IFF_UP as i16);
    link_flags(Some(if is_up { others | libc::IFF_UP as i16 } else { others })).map(drop)
}

/// See netdevice(7).
fn link_flags(new: Option<i16>) -> Result<i16> {
    let socket = UdpSocket::bind("127.0.0.1:0")?;
    let mut request = libc::ifreq {
        ifr_name: std::array::from_fn(|nth| LINK.as_bytes().get(nth).map_or(0, |byte| *byte as libc::c_char)),
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_flags: new.unwrap_or(0) },
    };
    let code = if new.is_some() { libc::SIOCSIFFLAGS } else { libc::SIOCGIFFLAGS };
    // SAFETY: both codes take an `ifreq`, and use no part of its union but the flags.
    let (status, flags) =
        unsafe { (libc::ioctl(socket.as_raw_fd(), code as _, &mut request), request.ifr_ifru.ifru_flags) };
    if status == 0 { Ok(flags) } else { Err(io::Error::last_os_error()).context(LINK) }
}
