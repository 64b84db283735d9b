//! The replies of `gluster --xml`.

use serde::Deserialize;

/// `gf_defrag_status_t`.
const NOT_STARTED: u8 = 0;
const IN_PROGRESS: u8 = 1;
const COMPLETED: u8 = 3;
/// `GD_FRIEND_STATE_BEFRIENDED`, shown as "Peer in Cluster".
const IN_CLUSTER: u8 = 3;

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Answer {
    op_ret: i32,
    #[serde(default)]
    op_errstr: String,
    peer_status: Option<Peers>,
    #[serde(alias = "volRemoveBrick")]
    vol_rebalance: Option<Migration>,
}

#[derive(Debug, Deserialize)]
struct Peers {
    #[serde(default)]
    peer: Vec<Peer>,
}

#[derive(Debug, Deserialize)]
struct Peer {
    connected: u8,
    state: u8,
}

#[derive(Debug, Deserialize)]
struct Migration {
    #[serde(default)]
    node: Vec<Migrator>,
}

/// One server's part in a rebalance or remove-brick.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Migrator {
    pub node_name: String,
    pub files: u64,
    pub lookups: u64,
    pub failures: u64,
    pub skipped: u64,
    status: u8,
    pub status_str: String,
}

impl Migrator {
    pub fn has_ended(&self) -> bool {
        !matches!(self.status, NOT_STARTED | IN_PROGRESS)
    }

    pub fn has_completed(&self) -> bool {
        self.status == COMPLETED
    }
}

impl Answer {
    /// A refusal, or anything that is not a reply, gives its text as the error.
    pub fn parse(xml: &str) -> Result<Self, String> {
        let one_line = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
        let answer: Self =
            quick_xml::de::from_str(xml).map_err(|error| format!("unreadable reply ({error}): {}", one_line(xml)))?;
        if answer.op_ret != 0 {
            return Err(one_line(&answer.op_errstr));
        }
        Ok(answer)
    }

    pub fn settled_peers(&self) -> usize {
        let peers = self.peer_status.iter().flat_map(|status| &status.peer);
        peers.filter(|peer| peer.connected == 1 && peer.state == IN_CLUSTER).count()
    }

    /// Servers that are unreachable or have not begun are left out, and the aggregate ignores them.
    pub fn migrators(self) -> Vec<Migrator> {
        self.vol_rebalance.map(|migration| migration.node).unwrap_or_default()
    }
}
