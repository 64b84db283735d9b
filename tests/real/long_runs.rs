//! What a campaign on GlusterFS lives through.

use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};

use rustix::process::{Pid, Signal, WaitOptions, waitpid};
use serde_json::json;

use crate::docker::{Running, docker, no_cleaning};
use crate::harness::Workdir;

/// Short rounds, on a small cluster that keeps its shape.
const FUZZ: &str = "fuzz --target glusterfs --seed 1 --duration 1h --set cluster.storage_nodes=2 --set search.vary=[] \
                    --set search.operators=create,delete --set search.max_files=50 --set search.round_iterations=1 \
                    --set detector.probe_files=40 --set detector.operation_timeout=15s";

fn next_round(run: &mut Running) {
    let rounds = run.workdir.json("out/run.json")["search"]["looks"].as_u64().unwrap();
    run.wait_for_count("/search/looks", rounds + 2);
}

/// A reset kills every process in a container, a `docker exec` too. None comes until SIGCONT.
fn suspend_in_an_operation(run: &mut Running) {
    let journal = run.workdir.path("out/current.log");
    let is_in_one = || {
        let log = std::fs::read_to_string(&journal).unwrap_or_default();
        log.lines().last().is_some_and(|line| line.starts_with('@'))
    };
    run.wait_until("an operation under way", |run| {
        if !is_in_one() {
            return false;
        }
        run.signal(Signal::STOP);
        waitpid(Some(Pid::from_child(&run.child)), WaitOptions::UNTRACED).unwrap();
        let is_caught = is_in_one();
        if !is_caught {
            run.signal(Signal::CONT);
        }
        is_caught
    });
}

#[test]
#[ignore = "needs Docker"]
fn only_clean_containers_are_used_again_and_a_wedged_one_costs_a_round() {
    let (_guard, workdir) = (no_cleaning(), Workdir::new());
    let mut run = Running::start(&workdir, FUZZ);
    let ids = |run: &Running| ["s1", "s2"].map(|host| docker(&["inspect", "-f", "{{.Id}}", &run.container(host)]));
    suspend_in_an_operation(&mut run);
    let before = ids(&run);
    run.on("s1", "echo >/var/tmp/added");
    run.on("s2", "echo >>/etc/debian_version");
    run.signal(Signal::CONT);
    run.wait_until("the changed node go", |_| !is_there(&before[1]));

    suspend_in_an_operation(&mut run);
    let after = ids(&run);
    assert_eq!(before[0], after[0]);
    assert_eq!(run.on("s1", "ls /var/tmp"), "");

    docker(&["pause", &after[0]]);
    run.signal(Signal::CONT);
    run.wait_until("the paused node go", |_| !is_there(&after[0]));
    next_round(&mut run);
    run.signal(Signal::INT);
    let summary = run.end().exits(130).json();
    assert_eq!((&summary["findings"], &summary["known"]), (&json!([]), &json!([])));
    assert_eq!(run.objects("container"), [""; 0]);
}

fn is_there(id: &str) -> bool {
    !docker(&["ps", "--all", "--quiet", "--filter", &format!("id={id}")]).is_empty()
}

/// The engine on a TCP port of loopback. While it is away, every connection is cut.
struct Relay {
    host: String,
    /// `None` while it is away.
    clients: Arc<Mutex<Option<Vec<TcpStream>>>>,
}

impl Relay {
    fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self {
            host: format!("tcp://{}", listener.local_addr().unwrap()),
            clients: Arc::new(Mutex::new(Some(Vec::new()))),
        };
        let clients = relay.clients.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                if let Some(clients) = &mut *clients.lock().unwrap() {
                    client.set_nodelay(true).unwrap();
                    let (mut from_client, mut to_client) = (client.try_clone().unwrap(), client.try_clone().unwrap());
                    let mut to_engine = UnixStream::connect("/var/run/docker.sock").unwrap();
                    let mut from_engine = to_engine.try_clone().unwrap();
                    std::thread::spawn(move || {
                        (std::io::copy(&mut from_client, &mut to_engine), to_engine.shutdown(Shutdown::Both))
                    });
                    std::thread::spawn(move || {
                        (std::io::copy(&mut from_engine, &mut to_client), to_client.shutdown(Shutdown::Both))
                    });
                    clients.push(client);
                }
            }
        });
        relay
    }

    fn go_away(&self) {
        self.clients
            .lock()
            .unwrap()
            .take()
            .into_iter()
            .flatten()
            .for_each(|client| _ = client.shutdown(Shutdown::Both));
    }

    fn come_back(&self) {
        *self.clients.lock().unwrap() = Some(Vec::new());
    }
}

#[test]
#[ignore = "needs Docker"]
fn jobs_on_a_remote_engine_outlive_its_absence_and_a_kill() {
    let (_guard, workdir, relay) = (no_cleaning(), Workdir::new(), Relay::start());
    let start = |line: &str| {
        let mut command = workdir.command(&format!("{line} --out out --json"));
        command.env("DOCKER_HOST", &relay.host);
        Running::spawn(&workdir, command)
    };
    let mut run = start(&format!("{FUZZ} --jobs 2"));
    run.wait_until("both jobs", |_| workdir.path("out/current-2.log").exists());
    let old = docker(&["inspect", "-f", "{{.Id}}", &run.container("m1")]);
    relay.go_away();
    run.wait_for_count("/lost_rounds", 1);
    relay.come_back();
    run.wait_until("the lost cluster go", |_| !is_there(&old));
    next_round(&mut run);

    run.signal(Signal::KILL);
    run.end();
    assert_ne!(run.objects("container"), [""; 0]);
    let before = workdir.json("out/run.json");
    let bound = before["iterations"].as_u64().unwrap() + 1;
    let after = start(&format!("fuzz --resume --iterations {bound}")).end().exits(0).json();
    assert_eq!((&after["iterations"], &after["lost_rounds"]), (&json!(bound), &before["lost_rounds"]));
    for kind in ["container", "network", "volume"] {
        assert_eq!(run.objects(kind), [""; 0]);
    }
}
