//! A running container, as one cluster sees it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use serde::de::DeserializeOwned;

use super::connection::{Connection, DEADLINE};
use super::{RunResources, clean, link};
use crate::agent::{Counters, Ran, Reach, Request};
use crate::error::{ClusterError, ClusterResult};
use crate::waivers::{UsedWaivers, Waiver};
use crate::{bail_environment, parallel};

const PROMPTLY: Duration = Duration::from_secs(2);
const STARVED: f64 = 0.6;
pub(super) const LOG_TAIL: u64 = 1 << 20;

pub struct Node<'a> {
    pub(super) run: &'a RunResources,
    pub(super) connection: Arc<Connection>,
    pub waivers: UsedWaivers,
}

impl Node<'_> {
    pub fn host(&self) -> &str {
        &self.connection.host
    }

    /// A request that only the node itself has to answer. Silence is a fault of the environment.
    pub fn ask<T: DeserializeOwned>(&self, request: Request) -> ClusterResult<T> {
        Ok(self
            .exchange(request, DEADLINE)?
            .with_context(|| format!("node {} did not answer in {} s", self.host(), DEADLINE.as_secs()))?)
    }

    /// A request that waits on the system under test. It has stalled if it gets nowhere for
    /// `timeout` although the node still answers.
    pub fn attempt<T: DeserializeOwned>(&self, what: &str, request: Request, timeout: Duration) -> ClusterResult<T> {
        match self.exchange(request, timeout)? {
            Some(answer) => Ok(answer),
            None => {
                self.require_awake()?;
                Err(ClusterError::stalled(what, timeout))
            }
        }
    }

    pub fn run(&self, argv: &[impl AsRef<str>], timeout: Duration) -> ClusterResult<Ran> {
        let argv: Vec<String> = argv.iter().map(|word| word.as_ref().to_owned()).collect();
        self.attempt(&format!("`{}`", argv.join(" ")), Request::Run { argv }, timeout)
    }

    /// Fails if the kernel has killed anything here: what follows would not be the system's fault.
    pub fn counters(&self, volumes: Vec<String>) -> ClusterResult<Counters> {
        let counters: Counters = self.ask(Request::Counters { volumes })?;
        if counters.oom_kills > 0 {
            self.waivers.record(Waiver::OomKill, self.host());
            bail_environment!("too little memory: the kernel killed a process on node {}", self.host());
        }
        Ok(counters)
    }

    /// Since the last call. No verdict rests on it, so a node that does not answer has used none.
    pub fn take_cpu_time(&self) -> Duration {
        self.exchange(Request::TakeCpuTime, PROMPTLY).ok().flatten().unwrap_or_default()
    }

    /// Fails unless the node answers at once. One that is paused or starved would explain a stall.
    fn require_awake(&self) -> ClusterResult {
        if self.exchange::<Counters>(Request::Counters { volumes: Vec::new() }, PROMPTLY)?.is_none() {
            self.waivers.record(Waiver::StarvedHost, self.host());
            bail_environment!("node {} is paused, or the Docker host is overloaded", self.host());
        }
        Ok(())
    }

    /// Fails if a daemon here is kept from running for most of the time. It is then slow, and not hung.
    fn require_cpu(&self) -> ClusterResult {
        let waiting: f64 = self.ask(Request::Starvation)?;
        if waiting > STARVED {
            let (host, percent) = (self.host(), 100.0 * waiting);
            self.waivers.record(Waiver::StarvedHost, host);
            bail_environment!("the Docker host is overloaded: node {host} waits for a CPU {percent:.0}% of the time");
        }
        Ok(())
    }

    /// Fails unless it finds `other` by its name, and gets through to it.
    pub fn require_path_to(&self, other: &Node) -> ClusterResult {
        match self.ask(Request::Reach { host: other.host().to_owned() })? {
            Reach::Reached => Ok(()),
            Reach::NoName(cause) => bail_environment!(
                "one node cannot look up the name of another ({cause}): the engine's networks need DNS, which Podman \
                 has with aardvark-dns"
            ),
            Reach::NoPath(cause) => bail_environment!(
                "one node cannot reach another on an internal network ({cause}): let the host's firewall forward \
                 within Docker's bridges. With firewalld, that takes Docker 25.0.3 or later"
            ),
        }
    }

    /// The end of a file, or nothing if there is none.
    pub fn tail(&self, path: String) -> ClusterResult<String> {
        self.last_bytes(path, LOG_TAIL)
    }

    pub fn has_file(&self, path: &str) -> ClusterResult<bool> {
        let found: Vec<Option<String>> = self.ask(Request::Read { paths: vec![path.to_owned()], tail: 0 })?;
        Ok(matches!(found[..], [Some(_)]))
    }

    pub(super) fn last_bytes(&self, path: String, tail: u64) -> ClusterResult<String> {
        let mut texts: Vec<Option<String>> = self.ask(Request::Read { paths: vec![path], tail })?;
        Ok(texts.pop().flatten().unwrap_or_default())
    }

    /// Takes the node's network link down, or brings it up. It keeps its address, and Themis still reaches it.
    pub fn set_link(&self, is_up: bool) -> ClusterResult {
        let (what, said) =
            (format!("switch the link of {}", self.host()), link::switch(self.run, &self.connection.container, is_up));
        let said = said.with_context(|| format!("cannot {what}"))?;
        if self.ask::<bool>(Request::IsLinkUp)? != is_up {
            bail_environment!("cannot {what}: {}", said.trim());
        }
        Ok(())
    }

    pub fn remove(self) -> ClusterResult {
        Ok(clean::remove_container(&self.run.engine, &self.connection.container)?)
    }

    fn exchange<T: DeserializeOwned>(&self, request: Request, timeout: Duration) -> ClusterResult<Option<T>> {
        Ok(self.connection.exchange(&self.run.engine, request, timeout)?)
    }
}

/// Fails unless every node answers at once and gets the CPU that it wants.
pub fn require_awake<'a>(nodes: impl Iterator<Item = &'a Node<'a>>) -> ClusterResult {
    parallel::try_map(nodes, |node| node.require_awake().and_then(|()| node.require_cpu())).map(drop)
}
