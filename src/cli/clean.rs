//! `themis clean`.

use anyhow::Result;

use super::{Exit, print};
use crate::docker::{self, Engine, Swept};

pub fn run(all: bool) -> Result<Exit> {
    let Swept { containers, networks, volumes, spared } = docker::clean(&Engine::connect()?, all)?;
    print(&format!("removed {containers} containers, {networks} networks and {volumes} volumes\n"));
    for owner in spared {
        print(&format!(
            "left the run of {owner} (host/process/start), which may still be going; --all removes it too\n"
        ));
    }
    Ok(Exit::Nothing)
}
