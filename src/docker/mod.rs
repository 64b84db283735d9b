//! Containers as nodes: images, private networks, the link to each node's agent, and clean-up.
//!
//! A [`Site`] is one run's place on the engine, a [`Sandbox`] one cluster's network, and a [`Node`]
//! one container. The first two remove all that they made when they are dropped.

mod clean;
mod engine;
mod image;
mod labels;
mod node;
mod payload;
mod sandbox;
mod site;

pub use clean::{Swept, clean};
pub use engine::Engine;
pub use image::{BuildProgress, ImageSource, Recipe, Releases};
pub use node::Node;
pub use sandbox::{Privileges, Sandbox, dotted};
pub use site::Site;
