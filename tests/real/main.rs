//! Tests on real clusters, mounts and a browser. They need Docker, FUSE or Chromium, so they run only with `--ignored`.

mod adapters;
mod admin;
mod browser;
mod clean_up;
mod conformance;
mod docker;
mod faultfs;
mod faults;
#[path = "../harness/mod.rs"]
mod harness;
mod long_runs;
mod machine;
mod native;
mod sabotage;
mod upstream;
mod verdicts;
