//! A machine that lacks something gets one message and exit code 3. A mock stands in for Docker.

use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::{Arc, Mutex};

use crate::harness::{Ended, Workdir, in_repo};

const FUZZ: &str = "fuzz --target glusterfs";
/// As Docker 20.10 words it.
const NO_FUSE: &str = r#"{"message":"error gathering device information while adding custom device \"/dev/fuse\": no such file or directory"}"#;

fn run(workdir: &Workdir, mut command: Command) -> Ended {
    command.env("DOCKER_HOST", format!("unix://{}", workdir.path("docker.sock").display())).output().unwrap().into()
}

/// An engine with this much memory and no `/dev/fuse`. Gives the requests that it has had.
fn mock_engine(workdir: &Workdir, memory: u64) -> Arc<Mutex<Vec<String>>> {
    mock_engine_with(workdir, memory, &[])
}

/// The end of a request, and the status and body that it gets. Several for one request are given in turn.
type Reply = (&'static str, u16, &'static str);

fn mock_engine_with(workdir: &Workdir, memory: u64, special: &'static [Reply]) -> Arc<Mutex<Vec<String>>> {
    let listener = UnixListener::bind(workdir.path("docker.sock")).unwrap();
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
    let asked = seen.lock().unwrap().iter().filter(|earlier| earlier.starts_with(&request)).count();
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
    let fits = |(end, ..): &(&str, u16, &str)| request.ends_with(end);
    let special = special.iter().copied().filter(fits).take(asked + 1).last();
    let (_, status, body) = special.or(replies.into_iter().find(fits)).unwrap_or(("", 200, "{}"));
    let query = head[0].split(['?', ' ']).nth(2).filter(|_| request.ends_with("/build")).unwrap_or_default();
    seen.lock().unwrap().push(format!("{request}{}", percent_encoding::percent_decode_str(query).decode_utf8_lossy()));
    // A client that needs only the status may hang up before the body.
    _ = write!(stream, "HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}", body.len());
}

#[test]
fn without_docker() {
    let workdir = Workdir::new();
    for line in [FUZZ, "image glusterfs", "clean"] {
        run(&workdir, workdir.command(line)).fails(3, "run scripts/setup.sh to install it");
    }
    let doctor = run(&workdir, workdir.command("doctor")).exits(3).stdout;
    assert!(doctor.contains("ok    sim") && doctor.contains("FAIL  glusterfs: no Docker engine answers"), "{doctor}");
    run(&workdir, workdir.command("fuzz --iterations 3")).exits(0);
}

#[test]
fn without_permission() {
    let workdir = Workdir::new();
    let _socket = UnixListener::bind(workdir.path("docker.sock")).unwrap();
    fs::set_permissions(workdir.path("docker.sock"), Permissions::from_mode(0o000)).unwrap();
    let mut command = workdir.command(FUZZ);
    // Root may open any socket, and another user may not reach the build folder.
    if rustix::process::geteuid().is_root() {
        fs::set_permissions(workdir.path(""), Permissions::from_mode(0o755)).unwrap();
        assert!(Command::new("cp").arg(command.get_program()).arg(workdir.path("themis")).status().unwrap().success());
        command = Command::new(workdir.path("themis"));
        command.args(FUZZ.split(' ')).current_dir(workdir.path("")).uid(65534).gid(65534);
    }
    run(&workdir, command).fails(3, "no permission to use Docker");
}

#[test]
fn with_too_little_memory_nothing_is_made() {
    let workdir = Workdir::new();
    let requests = mock_engine(&workdir, 256 << 20);
    run(&workdir, workdir.command(FUZZ)).fails(3, "the Docker host has 256.00 MiB free");
    assert!(requests.lock().unwrap().iter().all(|request| request.starts_with("GET ")));
}

#[test]
fn without_fuse() {
    let workdir = Workdir::new();
    mock_engine(&workdir, 64 << 30);
    let small = format!("{FUZZ} --set cluster.storage_nodes=1 --set search.extra_storage_nodes=0");
    run(&workdir, workdir.command(&small)).fails(3, "the Docker host has no /dev/fuse");
}

