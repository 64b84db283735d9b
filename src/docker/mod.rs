//! Containers as nodes: images, private networks, the link to each node's agent, and clean-up.
//!
//! A [`Site`] is one run's place on the engine, a [`Sandbox`] one cluster's network, and a [`Node`]
//! one container. A site removes all that it made when it is dropped. So does a sandbox, unless
//! it can leave its containers clean for the next cluster.

mod cable;
mod clean;
mod context;
mod engine;
mod failed_start;
mod image;
mod labels;
mod link;
mod node;
mod payload;
mod sandbox;
mod site;

pub use clean::{Swept, clean, clean_after};
pub use engine::Engine;
pub use failed_start::FailedStart;
pub use image::{BuildProgress, ImageSource, Recipe, Releases};
pub use labels::this_process;
pub use node::{Node, logs, require_awake};
pub use sandbox::{Containers, Ground, Privileges, Sandbox, dotted};
pub use site::Site;
