//! A wrong config, log or flag gets one message with its place, before anything runs.

use themis::search::Dimension;

use crate::harness::{Workdir, in_repo};

#[test]
fn a_bad_config_names_the_file_line_and_cause() {
    for (config, cause) in [
        ("seed = 1\n[cluster]\nstorage_node = 3\n", "c.toml:3: unknown key `cluster.storage_node`; did you mean"),
        ("\n[serch]\n", "c.toml:2: unknown key `serch`"),
        ("[cluster]\nstorage_nodes = 0\n", "c.toml:2: cluster.storage_nodes must be from 1 to 1000"),
        ("[cluster]\nstorage_nodes = 'many'\n", "c.toml:2: cluster.storage_nodes: invalid type"),
        ("[cluster]\n\nvolume_size = 'big'\n", "c.toml:3: cluster.volume_size"),
        ("[detector]\nthreshold = -1\n", "c.toml:2: detector.threshold must be"),
        ("[detector]\nthreshold = nan\n", "c.toml:2: detector.threshold"),
        ("seed = 1\nduration = 'soon'\n", "c.toml:2: duration"),
        ("seed = 1\nseed = 2\n", "c.toml:2: duplicate key"),
        ("seed =\u{a0}1\n", "the line holds U+00A0"),
        ("seed = 1\n[cluster\n", "c.toml:2:"),
        ("target = 'lustre'\n", "c.toml:1: unknown target `lustre`"),
        ("[search]\noperators = ['creat']\n", "c.toml:2: search.operators: unknown operator `creat`"),
        ("target = 'glusterfs'\n[cluster]\nredundancy = 'disperse-2+2'\n", "c.toml:3: GlusterFS needs more data"),
        ("[known]\nfiles = ['none.toml']\n", "cannot read none.toml"),
    ] {
        let workdir = Workdir::new();
        workdir.write("c.toml", config).run("fuzz --config c.toml").fails(2, cause);
        assert!(!workdir.path("themis-out").exists(), "{config}");
    }
}

#[test]
fn a_bad_log_names_the_file_line_and_cause() {
    for (lines, cause) in [
        ("mkdir /d\ncraete /d/f 1", "a.log:3: unknown operator `craete`; did you mean `create`?"),
        ("create /d/f 1", "a.log:2: cannot create: /d does not exist"),
        ("create /../f 1", "a.log:2:"),
        ("create f 1", "a.log:2:"),
        ("create /f 1 count=100001", "a.log:2: count must be"),
        ("create /f 65GiB", "a.log:2: cannot create: /f would be longer"),
        ("remove_storage s9", "a.log:2: cannot remove_storage: there is no node s9"),
        ("@soon mkdir /d", "a.log:2: `@soon` is not a time"),
        ("mkdir /d\nset cluster.storage_nodes 2", "a.log:3: `set` must come before"),
        ("set image mine:1", "a.log:2: a log may set only cluster.* and detector.* keys"),
        ("set detector.treshold 1", "a.log:2: unknown key `detector.treshold`"),
        ("target ./folder", "a.log:2: unknown target"),
        ("target glusterfs\nset cluster.options.cluster.extra-hash-regex `id`", "a.log:3: the value of"),
    ] {
        Workdir::new().write("a.log", format!("themis-log 1\n{lines}\n")).run("replay a.log").fails(2, cause);
    }
    for (content, cause) in [
        (&b""[..], "a.log:1: the log is empty"),
        (b"mkdir /d\n", "a.log:1: not a Themis log"),
        (b"themis-log 2\n", "a.log:1: the log has version 2"),
        (b"themis-log 1\nmkdir /\xe9\n", "a.log:2: not UTF-8"),
    ] {
        Workdir::new().write("a.log", content).run("replay a.log").fails(2, cause);
    }
}

#[test]
fn a_bad_known_list_names_the_file_line_and_cause() {
    let entry = "[[known]]\ntitle = 'T'\nsource = 'S'\n";
    for (lines, cause) in [
        ("id = '../x'\nkind = 'crash'", "k.toml:4: an id is"),
        ("id = 'x'\nkind = 'storge'", "k.toml:5: unknown variant `storge`"),
        ("id = 'x'\nkind = 'crash'\ntagg = 'a'", "k.toml:6: unknown field `tagg`"),
        ("id = 'x'\nkind = 'crash'\ntags = 'a'", "k.toml:6: invalid type: string \"a\", expected a sequence"),
        ("id = 'x'\nkind = 'crash'\nworkaround = { nope = 'on' }", "k.toml:1: workaround: sim has no option `nope`"),
    ] {
        Workdir::new()
            .write("k.toml", format!("{entry}{lines}\n"))
            .run("fuzz --set known.files=k.toml")
            .fails(2, cause);
    }
}

