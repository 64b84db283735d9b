//! Questions to daemons, over HTTP or a Unix socket. How long one may take is for the host to say.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::LazyLock;

use ureq::Agent;

/// Keeps its connections. It follows no redirect and uses no proxy, so it reaches only the node named.
pub static HTTP: LazyLock<Agent> =
    LazyLock::new(|| Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false).build().into());

pub fn get(url: &str) -> io::Result<String> {
    let mut response = HTTP.get(url).call().map_err(io::Error::other)?;
    let body = response.body_mut().read_to_string().map_err(io::Error::other)?;
    if response.status().is_success() { Ok(body) } else { Err(io::Error::other(format!("HTTP {}", response.status()))) }
}

pub fn socket(path: &str, send: &str) -> io::Result<Vec<u8>> {
    let mut stream = UnixStream::connect(path)?;
    stream.write_all(send.as_bytes())?;
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer).map(|_| answer)
}
