//! The replies of `gluster --xml`.

use serde::Deserialize;

use super::last_run::Totals;

/// `gf_defrag_status_t`.
const NOT_STARTED: u8 = 0;
const IN_PROGRESS: u8 = 1;
const COMPLETED: u8 = 3;
const FAILED: u8 = 4;
const FIXING_LAYOUT: u8 = 5;
const LAYOUT_FIXED: u8 = 7;
const LAYOUT_FAILED: u8 = 8;
/// `GD_FRIEND_STATE_BEFRIENDED`, shown as "Peer in Cluster".
const IN_CLUSTER: u8 = 3;

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct GlusterReply {
    op_ret: i32,
    #[serde(default)]
    op_errstr: String,
    peer_status: Option<Peers>,
    #[serde(alias = "volRemoveBrick")]
    vol_rebalance: Option<MigrationStatus>,
    heal_info: Option<HealInfo>,
}

#[derive(Debug, Deserialize)]
struct HealInfo {
    bricks: Bricks,
}

#[derive(Debug, Deserialize)]
struct Bricks {
    #[serde(default)]
    brick: Vec<BrickBacklog>,
}

#[derive(Debug, Deserialize)]
struct BrickBacklog {
    name: String,
    status: String,
    /// What this brick has that another of its set lacks.
    #[serde(default)]
    file: Vec<String>,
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
struct MigrationStatus {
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
        self.status != NOT_STARTED && !self.is_in_progress()
    }

    pub fn is_in_progress(&self) -> bool {
        matches!(self.status, IN_PROGRESS | FIXING_LAYOUT)
    }

    pub fn has_completed(&self) -> bool {
        matches!(self.status, COMPLETED | LAYOUT_FIXED)
    }

    /// glusterd may file the daemon's answer to a status command after its notice of completion, and so go back to
    /// "in progress". When the daemon then leaves, that becomes "failed" (`__glusterd_defrag_notify`).
    pub fn may_be_stale(&self) -> bool {
        self.is_in_progress() || matches!(self.status, FAILED | LAYOUT_FAILED)
    }

    pub fn complete(&mut self, Totals { files, lookups, failures, skipped }: Totals) {
        let status_str = format!("completed by its own log, though the status says {}", self.status_str);
        *self = Self { files, lookups, failures, skipped, status: COMPLETED, status_str, ..self.clone() };
    }
}

impl GlusterReply {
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

    /// Of `volume heal info`: each brick that is away, and each name that waits to be healed.
    pub fn unhealed(self) -> Vec<String> {
        let Some(info) = self.heal_info else { return vec!["no brick is listed".to_owned()] };
        let of_brick = |BrickBacklog { name, status, file }: BrickBacklog| {
            let away = (status != "Connected").then(|| format!("{name}: {status}"));
            away.into_iter().chain(file.into_iter().map(move |file| format!("{file} on {name}")))
        };
        info.bricks.brick.into_iter().flat_map(of_brick).collect()
    }

    /// Servers that are unreachable or have not begun are left out, and the aggregate ignores them.
    pub fn migrators(self) -> Vec<Migrator> {
        self.vol_rebalance.map(|migration| migration.node).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    //! The replies are those of each supported version, for two replica-2 sets that hold 60 files.

    use super::*;
    use crate::adapter::container::recorded;

    #[test]
    fn peers_in_the_cluster_are_counted() {
        for reply in recorded("gluster", "peer-status.xml") {
            assert_eq!(GlusterReply::parse(&reply).unwrap().settled_peers(), 4);
            let joining = reply.replacen("<state>3</state>", "<state>4</state>", 1);
            assert_eq!(GlusterReply::parse(&joining).unwrap().settled_peers(), 3);
        }
    }

    #[test]
    fn a_migration_has_one_entry_for_each_server_and_none_for_the_aggregate() {
        for reply in recorded("gluster", "rebalance-done.xml") {
            let done = GlusterReply::parse(&reply).unwrap().migrators();
            assert_eq!(done.iter().filter(|migrator| migrator.has_ended() && migrator.has_completed()).count(), 4);
            assert!(done.iter().map(|migrator| migrator.lookups).sum::<u64>() >= 60);
        }
        // Only the drain on 10.3 had ended when it was asked.
        let drains = recorded("gluster", "remove-brick.xml")
            .into_iter()
            .flat_map(|reply| GlusterReply::parse(&reply).unwrap().migrators());
        assert_eq!(drains.map(|drain| drain.has_ended()).collect::<Vec<_>>(), [false, false, true, true, false, false]);
    }

    #[test]
    fn a_brick_that_is_away_and_each_name_that_waits_are_unhealed() {
        let reply = include_str!("../../../tests/fixtures/gluster/10.3/heal-info.xml");
        let unhealed = GlusterReply::parse(reply).unwrap().unhealed();
        assert_eq!(unhealed[0], "s1a:/bricks/v1/brick: Transport endpoint is not connected");
        assert_eq!(unhealed.iter().filter(|name| name.ends_with(" on s1b:/bricks/v1/brick")).count(), 119);
        assert_eq!(unhealed.len(), 120);
    }

    #[test]
    fn a_refusal_gives_its_text() {
        for reply in recorded("gluster", "refused.xml") {
            assert_eq!(GlusterReply::parse(&reply).unwrap_err(), "Rebalance not started for volume themis.");
        }
        assert!(GlusterReply::parse("Connection failed.\n").unwrap_err().ends_with("Connection failed."));
    }
}
