//! A running container, reached through one long-lived exec stream to its agent.

use std::pin::Pin;
use std::sync::Mutex;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use bollard::container::LogOutput;
use bollard::exec::{StartExecOptions, StartExecResults};
use bollard::models::ExecConfig;
use futures_util::{Stream, StreamExt};
use serde::de::DeserializeOwned;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use super::engine::interruptible;
use super::{Site, clean};
use crate::agent::{Call, Counters, Listed, Ran, Reply, Request};
use crate::error::Stalled;
use crate::interrupt;
use crate::ops::Bytes;
use crate::patience::Patience;

/// For requests that do not depend on the system under test.
const DEADLINE: Duration = Duration::from_secs(60);
const PROMPTLY: Duration = Duration::from_secs(2);
const STARVED: f64 = 0.6;
const LOG_TAIL: u64 = 1 << 20;

pub struct Node<'a> {
    site: &'a Site,
    container: String,
    host: String,
    link: Mutex<Link>,
}

struct Link {
    input: Pin<Box<dyn AsyncWrite + Send>>,
    /// Lines from the agent, and last of all why it ended.
    replies: Receiver<Result<Reply, String>>,
    calls: u64,
}

impl<'a> Node<'a> {
    pub(super) fn attach(site: &'a Site, container: String, host: &str) -> Result<Self> {
        let engine = &site.engine;
        let exec = ExecConfig {
            cmd: Some([site.command.as_slice(), &["agent".to_owned()]].concat()),
            attach_stdin: Some(true),
            attach_stdout: Some(true),
            attach_stderr: Some(true),
            ..Default::default()
        };
        let what = format!("start the agent on {host}");
        let exec = engine.call(&what, engine.api.create_exec(&container, exec))?.id;
        let options = StartExecOptions { output_capacity: Some(1 << 16), ..Default::default() };
        let StartExecResults::Attached { output, input } =
            engine.call(&what, engine.api.start_exec(&exec, Some(options)))?
        else {
            bail!("cannot {what}: Docker did not attach");
        };
        let (sender, replies) = channel();
        engine.runtime.spawn(forward(output, sender));
        Ok(Self { site, container, host: host.to_owned(), link: Mutex::new(Link { input, replies, calls: 0 }) })
    }

    pub fn host(&self) -> &str {
        &self.host
    }

