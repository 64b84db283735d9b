//! What the Docker CLI's own settings say: which engine is meant, and which proxies a build goes through.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use serde_json::Value;

const DEFAULT_ENDPOINT: &str = "unix:///var/run/docker.sock";
const PROXIES: [(&str, &str); 4] =
    [("httpProxy", "http_proxy"), ("httpsProxy", "https_proxy"), ("ftpProxy", "ftp_proxy"), ("noProxy", "no_proxy")];

pub struct Endpoint {
    pub host: String,
    /// The folder of a context's `ca.pem`, `cert.pem` and `key.pem`.
    pub tls: Option<PathBuf>,
    /// The context that it comes from, if any.
    pub context: Option<String>,
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn config_dir() -> PathBuf {
    variable("DOCKER_CONFIG").map_or_else(|| std::env::home_dir().unwrap_or_default().join(".docker"), PathBuf::from)
}

/// The CLI too goes on without a file that it cannot read.
fn read(path: &Path) -> Value {
    std::fs::read(path).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default()
}

/// In the CLI's order: `DOCKER_HOST`, `DOCKER_CONTEXT`, the current context, the local socket.
pub fn endpoint() -> Result<Endpoint> {
    let (dir, host) = (config_dir(), variable("DOCKER_HOST"));
    let current = || Some(read(&dir.join("config.json"))["currentContext"].as_str()?.to_owned());
    let name = variable("DOCKER_CONTEXT").or_else(current).filter(|name| !["", "default"].contains(&&**name));
    let (None, Some(name)) = (&host, name) else {
        return Ok(Endpoint { host: host.unwrap_or_else(|| DEFAULT_ENDPOINT.to_owned()), tls: None, context: None });
    };
    let folders = std::fs::read_dir(dir.join("contexts/meta")).into_iter().flatten().flatten();
    let mut contexts = folders.map(|folder| (folder.file_name(), read(&folder.path().join("meta.json"))));
    let (id, meta) = contexts.find(|(_, meta)| meta["Name"] == name).with_context(|| {
        format!("{} has no Docker context `{name}`: choose one with `docker context use`", dir.display())
    })?;
    let docker = &meta["Endpoints"]["docker"];
    if docker["SkipTLSVerify"] == true {
        bail!("the Docker context `{name}` skips TLS verification, and Themis cannot: give the context a CA");
    }
    Ok(Endpoint {
        host: docker["Host"].as_str().unwrap_or(DEFAULT_ENDPOINT).to_owned(),
        tls: Some(dir.join("contexts/tls").join(id).join("docker")).filter(|tls| tls.exists()),
        context: Some(name),
    })
}

/// Those of the CLI's config. Without any there, a build on this machine gets those of the environment.
pub fn proxy_arguments(host: &str, is_local: bool) -> HashMap<String, String> {
    let config = read(&config_dir().join("config.json"));
    let configured = config["proxies"].get(host).or(config["proxies"].get("default"));
    let values = PROXIES.into_iter().filter_map(|(key, name)| {
        let value = match configured {
            Some(proxies) => proxies[key].as_str().map(str::to_owned),
            None => variable(name).or_else(|| variable(&name.to_uppercase())).filter(|_| is_local),
        };
        Some((name, value?))
    });
    values.flat_map(|(name, value)| [(name.to_owned(), value.clone()), (name.to_uppercase(), value)]).collect()
}