#[test]
fn a_bad_flag_is_named() {
    for (line, cause) in [
        ("fuzz --set cluster.nodes", "the form is --set KEY=VALUE"),
        ("fuzz --set cluster.storage_nodes=x", "--set cluster.storage_nodes=x:"),
        ("fuzz --duration 0s", "--duration must be more than 0s"),
        ("fuzz --iterations 0", "--iterations must be at least 1"),
        ("fuzz --image mine:1", "sim runs no image"),
        ("fuzz --config none.toml", "cannot read none.toml"),
        ("fuzz --nope", "--nope"),
        ("image glusterfs --release sid", "has no release `sid`"),
    ] {
        Workdir::new().run(line).fails(2, cause);
    }
}

#[test]
fn a_log_reads_the_same_however_it_was_saved() {
    let clean = std::fs::read_to_string(in_repo("tests/logs/every-operator.log")).unwrap();
    let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let workdir = Workdir::new();
    let expected = workdir.write("a.log", &clean).operations("a.log");
    for saved in [windows.into_bytes(), utf16, clean.replace('\n', " \t\n\n  ").into(), clean.trim_end().into()] {
        assert_eq!(workdir.write("a.log", saved).operations("a.log"), expected);
    }
}

#[test]
fn a_recorded_log_that_is_cut_off_replays_to_the_cut() {
    let workdir = Workdir::new();
    workdir
        .write("a.log", "themis-log 1\nmkdir /d\ncreate /d/f 1KiB count=300\n")
        .run("replay a.log --out one")
        .exits(0);
    let recorded = workdir.read("one/current.log");
    let cut = &recorded[..recorded.find("count=300").unwrap() + "count=3".len()];
    let ended = workdir.write("cut.log", cut).run("replay cut.log --out two").exits(0);
    assert!(ended.stderr.contains(&format!("cut.log:{}: the log is cut off", cut.lines().count())), "{}", ended.stderr);
    assert_eq!(workdir.operations("two/current.log"), ["mkdir /d"]);
}

#[test]
fn every_ready_config_loads_and_the_reference_one_states_the_defaults() {
    let load = |name: &str| themis::cli::Config::load(Some(name.as_ref()), &[], None).unwrap().0;
    let configs: Vec<_> = std::fs::read_dir(in_repo("configs")).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(configs.len() > 3);
    for path in configs.iter().filter(|path| !path.ends_with("defaults.toml")) {
        assert!(load(path.to_str().unwrap()).target.is_some(), "{path:?}");
    }
    let defaults = in_repo("configs/defaults.toml");
    // The simulator would turn quickening off.
    let loaded = themis::cli::Config::load(Some(defaults.as_ref()), &[], Some("glusterfs")).unwrap().0;
    let mut usual = themis::cli::Config::default();
    // It sets every key of the cluster, and so pins them.
    assert_eq!(loaded.search.vary, [Dimension::Operators, Dimension::Options, Dimension::Directories]);
    usual.search.vary = loaded.search.vary.clone();
    assert_eq!(themis::cli::Config { target: None, ..loaded }, usual);
    let text = std::fs::read_to_string(defaults).unwrap();
    for (key, _) in themis::store::setting::every_key(&themis::cli::Config::default()).unwrap() {
        assert!(text.contains(&format!("{} = ", key.rsplit('.').next().unwrap())), "{key} is not in defaults.toml");
    }
}

