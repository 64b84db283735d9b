//! What Ceph answers, as far as Themis reads it.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::planner::DATA_POOL;
use crate::adapter::container::FRAMES;
use crate::history::Complaint;
use crate::program::Bytes;

/// `ceph pg dump`: what the OSDs last told the manager.
#[derive(Debug, Default, Deserialize)]
pub struct PgDump {
    pg_map: PgMap,
}

#[derive(Debug, Default, Deserialize)]
struct PgMap {
    pg_stats: Vec<Group>,
    osd_stats: Vec<OsdStat>,
    #[serde(default)]
    pool_statfs: Vec<PoolOnOsd>,
}

#[derive(Debug, Deserialize)]
pub struct Group {
    pub pgid: String,
    state: String,
    #[serde(flatten)]
    pub mapping: Mapping,
    /// Of the map that last gave it other OSDs.
    pub mapping_epoch: u64,
    pub stat_sum: Contents,
}

/// `ceph pg map`: the OSDs that should hold a group, and those that do.
#[derive(Debug, PartialEq, Eq, Deserialize)]
pub struct Mapping {
    up: Vec<u32>,
    pub acting: Vec<u32>,
}

#[derive(Debug, Deserialize)]
pub struct Contents {
    /// With holes.
    pub num_bytes: i64,
    pub num_objects: i64,
}

#[derive(Debug, Deserialize)]
struct OsdStat {
    osd: u32,
    /// With the copies that have moved away and are not yet deleted.
    num_pgs: usize,
}

/// `status`, on an OSD's own socket.
#[derive(Debug, Deserialize)]
pub struct OsdStatus {
    pub num_pgs: usize,
}

#[derive(Debug, Deserialize)]
struct PoolOnOsd {
    poolid: u32,
    osd: u32,
    allocated: i64,
}

impl Group {
    pub fn holds_data(&self) -> bool {
        self.pgid.split('.').next().is_some_and(|pool| pool.parse() == Ok(DATA_POOL))
    }

    /// It serves, and no object lacks a copy.
    pub fn is_whole(&self) -> bool {
        const LACKING: [&str; 5] = ["degraded", "undersized", "stale", "recovering", "recovery_wait"];
        self.state.starts_with("active") && !self.state.split('+').any(|word| LACKING.contains(&word))
    }
}

impl PgDump {
    pub fn groups(&self) -> &[Group] {
        &self.pg_map.pg_stats
    }

    pub fn data_groups_on(&self, osd: u32) -> impl Iterator<Item = &Group> {
        self.groups().iter().filter(move |group| group.holds_data() && group.mapping.acting.contains(&osd))
    }

    /// The space that file data takes. That leaves out the MDS journals and the OSD's own maps.
    pub fn data_on(&self, osd: u32) -> Bytes {
        let found = self.pg_map.pool_statfs.iter().find(|entry| entry.poolid == DATA_POOL && entry.osd == osd);
        Bytes(found.map_or(0, |entry| entry.allocated.max(0) as u64))
    }

    /// Every group is clean and `osds` have reported theirs, though they may hold old copies too. The manager lists
    /// an OSD with no groups before its first report, so one with fewer than it should hold has not reported.
    pub fn is_clean_but_for_old_copies(&self, mut osds: impl Iterator<Item = u32>) -> bool {
        let has_reported = |osd| self.groups_of(osd).is_some_and(|(held, due)| held >= due);
        self.unfinished(std::iter::empty()).is_empty() && osds.all(has_reported)
    }

    pub fn set_held(&mut self, osd: u32, groups: usize) {
        self.pg_map.osd_stats.iter_mut().filter(|stat| stat.osd == osd).for_each(|stat| stat.num_pgs = groups);
    }

    /// How many groups an OSD says that it holds, and how many it should.
    fn groups_of(&self, osd: u32) -> Option<(usize, usize)> {
        let due = self.groups().iter().filter(|group| group.mapping.acting.contains(&osd)).count();
        self.pg_map.osd_stats.iter().find(|stat| stat.osd == osd).map(|stat| (stat.num_pgs, due))
    }

    /// What is still under way, or nothing once every group is clean and `osds` hold no old copy.
    pub fn unfinished(&self, osds: impl Iterator<Item = u32>) -> Vec<String> {
        let mut states: BTreeMap<&str, usize> = BTreeMap::new();
        for group in self
            .groups()
            .iter()
            .filter(|group| group.state != "active+clean" || group.mapping.up != group.mapping.acting)
        {
            *states.entry(&group.state).or_default() += 1;
        }
        let mut left: Vec<String> =
            states.into_iter().map(|(state, count)| format!("{count} groups are {state}")).collect();
        for osd in osds {
            match self.groups_of(osd) {
                None => left.push(format!("osd.{osd} has not reported")),
                Some((held, due)) if held != due => left.push(format!("osd.{osd} holds {held} groups, not {due}")),
                Some(_) => {}
            }
        }
        left.extend((!self.groups().iter().any(Group::holds_data)).then(|| "the pools have no groups".to_owned()));
        left
    }
}

