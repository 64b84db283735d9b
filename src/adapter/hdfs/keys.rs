//! The names of HDFS's properties. HDFS ignores any other, so a misspelt one would pass for set.

use strsim::damerau_levenshtein;

const MOST_TYPOS: usize = 3;
/// A property may be set for one type of volume, or for the name service and its NameNodes.
const SCOPES: [&str; 4] = ["disk", "ssd", "archive", "themis"];

fn known() -> impl Iterator<Item = &'static str> {
    include_str!("../../../adapters/hdfs/keys.txt").lines().filter(|line| !line.starts_with('#'))
}

pub fn is_known(key: &str) -> bool {
    let is_scope = |rest: &str| SCOPES.contains(&rest.split('.').next().unwrap_or_default());
    let mut rests = known().filter_map(|name| key.strip_prefix(name));
    rests.any(|rest| rest.is_empty() || rest.strip_prefix('.').is_some_and(is_scope))
}

/// A key that is unlike any passes, since the user's own build may have it.
pub fn check_spelling(key: &str) -> Result<(), String> {
    if is_known(key) {
        return Ok(());
    }
    let distances =
        known().map(|name| (damerau_levenshtein(&key.to_ascii_lowercase(), &name.to_ascii_lowercase()), name));
    match distances.min() {
        Some((..=MOST_TYPOS, name)) => Err(format!("HDFS has no property `{key}`; did you mean `{name}`?")),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_typo_is_refused_and_an_old_name_or_a_new_property_is_not() {
        for (typed, meant) in
            [("dfs.blocksiez", "dfs.blocksize"), ("dfs.balancer.movedwinwidth", "dfs.balancer.movedWinWidth")]
        {
            assert!(check_spelling(typed).unwrap_err().ends_with(&format!("did you mean `{meant}`?")));
        }
        for key in [
            "dfs.block.size",
            "dfs.datanode.du.reserved.archive",
            "dfs.datanode.du.reserved.ssd",
            "dfs.balancer.our-own-limit",
        ] {
            assert_eq!(check_spelling(key), Ok(()));
        }
    }

    #[test]
    fn our_own_settings_are_spelt_right() {
        let own =
            include_str!("../../../adapters/hdfs/site.properties").lines().filter_map(|line| line.split_once('='));
        let unknown = own.map(|(key, _)| key).filter(|key| key.starts_with("dfs.") && !is_known(key));
        assert_eq!(Vec::from_iter(unknown), [""; 0]);
    }
}
