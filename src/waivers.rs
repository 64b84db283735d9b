//! The table of waivers: every reason for which Themis lets a failure go, or works around one.
//!
//! A row has an id, the target that it is for, its condition, and the upstream text or code that justifies it. Where
//! no system's behaviour is at issue, the source is the method. A run counts each use. Ids are stored as text, so that
//! a run folder still opens after a waiver has been dropped.

use std::sync::{Arc, Mutex};

use strum::VariantArray;

use crate::parallel::lock;

macro_rules! table {
    ($($name:ident, $target:expr, $condition:literal, $source:literal;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumString, VariantArray)]
        #[strum(serialize_all = "kebab-case")]
        pub enum Waiver {
            $($name,)*
        }

        impl Waiver {
            pub fn row(self) -> Row {
                match self {
                    $(Self::$name => Row { target: $target, condition: $condition, source: $source },)*
                }
            }
        }
    };
}

pub struct Row {
    /// `None` if it can apply to any.
    pub target: Option<&'static str>,
    pub condition: &'static str,
    pub source: &'static str,
}

impl Waiver {
    pub fn all_for(target: &str) -> impl Iterator<Item = Self> {
        Self::VARIANTS.iter().copied().filter(move |waiver| waiver.row().target.is_none_or(|own| own == target))
    }

    /// Whether it is a group of settings with which every cluster of its target starts.
    pub fn is_standing(self) -> bool {
        use Waiver::*;
        matches!(self, GlusterFlushBehind | LeofsSettings | MoosefsSettings)
            || matches!(self, CephNoScrub | CephCrushTries | CephPoolSettings | CephQuickSettings | CephSmallSettings)
            || matches!(self, HdfsHaSettings | HdfsSmallSettings | HdfsFewNodes | HdfsSpaceRecount | HdfsQuickSettings)
    }
}

/// The waivers that one cluster has used. Its nodes share it.
#[derive(Clone, Default)]
pub struct UsedWaivers(Arc<Mutex<Vec<(Waiver, String)>>>);

impl UsedWaivers {
    pub fn record(&self, waiver: Waiver, detail: impl ToString) {
        lock(&self.0).push((waiver, detail.to_string().replace('\n', "; ")));
    }

    pub fn take(&self) -> Vec<(Waiver, String)> {
        std::mem::take(&mut lock(&self.0))
    }
}

const ANY: Option<&str> = None;
const GLUSTER: Option<&str> = Some("glusterfs");
const CEPH: Option<&str> = Some("cephfs");
const HDFS: Option<&str> = Some("hdfs");
const LEOFS: Option<&str> = Some("leofs");

