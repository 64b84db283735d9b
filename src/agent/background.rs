//! File operations that go on after their request has been answered.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::mpsc::{Receiver, sync_channel};
use std::thread::JoinHandle;

use anyhow::{Context, Result, anyhow};

use super::{Progress, Root};
use crate::parallel::lock;
use crate::program::{ClientId, FileOp, Outcome, Stamp};

struct Running {
    thread: JoinHandle<Outcome>,
    /// Of progress. They end when it does.
    signs: Receiver<()>,
}

static RUNNING: Mutex<BTreeMap<ClientId, Running>> = Mutex::new(BTreeMap::new());

pub fn begin(root: Root, op: FileOp, stamp: Stamp) {
    let (client, (sign, signs)) = (op.caller.client, sync_channel(1));
    let thread = std::thread::spawn(move || root.run(&op, stamp, &|| _ = sign.try_send(())));
    lock(&RUNNING).insert(client, Running { thread, signs });
}

pub fn finish(client: ClientId, progress: Progress) -> Result<Outcome> {
    let Running { thread, signs } =
        lock(&RUNNING).remove(&client).context("the client has nothing in the background")?;
    signs.iter().for_each(|()| progress());
    thread.join().map_err(|_| anyhow!("the agent panicked"))
}
