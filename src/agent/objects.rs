//! File operations on an object store's REST gateways, each request at the next one in turn.

use std::io::{self, ErrorKind, Read};
use std::sync::atomic::{AtomicUsize, Ordering};

use percent_encoding::utf8_percent_encode;
use serde::{Deserialize, Serialize};
use ureq::http::{Request, Response};
use ureq::{AsSendBody, Body, SendBody};

use super::network::{Data, ESCAPED, HTTP};
use super::verify::{Actual, TreeReader};
use super::{Progress, each_member};
use crate::program::{Action, FILE_MODE, FileOp, FsPath, Outcome, Stamp};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Objects {
    /// `HOST:PORT` of each.
    pub gateways: Vec<String>,
}

impl Objects {
    /// It holds no space or line break, so that it can be one word of an admin command.
    pub fn key(path: &FsPath) -> String {
        format!("themis{}", utf8_percent_encode(path.as_str(), ESCAPED))
    }

    pub fn url_at(gateway: &str, path: &FsPath) -> String {
        format!("http://{gateway}/{}", utf8_percent_encode(&Self::key(path), ESCAPED))
    }

    pub(super) fn run(&self, op: &FileOp, stamp: Stamp, progress: Progress) -> Outcome {
        each_member(op, stamp, progress, |path, action, stamp| self.run_one(path, action, stamp, progress))
    }

    fn run_one(&self, path: &FsPath, action: &Action, stamp: Stamp, progress: Progress) -> io::Result<()> {
        let response = match action {
            Action::Create { size } | Action::TruncateOverwrite { size } => {
                let mut data = Data { stamp: Some(stamp), at: 0, end: size.0, progress };
                call(
                    Request::put(self.url(path))
                        .header("content-length", size.0)
                        .body(SendBody::from_reader(&mut data)),
                )
            }
            Action::Open => call(Request::get(self.url(path)).body(())),
            Action::Delete => call(Request::delete(self.url(path)).body(())),
            _ => Err(io::Error::new(ErrorKind::Unsupported, format!("an object has no {}", action.operator()))),
        };
        let mut body = response?.into_body().into_reader();
        while io::copy(&mut body.by_ref().take(super::CHUNK as u64), &mut io::sink())? > 0 {
            progress();
        }
        Ok(())
    }

    fn url(&self, path: &FsPath) -> String {
        static TURN: AtomicUsize = AtomicUsize::new(0);
        Self::url_at(&self.gateways[TURN.fetch_add(1, Ordering::Relaxed) % self.gateways.len()], path)
    }
}

impl TreeReader for Objects {
    const LISTS: bool = false;

    fn stat(&self, path: &FsPath) -> io::Result<Actual> {
        let response = call(Request::head(self.url(path)).body(()))?;
        let length = response.headers().get("content-length").and_then(|value| value.to_str().ok()?.parse().ok());
        let length = length.ok_or_else(|| io::Error::other("HEAD gives no length"))?;
        Ok(Actual::File { length, mode: FILE_MODE, links: 1 })
    }

    fn read(&self, path: &FsPath) -> io::Result<impl Read> {
        Ok(call(Request::get(self.url(path)).body(()))?.into_body().into_reader())
    }

    fn list(&self, _: &FsPath, _: Progress) -> io::Result<Vec<Vec<u8>>> {
        Err(ErrorKind::Unsupported.into())
    }
}

fn call(request: Result<Request<impl AsSendBody>, ureq::http::Error>) -> io::Result<Response<Body>> {
    let response = HTTP.run(request.map_err(io::Error::other)?).map_err(io::Error::other)?;
    let kind = match response.status().as_u16() {
        200..300 => return Ok(response),
        404 => ErrorKind::NotFound,
        _ => ErrorKind::Other,
    };
    Err(io::Error::new(kind, format!("HTTP {}", response.status())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_one_word_and_survives_the_decoding_of_its_url() {
        let path = "/a b+é%".parse().unwrap();
        assert_eq!(Objects::key(&path), "themis/a%20b%2B%C3%A9%25");
        assert_eq!(Objects::url_at("m1:80", &path), "http://m1:80/themis/a%2520b%252B%25C3%25A9%2525");
    }
}
