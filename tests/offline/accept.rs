//! `themis accept`, and the keys with which a known case is narrowed.

use crate::harness::{Workdir, in_repo};

const ID: &str = "storage-stranded-hard-linked";
const LINKS: &str = "fuzz --seed 1 --iterations 30 --set cluster.options.move-linked=off --set search.vary=[] --set search.operators=link,add_storage --set minimize.enabled=false";

fn with_finding() -> Workdir {
    let workdir = Workdir::new();
    workdir.run(&format!("replay '{}' --out out", in_repo("tests/fixtures/v1/expect.log"))).exits(1);
    workdir
}

fn entry(keys: &str) -> String {
    format!("[[known]]\nid = 'ours'\ntitle = 't'\nsource = 's'\nkind = 'storage'\n{keys}\n")
}

#[test]
fn the_printed_command_makes_a_bug_known_and_hides_no_other() {
    let workdir = Workdir::new();
    let stdout = workdir.run("fuzz --seed 1 --iterations 100 --plant move-cache --out 'a run'").exits(1).stdout;
    let command = stdout.lines().find_map(|line| line.strip_prefix("  accept: themis ")).unwrap();
    assert!(workdir.run(command).exits(0).stdout.contains("as data-loss-missing"));

    let again = workdir.run("fuzz --seed 2 --iterations 100 --plant move-cache --json").exits(0);
    assert_eq!(again.json()["known"][0]["id"], "data-loss-missing");
    assert!(again.stderr.contains("themis-known.toml"), "{}", again.stderr);
    let both = workdir.run("fuzz --seed 2 --iterations 100 --plant move-cache,spill --json").exits(1).json();
    assert!(both["findings"].as_array().unwrap().iter().all(|finding| finding["kind"] == "storage"), "{both}");
    workdir.run("fuzz --seed 2 --iterations 100 --plant move-cache --set known.enabled=false").exits(1);
}

#[test]
fn a_list_keeps_its_text_and_gets_each_finding_once() {
    let workdir = with_finding();
    let own = format!("# Ours.\n{}# The end, with no newline", entry("cause = 'orphaned'  # why").replace("ours", ID));
    workdir.write("real.toml", &own);
    std::os::unix::fs::symlink("real.toml", workdir.path("k.toml")).unwrap();
    assert!(workdir.run("accept out --known k.toml").exits(0).stdout.contains(&format!("as {ID}-2\n")));
    let text = workdir.read("real.toml");
    assert!(
        text.starts_with(&own)
            && text.ends_with("cause = \"stranded\"\ntags = [\"hard-linked\"]\nrestrain = [\"link\"]\n"),
        "{text}"
    );

    let stdout = workdir.run(&format!("accept out/findings/{ID} --known k.toml")).exits(0).stdout;
    assert!(stdout.contains("already known") && workdir.read("real.toml") == text, "{stdout}");
    workdir.run(&format!("{LINKS} --set known.files=k.toml")).exits(0);
}

#[test]
fn a_finding_of_release_1_is_tied_to_its_system_and_version() {
    let workdir = with_finding();
    workdir.run(&format!("accept '{}' --known new/k.toml", in_repo("tests/fixtures/v1/campaign"))).exits(0);
    assert!(workdir.read("new/k.toml").contains("target = \"sim\"\nkind"), "the simulator has no releases");

    let path = format!("out/findings/{ID}/verdict.json");
    let mut verdict = workdir.json(&path);
    (verdict["version"], verdict["image"]) = ("glusterfs 10.3".into(), "themis-glusterfs:bookworm".into());
    workdir.write(&path, verdict.to_string()).run("accept out").exits(0);
    assert!(workdir.read("themis-known.toml").contains("on = \"10.3\"\n"));
}

#[test]
fn each_key_narrows_an_entry() {
    let version = env!("CARGO_PKG_VERSION");
    for (keys, code) in [
        ("", 0),
        ("target = 'sim'\ntags = ['Hard Linked']", 0),
        (&format!("on = '{version}'"), 0),
        (&format!("on = '>{version}'"), 1),
        ("target = 'glusterfs'\nworkaround = { 'cluster.lookup-optimize' = 'off' }", 1),
        ("tags = []", 1),
        ("tags = ['hard-linked', 'mode-changed']", 1),
    ] {
        let operators = "--set search.operators=create,link,add_storage,rebalance";
        let ended = Workdir::new().write("themis-known.toml", entry(keys)).run(&format!("{LINKS} {operators}"));
        assert_eq!(ended.code, Some(code), "{keys}: {}", ended.stderr);
    }
}

#[test]
fn a_mistake_in_a_list_is_told_with_its_line() {
    let run = |keys: &str| Workdir::new().write("themis-known.toml", entry(keys)).run("fuzz --iterations 1");
    run("on = 'ten'").fails(2, "themis-known.toml:6: `ten` is no version");
    assert!(run("tags = ['sparse', 'renamd']").exits(0).stderr.contains("did you mean `renamed`?"));
    assert!(run("target = 'glusterf'").exits(0).stderr.contains("did you mean `glusterfs`?"));
}

#[test]
fn bad_input_changes_nothing() {
    let workdir = with_finding();
    let utf16: Vec<u8> = "\u{feff}# Ours.\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (content, cause) in [
        (b"# Ours.\n[[known\n".to_vec(), "k.toml:2"),
        (b"known = []\n".to_vec(), "a [[known]] table for each"),
        (utf16, "it must be UTF-8"),
    ] {
        workdir.write("k.toml", &content).run("accept out --known k.toml").fails(2, cause);
        assert_eq!(std::fs::read(workdir.path("k.toml")).unwrap(), content);
    }
    workdir.run("accept out --known /dev/null").fails(2, "no regular file");
    workdir.run("accept absent").fails(2, "cannot accept absent");
    workdir.run("fuzz --iterations 1 --out clean").exits(0);
    assert!(workdir.run("accept clean").exits(0).stdout.contains("no finding"));
    workdir.write(&format!("out/findings/{ID}/verdict.json"), "{").run("accept out").fails(2, "verdict.json:1");
    assert!(!workdir.path("themis-known.toml").exists());
}
