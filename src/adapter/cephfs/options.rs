//! `cluster.options`: config options for every daemon, the balancer's own, and directory pins.

use std::collections::BTreeMap;

use crate::adapter::container::{check_plain_value, is_on, switch};
use crate::program::ClusterConfig;

pub const BALANCER: &str = "mgr/balancer/";
pub const PIN: &str = "ceph.dir.pin";
const PINS: [&str; 2] = [PIN, "ceph.dir.pin.random"];
/// Not Ceph's own: Themis sends a plan's changes to the monitor itself, in place of `balancer execute`.
pub const BY_HAND: &str = "balancer.by_hand";
const DEVIATION: &str = "mgr/balancer/upmap_max_deviation";
const FAMILIES: [&str; 7] = ["osd_", "mds_", "mon_", "client_", "bluestore_", "bluefs_", "fuse_"];
/// Words of options that name a host, a file or a program.
const PLACES: [&str; 12] =
    ["trace", "journal", "location", "dump", "host", "dns", "addr", "path", "file", "hook", "data", "keyring"];
/// What `cluster.redundancy` and `cluster.failure_domain` set.
const TAKEN: [&str; 2] = ["osd_pool_default_size", "osd_crush_chooseleaf_type"];

pub fn check(key: &str, value: &str) -> Result<(), String> {
    let name = key.strip_prefix(BALANCER).or_else(|| FAMILIES.iter().find_map(|family| key.strip_prefix(family)));
    let plain = |name: &str| name.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_');
    let places = key.ends_with("_dir") || key.split('_').any(|word| PLACES.contains(&word));
    if key == BY_HAND {
        return switch(key, value).map(drop);
    }
    if TAKEN.contains(&key) {
        return Err(format!("{key} follows from cluster.redundancy and cluster.failure_domain"));
    }
    if !PINS.contains(&key) && (places || !name.is_some_and(plain)) {
        return Err(format!(
            "`{}` is not an option that Themis sets: it must be one of {BY_HAND}, {}, or start with {BALANCER} or one of {} and name no host or file",
            key.escape_debug(),
            PINS.join(", "),
            FAMILIES.join(" ")
        ));
    }
    if key == DEVIATION && !value.parse::<u32>().is_ok_and(|groups| groups > 0) {
        return Err(format!("{key} must be a whole number from 1"));
    }
    check_plain_value(key, value)
}

/// The user's options over Themis's own. Any pin takes the place of the random one.
pub fn all(config: &ClusterConfig) -> BTreeMap<&str, &str> {
    let mut options = BTreeMap::from([(DEVIATION, "1"), ("mgr/balancer/upmap_max_optimizations", "1000")]);
    if !config.options.keys().any(|key| key.starts_with(PIN)) {
        options.insert(PINS[1], "1");
    }
    options.extend(config.options.iter().map(|(key, value)| (key.as_str(), value.as_str())));
    options.remove(BY_HAND);
    options
}

pub fn applies_plans_by_hand(config: &ClusterConfig) -> bool {
    is_on(config, BY_HAND).unwrap_or(false)
}

/// How many placement groups off its share the balancer leaves an OSD.
pub fn deviation(config: &ClusterConfig) -> u32 {
    all(config)[DEVIATION].parse().unwrap_or(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_option_cannot_name_a_host_a_file_or_a_program() {
        for (key, value) in [("osd_max_backfills", "1"), ("ceph.dir.pin", "-1"), (DEVIATION, "5")] {
            assert_eq!(check(key, value), Ok(()));
        }
        for key in [
            "mon_host",
            "osd_class_dir",
            "osd_crush_location_hook",
            "log_file",
            "client_trace",
            "osd_a\nb",
            "ceph.quota",
        ] {
            assert!(check(key, "x").is_err(), "{key}");
        }
        for value in ["/bin/sh", "a b", "a\n[osd]", "$name", "--conf", ""] {
            assert!(check("osd_op_queue", value).is_err(), "{value:?}");
        }
    }
}
