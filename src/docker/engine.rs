//! The connection to Docker, as blocking calls with a deadline.

use std::error::Error;
use std::io::ErrorKind;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use bollard::{API_DEFAULT_VERSION, Docker};
use tokio::runtime::Runtime;

use super::context::{self, Endpoint};
use crate::interrupt;
use crate::program::Bytes;

const CONNECT_DEADLINE: Duration = Duration::from_secs(20);
/// How long a run waits for an engine that has gone away.
const ABSENCE: Duration = Duration::from_secs(300);
const CALL_DEADLINE: Duration = Duration::from_secs(120);

pub struct Engine {
    pub(super) api: Docker,
    pub(super) runtime: Runtime,
    pub(super) endpoint: String,
}

impl Engine {
    /// Connects to the engine that the `docker` command would use.
    pub fn connect() -> Result<Self> {
        let Endpoint { host: endpoint, tls, context } = context::endpoint()?;
        if endpoint
            .strip_prefix("ssh://")
            .and_then(|host| host.rsplit_once(':'))
            .is_some_and(|(_, port)| port.parse::<u16>().is_ok())
        {
            bail!("cannot use Docker at {endpoint}: leave the port out, and give it in ~/.ssh/config");
        }
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let negotiate = async {
            let api = match tls.map(|dir| ["key.pem", "cert.pem", "ca.pem"].map(|name| dir.join(name))) {
                Some([key, cert, ca]) => Docker::connect_with_ssl(&endpoint, &key, &cert, &ca, 0, API_DEFAULT_VERSION)?,
                None => Docker::connect_with_host(&endpoint)?,
            };
            api.with_timeout(CONNECT_DEADLINE).negotiate_version().await
        };
        let api =
            runtime.block_on(interruptible(negotiate))?.map_err(|error| unreachable(&endpoint, context, &error))?;
        Ok(Self { api: api.with_timeout(CALL_DEADLINE), runtime, endpoint })
    }

    pub fn describe(&self) -> Result<String> {
        let version = self.call("read Docker's version", self.api.version())?;
        let is_podman = version.components.iter().flatten().any(|part| part.name.starts_with("Podman"));
        let name = if is_podman { "Podman" } else { "Docker" };
        Ok(format!("{name} {} at {}", version.version.unwrap_or_default(), self.endpoint))
    }

    /// Why root in a container is not the host's root, if so.
    pub fn user_namespace(&self) -> Result<Option<&'static str>> {
        let options = self.call("ask Docker how it runs", self.api.info())?.security_options.unwrap_or_default();
        let has = |name: &str| options.iter().any(|option| option.split(',').any(|part| part == name));
        let ways = [("name=rootless", "is rootless"), ("name=userns", "runs with userns-remap")];
        Ok(ways.into_iter().find(|(name, _)| has(name)).map(|(_, way)| way))
    }

    /// Waits out a restart.
    pub(super) fn await_return(&self) -> Result<()> {
        let began = Instant::now();
        loop {
            let ping = async { tokio::time::timeout(CONNECT_DEADLINE, self.api.ping()).await };
            if let Ok(Ok(_)) = self.runtime.block_on(interruptible(ping))? {
                return Ok(());
            }
            if began.elapsed() > ABSENCE {
                bail!("Docker at {} has not answered for {}", self.endpoint, humantime::format_duration(ABSENCE));
            }
            interrupt::sleep(Duration::from_secs(1))?;
        }
    }

    pub fn is_local(&self) -> bool {
        self.endpoint.starts_with("unix://")
    }

    /// The memory that containers could take now. Of a remote engine only the total is known.
    pub fn free_memory(&self) -> Result<Bytes> {
        let total = self.call("ask Docker for its memory", self.api.info())?.mem_total;
        let total = total.and_then(|bytes| u64::try_from(bytes).ok()).unwrap_or(u64::MAX);
        if !self.is_local() {
            return Ok(Bytes(total));
        }
        let mut system = sysinfo::System::new().context("cannot read this machine's memory")?;
        system.refresh_memory();
        Ok(Bytes(total.min(system.available_memory())))
    }

    pub fn cores(&self) -> Result<u32> {
        let cores = self.call("ask Docker for its cores", self.api.info())?.ncpu;
        Ok(cores.and_then(|cores| u32::try_from(cores).ok()).unwrap_or(1))
    }

    pub fn require_memory(&self, needed: Bytes) -> Result<()> {
        let free = self.free_memory()?;
        if needed > free {
            bail!(
                "too little memory: this cluster may need {}, and the Docker host has {} free. \
                 Volumes live in memory: use less data (search.byte_budget), fewer nodes or less redundancy",
                needed.rounded(),
                free.rounded()
            );
        }
        Ok(())
    }

    /// Runs one API call to its end even if a signal arrives: a request that was abandoned
    /// could create its container after the clean-up has listed them.
    pub(super) fn call<T>(
        &self,
        what: &str,
        call: impl Future<Output = Result<T, bollard::errors::Error>>,
    ) -> Result<T> {
        let bounded = async { tokio::time::timeout(CALL_DEADLINE, call).await };
        self.runtime
            .block_on(bounded)
            .map_err(|_| anyhow!("Docker did not answer in {} s", CALL_DEADLINE.as_secs()))
            .and_then(|answer| Ok(answer?))
            .with_context(|| format!("cannot {what}"))
    }
}

/// For calls that are safe to abandon.
pub(super) async fn interruptible<T>(future: impl Future<Output = T>) -> Result<T> {
    let mut future = std::pin::pin!(future);
    loop {
        interrupt::check()?;
        if let Ok(output) = tokio::time::timeout(interrupt::POLL, &mut future).await {
            return Ok(output);
        }
    }
}

pub(super) fn is_not_found(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(bollard::errors::Error::DockerResponseServerError { status_code: 404, .. }))
}

fn unreachable(endpoint: &str, context: Option<String>, error: &bollard::errors::Error) -> anyhow::Error {
    let causes = || std::iter::successors(Some(error as &(dyn Error + 'static)), |&error| error.source());
    let denied = causes()
        .filter_map(|cause| cause.downcast_ref::<std::io::Error>())
        .any(|io| io.kind() == ErrorKind::PermissionDenied);
    if denied {
        return anyhow!(
            "no permission to use Docker at {endpoint}: run scripts/setup.sh, or join the docker group \
             (sudo usermod -aG docker $USER) and log in again"
        );
    }
    if let bollard::errors::Error::UnsupportedURISchemeError { .. } = error {
        return anyhow!("cannot use Docker at {endpoint}: it must start with unix://, tcp:// or ssh://");
    }
    let cause = causes().last().map(ToString::to_string).unwrap_or_default();
    let advice = match (context, endpoint.starts_with("unix://")) {
        (Some(name), _) => format!("start it, or leave the context `{name}` with `docker context use default`"),
        (None, true) => "start it, or run scripts/setup.sh to install it".to_owned(),
        (None, false) => "see what `docker version` says with the same DOCKER_* variables".to_owned(),
    };
    anyhow!("no Docker engine answers at {endpoint} ({cause}): {advice}")
}
