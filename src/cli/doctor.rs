//! `themis doctor`: everything that a default campaign needs, short of building an image.

use std::path::Path;

use anyhow::{Result, ensure};

use super::{Config, Exit, print};
use crate::adapter::{self, TARGETS, Target};
use crate::docker::Engine;
use crate::error::Interrupted;

pub fn run(name: Option<&str>) -> Result<Exit> {
    let targets = name.map_or_else(|| Ok(TARGETS.to_vec()), |name| adapter::find(name).map(|target| vec![target]))?;
    let mut exit = Exit::Nothing;
    for target in targets {
        let name = target.profile().name;
        match examine(target) {
            Ok(state) => print(&format!("ok    {name}: {state}\n")),
            Err(error) if error.is::<Interrupted>() => return Err(error),
            Err(error) => {
                print(&format!("FAIL  {name}: {error:#}\n"));
                exit = Exit::Environment;
            }
        }
    }
    Ok(exit)
}

fn examine(target: &dyn Target) -> Result<String> {
    let Some(recipe) = target.profile().recipe else { return Ok("needs nothing".to_owned()) };
    let engine = Engine::connect()?;
    let machine = format!("{}, {} of memory free", engine.describe()?, engine.free_memory()?.rounded());
    let image = recipe.default_tag();
    if !engine.has_image(&image)? {
        ensure!(
            !engine.is_local() || Path::new("/dev/fuse").exists(),
            "this machine has no /dev/fuse: run `sudo modprobe fuse`"
        );
        return Ok(format!("{machine}; {image} will be built on first use, so no node was tried"));
    }
    let Config { setup, search, .. } = Config::default();
    let lab = target.open(Some(&image), &setup.cluster, search.demand(&setup.cluster), &|_| ())?;
    Ok(format!("{machine}; a node with /dev/fuse started, and runs {}", lab.identity().version))
}