table! {
    // Checkers of imbalance.
    NoiseFloor, ANY, "The load is uneven, but its mean is under the noise floor.",
        "None upstream: at so little load, metadata and idle work outweigh what is measured";
    FailureDomains, ANY, "The load is even once what an oversized node or rack cannot hold has gone to the others.",
        "https://docs.ceph.com/en/umbrella/rados/operations/fdcalc/";
    RebalanceRepaired, ANY, "The system's own rebalance removed the imbalance.",
        "https://doi.org/10.1145/3689031.3696082, section 4.3";
    BalancerTolerance, ANY, "The member is within what the balancer tolerates by design.",
        "https://doi.org/10.1145/3689031.3696082, sections 2.1 and 2.2";
    NearlyFull, ANY, "A volume is over 85% full or near its reserve, so the others get its new data by design.",
        "https://github.com/gluster/glusterfs/blob/v10.3/xlators/cluster/dht/src/dht-rebalance.c#L915-L937";
    MixedVolumeTypes, ANY, "The cluster has volumes of several types, and a balancer evens out only those of one type.",
        "https://hadoop.apache.org/docs/r3.4.1/hadoop-project-dist/hadoop-hdfs/ArchivalStorage.html";
    BalancerHeldBack, ANY, "The balancer moved nothing while, by design, it waits for the nodes to report their blocks.",
        "https://github.com/apache/hadoop/pull/3883";
    KnownImbalance, ANY, "The round has gone past a known case that skews a load, so that load is not judged again in it.",
        "None upstream: the known case keeps the load uneven";
    Chance, ANY, "Random placement of the same units could give this load.",
        "https://doi.org/10.1214/aoms/1177729330";
    Preallocated, ANY, "The load is within chance once preallocated files count at their length.",
        "https://github.com/gluster/glusterfs/blob/v10.3/xlators/cluster/dht/src/dht-rebalance.c#L1669-L1671";
    ResizedByFault, ANY, "The load is within chance without the files whose size a fault may have changed.",
        "https://github.com/gluster/glusterfs/blob/v10.3/xlators/cluster/afr/src/afr-self-heal-data.c#L356-L361";
    TransientWork, ANY, "Uneven CPU time or requests did not last through every window of an even load.",
        "https://doi.org/10.1145/3689031.3696082, section 4.3";
    LockedDeletes, GLUSTER, "On a sharded volume every delete locks `.shard/.remove_me` on one brick. A probe counts only its creates and reads.",
        "https://github.com/gluster/glusterfs/blob/v11.1/xlators/features/shard/src/shard.c#L4393";
    NotReproduced, ANY, "Too few replays under other file names showed the imbalance.",
        "https://doi.org/10.1145/3689031.3696082, section 5";

    // The other checkers.
    SecondRead, ANY, "After a fault or a refused change, a name read back wrong once, and right 3 s later.",
        "None upstream: a system may repair a file when it is first used";
    FailedOperation, ANY, "A file operation failed before the cluster had healed from a fault. Its names stay under watch.",
        "https://github.com/jepsen-io/jepsen/blob/0e54bdbdfe80/doc/tutorial/06-refining.md";
    NoRoom, ANY, "A file operation failed as for lack of space, and some volume was nearly full.",
        "https://github.com/gluster/glusterfs/blob/v10.3/xlators/storage/posix/src/posix-helpers.c, posix_disk_space_check";
    DamagedFile, ANY, "An error or a wrong copy is of a file that a fault, a failed operation or a known case has put in doubt.",
        "None upstream: what has put the file in doubt was judged already";
    SystemName, ANY, "The top directory lists `lost+found`, or a hidden name that no operation has used.",
        "https://github.com/gluster/glusterfs/blob/v10.3/xlators/features/trash/src/trash.c";
    PostponedDeletion, ANY, "Copies are left over while the system waits for block reports, and the balancer has not moved any from a node that owes one.",
        "https://github.com/apache/hadoop/pull/3883";
    DisturbedStatus, ANY, "A migration's status was wrong after a fault, or it left files that a client had changed meanwhile.",
        "https://github.com/gluster/glusterfs/blob/v10.3/cli/src/cli-cmd-volume.c#L1720-L1730";
    MovedTwice, ANY, "A rebalance counted more moves than a census shows, and its log names the files that it moved more than once.",
        "https://github.com/gluster/glusterfs/blob/v10.3/xlators/cluster/dht/src/dht-rebalance.c#L2178";
    UnsyncedData, ANY, "A power loss took only what the consistency model lets it take.",
        "https://doi.org/10.1145/3458817.3476144, section 4.4.2";
    MigrationRetry, ANY, "The balancer reported failures beside a client or a fault, and none when it ran again alone.",
        "https://github.com/gluster/glusterfs/blob/v10.3/xlators/cluster/dht/src/dht-rebalance.c#L2746-L2760";
    MigrationAfterFault, ANY, "A migration that cannot run again failed after a fault. No verdict.",
        "None upstream: our own fault may be the cause, and the migration cannot run again";
    NoSpace, ANY, "A migration failed or stalled while some volume was nearly full, and logged no other error. After ENOSPC, the files that can move at once count as on that volume.",
        "https://github.com/gluster/glusterfs/blob/v10.3/xlators/cluster/dht/src/dht-rebalance.c#L970-L981";
    Refused, ANY, "The system refused an admin command, and the files still read back. No verdict.",
        "None upstream: a refused change may be half done, so the model no longer holds";
    Outage, ANY, "The round stopped in an outage. No other host crashed, and a stall ended with it. No verdict.",
        "None upstream: Themis does not judge availability while its own fault is in force";
    StarvedHost, ANY, "The system stalled while a node was paused or short of CPU. The round is lost.",
        "None upstream: a stall on a starved machine says nothing about the system";
    OtherClusters, ANY, "A hang or failed migration beside other clusters did not recur alone. No verdict.",
        "None upstream: clusters on one machine compete for its CPU and disk";
    StepLeftOut, ANY, "A step of a log was left out, since a fault or a known case had taken a name that it needs.",
        "https://doi.org/10.1145/3458817.3476144, section 4.4.2";
    LostSample, ANY, "A sample of the load failed where no verdict rests on it, and the round went on.",
        "None upstream: its failure must not hide what the checkers would find";

    // Settings of a round.
    KnownWorkaround, ANY, "The round has options that avoid a known case.",
        "None upstream: it keeps a known case from using up the search; each case has its own source";
    FaultTimeouts, ANY, "The round has shorter timeouts, so that the system notices a failed node in seconds.",
        "https://github.com/ceph/ceph/blob/0113c11e0ae0/doc/rados/configuration/mon-osd-interaction.rst";

    // Every system in containers.
    DaemonExhausted, ANY, "A daemon ended after it logged that it ran out of memory or disk. The round is lost.",
        "None upstream: the test machine ran out of memory or disk";
    OomKill, ANY, "The kernel killed a process of a node for lack of memory. The round is lost.",
        "None upstream: the kernel's kill is a fault of the test machine";
    ForcedStop, ANY, "A daemon still ran 30 s after SIGTERM, and was killed.",
        "None upstream: Themis does not judge how long a daemon takes to stop";
    BalancerGaveUp, ANY, "A folder adapter's balancer showed no progress for its `gives_up_after`. The load is checked.",
        "None upstream: a balancer that runs all the time never says that it is done";

    GlusterRetriedRefusal, GLUSTER, "An admin command was repeated, for up to 20 s, after a refusal that passes by itself.",
        "https://github.com/gluster/glusterdocs/blob/621e682a3dbf/docs/Troubleshooting/troubleshooting-glusterd.md#L24-L31";
    GlusterSecondDrain, GLUSTER, "A remove-brick failed or left files on the brick, and was started once more. The first try is judged too.",
        "https://github.com/gluster/glusterfs/blob/v10.3/cli/src/cli-cmd-volume.c#L1720-L1730";
    GlusterStatusFromLog, GLUSTER, "A server's log says that its migration completed, though its status does not. The status is judged too.",
        "https://github.com/gluster/glusterfs/blob/v10.3/xlators/mgmt/glusterd/src/glusterd-rebalance.c#L150-L154";
    GlusterEndlessStatus, GLUSTER, "The status of a migration did not end, but no rebalance process was left. That is judged too.",
        "None upstream: with no rebalance process left, nothing can be hanging";
    GlusterPromptedHeal, GLUSTER, "`volume heal` started a sweep that would otherwise come only every ten minutes.",
        "https://github.com/gluster/glusterdocs/blob/621e682a3dbf/docs/Administrator-Guide/Automatic-File-Replication.md#L174-L185";
    GlusterForcedStart, GLUSTER, "`volume start force` restarted a self-heal daemon that `peer detach` had stopped.",
        "https://github.com/gluster/glusterfs/blob/v10.3/xlators/mgmt/glusterd/src/glusterd-volume-ops.c#L2399-L2412";
    GlusterHealRefused, GLUSTER, "Self-heal made no progress while Gluster refused `volume heal`. No verdict.",
        "https://github.com/gluster/glusterfs/blob/v10.3/xlators/mgmt/glusterd/src/glusterd-volume-ops.c#L1595-L1599";
    GlusterParkedNames, GLUSTER, "Self-heal left names in `.glusterfs-anonymous-inode`. The files are still checked.",
        "https://github.com/gluster/glusterfs/commit/2d58ec85816d3f03cfde23eea8b8ba03ce50a3a6";
    GlusterSharedBrickCount, GLUSTER, "A volfile filter sets `shared-brick-count` to 1 where file systems have no id.",
        "https://github.com/gluster/glusterfs/blob/v10.3/xlators/mgmt/glusterd/src/glusterd-utils.c#L390-L409";
    GlusterRemount, GLUSTER, "The client mounted anew before its volfile server was detached.",
        "https://github.com/gluster/glusterfs/blob/v10.3/glusterfsd/src/glusterfsd-mgmt.c#L2707-L2715";
    GlusterWrongVolumeId, GLUSTER, "A brick refused a new client for its volume id, and the client mounted once more.",
        "https://github.com/gluster/glusterfs/blob/v10.3/xlators/protocol/client/src/client-handshake.c#L991-L997";
    StaleCache, GLUSTER, "A client waited until its caches had expired, since another had changed files.",
        "https://github.com/gluster/glusterfs/blob/v10.3/xlators/performance/md-cache/src/md-cache.c, md-cache-timeout";
    GlusterStaleNames, GLUSTER, "With several clients `performance.stat-prefetch` is off, since it keeps names that another has renamed.",
        "https://github.com/gluster/glusterfs/issues/962";
    GlusterFlushBehind, GLUSTER, "`performance.flush-behind` is off, so that `close` reports failed writes.",
        "https://github.com/gluster/glusterfs/blob/v10.3/xlators/performance/write-behind/src/write-behind.c#L3201-L3211";

    CephOldCopy, CEPH, "An OSD kept its old copy of a clean placement group for 30 s. The load is checked.",
        "None upstream: the group is clean, so the leftover bytes are for the storage checker to judge";
    CephRepeatedPlan, CEPH, "The balancer needed more than one plan.",
        "https://github.com/ceph/ceph/blob/0149ba8d36f4/doc/rados/operations/balancer.rst#throttling";
    CephBusyBalancer, CEPH, "`balancer optimize` said to try again, and was asked again.",
        "https://github.com/ceph/ceph/blob/v16.2.15/src/pybind/mgr/balancer/module.py, Module.optimize";
    CephPlanByHand, CEPH, "Themis sent a plan's changes to the monitor, in place of `balancer execute`.",
        "https://github.com/ceph/ceph/blob/19a9981e8f64c7808b0f0d29d1397e97300174ed/src/mgr/Gil.cc";
    CephSmallOsd, CEPH, "A new OSD under 1 GiB was not made, since it can fill before Ceph notices. No verdict.",
        "https://github.com/ceph/ceph/blob/02b290cc03a1/doc/start/hardware-recommendations.rst#hard-disk-drives";
    CephNoScrub, CEPH, "Scrubbing is off, since the balancer passes over groups that are being scrubbed.",
        "https://github.com/ceph/ceph/blob/v16.2.15/src/pybind/mgr/balancer/module.py, Module.do_upmap";
    CephCrushTries, CEPH, "CRUSH tries 2,000 times, not 50, to find a host for a copy.",
        "https://docs.ceph.com/en/reef/rados/troubleshooting/troubleshooting-pg/#crush-gives-up-too-soon";
    CephPoolSettings, CEPH, "Pools keep their shape, and the balancer is started by hand, unthrottled and exact.",
        "https://github.com/ceph/ceph/blob/0149ba8d36f4/doc/rados/operations/balancer.rst";
    CephQuickSettings, CEPH, "Daemons report every second, and recovery and deletion are not throttled.",
        "https://github.com/ceph/ceph/blob/0113c11e0ae0/doc/rados/configuration/mon-osd-interaction.rst";
    CephSmallSettings, CEPH, "Daemons have few threads and small caches, and a client survives a failed invalidation.",
        "None upstream: a whole cluster must fit on one small machine";

    HdfsBalancerRestart, HDFS, "The Balancer died after one iteration, and was started again.",
        "https://issues.apache.org/jira/browse/HDFS-17648";
    HdfsBalancerGaveUp, HDFS, "The Balancer ended with no block that it could move. The load is held to chance only.",
        "https://github.com/apache/hadoop/blob/rel/release-3.4.3/hadoop-hdfs-project/hadoop-hdfs/src/main/java/org/apache/hadoop/hdfs/server/balancer/Balancer.java";
    HdfsFailedMoves, HDFS, "Moves that the Balancer logged as failed count as skipped.",
        "https://github.com/apache/hadoop/blob/rel/release-3.4.3/hadoop-hdfs-project/hadoop-hdfs/src/main/java/org/apache/hadoop/hdfs/server/balancer/Dispatcher.java";
    HdfsRaisedThreshold, HDFS, "The Balancer's threshold was raised to one block of the smallest DataNode.",
        "None upstream: a threshold under one block may be impossible to meet";
    HdfsRepeatedDiskPlan, HDFS, "The Disk Balancer needed a second or third plan. One round in four allows none.",
        "https://github.com/apache/hadoop/blob/rel/release-3.4.3/hadoop-hdfs-project/hadoop-hdfs/src/main/resources/hdfs-default.xml, dfs.disk.balancer.block.tolerance.percent";
    HdfsCountsDisagree, HDFS, "The NameNode's counts differed from the DataNodes', or its backlog stayed, for 15 s.",
        "None upstream: nothing is moving, so what is left is for the checkers to judge";
    HdfsNamenodesDisagree, HDFS, "The NameNodes disagreed on a DataNode's number of blocks for 15 s.",
        "None upstream: Themis does not judge the NameNodes' block counts";
    HdfsHaSettings, HDFS, "Safe mode ends at once, observers follow closely, and clients fail over without a pause and drop idle connections.",
        "https://github.com/apache/hadoop/blob/1303255aee75/hadoop-hdfs-project/hadoop-hdfs/src/site/markdown/ObserverNameNode.md";
    HdfsSmallSettings, HDFS, "Blocks are 1 MiB, and both balancers move small amounts of data.",
        "https://github.com/apache/hadoop/blob/rel/release-3.4.3/hadoop-hdfs-project/hadoop-hdfs/src/main/resources/hdfs-default.xml";
    HdfsFewNodes, HDFS, "Busy DataNodes are not avoided, a write goes on if none can replace a failed one, and an append waits for a replica in service.",
        "https://github.com/apache/hadoop/blob/rel/release-3.4.3/hadoop-hdfs-project/hadoop-hdfs/src/main/resources/hdfs-default.xml";
    HdfsSpaceRecount, HDFS, "DataNodes count their space every 0.7 s, as it is too high after an append or truncate.",
        "https://github.com/apache/hadoop/pull/6713";
    HdfsQuickSettings, HDFS, "Heartbeats come every second and copying is unthrottled. In three rounds of four, blocks are reported every 10 s.",
        "https://github.com/apache/hadoop/blob/rel/release-3.4.3/hadoop-hdfs-project/hadoop-hdfs/src/main/resources/hdfs-default.xml";

    LeofsStartRetry, LEOFS, "The slave manager gave up waiting for the master, and the cluster was started again.",
        "https://github.com/leo-project/leofs/blob/1.4.4/apps/leo_manager/src/leo_manager_sup.erl#L438-L448";
    LeofsNeedlessRebalance, LEOFS, "LeoFS refused a rebalance as needless, which counts as completed.",
        "https://github.com/leo-project/leofs/blob/1.4.4/apps/leo_manager/src/leo_manager_api.erl#L914-L918";
    LeofsEarlyRebalance, LEOFS, "A rebalance ran before a detach, since LeoFS counts only running nodes.",
        "https://github.com/leo-project/leofs/blob/1.4.4/apps/leo_manager/src/leo_manager_console.erl#L1781-L1787";
    LeofsRebalanceEachJoin, LEOFS, "A rebalance followed a join at once, so that no two nodes join in one.",
        "https://github.com/leo-project/leofs/blob/1.4.4/apps/leo_storage/src/leo_storage_mq.erl#L769-L866";
    LeofsCompaction, LEOFS, "A node was compacted because dead records filled an eighth of its disk.",
        "https://github.com/leo-project/leofs/blob/1.4.4/docs/admin/system_operations/data.md?plain=1#L15";
    LeofsStrayChunks, LEOFS, "Bytes that an overwrite or a failed request left behind count as their owner's load.",
        "https://github.com/leo-project/leofs/issues/266";
    LeofsSettings, LEOFS, "Every copy must acknowledge a write or a delete, and gateways have no cache.",
        "https://github.com/leo-project/leofs/blob/1.4.4/docs/admin/settings/leo_gateway.md?plain=1#L128-L134";

    MoosefsSettings, Some("moosefs"), "Replication is prompt, unthrottled and exact, with no reserve, trash or cache.",
        "https://github.com/moosefs/moosefs/blob/v3.0.117/mfsdata/mfsmaster.cfg.in#L101-L167";
}
