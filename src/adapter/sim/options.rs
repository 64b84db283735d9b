//! The simulated system's own settings. Turning one off breaks its promise on purpose.

use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Volumes get hashes in proportion to their capacity, not equally.
    pub weighted: bool,
    /// A rebalance also moves files that have several names.
    pub move_linked: bool,
    /// Requests go to every management node, not only to the first.
    pub spread_requests: bool,
}

impl Options {
    pub fn parse(settings: &BTreeMap<String, String>) -> Result<Self, String> {
        let mut options = Self { weighted: true, move_linked: true, spread_requests: true };
        for (key, value) in settings {
            let switch = match key.as_str() {
                "weighted" => &mut options.weighted,
                "move-linked" => &mut options.move_linked,
                "spread-requests" => &mut options.spread_requests,
                _ => {
                    return Err(format!("sim has no option `{key}`: it has weighted, move-linked and spread-requests"));
                }
            };
            *switch = match value.to_ascii_lowercase().as_str() {
                "on" | "true" => true,
                "off" | "false" => false,
                _ => return Err(format!("the option {key} must be on or off, not `{value}`")),
            };
        }
        Ok(options)
    }
}
