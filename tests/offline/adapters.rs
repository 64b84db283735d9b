//! Adapters that a folder describes, and LeoFS's image: all that is decided before Docker is asked.

use crate::harness::{Workdir, in_repo};

/// A copy of the MooseFS adapter in `dfs`, with one text replaced. Returns the line of that.
fn with_mistake(old: &str, new: &str) -> (Workdir, usize) {
    let workdir = Workdir::new();
    workdir.copy("adapters/moosefs", "dfs");
    let text = std::fs::read_to_string(in_repo("adapters/moosefs/adapter.toml")).unwrap();
    workdir.write("dfs/adapter.toml", text.replacen(old, new, 1));
    (workdir, text[..text.find(old).unwrap()].matches('\n').count() + 1)
}

#[test]
fn a_mistake_is_named_with_its_key_and_line() {
    for (old, new, message) in [
        ("format = 1", "format = 2\nnovel = 1", "format: this Themis reads format 1"),
        (r#"name = "moosefs""#, r#"name = "../x""#, "name: a name is"),
        (r#"mount = "/mnt/mfs""#, r#"mount = "mnt""#, "mount: give an absolute path"),
        (r#""200MiB""#, r#""lots""#, "node_memory: "),
        ("levels_bytes = true", "levels_bytes = 1", "promise.levels_bytes: invalid type"),
        ("node_tolerance = 0.25", "node_tolerance = -1", "promise.node_tolerance: give points"),
        ("CHUNKS_READ_REP_LIMIT", "'A B'", "options.A B: an option becomes a variable"),
        (r#"start = ["mfsmaster", "-f"]"#, r#"strat = ["mfsmaster"]"#, "roles.management.strat: unknown field"),
        (r#"["mfsmaster", "-f"]"#, r#""mfsmaster -f""#, "roles.management.start: a command is a list"),
        (r#"["mfsmaster", "-f"]"#, "[]", "roles.management.start: it must begin with a program"),
        (r#"["mfsmaster", "-f"]"#, r#"["mfsmaster" "-f"]"#, "roles.management.start: "),
        ("/usr/local/lib/quicken.so", "quicken.so", "quickened.preload: give an absolute path"),
        (r#""{disks}""#, r#""{disk}""#, "roles.storage.setup: this command does not get {disk}"),
        (r#""{disks}""#, r#""{disk_s}""#, "roles.storage.setup: there is no value {disk_s}; did you mean `disks`?"),
        (r#""{disks}""#, r#""-d={disks}""#, "roles.storage.setup: {disks} must be a whole argument"),
        ("[roles.storage]", "[roles.store]", "roles.store: unknown field"),
        ("[rebalance]\nmeans", "[rebalance]\n#means", "rebalance: missing field `means`"),
        (r#""70s""#, r#""soon""#, "rebalance.gives_up_after: "),
        (r#""70s""#, r#""0s""#, "rebalance.gives_up_after: it must be more than 0s"),
        ("[operators.add_volume]", "[operators.add_volumes]", "operators.add_volumes: "),
        ("[operators.fallocate]", "[operators.create]", "operators.create: Themis cannot do without"),
        (
            "[operators.remove_MN]\nunsupported",
            "[operators.remove_MN]\n[operators.remove_mn]\nunsupported",
            "operators.remove_MN: this operator has two",
        ),
    ] {
        let (workdir, line) = with_mistake(old, new);
        workdir.run("doctor --target ./dfs").fails(2, &format!("./dfs/adapter.toml:{line}: {message}"));
    }
}

#[test]
fn a_removal_must_say_when_the_data_is_elsewhere() {
    with_mistake("done = ", "#").0.run("fuzz --target dfs/").fails(2, "operators.remove_storage: it needs `done`");
}

#[test]
fn a_folder_is_read_as_people_save_it_and_from_where_its_config_lies() {
    let (workdir, _) = with_mistake(r#""moosefs""#, r#""mine""#);
    workdir.write("dfs/adapter.toml", format!("\u{feff}{}", workdir.read("dfs/adapter.toml").replace('\n', "\r\n")));
    let described = workdir.run("targets ./dfs").exits(0).stdout;
    assert!(described.starts_with("mine: ") && described.contains("unsupported: mfsmount does not offer it"));
    workdir.write("team/run.toml", "target = '../dfs'\n[cluster.options]\nCHUNKS_READ_REP_LIMT = 1\n");
    workdir
        .run("fuzz --config team/run.toml")
        .fails(2, "run.toml:3: `CHUNKS_READ_REP_LIMT` is not among the [options] of mine");
    workdir.run("fuzz --target ./team").fails(2, "./team is no adapter");
    workdir.run("fuzz --target dfs").fails(2, "as in --target ./my-dfs");
    std::fs::remove_file(workdir.path("dfs/Dockerfile")).unwrap();
    workdir.run("fuzz --target ./dfs").fails(2, "needs ./dfs/Dockerfile");
}

#[test]
fn a_log_chooses_no_folder_no_prefix_and_no_shell_text() {
    let workdir = with_mistake("format", "format").0;
    for (lines, cause) in [
        ("target ./dfs", "a.log:2: unknown target `./dfs`"),
        ("target leofs\nset prefix /tmp", "a.log:3: a log may set only"),
        ("target moosefs\nset cluster.options.CHUNKS_READ_REP_LIMIT '1;id'", "a.log:3: the value of"),
    ] {
        workdir.write("a.log", format!("themis-log 1\n{lines}\n")).run("replay a.log").fails(2, cause);
    }
}

#[test]
fn a_finding_opens_without_its_adapter_and_says_how_to_replay_it() {
    let workdir = Workdir::new();
    workdir.run(&format!("replay '{}' --out out", in_repo("tests/logs/planted/spill.log"))).exits(1);
    let dir = "out/findings/storage-stranded-rewritten";
    let edit = |name: &str, old: &str, new: &str| {
        let path = format!("{dir}/{name}");
        workdir.write(&path, workdir.read(&path).replacen(old, new, 1));
    };
    edit("repro.log", "target sim", "target mine");
    edit("verdict.json", r#""image": null"#, r#""image": "mine:1", "adapter": "./my dfs/", "prefix": "/opt""#);
    let report = themis::report::render(&themis::store::CaseFolder { dir: workdir.path(dir) }).unwrap();
    assert!(report.contains("themis replay repro.log --target './my dfs/' --image mine:1 --prefix /opt"), "{report}");
}

#[test]
fn leofs_says_what_image_it_needs() {
    for line in ["fuzz --target leofs", "image leofs", "doctor --target leofs --prefix /opt/leofs"] {
        Workdir::new().run(line).fails(2, "leo_manager_0, leo_manager_1, leo_storage and leo_gateway");
    }
    Workdir::new()
        .run("fuzz --target leofs --prefix 'my leofs'")
        .fails(2, "--prefix: the prefix must be an absolute path");
    Workdir::new()
        .write("a.toml", "prefix = '/opt'")
        .run("fuzz --config a.toml")
        .fails(2, "a.toml:1: sim takes no prefix");
    Workdir::new().run("fuzz --target leofs --set cluster.redundancy=none").fails(2, "replica-2 to replica-8");
    let log = "themis-log 1\ntarget leofs\ncreate /f 1\nappend /f 1\n";
    Workdir::new()
        .write("a.log", log)
        .run("replay a.log")
        .fails(2, "a.log:4: leofs does not support append: an object");
}

#[test]
fn the_order_of_settings_does_not_matter() {
    let (workdir, _) = with_mistake("", "");
    let (copies, domain) = ("set cluster.redundancy replica-2\n", "set cluster.failure_domain node\n");
    let replay = |settings: String| {
        let log = format!("themis-log 1\n{settings}delete /absent\n");
        workdir.write("dfs/defaults.toml", "").write("a.log", log).run("replay a.log --target ./dfs")
    };
    replay(copies.to_owned()).fails(2, "a.log:2: custom-moosefs keeps copies apart by node");
    replay(format!("{copies}{domain}")).fails(2, "a.log:4: ");
    replay(format!("{domain}{copies}")).fails(2, "a.log:4: ");
}
