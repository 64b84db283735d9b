//! One cluster's private network, and the containers on it.

use std::collections::HashMap;

use anyhow::{Result, anyhow};
use bollard::models::{
    ContainerCreateBody, DeviceMapping, EndpointSettings, HealthConfig, HostConfig, NetworkCreateRequest,
    NetworkingConfig, ResourcesUlimits,
};
use bollard::query_parameters::CreateContainerOptions;

use super::labels::{self, Labels};
use super::{Node, Site, clean};
use crate::interrupt;

const FUSE: &str = "/dev/fuse";

/// A host's second name, for a system that takes none without a dot.
pub fn dotted(host: impl std::fmt::Display) -> String {
    format!("{host}.themis")
}

/// What a node may do. It has no capability that is not listed.
#[derive(Clone, Copy, Debug)]
pub struct Privileges {
    pub capabilities: &'static [&'static str],
    /// Mounts file systems: `SYS_ADMIN`, `/dev/fuse`, and no AppArmor profile, as Docker's forbids it.
    pub mounts: bool,
}

pub struct Sandbox<'a> {
    site: &'a Site,
    name: String,
}

impl<'a> Sandbox<'a> {
    pub fn create(site: &'a Site) -> Result<Self> {
        interrupt::check()?;
        let sandbox = Self { site, name: site.next_cluster_name() };
        let network = NetworkCreateRequest {
            name: sandbox.name.clone(),
            internal: Some(true),
            labels: Some(sandbox.labels()),
            ..Default::default()
        };
        site.engine.call("create a network", site.engine.api.create_network(network))?;
        Ok(sandbox)
    }

    /// Starts a container that the others reach as `host`, with nothing in it but the agent.
    pub fn start(&self, host: &str, privileges: Privileges) -> Result<Node<'a>> {
        interrupt::check()?;
        let engine = &self.site.engine;
        let name = CreateContainerOptions { name: Some(format!("{}-{host}", self.name)), ..Default::default() };
        let body = self.container(host, privileges);
        let id = engine.call(&format!("create node {host}"), engine.api.create_container(Some(name), body))?.id;
        engine.call(&format!("start node {host}"), engine.api.start_container(&id, None)).map_err(|error| {
            if !format!("{error:#}").contains(FUSE) {
                return error;
            }
            anyhow!("the Docker host has no {FUSE}, which nodes need to mount the file system: run `sudo modprobe fuse` there")
        })?;
        Node::attach(self.site, id, host)
    }

    fn labels(&self) -> Labels {
        let mut labels = self.site.labels();
        labels.insert(labels::CLUSTER.to_owned(), self.name.clone());
        labels
    }

    fn container(&self, host: &str, privileges: Privileges) -> ContainerCreateBody {
        let strings = |words: &[&str]| Some(words.iter().map(|word| (*word).to_owned()).collect::<Vec<_>>());
        let mut host_config = HostConfig {
            binds: Some(vec![self.site.bind("ro")]),
            network_mode: Some(self.name.clone()),
            // Older engines pass unknown names on to the host's resolver, even from an internal network.
            dns: strings(&["127.0.0.1"]),
            dns_search: strings(&["."]),
            cap_drop: strings(&["ALL"]),
            cap_add: strings(privileges.capabilities),
            ulimits: Some(vec![ResourcesUlimits { name: Some("core".to_owned()), soft: Some(0), hard: Some(0) }]),
            ..Default::default()
        };
        if privileges.mounts {
            host_config.cap_add.get_or_insert_default().push("SYS_ADMIN".to_owned());
            host_config.security_opt = strings(&["apparmor=unconfined"]);
            host_config.devices = Some(vec![DeviceMapping {
                path_on_host: Some(FUSE.to_owned()),
                path_in_container: Some(FUSE.to_owned()),
                cgroup_permissions: Some("rw".to_owned()),
            }]);
        }
        let endpoint = EndpointSettings { aliases: strings(&[host, &dotted(host)]), ..Default::default() };
        ContainerCreateBody {
            image: Some(self.site.image.clone()),
            hostname: Some(host.to_owned()),
            // A user's image may bring its own entry point, user and health check.
            entrypoint: Some(self.site.command.clone()),
            cmd: strings(&["agent", "--init"]),
            user: Some("0:0".to_owned()),
            healthcheck: Some(HealthConfig { test: strings(&["NONE"]), ..Default::default() }),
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
        clean::discard(&self.site.engine, labels::CLUSTER, &self.name);
    }
}
