//! A client that trusts its cache for a while may miss another's change. Where a system documents that, the client waits.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::program::{Caller, ClientId};

/// When each client last changed something. `None` stands for one that has unmounted since.
#[derive(Default)]
pub struct Changes(BTreeMap<Option<ClientId>, Instant>);

impl Changes {
    pub fn note(&mut self, by: Option<ClientId>) {
        self.0.insert(by, Instant::now());
    }

    /// How long `caller` must wait if a cache lives for `lifetime`. An operation in the background waits on behalf of every
    /// client, so that the next one can meet it.
    pub fn wait_of(&self, caller: Caller, lifetime: Duration) -> Duration {
        let missed = self.0.iter().filter(|(by, _)| caller.is_background || **by != Some(caller.client));
        missed.map(|(_, when)| lifetime.saturating_sub(when.elapsed())).max().unwrap_or_default()
    }
}
