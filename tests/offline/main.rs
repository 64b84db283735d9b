//! Tests that need no Docker: the simulator, the command line and the file formats.

mod adapters;
mod campaigns;
mod environment;
mod explore;
mod faultfs;
mod faults;
mod formats;
mod half_done;
#[path = "../harness/mod.rs"]
mod harness;
mod input;
mod jobs;
mod ladder;
mod properties;
mod reports;
mod resume;
#[path = "../harness/shapes.rs"]
mod shapes;
mod shards;
mod simulator;
mod strategies;
mod targets;
