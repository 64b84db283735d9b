//! Tests on real clusters. They need Docker, so they run only with `--ignored`.

mod clean_up;
mod docker;
#[path = "../harness/mod.rs"]
mod harness;
mod machine;
mod native;
mod operators;
mod oracles;
mod verdicts;
