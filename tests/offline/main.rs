//! Tests that need no Docker: the simulator, the command line and the file formats.

mod accept;
mod adapters;
mod campaigns;
mod checkers;
mod clients;
mod damage;
mod environment;
mod explore;
mod faultfs;
mod faults;
mod formats;
mod full_disk;
mod half_done;
#[path = "../harness/mod.rs"]
mod harness;
mod histories;
mod input;
mod jobs;
mod known_cases;
mod narrow;
mod pasted;
mod properties;
mod quickening;
mod release_1;
mod reports;
mod resume;
#[path = "../harness/shapes.rs"]
mod shapes;
mod shards;
mod simulator;
mod start;
mod strategies;
mod suite;
mod targets;
mod terminal;
mod variation;
mod verification;
mod waivers;