#[test]
fn a_network_that_docker_keeps_does_not_keep_the_volume() {
    let workdir = Workdir::new();
    let requests = mock_engine_with(
        &workdir,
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
    run(&workdir, workdir.command("clean --all")).fails(3, "until it is restarted");
    assert!(
        requests
            .lock()
            .unwrap()
            .iter()
            .any(|request| request.starts_with("DELETE ") && request.ends_with("/volumes/v"))
    );
}

#[test]
fn glusterfs_is_refused_in_a_user_namespace() {
    const ROOTLESS: &[Reply] =
        &[("/info", 200, r#"{"SecurityOptions":["name=seccomp,profile=default","name=rootless"]}"#)];
    const REMAPPED: &[Reply] = &[("/info", 200, r#"{"SecurityOptions":["name=userns","name=cgroupns"]}"#)];
    for (replies, how) in [(ROOTLESS, "the engine is rootless"), (REMAPPED, "the engine runs with userns-remap")] {
        let workdir = Workdir::new();
        let requests = mock_engine_with(&workdir, 0, replies);
        run(&workdir, workdir.command(FUZZ)).fails(3, how).fails(3, "a rootful Docker or Podman");
        assert!(requests.lock().unwrap().iter().all(|request| request.starts_with("GET ")));
        let doctor = run(&workdir, workdir.command("doctor")).exits(3).stdout;
        assert!(doctor.contains(&format!("FAIL  glusterfs: {how}")) && doctor.matches(how).count() == 1, "{doctor}");
    }
}

#[test]
fn the_engine_is_the_one_that_the_docker_command_would_use() {
    let workdir = Workdir::new();
    mock_engine(&workdir, 0);
    for (id, name, socket) in [("1a", "live", "docker.sock"), ("2b", "dead", "none.sock")] {
        let host = format!("unix://{}", workdir.path(socket).display());
        let meta = serde_json::json!({"Name": name, "Metadata": {}, "Endpoints": {"docker": {"Host": host, "SkipTLSVerify": false}}});
        workdir.write(&format!("cli/contexts/meta/{id}/meta.json"), meta.to_string());
    }
    let clean = |current: &str, chosen: &str| {
        let mut command =
            workdir.write("cli/config.json", format!(r#"{{"currentContext":"{current}"}}"#)).command("clean");
        command.env("DOCKER_CONFIG", workdir.path("cli")).env("DOCKER_CONTEXT", chosen).env_remove("DOCKER_HOST");
        command
    };
    let ended = |mut command: Command| Ended::from(command.output().unwrap());
    ended(clean("live", "")).exits(0);
    ended(clean("dead", "live")).exits(0);
    run(&workdir, clean("dead", "dead")).exits(0);
    ended(clean("dead", "")).fails(3, "leave the context `dead` with `docker context use default`");
    ended(clean("live", "typo")).fails(3, "has no Docker context `typo`");
}

#[test]
fn a_build_gets_the_proxies_of_the_docker_command_or_else_of_the_environment() {
    for (config, wanted) in [("{}", "env"), (r#"{"proxies":{"default":{"httpsProxy":"http://cli:3128"}}}"#, "cli")] {
        let workdir = Workdir::new();
        let (requests, mut command) =
            (mock_engine(&workdir, 0), workdir.write("config.json", config).command("image hdfs"));
        command.env("DOCKER_CONFIG", workdir.path("")).env("https_proxy", "http://env:3128");
        run(&workdir, command).exits(0);
        let build = requests.lock().unwrap().pop().unwrap();
        for name in ["https_proxy", "HTTPS_PROXY"] {
            assert!(build.contains(&format!(r#""{name}":"http://{wanted}:3128""#)), "{build}");
        }
    }
}

#[test]
fn maven_is_told_of_the_proxy() {
    let settings = |proxy: &str| {
        let mut script = Command::new(in_repo("adapters/hdfs/proxy.sh"));
        let printed = Ended::from(script.env("https_proxy", proxy).env("no_proxy", ".corp, db").output().unwrap());
        printed.exits(0).stdout.replace("<![CDATA[", "").replace("]]>", "").replace('\n', "")
    };
    assert_eq!(settings(""), "<settings></settings>");
    let wanted = "<host>proxy</host><port>3128</port><username>me</username><password>a@&b</password>\
                  <nonProxyHosts>corp|*.corp|db|*.db</nonProxyHosts>";
    assert!(settings("http://me:a%40&b@proxy:3128/").contains(wanted));
    assert!(settings("proxy").contains("<host>proxy</host><port>80</port><nonProxyHosts>"));
}

#[test]
fn a_container_that_podman_lists_as_stopped_is_removed() {
    let workdir = Workdir::new();
    const LISTS: &[Reply] = &[
        ("/containers/json", 200, r#"[{"Id":"c","State":"stopped","Labels":{}}]"#),
        ("/containers/json", 200, r#"[{"Id":"c","State":"exited","Labels":{}}]"#),
    ];
    mock_engine_with(&workdir, 0, LISTS);
    assert!(run(&workdir, workdir.command("clean")).exits(0).stdout.starts_with("removed 1 container,"));
}
