//! Which client runs a file operation, and whether the next operation waits for it.

use super::rng::Rng;
use crate::program::{Caller, ClientId, Operator};

/// In percent. A change of client may cost a wait for its caches, so most operations stay with the last one.
const OTHER_CLIENT: u64 = 30;
const BACKGROUND: u64 = 25;

/// Of one round.
#[derive(Default)]
pub struct Callers {
    clients: u8,
    may_overlap: bool,
    last: Caller,
}

impl Callers {
    pub fn new(clients: u8, may_overlap: bool) -> Self {
        Self { clients, may_overlap, last: Caller::default() }
    }

    /// One that follows an operation in the background is of another client, or it would only wait.
    pub fn next(&mut self, rng: &mut Rng, operator: Operator) -> Caller {
        let Caller { client, is_background } = self.last;
        let changes = self.clients > 1 && (is_background || rng.percent(OTHER_CLIENT));
        let other = changes.then(|| rng.pick(ClientId::all(self.clients).filter(|other| *other != client))).flatten();
        let takes_time = !matches!(operator, Operator::Hold | Operator::Release | Operator::SetPolicy);
        let is_background = self.may_overlap && takes_time && rng.percent(BACKGROUND);
        self.last = Caller { client: other.unwrap_or(client), is_background };
        self.last
    }
}
