//! Ctrl-C and SIGTERM, as a flag that every wait polls.
//!
//! A signal becomes an ordinary error, so the stack unwinds and each cluster removes itself. A second Ctrl-C ends the
//! process where it stands.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};

use anyhow::Result;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use crate::error::Interrupted;
use crate::parallel::lock;
use crate::text::say;

/// The longest that a wait goes without looking at the flag.
pub const POLL: Duration = Duration::from_millis(50);
/// `timeout` sends its signal twice, to the process and to its group. No hand is that quick.
const ECHO: Duration = Duration::from_millis(20);
/// Standard error may be a pipe that nobody reads.
const LAST_WORDS: Duration = Duration::from_millis(500);
const EXIT_CODE: i32 = 130;

static RAISED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);
static LEFTOVERS: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// While it lives, an end with no clean-up leaves something behind. The text says what, and how it is removed.
pub struct Leftover(String);

impl Leftover {
    pub fn new(text: String) -> Self {
        lock(&LEFTOVERS).push(text.clone());
        Self(text)
    }
}

impl Drop for Leftover {
    fn drop(&mut self) {
        lock(&LEFTOVERS).retain(|text| *text != self.0);
    }
}

pub fn install() -> Result<()> {
    const ENDING: [i32; 3] = [SIGINT, SIGTERM, SIGHUP];
    for signal in ENDING {
        signal_hook::flag::register(signal, Arc::clone(&RAISED))?;
    }
    // A limit on the size of files then fails a write, as a full disk does.
    signal_hook::flag::register(SIGXFSZ, Arc::default())?;
    let mut signals = Signals::new(ENDING)?;
    std::thread::spawn(move || {
        let mut first = None;
        for signal in signals.forever() {
            if first.get_or_insert_with(Instant::now).elapsed() > ECHO && signal == SIGINT {
                end_now();
            }
        }
    });
    Ok(())
}

fn end_now() -> ! {
    let (said, has_said) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        let left = Some(lock(&LEFTOVERS).join("; ")).filter(|left| !left.is_empty());
        say(&format!(
            "interrupted again: {}",
            left.as_deref().unwrap_or("nothing is left for `themis clean` to remove")
        ));
        said.send(())
    });
    let _ = has_said.recv_timeout(LAST_WORDS);
    signal_hook::low_level::exit(EXIT_CODE)
}

pub fn check() -> Result<()> {
    if RAISED.load(Ordering::Relaxed) {
        return Err(Interrupted.into());
    }
    Ok(())
}

pub fn sleep(duration: Duration) -> Result<()> {
    let start = Instant::now();
    while let Some(left) = duration.checked_sub(start.elapsed()) {
        check()?;
        std::thread::sleep(left.min(POLL));
    }
    Ok(())
}
