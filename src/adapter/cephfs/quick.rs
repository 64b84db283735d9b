//! What a quickened cluster does differently, and how its state is read without waiting for the OSDs' next reports.

use std::time::Duration;

use super::console::{admin_socket, query};
use super::planner::{CephPlanner, MONITOR};
use super::reply::{OsdStatus, PgDump};
use crate::adapter::container::{Fleet, preload};
use crate::error::ClusterResult;
use crate::interrupt;

/// BlueStore closes its disk several times as it is made, grown or started, and each time waits for a poll of 250 ms to end.
pub const DISK_POLL: &str = "bdev_aio_poll_ms=20";
/// An MDS flushes its journal at each tick. As it stops, it sleeps out the other two.
pub const MDS_TIMERS: [&str; 3] = ["mds_tick_interval=0.05", "mds_ping_interval=1", "mds_metrics_update_interval=1"];
/// As in `quicken.c`: the file that shows it to work, and a tick with a margin.
const MARK: &str = "/ceph/quick-ticks";
pub const TICK: Duration = Duration::from_millis(250);

pub fn install(fleet: &Fleet) -> ClusterResult {
    preload::install(fleet.node(MONITOR), include_bytes!(concat!(env!("OUT_DIR"), "/cephfs.so")))
}

pub fn has_quick_ticks(fleet: &Fleet) -> ClusterResult<bool> {
    fleet.node(MONITOR).has_file(MARK)
}

/// Has each OSD report now. A report counts its groups as of its last heartbeat, so it is asked for that number too.
/// One that does not answer is as it last reported.
pub fn fresh_dump(fleet: &Fleet, planner: &CephPlanner) -> ClusterResult<PgDump> {
    let mut held = Vec::new();
    for (volume, osd) in planner.osds.iter().filter(|(volume, _)| fleet.impaired != Some(volume.node)) {
        let (path, what) = (format!("/ceph/ceph-osd.{}.asok", osd.id), format!("asking osd.{} for a report", osd.id));
        let ask = |prefix: &str| admin_socket(fleet, volume.node, &path, &format!("\"prefix\": \"{prefix}\""), &what);
        let status = ask("status")?.ok().and_then(|reply| serde_json::from_slice::<OsdStatus>(&reply).ok());
        held.extend(status.map(|status| (osd.id, status.num_pgs)));
        let _ = ask("flush_pg_stats")?;
    }
    interrupt::sleep(TICK)?;
    let mut dump: PgDump = query(fleet, "pg dump")?;
    held.into_iter().for_each(|(osd, groups)| dump.set_held(osd, groups));
    Ok(dump)
}