/// `ceph balancer dump`: the change of the map that a plan stands for.
#[derive(Debug, Deserialize)]
pub struct Upmaps {
    new_pg_upmap_items: Vec<Upmap>,
    old_pg_upmap_items: Vec<String>,
}

#[derive(Debug, Deserialize)]
struct Upmap {
    pgid: String,
    mappings: Vec<Swap>,
}

#[derive(Debug, Deserialize)]
struct Swap {
    from: u32,
    to: u32,
}

impl Upmaps {
    /// What `balancer execute` would send.
    pub fn commands(&self) -> Vec<String> {
        let new = self.new_pg_upmap_items.iter().map(|item| {
            let swaps: String = item.mappings.iter().map(|swap| format!(" {} {}", swap.from, swap.to)).collect();
            format!("osd pg-upmap-items {}{swaps}", item.pgid)
        });
        new.chain(self.old_pg_upmap_items.iter().map(|group| format!("osd rm-pg-upmap-items {group}"))).collect()
    }
}

/// `ceph osd df`.
#[derive(Debug, Deserialize)]
pub struct OsdList {
    pub nodes: Vec<OsdEntry>,
}

#[derive(Debug, Deserialize)]
pub struct OsdEntry {
    pub id: u32,
    pub crush_weight: f64,
    /// 0 if it is out.
    pub reweight: f64,
}

/// `ceph osd stat`.
#[derive(Debug, Deserialize)]
pub struct OsdCount {
    pub num_up_osds: usize,
}

/// `ceph osd safe-to-destroy`, which in JSON exits 0 either way.
#[derive(Debug, Deserialize)]
pub struct Safety {
    pub safe_to_destroy: Vec<u32>,
}

/// `ceph fs get`.
#[derive(Debug, Deserialize)]
pub struct FileSystem {
    mdsmap: MdsMap,
}

#[derive(Debug, Deserialize)]
struct MdsMap {
    #[serde(rename = "in")]
    ranks: Vec<u32>,
    damaged: Vec<u32>,
    info: BTreeMap<String, Mds>,
}

#[derive(Debug, Deserialize)]
struct Mds {
    name: String,
    state: String,
}

impl FileSystem {
    /// Whether there are just `count` ranks, each active on one of these daemons.
    pub fn has_ranks(&self, count: usize, daemons: &[String]) -> bool {
        let MdsMap { ranks, info, .. } = &self.mdsmap;
        let active = |mds: &Mds| mds.state == "up:active" && daemons.contains(&mds.name);
        ranks.len() == count && info.len() == count && info.values().all(active)
    }

    /// No daemon takes a damaged rank until an administrator has repaired it. The site is Ceph's health check for that.
    pub fn damage(&self) -> Option<Complaint> {
        let line =
            format!("The monitor has marked rank {} as damaged. An MDS's log says why.", self.mdsmap.damaged.first()?);
        Some(Complaint { site: "MDS_DAMAGE".to_owned(), error: None, line })
    }

    pub fn states(&self) -> String {
        self.mdsmap.info.values().map(|mds| format!("{} is {}", mds.name, mds.state)).collect::<Vec<_>>().join(", ")
    }
}

/// `perf dump mds`. A daemon without a rank has no such counters.
#[derive(Debug, Deserialize)]
pub struct MdsCounters {
    #[serde(default)]
    pub mds: RankCounters,
}

#[derive(Debug, Default, Deserialize)]
pub struct RankCounters {
    /// `request` would also count those that are passed on to another rank.
    pub reply: u64,
    /// Subtrees handed to other ranks.
    pub exported: u64,
}

/// `ceph 16.2.15`, from the line of `--version`.
pub fn version(line: &str) -> String {
    line.strip_prefix("ceph version ")
        .and_then(|rest| rest.split(' ').next())
        .map_or(line.to_owned(), |number| format!("ceph {number}"))
}

/// The source file of a failed assertion, or else the first method in the stack of a signal.
pub fn crash_place(text: &str) -> Option<String> {
    let file = text.lines().next()?.split([' ', ':']).find(|word| word.ends_with(".cc") || word.ends_with(".h"));
    file.and_then(|file| file.rsplit('/').next()).or_else(|| methods(text).next()).map(str::to_owned)
}

/// Without the frames that report a failed assertion.
pub fn crash_stack(text: &str) -> Vec<String> {
    methods(text).filter(|name| !name.starts_with("ceph::__ceph_a")).take(FRAMES).map(str::to_owned).collect()
}

/// Without those of the C++ library, which are the same for any exception that is not caught.
fn methods(text: &str) -> impl Iterator<Item = &str> {
    text.lines()
        .filter_map(|line| line.split_once(": (")?.1.split(['(', '<']).next())
        .filter(|name| name.contains("::") && !name.starts_with("std::"))
}

