//! What the driver does itself, in HDFS's own commands and curl.

use super::audit::SETTLES_WITHIN;
use super::conf::DIR;
use super::hosts::{self, AdminState, Expiry};
use super::jmx::{Activity, Backlog, Bean, NameNodeInfo};
use super::planner::{HdfsPlanner, HdfsTask, TOP, disk_path, hdfs};
use super::tools::{METRICS_TWICE, MOVED};
use crate::adapter::Focus;
use crate::adapter::container::{
    CLIENT, MIRROR, ScriptWriter, ShellScript, for_each_member, log_of, shell_line, until,
};
use crate::program::{Action, Bytes, FILE_MODE, FileOp, FsPath, NodeId};

impl ScriptWriter for HdfsPlanner {
    const SYSTEM: &str = "Hadoop and curl";

    fn write_task(&self, task: &HdfsTask, host: &str, script: &mut ShellScript) {
        let active = self.active_host();
        let line = match task {
            HdfsTask::AwaitNameNode(host) => {
                until(&format!(r#"curl -s "{}" | grep -q '"Safemode" : ""'"#, NameNodeInfo::url(host)))
            }
            HdfsTask::AwaitDataNodes(_, nodes) => {
                let count = format!(r#"{} | grep -c "Status : Normal""#, command("dfsadmin -report -live"));
                format!("{}; sleep 5", until(&format!("[ $({count}) = {} ]", nodes.len())))
            }
            HdfsTask::AwaitDecommission(node) => until(&format!(
                r#"{} | grep -A2 "^Hostname: {node}$" | grep -q "Status : Decommissioned""#,
                command("dfsadmin -report")
            )),
            HdfsTask::AwaitMaintenance(node, _) => until(&format!(
                r#"! {} | grep -q "^Hostname: {node}$""#,
                command("dfsadmin -report -enteringmaintenance")
            )),
            HdfsTask::WriteHosts(states) => {
                for (_, state) in states {
                    if let AdminState::InMaintenance(Some(Expiry { id, after })) = state {
                        let time = format!("$(($(date +%s%3N) + {}))", after.as_millis());
                        script.on(host, format!("[ -f /run/expiry.{id} ] || echo {time} >/run/expiry.{id}"));
                    }
                }
                let text = hosts::text(states, |expiry| format!("$(cat /run/expiry.{})", expiry.id));
                format!("echo \"{}\" >{DIR}/{}", text.trim_end().replace('"', "\\\""), hosts::FILE)
            }
            HdfsTask::AwaitMover(name) => {
                format!("{}; tail {}; sleep 5", until(&format!("[ ! -d /proc/$(cat /run/{name}.pid) ]")), log_of(name))
            }
            HdfsTask::AwaitRedundancy => {
                let done = format!(
                    r#"curl -s "{}" | grep -cE '"(UnderReplicated|PendingReplication)Blocks" : 0,?$'"#,
                    Backlog::url(active)
                );
                format!("sleep 5; {}", until(&format!("[ $({done}) = 2 ]")))
            }
            HdfsTask::AwaitBalancer(name) => {
                let (log, ended) = (log_of(name), until(&format!("[ ! -d /proc/$(cat /run/{name}.pid) ]")));
                let again = format!(
                    r#"for i in $(seq 10); do grep -q "{METRICS_TWICE}" {log} && grep -q "{MOVED}" {log} || break; {} </dev/null >{log} 2>&1 || true; done; "#,
                    shell_line(&self.balancer())
                );
                format!("{ended}; {}tail {log}; sleep 5", if self.conf.restarts_balancer() { &again } else { "" })
            }
            HdfsTask::BalanceDisks(nodes, plans) => {
                let balance =
                    |node: &NodeId| format!("{}\n{}", begin_plan(*node, &format!("{plans}/{node}")), await_plan(*node));
                Vec::from_iter(nodes.iter().map(balance)).join("\n")
            }
            HdfsTask::BeginDiskPlan(node, dir) => begin_plan(*node, dir),
            HdfsTask::AwaitDiskPlan(node) => await_plan(*node),
            // A log with a fault has no script.
            HdfsTask::AwaitDeath(_) => return,
        };
        script.on(host, line);
    }

    fn file_line(&self, op: &FileOp, source: &str) -> String {
        let web = self.web(None);
        let name = |path: &FsPath| format!("{}{}", web.path(path), if op.batch.is_some() { "$i" } else { "" });
        let url = |server: &str, rest: &str| {
            format!("\"http://{server}/webhdfs/v1{}?user.name=root&op={rest}\"", name(&op.path))
        };
        let ask = |method: &str, rest: &str| format!("curl -fsS -X {method} {}", url(&web.namenode, rest));
        let data = |through: &str, rest: &str| url(&web.datanodes[0], &format!("{rest}&namenoderpcaddress={through}"));
        let send = |size: &str, source: &str, method: &str, rest: &str| {
            format!(
                "head -c {size} {source} >/tmp/data; curl -fsS -X {method} -T /tmp/data {}",
                data(&web.write_through, rest)
            )
        };
        let create = |size: &Bytes, rest: &str| {
            send(&size.0.to_string(), source, "PUT", &format!("CREATE&createflag=CREATE,{}&{rest}", web.create_flag))
        };
        let status = |key: &str| format!(r#"$({} | grep -oP '"{key}":"?\K[0-9]+')"#, ask("GET", "GETFILESTATUS"));
        let line = match &op.action {
            Action::Create { size } => create(size, &format!("permission={FILE_MODE:o}")),
            Action::TruncateOverwrite { size } => {
                create(size, &format!("overwrite=true&permission={}", status("permission")))
            }
            Action::Append { size } => send(&size.0.to_string(), source, "POST", "APPEND"),
            Action::Truncate { size: Bytes(size) } => format!(
                "more=$(({size} - {})); if [ $more -gt 0 ]; then {}; else until {} | grep -q true; do sleep 0.2; done; fi",
                status("length"),
                send("$more", "/dev/zero", "POST", "APPEND"),
                ask("POST", &format!("TRUNCATE&newlength={size}"))
            ),
            Action::Open => format!("curl -fsS {} >/dev/null", data(&web.read_through, "OPEN")),
            Action::Setattr { mode } => ask("PUT", &format!("SETPERMISSION&permission={mode:o}")),
            Action::Delete | Action::Rmdir => ask("DELETE", "DELETE") + " >/dev/null",
            Action::List(_) => ask("GET", "LISTSTATUS") + " >/dev/null",
            Action::SetPolicy { policy } => {
                ask("PUT", &format!("SETSTORAGEPOLICY&storagepolicy={}", policy.to_string().to_uppercase()))
            }
            Action::Mkdir => ask("PUT", "MKDIRS") + " >/dev/null",
            Action::Rename { to } => ask("PUT", &format!("RENAME&renameoptions=OVERWRITE&destination={}", name(to))),
            other => format!("false HDFS has no {}", other.operator()),
        };
        for_each_member(op, line)
    }

    fn show(&self, script: &mut ShellScript) {
        match script.focus {
            Focus::Space => self
                .topology
                .volumes()
                .keys()
                .for_each(|volume| script.on(volume.node, format!("df -k {}", disk_path(*volume)))),
            Focus::Work => {
                let on_probe =
                    |action| self.file_line(&FileOp::new(action, FsPath::reserved("probe"), None), "/dev/urandom");
                script.on(CLIENT, on_probe(Action::Create { size: Bytes::kib(4) }));
                script.on(CLIENT, format!("for i in $(seq 300); do {}; done", on_probe(Action::Open)));
                for host in self.namenodes.values() {
                    script.on(
                        CLIENT,
                        format!(r#"echo {host} $(curl -s "{}" | grep GetBlockLocations)"#, Activity::url(host)),
                    );
                }
            }
            Focus::Files => {
                script.on(CLIENT, format!("{} || true", command(&format!("fsck {TOP}"))));
                script.on(CLIENT, command(&format!("dfs -get {TOP} /tmp/actual")));
                script.on(CLIENT, format!("diff -r {MIRROR} /tmp/actual"));
            }
            Focus::Errors => {}
            Focus::Copies => {
                script.on(
                    CLIENT,
                    format!("sleep {}; {}", SETTLES_WITHIN.as_secs(), command(&format!("fsck {TOP} -files -blocks"))),
                );
                for volume in self.topology.volumes().keys() {
                    script.list_copies(volume.node, &disk_path(*volume), r#"-name "blk_*" ! -name "*.meta""#);
                }
            }
            Focus::Daemons => script.on(CLIENT, command("dfsadmin -report")),
        }
    }
}

fn begin_plan(node: NodeId, dir: &str) -> String {
    let plan = command(&format!("diskbalancer -plan {node} -out {dir}"));
    format!(
        "if {plan} | grep plan.json; then {}; fi",
        command(&format!("diskbalancer -execute {dir}/{node}.plan.json"))
    )
}

fn await_plan(node: NodeId) -> String {
    until(&format!("! {} | grep PLAN_UNDER_PROGRESS", command(&format!("diskbalancer -query {node}"))))
}

fn command(line: &str) -> String {
    format!("{} </dev/null", shell_line(&hdfs(line)))
}
