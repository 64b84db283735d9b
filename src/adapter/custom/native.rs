//! An adapter's commands as lines of a script.

use super::planner::{CustomPlanner, CustomTask, disk_path};
use crate::adapter::Focus;
use crate::adapter::container::{CLIENT, LOGS, ScriptWriter, ShellScript, all_nodes, file_line, shell_line, until};
use crate::program::{Action, Batch, Bytes, FileOp, FsPath};

impl ScriptWriter for CustomPlanner {
    const SYSTEM: &str = "all that the adapter's Dockerfile brings";

    fn write_task(&self, task: &CustomTask, host: &str, script: &mut ShellScript) {
        let (CustomTask::Run(call) | CustomTask::Await(call) | CustomTask::AwaitBalance(call)) = task;
        let line = format!("{} </dev/null", shell_line(&call.argv));
        let line = match (task, self.manifest.rebalance.gives_up_after) {
            (CustomTask::Run(_), _) => line,
            (CustomTask::AwaitBalance(_), Some(enough)) => {
                format!("for i in $(seq {}); do {line} && break; sleep 1; done", 3 * enough.as_secs())
            }
            _ => until(&line),
        };
        script.on(host, line);
    }

    fn file_line(&self, op: &FileOp, source: &str) -> String {
        file_line(op, self.manifest.mount.get_ref(), source)
    }

    fn show(&self, script: &mut ShellScript) {
        let nodes = || all_nodes(&self.topology);
        match script.focus {
            Focus::Space => {
                self.topology
                    .volumes()
                    .keys()
                    .for_each(|volume| script.on(volume.node, format!("df -k {}", disk_path(*volume))));
            }
            Focus::Work => {
                let action = Action::Create { size: Bytes::kib(4) };
                let probe = FileOp::new(action, FsPath::reserved("probe"), Some(Batch::of(400)));
                let counts = || {
                    nodes().filter_map(|node| {
                        Some(self.call(self.manifest.role(node.role).requests.as_ref()?, node, None))
                    })
                };
                counts().for_each(|call| script.on(&call.host, shell_line(&call.argv)));
                script.on(CLIENT, self.file_line(&probe, "/dev/urandom"));
                counts().for_each(|call| script.on(&call.host, shell_line(&call.argv)));
            }
            Focus::Files => script.compare_with_mirror(self.manifest.mount.get_ref()),
            Focus::Errors => {}
            Focus::Copies => {
                let wait = self.manifest.copies.as_ref().and_then(|copies| copies.settle_within);
                script.on(CLIENT, format!("sleep {}", wait.unwrap_or_default().as_secs()));
                self.topology
                    .volumes()
                    .keys()
                    .for_each(|volume| script.list_copies(volume.node, &disk_path(*volume), ""));
            }
            Focus::Daemons => nodes().for_each(|node| script.on(node, format!("tail {LOGS}/*.log"))),
        }
    }
}
