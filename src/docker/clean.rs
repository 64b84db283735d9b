//! Removes containers, networks and volumes by label, and never by anything else.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result};
use bollard::errors::Error;
use bollard::query_parameters::{
    ListContainersOptions, ListNetworksOptions, ListVolumesOptions, RemoveContainerOptions, RemoveVolumeOptions,
};

use super::Engine;
use super::engine::is_not_found;
use super::labels::{self, Labels};
use crate::parallel;

const ATTEMPTS: u32 = 10;

#[derive(Debug, Default)]
pub struct Swept {
    pub containers: usize,
    pub networks: usize,
    pub volumes: usize,
    /// Owners of the objects that were left alone.
    pub spared: BTreeSet<String>,
}

/// Removes what ended runs left behind; with `all`, also what running and remote ones hold.
pub fn clean(engine: &Engine, all: bool) -> Result<Swept> {
    sweep(engine, labels::RUN, |labels| all || labels::is_orphan(labels))
}

/// Removes what one process has left, if it is known to have ended: a run folder may be the copy of a
/// live one. `owner` is what [`labels::this_process`] gave there.
pub fn clean_after(engine: &Engine, owner: &str) -> Result<()> {
    sweep(engine, &format!("{}={owner}", labels::OWNER), labels::is_orphan).map(drop)
}

/// Removes everything labelled `key=value`.
pub(super) fn discard(engine: &Engine, key: &str, value: &str) -> Result<()> {
    sweep(engine, &format!("{key}={value}"), |_| true).map(drop)
}

pub(super) fn remove_container(engine: &Engine, id: &str) -> Result<()> {
    let options = RemoveContainerOptions { force: true, v: true, ..Default::default() };
    persist(|| engine.call("remove a container", engine.api.remove_container(id, Some(options.clone()))))
}

fn sweep(engine: &Engine, selector: &str, doomed: impl Fn(&Labels) -> bool) -> Result<Swept> {
    let mut spared = BTreeSet::new();
    let mut choose = |objects: Vec<(Option<String>, Option<Labels>)>| -> Vec<String> {
        let chosen = objects.into_iter().filter_map(|(id, labels)| {
            let labels = labels?;
            if doomed(&labels) {
                return id;
            }
            spared.extend(labels.get(labels::OWNER).cloned());
            None
        });
        chosen.collect()
    };
    let (api, filters) = (&engine.api, || labels::filter(selector));

    let options = ListContainersOptions { all: true, filters: filters(), ..Default::default() };
    let containers =
        persist_while(is_unreadable, || engine.call("list containers", api.list_containers(Some(options.clone()))))?;
    let containers = choose(containers.into_iter().map(|container| (container.id, container.labels)).collect());
    // One object that Docker will not give up must not keep the others there.
    let mut results = Vec::new();
    for some in containers.chunks(8) {
        results.extend(parallel::map(some, |id| remove_container(engine, id)));
    }

    let networks = engine.call("list networks", api.list_networks(Some(ListNetworksOptions { filters: filters() })))?;
    let networks = choose(networks.into_iter().map(|network| (network.id, network.labels)).collect());
    for id in &networks {
        let removed = persist(|| engine.call("remove a network", api.remove_network(id)));
        results.push(removed.context("Docker may have lost count of a network's containers, until it is restarted"));
    }

    let volumes = engine.call("list volumes", api.list_volumes(Some(ListVolumesOptions { filters: filters() })))?;
    let volumes =
        choose(volumes.volumes.into_iter().flatten().map(|volume| (Some(volume.name), Some(volume.labels))).collect());
    for name in &volumes {
        results.push(persist(|| engine.call("remove a volume", api.remove_volume(name, None::<RemoveVolumeOptions>))));
    }
    results.into_iter().collect::<Result<()>>()?;
    Ok(Swept { containers: containers.len(), networks: networks.len(), volumes: volumes.len(), spared })
}

/// Docker refuses to remove an object while another call on it is under way.
fn persist(remove: impl Fn() -> Result<()>) -> Result<()> {
    let refused = |error: &anyhow::Error| {
        matches!(error.downcast_ref(), Some(Error::DockerResponseServerError { .. })) && !is_not_found(error)
    };
    persist_while(refused, remove).or_else(|error| if is_not_found(&error) { Ok(()) } else { Err(error) })
}

/// For a moment after a container has ended, Podman lists it as `stopped`, which Docker's API does not know.
fn is_unreadable(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(Error::JsonDataError { .. } | Error::JsonSerdeError { .. }))
}

fn persist_while<T>(passes: impl Fn(&anyhow::Error) -> bool, call: impl Fn() -> Result<T>) -> Result<T> {
    for _ in 1..ATTEMPTS {
        match call() {
            Err(error) if passes(&error) => std::thread::sleep(Duration::from_millis(500)),
            result => return result,
        }
    }
    call()
}
