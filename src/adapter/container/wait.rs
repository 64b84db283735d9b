//! Waiting for a system to get somewhere, and telling slow from stuck.

use std::time::{Duration, Instant};

use crate::error::{ClusterError, ClusterResult};
use crate::interrupt;
use crate::timeout::Timeout;

/// Most answers come soon, so a pause is a quarter of the wait so far, within these bounds.
const PAUSES: (Duration, Duration) = (Duration::from_millis(10), Duration::from_millis(300));
/// The states that are watched are dear to read, so their bounds are longer. A pause is an eighth of the wait so far.
const WATCH_PAUSES: (Duration, Duration) = (Duration::from_millis(150), Duration::from_millis(500));

/// Asks until there is an answer.
pub fn poll<T>(what: &str, timeout: Duration, mut ask: impl FnMut() -> ClusterResult<Option<T>>) -> ClusterResult<T> {
    let (mut waited, began) = (Timeout::new(timeout), Instant::now());
    loop {
        if let Some(answer) = ask()? {
            return Ok(answer);
        }
        if waited.is_spent() {
            return Err(ClusterError::stalled(what, timeout));
        }
        interrupt::sleep((began.elapsed() / 4).clamp(PAUSES.0, PAUSES.1))?;
    }
}

/// What one check of a watched state has found.
pub enum Poll<S, T = ()> {
    Done(T),
    /// The state, and what to call the wait if it stalls.
    Pending(S, String),
}

/// The last value of a state, and since when it has had it.
pub struct Steady<S>(Option<(S, Instant)>);

impl<S> Default for Steady<S> {
    fn default() -> Self {
        Self(None)
    }
}

impl<S: PartialEq> Steady<S> {
    /// Returns for how long the state has been this, which is 0 if it has just changed.
    pub fn see(&mut self, state: S) -> Duration {
        self.0.take_if(|(last, _)| *last != state);
        let now = Instant::now();
        now - self.0.get_or_insert((state, now)).1
    }
}

/// Follows a state that may take any time to come right, as long as it keeps reaching new values.
pub struct Watch<S> {
    limit: Duration,
    seen: Vec<S>,
    last: Steady<S>,
    timeout: Timeout,
    began: Instant,
}

impl<S: Clone + PartialEq> Watch<S> {
    pub fn new(limit: Duration) -> Self {
        Self::after(Steady::default(), limit)
    }

    pub fn after(last: Steady<S>, limit: Duration) -> Self {
        Self { limit, seen: Vec::new(), last, timeout: Timeout::new(limit), began: Instant::now() }
    }

    /// Checks until it is done. It is a stall if no new state is seen for `limit`.
    pub fn run<T>(limit: Duration, mut check: impl FnMut() -> ClusterResult<Poll<S, T>>) -> ClusterResult<T> {
        let mut watch = Self::new(limit);
        loop {
            match check()? {
                Poll::Done(answer) => return Ok(answer),
                Poll::Pending(state, what) => {
                    watch.see(state);
                    watch.pause(|| what)?;
                }
            }
        }
    }

    /// As [`Steady::see`].
    pub fn see(&mut self, state: S) -> Duration {
        if !self.seen.contains(&state) {
            self.seen.push(state.clone());
            self.timeout = Timeout::new(self.limit);
        }
        self.last.see(state)
    }

    /// The pause before the next check. It is a stall if nothing new has been seen for the limit.
    pub fn pause(&mut self, what: impl FnOnce() -> String) -> ClusterResult {
        self.pause_for((self.began.elapsed() / 8).clamp(WATCH_PAUSES.0, WATCH_PAUSES.1), what)
    }

    pub fn pause_for(&mut self, pause: Duration, what: impl FnOnce() -> String) -> ClusterResult {
        if self.timeout.is_spent() {
            return Err(ClusterError::stalled(what(), self.limit));
        }
        Ok(interrupt::sleep(pause)?)
    }
}
