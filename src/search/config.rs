//! The `[search]` table of a config.

use serde::{Deserialize, Serialize};

use super::{Dimension, FaultChoice};
use crate::adapter::{Demand, Support, Target};
use crate::history::Weights;
use crate::program::limits::{self, within};
use crate::program::{Bytes, ClusterConfig, Operator};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum, strum::Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Strategy {
    /// Ours: the one that finds the most
    Default,
    /// The paper's: mutate the sequences that raised the load variance
    Paper,
    /// New sequences, with no feedback
    Random,
    /// One set of file operations, among changes to the cluster that coverage guides
    FixRequests,
    /// File operations alone
    FixConfig,
    /// A random change to the cluster, then file operations until coverage stops growing
    Alternate,
    /// File operations and changes to the cluster from two random streams
    Concurrent,
}

/// What the default adds to random sequences. Each can be turned off, to measure what it is worth.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display, strum::VariantArray)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Idea {
    SmallFiles,
    Swarm,
    WholeBatches,
    Overlap,
    Churn,
    Growth,
    /// The default no longer has it. Configs may still name it.
    Survey,
    Drift,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SearchConfig {
    pub strategy: Strategy,
    /// Ideas that the default strategy is to leave out.
    pub without: Vec<Idea>,
    /// The longest sequence.
    pub max_length: u32,
    /// Iterations on one cluster before it is reset. By default the strategy decides.
    pub round_iterations: Option<u32>,
    /// The most that all files together may hold.
    #[serde(serialize_with = "Bytes::as_text")]
    pub byte_budget: Bytes,
    /// The most names in the tree.
    pub max_files: u32,
    /// How far the cluster may grow beyond its first shape.
    pub extra_storage_nodes: u32,
    pub extra_management_nodes: u32,
    pub extra_volumes_per_node: u32,
    /// What may differ from one round to the next.
    pub vary: Vec<Dimension>,
    /// Empty means all that the target supports, and the optional ones only if they vary.
    pub operators: Vec<Operator>,
    /// Those that are put between the operations.
    pub faults: Vec<FaultChoice>,
    pub weights: Weights,
}

impl Default for SearchConfig {
    fn default() -> Self {
        Self {
            strategy: Strategy::Default,
            without: Vec::new(),
            max_length: 8,
            round_iterations: None,
            byte_budget: Bytes::mib(128),
            max_files: 1500,
            extra_storage_nodes: 3,
            extra_management_nodes: 2,
            extra_volumes_per_node: 1,
            vary: Vec::new(),
            operators: Vec::new(),
            faults: Vec::new(),
            weights: Weights::default(),
        }
    }
}

impl SearchConfig {
    pub fn check(&self) -> Result<(), String> {
        within("search.max_length", self.max_length, 1..=1000)?;
        within("search.round_iterations", self.round_iterations.unwrap_or(1), 1..=1_000_000)?;
        within("search.byte_budget", self.byte_budget, Bytes::mib(1)..=*limits::VOLUME_SIZE.end())?;
        within("search.max_files", self.max_files, 10..=limits::BATCH)?;
        within("search.extra_storage_nodes", self.extra_storage_nodes, 0..=limits::NODES)?;
        within("search.extra_management_nodes", self.extra_management_nodes, 0..=limits::NODES)?;
        within("search.extra_volumes_per_node", self.extra_volumes_per_node, 0..=limits::VOLUMES_PER_NODE)?;
        if let Some(fault) = self.operators.iter().find(|operator| operator.is_fault()) {
            return Err(format!("{fault} is a fault: name it in search.faults, not in search.operators"));
        }
        let Weights { cpu, network, storage } = self.weights;
        for (key, weight) in [("cpu", cpu), ("network", network), ("storage", storage)] {
            within(&format!("search.weights.{key}"), weight, 0.0..=1000.0)?;
        }
        if cpu + network + storage == 0.0 {
            return Err("search.weights cannot all be 0".to_owned());
        }
        Ok(())
    }

    /// Whether or not the target has them.
    pub fn wanted_operators(&self) -> Vec<Operator> {
        match self.operators[..] {
            [] if Dimension::Operators.is_among(&self.vary) => [Operator::USUAL, Operator::OPTIONAL].concat(),
            [] => Operator::USUAL.to_vec(),
            _ => self.operators.clone(),
        }
    }

    pub fn varies_shape(&self) -> bool {
        self.vary.iter().any(|dimension| dimension.is_shape())
    }

    /// Fails for a fault that is named and not supported, and if `all` are none.
    pub fn faults_on(&self, target: &dyn Target, cluster: &ClusterConfig) -> Result<Vec<Operator>, String> {
        let mut faults = std::collections::BTreeSet::new();
        for choice in &self.faults {
            let named = choice.operators();
            let supported: Vec<Operator> =
                named.iter().copied().filter(|fault| target.supports(*fault, cluster)).collect();
            if let (true, Support::Unsupported(why)) = (supported.is_empty(), target.support(named[0], cluster)) {
                return Err(format!("{} does not support {}: {why}", target.profile().name, named[0]));
            }
            faults.extend(supported);
        }
        Ok(faults.into_iter().collect())
    }

    /// The largest cluster that the search may build.
    pub fn demand(&self, cluster: &ClusterConfig) -> Demand {
        let storage_nodes = cluster.storage_nodes + self.extra_storage_nodes;
        Demand {
            storage_nodes,
            management_nodes: cluster.management_nodes + self.extra_management_nodes,
            volumes: storage_nodes * (cluster.volumes_per_node + self.extra_volumes_per_node),
            bytes: self.byte_budget,
        }
    }
}
