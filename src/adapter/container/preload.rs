//! Starts a daemon with one of the libraries that `build.rs` compiles.

use crate::agent::Request;
use crate::docker::Node;
use crate::error::ClusterResult;

const PATH: &str = "/usr/local/lib/themis-quicken.so";

pub fn install(node: &Node, library: &[u8]) -> ClusterResult {
    node.ask(Request::Write { path: PATH.to_owned(), content: library.into() })
}

/// `command` is a line of shell.
pub fn preloaded(command: &str) -> Vec<String> {
    // A build with AddressSanitizer would refuse to start behind another library.
    let line = format!("ASAN_OPTIONS=$ASAN_OPTIONS:verify_asan_link_order=0 LD_PRELOAD={PATH} exec {command}");
    vec!["sh".to_owned(), "-c".to_owned(), line]
}
