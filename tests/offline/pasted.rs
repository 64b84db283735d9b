//! What pasting, typing and saving do to a file: it reads as the clean one, or is refused with the real cause.

use themis::cli::Config;
use themis::store::LogFile;

use crate::harness::{Workdir, in_repo};

const LOG: &str = "themis-log 1\ntarget sim\nseed 7\nset cluster.storage_nodes 2\nmkdir \"/my dir\"\n\
                   create '/my dir/f' 4KiB count=3\n# -> failed after 2: EIO\nrename \"/my dir\" /e\n";
const KNOWN: &str =
    "[[known]]\nid = 'links'\ntitle = 'T'\nsource = 'S'\nkind = 'storage'\ncause = 'stranded'\ntag = 'hard-linked'\n";
const LINKS: &str = "fuzz --seed 1 --iterations 4 --set cluster.options.move-linked=off --set search.vary=[] --set search.operators=link,add_storage --set known.files=k.toml --json";

/// What may happen to any file.
fn pasted(clean: &str) -> Vec<Vec<u8>> {
    let each_line = |before: &str, after: &str| clean.lines().map(|line| format!("{before}{line}{after}\n")).collect();
    let texts = [
        format!("```text\n{clean}```\n"),
        format!("\n  ~~~\n{clean}~~~"),
        format!("{{code}}\n{clean}{{code}}\n\n"),
        format!("> ```\n{}> ```\n", each_line("> ", "")),
        format!("```{}```\n", clean.trim_end()),
        format!("{{code:text}}{}{{code}}", clean.trim_end()),
        each_line(">> ", ""),
        each_line("\x1b[1;32m", "\x1b(B\x1b[m\x1b[K"),
        format!("\u{feff}{}", each_line("", "\r\r")),
    ];
    let latin1 = [b"# caf\xe9 \x93\n", clean.as_bytes(), b"  # it's \xe9"].concat();
    texts.into_iter().map(String::into_bytes).chain([latin1]).collect()
}

#[test]
fn a_log_reads_the_same() {
    let workdir = Workdir::new();
    let read = |bytes: &[u8]| {
        let file = LogFile::read(&workdir.write("a.log", bytes).path("a.log"));
        file.and_then(LogFile::recorded).unwrap_or_else(|error| panic!("{error}:\n{}", String::from_utf8_lossy(bytes)))
    };
    let changes = [
        ("\nmkdir", "\n$ mkdir"),
        ("\"/my dir\"", "“/my dir”"),
        ("'/my dir/f'", "‘/my dir/f’"),
        (" count=3", "\u{a0}count = 3\u{200b}"),
        ("nodes 2", "nodes=2"),
        ("nodes 2", "nodes = 2"),
        ("target sim\nseed 7", "target: sim\nseed=7"),
        ("/e\n", "/e\n$ "),
        ("->", "→"),
        ("->", "-&gt;"),
        ("dir\" /e", "dir/\" /e/"),
        ("dir\"\n", "dir/\"\n"),
    ];
    for bytes in pasted(LOG).into_iter().chain(changes.map(|(clean, typed)| LOG.replace(clean, typed).into_bytes())) {
        assert_eq!(read(&bytes), read(LOG.as_bytes()), "{}", String::from_utf8_lossy(&bytes));
    }
}

#[test]
fn a_log_that_would_be_misread_is_refused() {
    for (lines, cause) in [
        ("create /f 1.000", "a.log:2: `1.000` is ambiguous"),
        ("create /f 1,5 GiB", "a.log:2: `1,5GiB` holds a comma"),
        ("create /f 4KiB count=1,000", "a.log:2: count is a whole number with no comma or dot"),
        ("create /f 4KiB count=1.000", "a.log:2: count is a whole number with no comma or dot"),
        ("set cluster.volume_size 1.000MiB", "a.log:2: cluster.volume_size: `1.000MiB` is ambiguous"),
        ("mkdir /d\ncreate /d/ 4KiB count=3", "a.log:3: a path ends in a slash, and `count=`"),
        ("create /f 4KiB\nrename /f /d/", "a.log:3: a path ends in a slash, and /f is no directory"),
        ("mkdir /d\ncreate /f 4KiB\nlink /f /d/", "a.log:4: a path ends in a slash"),
        ("create /d/ 4KiB", "a.log:2: a path ends in a slash"),
        ("create /f 4KiB\ncount=3", "a.log:3: the line begins with an operand"),
        ("create /f 4KiB \\\n count=3", "a.log:2: a line cannot go on after a backslash"),
        ("truncate–overwrite /f 1", "the line holds U+2013, which is no plain hyphen"),
        ("set cluster.redundancy replica‑2", "it holds U+2011"),
        ("mkdir &quot;/a b&quot;", "the line holds `&quot;`, which is HTML"),
        ("mkdir /d\n…\nrmdir /d", "says that something was cut out"),
        ("mkdir /d\n```\nThanks!", "a fence: keep only what lies between"),
        ("mkdir /d\nthemis-log 1", "a.log:3: a second log begins here"),
    ] {
        Workdir::new().write("a.log", format!("themis-log 1\n{lines}\n")).run("replay a.log").fails(2, cause);
    }
    for (content, cause) in [
        (&b"$ cat repro.log\nthemis-log 1\n"[..], "remove what stands before line 2"),
        (b"     1\tthemis-log 1\n", "a.log:1: something stands before `themis-log`"),
        (b"themis-log 1 target sim mkdir /d\n", "a.log:1: the log has lost its line breaks"),
        (b"themis-log 1\nmkdir '/a #\xe9'\n", "a.log:2: not UTF-8"),
    ] {
        Workdir::new().write("a.log", content).run("replay a.log").fails(2, cause);
    }
}

