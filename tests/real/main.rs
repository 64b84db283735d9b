//! Tests on real clusters, and in a real browser. They need Docker or Chromium, so they run only with `--ignored`.

mod adapters;
mod browser;
mod clean_up;
mod conformance;
mod docker;
#[path = "../harness/mod.rs"]
mod harness;
mod long_runs;
mod machine;
mod native;
mod oracles;
mod verdicts;
