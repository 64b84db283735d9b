//! Tests on real clusters. They need Docker, so they run only with `--ignored`.

mod adapters;
mod clean_up;
mod conformance;
mod docker;
#[path = "../harness/mod.rs"]
mod harness;
mod machine;
mod native;
mod oracles;
mod verdicts;
