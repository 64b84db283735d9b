//! A run in the background, and what the `docker` command sees of it.

use std::fs::File;
use std::process::{Child, Command};
use std::sync::{RwLock, RwLockReadGuard};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{Desk, Ended};

/// `themis clean` would hide what another test's run has left behind, so it runs alone.
pub static LEFTOVERS: RwLock<()> = RwLock::new(());

pub fn no_cleaning() -> RwLockReadGuard<'static, ()> {
    LEFTOVERS.read().unwrap_or_else(std::sync::PoisonError::into_inner)
}

#[track_caller]
pub fn docker(args: &[&str]) -> String {
    Ended::from(Command::new("docker").args(args).output().unwrap()).exits(0).stdout.trim().to_owned()
}

pub struct Running<'a> {
    desk: &'a Desk,
    child: Child,
}

impl<'a> Running<'a> {
    /// The run's folder is `out`.
    pub fn start(desk: &'a Desk, line: &str) -> Self {
        let file = |name| File::create(desk.path(name)).unwrap();
        let mut command = desk.command(&format!("{line} --out out --json"));
        Self { desk, child: command.stdout(file("stdout")).stderr(file("stderr")).spawn().unwrap() }
    }

    pub fn wait_until(&mut self, what: &str, ready: impl Fn(&Self) -> bool) {
        let start = Instant::now();
        while !ready(self) {
            let in_time = self.child.try_wait().unwrap().is_none() && start.elapsed() < Duration::from_secs(600);
            assert!(in_time, "never saw {what}:\n{}", self.desk.read("stderr"));
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    /// Returns once an operation that holds `text` has begun.
    pub fn wait_for(&mut self, text: &str) {
        let journal = self.desk.path("out/current.log");
        self.wait_until(text, |_| std::fs::read_to_string(&journal).is_ok_and(|log| log.contains(text)));
    }

    /// Names of this run's objects. `kind` is container, network or volume.
    pub fn objects(&self, kind: &str) -> Vec<String> {
        let name = if kind == "container" { "Names" } else { "Name" };
        let format = format!(r#"{{{{.{name}}}}} {{{{.Label "themis-fuzz.owner"}}}}"#);
        let mut args = vec![kind, "ls", "--filter", "label=themis-fuzz.run", "--format", &format];
        args.extend((kind == "container").then_some("--all"));
        let owner = format!("/{}/", self.child.id());
        let listed = docker(&args);
        listed.lines().filter(|line| line.contains(&owner)).map(|line| line.split(' ').next().unwrap().into()).collect()
    }

    pub fn container(&self, host: &str) -> String {
        self.objects("container").into_iter().find(|name| name.ends_with(&format!("-{host}"))).unwrap()
    }

    #[track_caller]
    pub fn on(&self, host: &str, script: &str) -> String {
        docker(&["exec", &self.container(host), "sh", "-ec", script])
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn end(&mut self) -> Ended {
        let code = self.child.wait().unwrap().code();
        Ended { code, stdout: self.desk.read("stdout"), stderr: self.desk.read("stderr") }
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        if self.child.try_wait().unwrap().is_none() {
            self.signal(Signal::TERM);
            self.child.wait().unwrap();
        }
    }
}
