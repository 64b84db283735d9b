//! One cluster's private network, and the containers on it.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bollard::models::{
    ContainerCreateBody, DeviceMapping, EndpointSettings, HealthConfig, HostConfig, NetworkCreateRequest,
    NetworkingConfig, ResourcesUlimits,
};
use bollard::query_parameters::CreateContainerOptions;

use super::connection::Connection;
use super::labels::{self, Labels};
use super::resources::IdleNetwork;
use super::{Node, Privileges, RunResources, clean};
use crate::agent::Request;
use crate::error::ClusterError;
use crate::interrupt;
use crate::parallel::{self, lock};
use crate::waivers::UsedWaivers;

const FUSE: &str = "/dev/fuse";
/// How long a container may be silent while it is being cleaned.
const SCRUB: Duration = Duration::from_secs(10);

/// A host's second name, for a system that takes none without a dot.
pub fn dotted(host: impl std::fmt::Display) -> String {
    format!("{host}.themis")
}

/// Where a cluster's containers come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Containers {
    New,
    /// From an earlier cluster, where they have proved to be clean, and for a later one.
    Reused,
}

pub struct Sandbox<'a> {
    run: &'a RunResources,
    containers: Containers,
    name: String,
    idle: Mutex<Vec<(Arc<Connection>, Privileges)>>,
    used: Mutex<Vec<(Arc<Connection>, Privileges)>>,
    /// Every container on the network is in one of those lists.
    is_sound: AtomicBool,
    pub waivers: UsedWaivers,
}

impl<'a> Sandbox<'a> {
    pub fn create(run: &'a RunResources, containers: Containers) -> Result<Self> {
        interrupt::check()?;
        let network = if containers == Containers::Reused { lock(&run.idle_networks).pop() } else { None };
        let is_new = network.is_none();
        let IdleNetwork { name, idle } =
            network.unwrap_or_else(|| IdleNetwork { name: run.next_cluster_name(), idle: Vec::new() });
        let (used, waivers) = Default::default();
        let sandbox = Self { run, containers, name, idle: Mutex::new(idle), used, is_sound: true.into(), waivers };
        if is_new {
            let network = NetworkCreateRequest {
                name: sandbox.name.clone(),
                internal: Some(true),
                labels: Some(sandbox.labels()),
                ..Default::default()
            };
            run.engine.call("create a network", run.engine.api.create_network(network))?;
        }
        Ok(sandbox)
    }

