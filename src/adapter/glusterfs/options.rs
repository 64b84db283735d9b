//! Which of the user's options may be set on the volume, and what they do to the promise.

use crate::adapter::container::{is_on, is_plain, switch};
use crate::program::{Bytes, ClusterConfig};

const SHARD: &str = "features.shard";
/// No volume option: the third brick of each replica set holds names and attributes, and no data.
pub const ARBITER: &str = "arbiter";

/// Options can come from a stranger's log and end up in a volfile, whose parser runs what stands
/// in backquotes. So a value can hold neither a command, nor a path, nor a new line.
pub fn check(key: &str, value: &str) -> Result<(), String> {
    if key == ARBITER {
        return switch(key, value).map(drop);
    }
    const FAMILIES: [&str; 8] =
        ["cluster", "disperse", "features", "network", "performance", "rebalance", "storage", "diagnostics"];
    if !key.split_once('.').is_some_and(|(family, _)| FAMILIES.contains(&family)) || !is_plain(key, "._-") {
        return Err(format!(
            "`{}` is not a volume option that Themis sets: give its full name, which starts with one of {}",
            key.escape_debug(),
            FAMILIES.join(", ")
        ));
    }
    const SIGNS: &str = "._-%^$()[]*+?,:\\";
    if value.is_empty() || value.starts_with('-') || value.contains("$(") || !is_plain(value, SIGNS) {
        return Err(format!(
            "the value of {key} may hold only letters, digits and {SIGNS}, without `$(` or a leading -"
        ));
    }
    Ok(())
}

/// For a volume that holds data.
pub fn check_change(key: &str, value: &str) -> Result<(), String> {
    // Off, a sharded file shrinks to its first block. Under another pattern, a name hashes to another brick.
    if [SHARD, ARBITER].contains(&key) || key.ends_with("hash-regex") {
        return Err(format!("{key} decides where files lie, so only cluster.options can set it"));
    }
    check(key, value)
}

/// Refuses what gives up [`CACHE_LIFETIME`](crate::adapter::container::Planner::CACHE_LIFETIME) among several clients.
pub fn check_sharing(key: &str, value: &str, config: &ClusterConfig) -> Result<(), String> {
    let is_unsafe = match key {
        "performance.md-cache-timeout"
        | "performance.cache-refresh-timeout"
        | "performance.quick-read-cache-timeout" => !matches!(value, "0" | "1"),
        "performance.nl-cache" | SHARD => is_true(value),
        _ => false,
    };
    if is_unsafe && config.clients > 1 {
        return Err(format!("with {key} {value}, a client may miss another's change: cluster.clients must be 1"));
    }
    Ok(())
}

fn is_true(value: &str) -> bool {
    ["on", "yes", "true", "enable", "1"].contains(&&*value.to_ascii_lowercase())
}

pub fn has_arbiter(config: &ClusterConfig) -> bool {
    is_on(config, ARBITER).unwrap_or(false)
}

pub fn has_shards(config: &ClusterConfig) -> bool {
    config.options.get(SHARD).is_some_and(|value| is_true(value))
}

/// What the options keep free of a brick. A brick counts its own reserve as used, so the two add up.
pub fn reserve(config: &ClusterConfig, capacity: Bytes) -> Bytes {
    let of = |key: &str| {
        let text = config.options.get(key)?.to_ascii_uppercase();
        let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
        let number: f64 = number.parse().ok()?;
        // Its KB is 1,024 bytes, and a bare number under 100 is a percentage.
        Some(Bytes(match "KMGTP".find(|prefix| unit.starts_with(prefix)) {
            Some(nth) => number * 1024f64.powi(nth as i32 + 1),
            None if unit == "%" || number < 100.0 => number / 100.0 * capacity.0 as f64,
            None => number,
        } as u64))
    };
    let kept_by_default = Bytes(capacity.0 / 10);
    of("cluster.min-free-disk").unwrap_or(kept_by_default) + of("storage.reserve").unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reserve_is_a_percentage_or_a_size() {
        let kept = |value: &str| {
            let options = [("cluster.min-free-disk".to_owned(), value.to_owned())].into();
            reserve(&ClusterConfig { options, ..ClusterConfig::default() }, Bytes::mib(200))
        };
        assert_eq!(["40%", "40", "80MB", "83886080"].map(kept), [Bytes::mib(80); 4]);
    }

    #[test]
    fn an_option_cannot_carry_a_command_or_a_path() {
        assert_eq!(check("cluster.extra-hash-regex", r"^(.)\..*$"), Ok(()));
        for value in ["`id`", "$(id)", "/etc/x", "a b", "a\nb", "a;b", "--remote-host", ""] {
            assert!(check("cluster.extra-hash-regex", value).is_err(), "{value:?}");
        }
        for key in ["group", "--remote-host=x", "server.statedump-path", "cluster.a b"] {
            assert!(check(key, "on").is_err(), "{key}");
        }
    }
}