#[test]
fn a_config_reads_the_same_or_is_refused() {
    let (workdir, clean) = (Workdir::new(), "seed = 1\n[cluster]\nstorage_nodes = 5\n");
    let load = |bytes: &[u8]| Config::load(Some(&workdir.write("c.toml", bytes).path("c.toml")), &[], None).unwrap().0;
    pasted(clean).iter().for_each(|bytes| assert_eq!(load(bytes), load(clean.as_bytes())));
    for (config, cause) in [
        ("```toml\niterations = 1,000\n```", "a number has no comma"),
        ("```toml\n\nsed = 1\n```", "c.toml:3: unknown key"),
        ("disk_cap = '1.000'", "is ambiguous"),
        ("seed = 1\nSeed = 2", "c.toml:2: duplicate key"),
        ("target = “sim”", "U+201C, which is no plain quote"),
    ] {
        workdir.write("c.toml", config).run("fuzz --config c.toml").fails(2, cause);
    }
}

#[test]
fn a_known_list_matches_however_it_is_spelt() {
    let changes =
        [("'storage'", "'Storage'"), ("'stranded'", "' STRANDED'"), ("hard-linked", "Hard_Linked "), ("d-l", "d–l")];
    for bytes in changes.map(|(clean, typed)| KNOWN.replace(clean, typed).into_bytes()).into_iter().chain(pasted(KNOWN))
    {
        let ended = Workdir::new().write("k.toml", bytes).run(LINKS).exits(0);
        assert!(ended.json()["known"][0]["id"] == "links" && !ended.stderr.contains("warning"), "{}", ended.stderr);
    }
}

#[test]
fn a_known_entry_that_can_never_match_gets_a_warning() {
    for (clean, typed, why) in [
        ("hard-linked", "hardlinked", "no such failure of sim has the tag `hardlinked`; did you mean `hard-linked`?"),
        ("'storage'", "'data-loss'", "only a storage failure has a cause"),
        ("stranded", "orphaned", "no such failure of sim has the tag `hard-linked`; it has none"),
        (
            "'storage'\ncause = 'stranded'",
            "'crash'",
            "no such failure of sim has the tag `hard-linked`; it has one of mover",
        ),
    ] {
        let stderr = Workdir::new().write("k.toml", KNOWN.replace(clean, typed)).run(LINKS).exits(1).stderr;
        assert!(stderr.contains(&format!("warning: k.toml:1: `links` can never match: {why}")), "{stderr}");
    }
    for target in themis::adapter::TARGETS.iter() {
        assert_eq!(Workdir::new().run(&format!("targets {}", target.profile().name)).exits(0).stderr, "");
    }
}

#[test]
fn an_adapter_reads_the_same_or_is_refused() {
    let (workdir, clean) = (Workdir::new(), std::fs::read_to_string(in_repo("adapters/moosefs/adapter.toml")).unwrap());
    let described = workdir.copy("adapters/moosefs", "mine").run("targets ./mine").exits(0).stdout;
    for bytes in pasted(&clean) {
        assert_eq!(workdir.write("mine/adapter.toml", bytes).run("targets ./mine").exits(0).stdout, described);
    }
    for (plain, odd, cause) in [
        ("\"moosefs\"", "“moosefs”", "U+201C, which is no plain quote"),
        ("version = [", "version = [\"env\", \"–i\", ", "`–i` holds U+2013"),
        ("version = [", "version = [\"sh\", \"-c\", \"echo “$1”\", ", "holds U+201C"),
    ] {
        workdir.write("mine/adapter.toml", clean.replacen(plain, odd, 1)).run("targets ./mine").fails(2, cause);
    }
}
