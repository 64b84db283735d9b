//! What the rounds of a campaign have had so far. The next one gets what none has had, so that a short campaign meets each
//! boundary of each option, and each two values of the shape together.

use std::collections::BTreeSet;

use super::choices::Tunable;
use crate::program::ClusterConfig;

#[derive(Default)]
pub struct Novelty {
    options: BTreeSet<(String, String)>,
    pairs: BTreeSet<[String; 2]>,
}

impl Novelty {
    pub fn note(&mut self, cluster: &ClusterConfig) {
        self.options.extend(cluster.options.clone());
        self.pairs.extend(pairs(cluster));
    }

    pub fn new_values(&self, tunable: &Tunable) -> Vec<String> {
        let is_new = |value: &String| !self.options.contains(&(tunable.key.clone(), value.clone()));
        tunable.boundaries().into_iter().filter(is_new).collect()
    }

    pub fn new_pairs(&self, cluster: &ClusterConfig) -> usize {
        pairs(cluster).iter().filter(|pair| !self.pairs.contains(*pair)).count()
    }
}

fn pairs(cluster: &ClusterConfig) -> Vec<[String; 2]> {
    let facets = [
        format!("{} storage nodes", cluster.storage_nodes),
        format!("{} management nodes", cluster.management_nodes),
        format!("{} volumes each", cluster.volumes_per_node),
        format!("{} volumes", cluster.volume_size),
        format!("equal sizes: {}", cluster.volume_sizes.is_empty()),
        format!("mixed types: {}", cluster.has_mixed_types()),
        format!("{} over each {}", cluster.redundancy, cluster.failure_domain),
        format!("{} racks", cluster.racks),
        format!("{} clients", cluster.clients),
    ];
    let with_later = |nth: usize| facets[nth + 1..].iter().map(move |other| (nth, other.clone()));
    (0..facets.len()).flat_map(with_later).map(|(nth, other)| [facets[nth].clone(), other]).collect()
}
