//! The half of Themis that runs inside each container, and the protocol that reaches it.
//!
//! Every call that could block on a sick file system happens here, so the fuzzer itself never
//! hangs, needs no root, and can drive a remote engine.

mod background;
mod children;
mod counters;
mod files;
mod handles;
mod inspect;
mod layers;
mod mount_root;
mod network;
mod objects;
mod outage;
mod progress;
mod protocol;
mod queries;
mod resolver;
mod root;
mod scrub;
mod server;
mod survey;
mod verify;
mod volumes;
mod webhdfs;

pub use network::{Reach, Unreachable};
pub use objects::Objects;
pub use outage::set_link;
pub use protocol::{Counters, End, Envelope, Listed, Process, Ran, Reply, Request, Root, Space};
pub use resolver::RESOLVER;
pub use server::{init, serve};
pub use webhdfs::WebHdfs;

use self::progress::{CHUNK, Progress, each_member};
