//! One run's place on the engine: its image, its labels, and a volume that holds the agent.

use std::hash::{BuildHasher, RandomState};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::Result;
use bollard::models::{ContainerCreateBody, HostConfig, VolumeCreateRequest};
use bollard::query_parameters::UploadToContainerOptions;

use super::labels::{self, Labels};
use super::sandbox::Berth;
use super::{Engine, clean, payload};
use crate::interrupt::Leftover;
use crate::parallel::lock;

pub struct Site {
    pub engine: Engine,
    pub image: String,
    /// Starts Themis inside a node.
    pub(super) command: Vec<String>,
    run: String,
    clusters: AtomicU32,
    pub(super) berths: Mutex<Vec<Berth>>,
    /// Clusters that could not be removed.
    debris: Mutex<Vec<String>>,
    _leftover: Leftover,
}

impl Site {
    /// The agent goes into one volume that all nodes share, so it is sent once and cached once.
    pub fn open(engine: Engine, image: String) -> Result<Self> {
        let payload = payload::pack()?;
        let run = format!("themis-{:08x}", RandomState::new().hash_one(std::process::id()) as u32);
        let (clusters, berths, debris) = Default::default();
        let _leftover = Leftover::new(format!("`themis clean` removes the containers, networks and volume of {run}"));
        let site = Self { engine, image, command: payload.command, run, clusters, berths, debris, _leftover };
        let (engine, api) = (&site.engine, &site.engine.api);

        let volume =
            VolumeCreateRequest { name: Some(site.run.clone()), labels: Some(site.labels()), ..Default::default() };
        engine.call("create a volume for the agent", api.create_volume(volume))?;
        // Docker writes to a volume only through a container. This one never starts.
        let carrier = ContainerCreateBody {
            image: Some(site.image.clone()),
            entrypoint: Some(site.command.clone()),
            labels: Some(site.labels()),
            host_config: Some(HostConfig {
                binds: Some(vec![site.bind("rw")]),
                network_mode: Some("none".to_owned()),
                ..Default::default()
            }),
            ..Default::default()
        };
        let carrier = engine.call("create a container", api.create_container(None, carrier))?.id;
        let into = UploadToContainerOptions { path: payload::DIR.to_owned(), ..Default::default() };
        engine.call(
            "copy the agent",
            api.upload_to_container(&carrier, Some(into), bollard::body_full(payload.archive.into())),
        )?;
        clean::remove_container(engine, &carrier)?;
        Ok(site)
    }

    /// After a fault: waits for the engine to answer, and removes what the fault has left or may have harmed.
    pub fn recover(&self) -> Result<()> {
        self.engine.await_return()?;
        let mut names = std::mem::take(&mut *lock(&self.debris));
        names.extend(lock(&self.berths).drain(..).map(|berth| berth.name));
        names.into_iter().for_each(|name| self.discard(name));
        Ok(())
    }

    /// Removes a cluster now, or else later.
    pub(super) fn discard(&self, cluster: String) {
        if let Err(error) = clean::discard(&self.engine, labels::CLUSTER, &cluster) {
            tracing::debug!("{cluster} stays for now: {error:#}");
            lock(&self.debris).push(cluster);
        }
    }

    pub(super) fn labels(&self) -> Labels {
        Labels::from([(labels::RUN.to_owned(), self.run.clone()), (labels::OWNER.to_owned(), labels::this_process())])
    }

    pub(super) fn bind(&self, access: &str) -> String {
        format!("{}:{}:{access}", self.run, payload::DIR)
    }

    pub(super) fn next_cluster_name(&self) -> String {
        format!("{}-c{}", self.run, self.clusters.fetch_add(1, Ordering::Relaxed) + 1)
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if let Err(error) = clean::discard(&self.engine, labels::RUN, &self.run) {
            tracing::warn!("clean-up failed, so run `themis clean` later: {error:#}");
        }
    }
}
