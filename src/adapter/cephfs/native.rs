//! What the driver does itself, in Ceph's own commands.

use super::options;
use super::planner::{CephPlanner, CephTask, EXECUTE, MDS_SOCKET, MONITOR, MOUNT, OPTIMIZE, TOP, top_of};
use crate::adapter::Focus;
use crate::adapter::container::{CLIENT, ScriptWriter, ShellScript, file_line, shell_line, until};
use crate::program::{ClientId, FileOp, Role};

const BY_HAND: &str = r#"import json, sys
plan = json.load(sys.stdin)
for item in plan["new_pg_upmap_items"]: print("ceph osd pg-upmap-items", item["pgid"], *(swap[end] for swap in item["mappings"] for end in ("from", "to")))
for group in plan["old_pg_upmap_items"]: print("ceph osd rm-pg-upmap-items", group)"#;

impl ScriptWriter for CephPlanner {
    const SYSTEM: &str = "Ceph and attr";

    fn write_task(&self, task: &CephTask, host: &str, script: &mut ShellScript) {
        let clean = format!("sleep 5; {}", until(r#"ceph pg stat | grep -qE "^([0-9]+) pgs: \1 active.clean;""#));
        let execute = match options::applies_plans_by_hand(&self.config) {
            true => format!("ceph balancer dump plan | python3 -c '{BY_HAND}' | sh; ceph balancer rm plan"),
            false => format!("ceph {EXECUTE}"),
        };
        let line = match task {
            CephTask::Ceph(command) => format!("ceph {}", shell_line(command)),
            // A script runs at real speed.
            CephTask::Install => return,
            CephTask::AwaitBalancer => until("ceph balancer status >/dev/null 2>&1"),
            CephTask::AwaitOsds(count) => until(&format!(r#"ceph osd stat | grep -q " {count} up""#)),
            CephTask::AwaitRanks(0, _) => until(r#"! ceph mds stat | grep -q "=up:""#),
            CephTask::AwaitRanks(count, _) => {
                let test = format!(
                    r#"[ "$(ceph mds stat | grep -oE "=up:[a-z]+" | uniq -c | xargs)" = "{count} =up:active" ]"#
                );
                format!("sleep 2; {}", until(&test))
            }
            CephTask::AwaitMount(path) => until(&format!("mountpoint -q {path}")),
            CephTask::AwaitClean => clean,
            CephTask::AwaitEmpty(id) => until(&format!("ceph osd safe-to-destroy {id}")),
            CephTask::BeginBalancing => format!("if ceph {OPTIMIZE}; then {execute}; fi"),
            CephTask::FinishBalancing => format!("while {clean}; ceph {OPTIMIZE}; do {execute}; done"),
        };
        script.on(host, line);
    }

    fn file_line(&self, op: &FileOp, source: &str) -> String {
        file_line(op, &top_of(op.caller.client), source)
    }

    fn mounted_at(&self, client: ClientId) -> Option<String> {
        Some(top_of(client))
    }

    fn show(&self, script: &mut ShellScript) {
        match script.focus {
            Focus::Space => script.on(MONITOR, "sleep 5; ceph osd df tree"),
            Focus::Work => {
                let replies = format!(
                    r#"echo $(hostname) $(ceph daemon {MDS_SOCKET} perf dump mds | grep '"reply"'); ps -C ceph-mds -o time="#
                );
                let each = |line: &str| format!("for i in $(seq 48); do d={MOUNT}{TOP}/probe$i; {line}; done");
                script.on(CLIENT, each("mkdir $d; touch $d/kept") + "; sleep 5");
                self.topology.nodes(Role::Management).for_each(|node| script.on(node, &replies));
                script.on(CLIENT, each("touch $d/f{1..20}; rm $d/f*"));
                self.topology.nodes(Role::Management).for_each(|node| script.on(node, &replies));
            }
            Focus::Files => {
                script.steps(Self::mount("/mnt/fresh", ""), self);
                script.compare_with_mirror(&format!("/mnt/fresh{TOP}"));
            }
            Focus::Errors => {}
            Focus::Copies => script.on(MONITOR, "sleep 5; ceph osd tree; ceph pg dump pgs_brief"),
            Focus::Daemons => script.on(MONITOR, "ceph status; ceph health detail"),
        }
    }
}