    /// A container that the others reach as `host`, with nothing in it but the agent.
    pub fn start(&self, host: &str, privileges: Privileges) -> Result<Node<'a>> {
        interrupt::check()?;
        let idle = lock(&self.idle).extract_if(.., |(connection, _)| connection.host == host).next();
        let node = match idle.map(|(connection, had)| (self.node(connection), had)) {
            Some((node, had)) if had == privileges => Ok(node),
            unfit => unfit
                .map_or(Ok(()), |(node, _)| node.remove().map_err(ClusterError::into_anyhow))
                .and_then(|()| self.make(host, privileges)),
        };
        let node = node.inspect_err(|_| self.is_sound.store(false, Ordering::Relaxed))?;
        lock(&self.used).push((Arc::clone(&node.connection), privileges));
        Ok(node)
    }

    fn node(&self, connection: Arc<Connection>) -> Node<'a> {
        Node { run: self.run, connection, waivers: self.waivers.clone() }
    }

    fn make(&self, host: &str, privileges: Privileges) -> Result<Node<'a>> {
        let engine = &self.run.engine;
        let name = CreateContainerOptions { name: Some(format!("{}-{host}", self.name)), ..Default::default() };
        let body = self.container(host, privileges);
        let id = engine.call(&format!("create node {host}"), engine.api.create_container(Some(name), body))?.id;
        engine.call(&format!("start node {host}"), engine.api.start_container(&id, None)).map_err(|error| {
            if !format!("{error:#}").contains(FUSE) {
                return error;
            }
            anyhow!("the Docker host has no {FUSE}, which nodes need to mount the file system: run `sudo modprobe fuse` there")
        })?;
        let node = self.node(Arc::new(Connection::attach(engine, &self.run.command, id, host)?));
        if self.containers == Containers::Reused {
            node.ask::<()>(Request::Remember).map_err(ClusterError::into_anyhow)?;
        }
        Ok(node)
    }

    /// Keeps the containers that prove to be clean, and removes the others. One that this cluster had
    /// no use for goes too, so that they do not pile up.
    fn vacate(&self) -> Result<IdleNetwork> {
        ensure!(self.is_sound.load(Ordering::Relaxed), "a container could not be made");
        let (engine, mut idle) = (&self.run.engine, Vec::new());
        for (connection, _) in lock(&self.idle).drain(..) {
            clean::remove_container(engine, &connection.container)?;
        }
        for some in lock(&self.used).chunks(8) {
            let kept = parallel::try_map(some, |(connection, privileges)| {
                let proof = connection.exchange::<()>(engine, Request::Scrub, SCRUB);
                match proof.and_then(|proof| proof.context("it does not answer")) {
                    Ok(()) => Ok(Some((Arc::clone(connection), *privileges))),
                    Err(why) => {
                        tracing::debug!("{} is not used again: {why:#}", connection.host);
                        interrupt::check()
                            .and_then(|()| clean::remove_container(engine, &connection.container))
                            .map(|()| None)
                    }
                }
            });
            idle.extend(kept?.into_iter().flatten());
        }
        ensure!(!idle.is_empty(), "no container is clean");
        Ok(IdleNetwork { name: self.name.clone(), idle })
    }

    fn labels(&self) -> Labels {
        let mut labels = self.run.labels();
        labels.insert(labels::CLUSTER.to_owned(), self.name.clone());
        labels
    }

    fn container(&self, host: &str, privileges: Privileges) -> ContainerCreateBody {
        let strings = |words: &[&str]| Some(words.iter().map(|word| (*word).to_owned()).collect::<Vec<_>>());
        let mut host_config = HostConfig {
            binds: Some(vec![self.run.bind("ro")]),
            network_mode: Some(self.name.clone()),
            // Older engines pass unknown names on to the host's resolver, even from an internal network.
            dns: strings(&[crate::agent::RESOLVER]),
            dns_search: strings(&["."]),
            cap_drop: strings(&["ALL"]),
            cap_add: strings(privileges.capabilities),
            ulimits: Some(vec![ResourcesUlimits { name: Some("core".to_owned()), soft: Some(0), hard: Some(0) }]),
            ..Default::default()
        };
        if privileges.mounts {
            host_config.cap_add.get_or_insert_default().push("SYS_ADMIN".to_owned());
            host_config.security_opt = strings(&["apparmor=unconfined", "label=disable"]);
        }
        if privileges.mounts || privileges.opens_fuse {
            host_config.devices = Some(vec![DeviceMapping {
                path_on_host: Some(FUSE.to_owned()),
                path_in_container: Some(FUSE.to_owned()),
                cgroup_permissions: Some("rw".to_owned()),
            }]);
        }
        let endpoint = EndpointSettings { aliases: strings(&[host, &dotted(host)]), ..Default::default() };
        ContainerCreateBody {
            image: Some(self.run.image.clone()),
            hostname: Some(host.to_owned()),
            // A user's image may bring its own entry point, user and health check.
            entrypoint: Some(self.run.command.clone()),
            cmd: strings(&["agent", "--init"]),
            user: Some("0:0".to_owned()),
            healthcheck: Some(HealthConfig { test: strings(&["NONE"]), ..Default::default() }),
            // Podman sends it even for a forced removal, and then waits 10 s.
            stop_signal: Some("SIGKILL".to_owned()),
            labels: Some(self.labels()),
            host_config: Some(host_config),
            networking_config: Some(NetworkingConfig {
                endpoints_config: Some(HashMap::from([(self.name.clone(), endpoint)])),
            }),
            ..Default::default()
        }
    }
}

impl Drop for Sandbox<'_> {
    fn drop(&mut self) {
        let is_wanted = self.containers == Containers::Reused && !std::thread::panicking();
        match is_wanted.then(|| self.vacate()) {
            Some(Ok(network)) => lock(&self.run.idle_networks).push(network),
            _ => self.run.discard(self.name.clone()),
        }
    }
}
