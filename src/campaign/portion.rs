//! A factory whose memory is shared out in another way than it was opened for.

use anyhow::Result;

use super::reproduce::SIDE_BY_SIDE;
use crate::adapter::{Cluster, ClusterFactory, Deadlines, Focus, Identity};
use crate::docker::Containers;
use crate::program::{ClusterConfig, Op, Outcome};

/// A larger cluster would be too slow on the cores that go with this much memory.
const MOST_LEEWAY: f64 = 3.0;

pub struct Portion<'a> {
    factory: &'a dyn ClusterFactory,
    room: usize,
    leeway: f64,
}

impl<'a> Portion<'a> {
    /// The room that is to spare beside the jobs. It may be none.
    pub(super) fn beside(jobs: usize, factory: &'a dyn ClusterFactory) -> Self {
        Self { factory, room: factory.room().saturating_sub(jobs), leeway: factory.leeway() }
    }

    /// Fewer and larger clusters, as long as the jobs and the replays of one finding fit.
    pub fn for_larger_shapes(jobs: usize, factory: &'a dyn ClusterFactory) -> Self {
        let all = factory.room();
        let room = all.min(jobs + SIDE_BY_SIDE).max((all as f64 / MOST_LEEWAY).ceil() as usize);
        Self { factory, room, leeway: all as f64 / room as f64 }
    }
}

impl ClusterFactory for Portion<'_> {
    fn identity(&self) -> &Identity {
        self.factory.identity()
    }

    fn room(&self) -> usize {
        self.room
    }

    fn leeway(&self) -> f64 {
        self.leeway
    }

    fn start(&self, config: &ClusterConfig, deadlines: Deadlines, from: Containers) -> Result<Box<dyn Cluster + '_>> {
        self.factory.start(config, deadlines, from)
    }

    fn recover(&self) -> Result<()> {
        self.factory.recover()
    }

    fn native_script(&self, config: &ClusterConfig, history: &[(Op, Outcome)], focus: Focus) -> Option<String> {
        self.factory.native_script(config, history, focus)
    }
}
