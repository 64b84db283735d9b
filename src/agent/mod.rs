//! The half of Themis that runs inside each container, and the protocol that reaches it.
//!
//! Every call that could block on a sick file system happens here, so the fuzzer itself never
//! hangs, needs no root, and can drive a remote engine.

mod counters;
mod files;
mod inspect;
mod mount_root;
mod protocol;
mod server;
mod verify;

pub use protocol::{Call, Counters, Listed, Process, Ran, Reply, Request, Space};
pub use server::{reap_forever, serve};

/// Tells the host that a long request is still getting somewhere.
type Progress<'a> = &'a dyn Fn();

/// How much is read or written in one system call.
const CHUNK: usize = 1 << 20;