#[cfg(test)]
mod tests {
    use serde::de::DeserializeOwned;

    use super::*;
    use crate::adapter::container::recorded;

    fn replies<T: DeserializeOwned>(name: &str) -> impl Iterator<Item = T> {
        recorded("ceph", name).into_iter().map(|text| serde_json::from_str(&text).unwrap())
    }

    /// Three OSDs with two copies of 8 data groups, which hold 60 files of 100 KiB.
    #[test]
    fn a_clean_cluster_has_each_copy_once() {
        for dump in replies::<PgDump>("pg-dump-clean.json") {
            assert_eq!(dump.unfinished(0..3), [""; 0]);
            assert_eq!(dump.unfinished(0..4), ["osd.3 has not reported"]);
            assert!(dump.is_clean_but_for_old_copies(0..3) && !dump.is_clean_but_for_old_copies(0..4));
            assert_eq!((0..3).flat_map(|osd| dump.data_groups_on(osd)).count(), 16);
            assert_eq!((0..3).map(|osd| dump.data_on(osd)).sum::<Bytes>(), Bytes::kib(2 * 60 * 100));
        }
    }

    #[test]
    fn only_old_copies_are_waived() {
        for mut dump in replies::<PgDump>("pg-dump-clean.json") {
            dump.pg_map.osd_stats[0].num_pgs += 1;
            assert!(!dump.unfinished(0..3).is_empty() && dump.is_clean_but_for_old_copies(0..3));
            dump.pg_map.osd_stats[1].num_pgs = 0;
            assert!(!dump.is_clean_but_for_old_copies(0..3), "an OSD is listed, but has not reported its groups");
            dump.pg_map.osd_stats.remove(1);
            assert!(!dump.is_clean_but_for_old_copies(0..3), "an OSD is not listed");
        }
        assert!(replies::<PgDump>("pg-dump-moving.json").all(|dump| !dump.is_clean_but_for_old_copies(0..3)));
    }

    #[test]
    fn a_backfill_is_unfinished() {
        for dump in replies::<PgDump>("pg-dump-moving.json") {
            assert!(
                dump.unfinished(0..3).iter().any(|left| left.contains("groups are active+")),
                "{:?}",
                dump.unfinished(0..3)
            );
        }
    }

    #[test]
    fn a_plan_becomes_commands() {
        let plan: Upmaps = serde_json::from_str(include_str!("../../../tests/fixtures/ceph/18.2.7/plan.json")).unwrap();
        assert_eq!(plan.commands()[0], "osd pg-upmap-items 2.6 6 4");
    }

    #[test]
    fn ranks_count_only_on_the_daemons_that_stay() {
        for fs in replies::<FileSystem>("fs-get.json") {
            let names = ["m1", "m2"].map(str::to_owned);
            assert_eq!(
                [fs.has_ranks(2, &names), fs.has_ranks(1, &names), fs.has_ranks(2, &names[..1])],
                [true, false, false]
            );
        }
    }

    #[test]
    fn only_a_damaged_rank_explains_a_stall() {
        for mut fs in replies::<FileSystem>("fs-get.json") {
            assert_eq!(fs.damage(), None);
            fs.mdsmap.damaged.push(1);
            assert!(fs.damage().unwrap().line.contains("rank 1 as damaged"));
        }
    }

    #[test]
    fn the_small_replies_read() {
        assert!(replies::<Safety>("unsafe.json").all(|safety| safety.safe_to_destroy.is_empty()));
        assert!(replies::<OsdCount>("osd-stat.json").all(|count| count.num_up_osds == 3));
        assert!(replies::<Mapping>("pg-map.json").all(|mapping| mapping.acting.len() == 2));
        assert!(
            replies::<OsdList>("osd-df.json")
                .flat_map(|list| list.nodes)
                .all(|osd| osd.crush_weight == 4.0 && osd.reweight == 1.0)
        );
        assert!(replies::<MdsCounters>("perf-dump.json").all(|counters| counters.mds.reply >= 60));
        assert!(
            recorded("ceph", "version.txt")
                .iter()
                .all(|line| ["ceph 16.2.15", "ceph 18.2.7"].contains(&version(line).as_str()))
        );
    }

    #[test]
    fn a_crash_names_its_file_or_its_method() {
        assert!(
            recorded("ceph", "assert.txt")
                .iter()
                .all(|text| crash_stack(text)[0].ends_with("CephContext::_do_command"))
        );
        assert!(
            recorded("ceph", "assert.txt")
                .iter()
                .all(|text| crash_place(text).is_some_and(|file| file.ends_with(".cc") && !file.contains('/')))
        );
        assert_eq!(crash_place(include_str!("../../../tests/fixtures/ceph/18.2.7/signal.txt")).unwrap(), "Gil::~Gil");
        let thrown = include_str!("../../../tests/fixtures/ceph/18.2.7/exception.txt");
        assert_eq!(crash_place(thrown).unwrap(), "MDSRank::is_stale_message");
    }
}
