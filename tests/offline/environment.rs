//! A machine that lacks something gets one message and exit code 3. A mock stands in for Docker.

use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::{Arc, Mutex};

use crate::harness::{Desk, Ended};

const FUZZ: &str = "fuzz --target glusterfs";
/// As Docker 20.10 words it.
const NO_FUSE: &str = r#"{"message":"error gathering device information while adding custom device \"/dev/fuse\": no such file or directory"}"#;

fn run(desk: &Desk, mut command: Command) -> Ended {
    command.env("DOCKER_HOST", format!("unix://{}", desk.path("docker.sock").display())).output().unwrap().into()
}

/// An engine with this much memory and no `/dev/fuse`. Gives the requests that it has had.
fn mock_engine(desk: &Desk, memory: u64) -> Arc<Mutex<Vec<String>>> {
    mock_engine_with(desk, memory, &[])
}

/// The end of a request, and the status and body that it gets.
type Reply = (&'static str, u16, &'static str);

fn mock_engine_with(desk: &Desk, memory: u64, special: &'static [Reply]) -> Arc<Mutex<Vec<String>>> {
    let listener = UnixListener::bind(desk.path("docker.sock")).unwrap();
    let requests = Arc::<Mutex<Vec<String>>>::default();
    let seen = requests.clone();
    std::thread::spawn(move || listener.incoming().for_each(|stream| answer(&stream.unwrap(), memory, special, &seen)));
    requests
}

fn answer(mut stream: &UnixStream, memory: u64, special: &[Reply], seen: &Mutex<Vec<String>>) {
    let mut reader = BufReader::new(stream);
    let head: Vec<String> = reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    std::io::copy(&mut reader.take(length.unwrap_or(0)), &mut std::io::sink()).unwrap();
    let request = head[0].split(['?', ' ']).take(2).collect::<Vec<_>>().join(" ");
    let info = format!(r#"{{"MemTotal":{memory}}}"#);
    let volume = r#"{"Name":"v","Driver":"local","Mountpoint":"/v","Labels":{},"Options":{},"Scope":"local"}"#;
    let replies = [
        ("/version", 200, r#"{"ApiVersion":"1.41","Version":"20.10.24"}"#),
        ("/info", 200, &info),
        ("/start", 500, NO_FUSE),
        ("/volumes/create", 201, volume),
        ("/networks/create", 201, r#"{"Id":"n","Warning":""}"#),
        ("/containers/create", 201, r#"{"Id":"c","Warnings":[]}"#),
        ("/containers/json", 200, "[]"),
        ("/networks", 200, "[]"),
    ];
    let (_, status, body) =
        special.iter().copied().chain(replies).find(|(end, ..)| request.ends_with(end)).unwrap_or(("", 200, "{}"));
    seen.lock().unwrap().push(request);
    write!(stream, "HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}", body.len()).unwrap();
}

#[test]
fn without_docker() {
    let desk = Desk::new();
    for line in [FUZZ, "image glusterfs", "clean"] {
        run(&desk, desk.command(line)).fails(3, "run scripts/setup.sh to install it");
    }
    let doctor = run(&desk, desk.command("doctor")).exits(3).stdout;
    assert!(doctor.contains("ok    sim") && doctor.contains("FAIL  glusterfs: no Docker engine answers"), "{doctor}");
    run(&desk, desk.command("fuzz --iterations 3")).exits(0);
}

#[test]
fn without_permission() {
    let desk = Desk::new();
    let _socket = UnixListener::bind(desk.path("docker.sock")).unwrap();
    fs::set_permissions(desk.path("docker.sock"), Permissions::from_mode(0o000)).unwrap();
    let mut command = desk.command(FUZZ);
    // Root may open any socket, and another user may not reach the build folder.
    if rustix::process::geteuid().is_root() {
        fs::set_permissions(desk.path(""), Permissions::from_mode(0o755)).unwrap();
        assert!(Command::new("cp").arg(command.get_program()).arg(desk.path("themis")).status().unwrap().success());
        command = Command::new(desk.path("themis"));
        command.args(FUZZ.split(' ')).current_dir(desk.path("")).uid(65534).gid(65534);
    }
    run(&desk, command).fails(3, "no permission to use Docker");
}

#[test]
fn with_too_little_memory_nothing_is_made() {
    let desk = Desk::new();
    let requests = mock_engine(&desk, 256 << 20);
    run(&desk, desk.command(FUZZ)).fails(3, "the Docker host has 256.00 MiB free");
    assert!(requests.lock().unwrap().iter().all(|request| request.starts_with("GET ")));
}

#[test]
fn without_fuse() {
    let desk = Desk::new();
    mock_engine(&desk, 64 << 30);
    let small = format!("{FUZZ} --set cluster.storage_nodes=1 --set search.extra_storage_nodes=0");
    run(&desk, desk.command(&small)).fails(3, "the Docker host has no /dev/fuse");
}

#[test]
fn a_network_that_docker_keeps_does_not_keep_the_volume() {
    let desk = Desk::new();
    let requests = mock_engine_with(
        &desk,
        0,
        &[
            ("/networks", 200, r#"[{"Id":"stuck","Labels":{}}]"#),
            ("/networks/stuck", 403, r#"{"message":"network stuck has active endpoints"}"#),
            (
                "/volumes",
                200,
                r#"{"Volumes":[{"Name":"v","Driver":"local","Mountpoint":"/v","Labels":{},"Options":{},"Scope":"local"}]}"#,
            ),
        ],
    );
    run(&desk, desk.command("clean --all")).fails(3, "until it is restarted");
    assert!(
        requests
            .lock()
            .unwrap()
            .iter()
            .any(|request| request.starts_with("DELETE ") && request.ends_with("/volumes/v"))
    );
}