    /// A request that only the node itself has to answer. Silence is a fault of the environment.
    pub fn ask<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        self.exchange(request, DEADLINE)?
            .with_context(|| format!("node {} did not answer in {} s", self.host, DEADLINE.as_secs()))
    }

    /// A request that waits on the system under test. It is [`Stalled`] if it gets nowhere for
    /// `patience` although the node still answers.
    pub fn attempt<T: DeserializeOwned>(&self, what: &str, request: Request, patience: Duration) -> Result<T> {
        match self.exchange(request, patience)? {
            Some(answer) => Ok(answer),
            None => {
                self.require_awake()?;
                Err(Stalled { what: what.to_owned(), after: patience }.into())
            }
        }
    }

    pub fn run(&self, argv: &[&str], patience: Duration) -> Result<Ran> {
        let request = Request::Run { argv: argv.iter().map(|word| (*word).to_owned()).collect() };
        self.attempt(&format!("`{}`", argv.join(" ")), request, patience)
    }

    /// Fails if the kernel has killed anything here: what follows would not be the system's fault.
    pub fn counters(&self, volumes: Vec<String>) -> Result<Counters> {
        let counters: Counters = self.ask(Request::Counters { volumes })?;
        if counters.oom_kills > 0 {
            bail!("too little memory: the kernel killed a process on node {}", self.host);
        }
        Ok(counters)
    }

    /// Fails unless the node answers at once. One that is paused or starved would explain a stall.
    pub fn require_awake(&self) -> Result<()> {
        let awake = self.exchange::<Counters>(Request::Counters { volumes: Vec::new() }, PROMPTLY)?;
        awake.map(drop).with_context(|| format!("node {} is paused, or the Docker host is overloaded", self.host))
    }

    /// Fails if a daemon here is kept from running for most of the time. It is then slow, and not hung.
    pub fn require_cpu(&self) -> Result<()> {
        let waiting: f64 = self.ask(Request::Starvation)?;
        if waiting > STARVED {
            bail!(
                "the Docker host is overloaded: node {} waits for a CPU {:.0}% of the time",
                self.host,
                100.0 * waiting
            );
        }
        Ok(())
    }

    /// The end of a file, or nothing if there is none.
    pub fn tail(&self, path: String) -> Result<String> {
        let mut texts: Vec<Option<String>> = self.ask(Request::Read { paths: vec![path], tail: LOG_TAIL })?;
        Ok(texts.pop().flatten().unwrap_or_default())
    }

    /// Pairs of a name that tells the node and the file, and the end of each file under `dir`.
    pub fn logs(&self, dir: &str) -> Result<Vec<(String, String)>> {
        let listed: Vec<Listed> = self.ask(Request::List { root: dir.to_owned(), skip: String::new() })?;
        let files =
            listed.iter().filter(|entry| !entry.is_dir() && entry.length > Bytes::ZERO).map(|entry| &entry.path);
        files.map(|path| Ok((format!("{}-{}", self.host, path.name()), self.tail(format!("{dir}{path}"))?))).collect()
    }

    pub fn remove(self) -> Result<()> {
        clean::remove_container(&self.site.engine, &self.container)
    }

    /// `None` if the agent says nothing about the request for `patience`.
    fn exchange<T: DeserializeOwned>(&self, request: Request, patience: Duration) -> Result<Option<T>> {
        let host = &self.host;
        let mut link = self.link.lock().map_err(|_| anyhow!("the link to node {host} is broken"))?;
        link.calls += 1;
        let call = link.calls;
        let mut line = serde_json::to_vec(&Call { id: call, request })?;
        line.push(b'\n');
        let send = async {
            tokio::time::timeout(DEADLINE, async { link.input.write_all(&line).await.and(link.input.flush().await) })
                .await
        };
        let sent = self.site.engine.runtime.block_on(interruptible(send))?;
        if !matches!(sent, Ok(Ok(()))) {
            bail!("lost the connection to node {host}");
        }
        let mut silence = Patience::new(patience);
        loop {
            interrupt::check()?;
            match link.replies.recv_timeout(interrupt::POLL) {
                Ok(Ok(Reply::Answer { id, value })) if id == call => return Ok(Some(serde_json::from_value(value)?)),
                Ok(Ok(Reply::Error { id, message })) if id == call => bail!("on node {host}: {message}"),
                Ok(Ok(Reply::Progress { id })) if id == call => silence = Patience::new(patience),
                // A late word on a request that was given up.
                Ok(Ok(_)) => {}
                Ok(Err(cause)) => bail!("lost the connection to node {host}: {cause}"),
                Err(RecvTimeoutError::Disconnected) => bail!("lost the connection to node {host}"),
                Err(RecvTimeoutError::Timeout) if silence.is_spent() => return Ok(None),
                Err(RecvTimeoutError::Timeout) => {}
            }
        }
    }
}

/// Cuts the exec stream, whose frames end anywhere, into replies.
async fn forward(
    mut output: impl Stream<Item = Result<LogOutput, bollard::errors::Error>> + Unpin,
    replies: Sender<Result<Reply, String>>,
) {
    let (mut line, mut complaints) = (Vec::new(), String::new());
    while let Some(Ok(frame)) = output.next().await {
        let LogOutput::StdOut { message } = frame else {
            complaints.push_str(&frame.to_string());
            continue;
        };
        for piece in message.split_inclusive(|byte| *byte == b'\n') {
            line.extend_from_slice(piece);
            if line.ends_with(b"\n") {
                let reply = serde_json::from_slice(&line).map_err(|_| String::from_utf8_lossy(&line).trim().to_owned());
                if replies.send(reply).is_err() {
                    return;
                }
                line.clear();
            }
        }
    }
    let cause = if complaints.is_empty() { "its container or the engine has stopped" } else { complaints.trim() };
    let _ = replies.send(Err(cause.to_owned()));
}
