//! Containers as nodes: images, private networks, the connection to each node's agent, and clean-up.
//!
//! [`RunResources`] is what one run has on the engine, a [`Sandbox`] one cluster's network, and a [`Node`]
//! one container. The first removes all that it made when it is dropped. So does a sandbox, unless
//! it can leave its containers clean for the next cluster.

mod clean;
mod connection;
mod context;
mod engine;
mod failed_start;
mod image;
mod labels;
mod link;
mod logs;
mod node;
mod payload;
mod privileges;
mod resources;
mod sandbox;

pub use clean::{Swept, clean, clean_after};
pub use engine::Engine;
pub use failed_start::FailedStart;
pub use image::{BuildProgress, ImageSource, Recipe, Releases};
pub use labels::this_process;
pub use logs::{DaemonLogs, last_lines};
pub use node::{Node, require_awake};
pub use privileges::Privileges;
pub use resources::RunResources;
pub use sandbox::{Containers, Sandbox, dotted};