#[test]
fn a_config_reads_the_same_however_it_was_typed_and_saved() {
    let clean = "fail_fast = true\n[cluster]\nvolume_size = '10000MB'\nredundancy = 'replica-2'\nfailure_domain = 'node'\n\
                 [search]\nstrategy = 'paper'\nwithout = ['swarm']\nbyte_budget = '10MiB'\n[detector]\nrule = 'paper'\n";
    let loose = "Fail_Fast = 'True'\n[ Cluster ]\t\nVOLUME_SIZE\t=\t'10 GB'  \nredundancy = ' Replica 2'\nfailure_domain = 'Node'\n\
                 [Search]\nstrategy = 'PAPER '\nwithout = [' Swarm']\nbyte_budget = '10 mib'\n[detector]\nRule = 'Paper' # é\n";
    let windows = format!("\u{feff}{}", loose.replace('\n', "\r\n"));
    let workdir = Workdir::new();
    let load = |bytes: Vec<u8>| {
        themis::cli::Config::load(Some(&workdir.write("ü c.toml", bytes).path("ü c.toml")), &[], None).unwrap().0
    };
    let expected = load(clean.into());
    assert_eq!((expected.setup.cluster.volume_size.0, expected.search.byte_budget.0), (10_000_000_000, 10 << 20));
    for saved in [loose.into(), windows.encode_utf16().flat_map(u16::to_be_bytes).collect(), windows.into()] {
        assert_eq!(load(saved), expected);
    }
}

#[test]
fn a_log_that_is_cut_at_any_byte_reads_up_to_the_cut() {
    let workdir = Workdir::new();
    let typed = "themis-log 1\nmkdir /d\n@1.5 create '/d/é 字' 10KiB count=3\nwrite '/d/é 字' 1 offset=4KiB count=1 from=2\n\
                 setattr '/d/é 字0' mode=600\nadd_volume s1:v2\nsleep 20ms\n";
    workdir.write("a.log", typed).run("replay a.log --out out").exits(0);
    let (recorded, all) = (workdir.read("out/current.log"), workdir.operations("out/current.log"));
    let recorded =
        format!("{}{}", &recorded[..recorded.find("target").unwrap()], &recorded[recorded.find('@').unwrap()..]);
    let read = |bytes: &[u8]| themis::store::LogFile::read(&workdir.write("cut.log", bytes).path("cut.log"));

    for cut in recorded.find('@').unwrap()..recorded.len() {
        let (bytes, file) = (&recorded.as_bytes()[..cut], read(&recorded.as_bytes()[..cut]).unwrap());
        assert_eq!(file.cut_at.is_none(), bytes.ends_with(b"\n"));
        let whole = bytes
            .split_inclusive(|byte| *byte == b'\n')
            .filter(|line| line[0] == b'@' && line.ends_with(b"\n"))
            .count();
        assert_eq!(file.into_operations().iter().map(ToString::to_string).collect::<Vec<_>>(), all[..whole]);
    }
    // Nothing tells that a typed line such as `sleep 2` was to go on. But no cut is an error.
    for cut in typed.find('@').unwrap()..typed.len() {
        assert_eq!(read(&typed.as_bytes()[..cut]).err().map(|error| error.to_string()), None);
    }
    assert_eq!(read(b"themis-log 1\nmkdir /d\nmkdir /e\0\0\0\0").unwrap().cut_at, Some(3));
    for mistake in ["craete /f 1", "mkdir /d/..", "create /f big"] {
        assert!(read(format!("themis-log 1\nmkdir /d\n{mistake}").as_bytes()).is_err(), "{mistake}");
    }
}

#[test]
fn input_past_a_limit_is_refused() {
    let workdir = Workdir::new();
    workdir.run("replay /dev/zero").fails(2, "/dev/zero is larger than 64MiB");
    workdir.run("fuzz --config /dev/zero").fails(2, "/dev/zero is larger than 64MiB");
    for (lines, cause) in [
        ("wait\n".repeat(200_001), "a.log:200002: the log has more than 200000 operations"),
        ("set cluster.racks 1\n".repeat(1001), "a.log:1002: the log has more than 1000 settings"),
        (format!("mkdir /{}\n", "x".repeat(9000)), "a.log:2: the line is longer than 8192 bytes"),
        (format!("mkdir /{}\n", "x".repeat(201)), "is longer than 200 bytes"),
        (
            "set cluster.faultfs true\nmkdir /a\nmkdir /a/d count=100000\n".to_owned()
                + &*"rename /a /b\nrename /b /a\n".repeat(6),
            "a.log:15: under faultfs, renamed directories may take 1000000 names along",
        ),
        ("set cluster.storage_nodes 1001\n".to_owned(), "a.log:2: cluster.storage_nodes must be from 1 to 1000"),
        (
            "create /f 0 count=100000\n".to_owned() + "open /f count=100000\n".repeat(100).as_str(),
            "a.log:102: the log acts on more than 10000000 files",
        ),
    ] {
        workdir.write("a.log", format!("themis-log 1\n{lines}")).run("replay a.log").fails(2, cause);
    }
}
