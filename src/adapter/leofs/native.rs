//! What the driver does itself, in curl and the console's own commands.

use super::conf::{CONSOLE_PORT, MASTER, name_of};
use super::planner::{LeoPlanner, LeoTask, gateway};
use crate::adapter::Focus;
use crate::adapter::container::{CLIENT, LOGS, MIRROR, ScriptWriter, ShellScript, for_each_member, until};
use crate::agent::Objects;
use crate::program::{Action, Batch, Bytes, FileOp, FsPath, NodeId, Role};

fn console(command: &str) -> String {
    format!(r#"(exec 3<>/dev/tcp/{MASTER}/{CONSOLE_PORT} && printf "%s\r\n" "{command}" >&3 && head -n 1 <&3)"#)
}

impl ScriptWriter for LeoPlanner {
    const SYSTEM: &str = "LeoFS and curl, and each known as HOST.themis too,";

    fn write_task(&self, task: &LeoTask, host: &str, script: &mut ShellScript) {
        let each = |nodes: &[NodeId], line: &dyn Fn(NodeId) -> String| {
            nodes.iter().map(|node| line(*node)).collect::<Vec<_>>()
        };
        let on = |command: &str, node: NodeId| console(&format!("{command} {}", name_of(node)));
        let lines = match task {
            LeoTask::Console(command) => vec![format!("{} | grep OK", console(command))],
            LeoTask::AwaitConsole => vec![until(&format!("{} 2>/dev/null", console("version")))],
            LeoTask::AwaitManagers => vec![until(&format!("{} 2>/dev/null | grep -q system_info", console("status")))],
            LeoTask::AwaitState(nodes, state) => each(nodes, &|node| {
                until(&format!(r#"{} | grep -q "{}...state...{state}""#, console("status"), name_of(node)))
            }),
            LeoTask::AwaitRing(_) => vec!["sleep 12".to_owned()],
            LeoTask::Rebalance(_) => vec![console("rebalance"), "sleep 12".to_owned()],
            LeoTask::AwaitMoves(nodes) => [
                vec!["sleep 90".to_owned()],
                each(nodes, &|node| until(&format!(r#"! {} | grep -q "number_of_msgs..[1-9]""#, on("mq-stats", node)))),
                each(nodes, &|node| console(&format!("compact start {} all", name_of(node)))),
                each(nodes, &|node| until(&format!("{} | grep -q idling", on("compact status", node)))),
            ]
            .concat(),
        };
        script.on(host, lines.join("\n"));
    }

    fn file_line(&self, op: &FileOp, source: &str) -> String {
        let hosts: Vec<String> = self.objects().gateways;
        let host = format!("$(shuf -n 1 -e {})", hosts.join(" "));
        let url = format!("\"{}{}\"", Objects::url_at(&host, &op.path), if op.batch.is_some() { "$i" } else { "" });
        let line = match &op.action {
            Action::Create { size } | Action::TruncateOverwrite { size } => {
                format!("head -c {} {source} >/tmp/data; curl -fsS -H Expect: -T /tmp/data {url}", size.0)
            }
            Action::Open => format!("curl -fsS {url} >/dev/null"),
            Action::Delete => format!("curl -fsS -X DELETE {url}"),
            other => format!("false an object has no {}", other.operator()),
        };
        for_each_member(op, line)
    }

    fn show(&self, script: &mut ShellScript) {
        let gateways = || self.topology.nodes(Role::Management);
        match script.focus {
            Focus::Errors => {}
            Focus::Space | Focus::Copies => {
                self.running().for_each(|node| script.on(CLIENT, console(&format!("du {}", name_of(node)))))
            }
            Focus::Work => {
                let action = Action::Create { size: Bytes::kib(4) };
                let probe = FileOp::new(action, FsPath::reserved("probe"), Some(Batch::of(400)));
                script.on(CLIENT, self.file_line(&probe, "/dev/urandom"));
                gateways().for_each(|node| script.on(node, format!("wc -l {LOGS}/app/access; ps -C beam.smp -o time")));
            }
            Focus::Files => {
                let top =
                    gateways().next().map(|node| Objects::url_at(&gateway(node), &FsPath::root())).unwrap_or_default();
                script.on(
                    CLIENT,
                    format!(r#"cd {MIRROR}; for name in *; do curl -fsS "{top}$name" | cmp - "$name"; done"#),
                );
            }
            Focus::Daemons => script.on(CLIENT, console("status")),
        }
    }
}
