//! `themis report`. `tests/real/browser.rs` looks at the page.

use quick_xml::events::Event;
use serde_json::json;

use crate::harness::Workdir;

const LINKS: &str =
    "--iterations 8 --set cluster.options.move-linked=off --set search.vary=[] --set search.operators=link,add_storage";

/// The name of each element, and all text and attribute values.
fn parse_xml(xml: &str) -> (Vec<String>, String) {
    let (mut reader, mut names, mut text) = (quick_xml::Reader::from_str(xml), Vec::new(), String::new());
    loop {
        match reader.read_event().unwrap() {
            Event::Eof => return (names, text),
            Event::Start(element) | Event::Empty(element) => {
                names.push(element.name().0.to_owned());
                text.extend(
                    element
                        .attributes()
                        .map(|attribute| quick_xml::escape::unescape(&attribute.unwrap().value).unwrap().into_owned()),
                );
            }
            _ => {}
        }
    }
}

#[test]
fn shards_are_merged_and_each_failure_is_told_once() {
    let workdir = Workdir::new();
    workdir.write(
        "known.toml",
        "[[known]]\nid = 'weights'\ntitle = 'T'\nsource = 'S'\nkind = 'storage'\ncause = 'skewed'\n",
    );
    let shards = [
        format!("--seed 1 {LINKS} --set minimize.enabled=false"),
        format!("--seed 2 {LINKS}"),
        "--seed 3 --iterations 60 --set cluster.options.weighted=off --set known.files=known.toml".to_owned(),
    ];
    let summaries =
        (1..).zip(shards).map(|(nth, flags)| workdir.run(&format!("fuzz {flags} --json --out here/{nth}")).json());
    let summaries: Vec<_> = summaries.collect();
    let sum = |pointer: &str| summaries.iter().filter_map(|summary| summary.pointer(pointer)?.as_u64()).sum::<u64>();
    std::fs::rename(workdir.path("here"), workdir.path("there")).unwrap();

    let merged = workdir.run("report there there/1 --json").exits(0).json();
    assert_eq!(merged["runs"], json!(["there/1", "there/2", "there/3"]));
    for pointer in [
        "/iterations",
        "/operations",
        "/dismissed",
        "/operators/create/ok",
        "/findings/0/occurrences",
        "/known/0/occurrences",
    ] {
        assert_eq!(merged.pointer(pointer).unwrap(), sum(pointer), "{pointer}");
    }
    let finding = workdir.run("report there --json --check").finding();
    assert_eq!(finding["runs"], json!(["there/1", "there/2"]));
    assert_eq!(finding["repro"], "there/2/findings/storage-stranded-hard-linked/minimal/repro.log");

    let summary = workdir.read("themis-report/summary.md");
    assert!(summary.starts_with("# 1 finding in 3 runs\n") && summary.contains("| weights | sim | T |"), "{summary}");
    workdir.run(summary.lines().find_map(|line| line.strip_prefix("themis ")).unwrap()).exits(1);
    let (names, _) = parse_xml(&workdir.read("themis-report/junit.xml"));
    let count = |name: &str| names.iter().filter(|other| *other == name).count();
    assert_eq!(["testcase", "failure", "skipped", "error"].map(count), [5, 1, 1, 0]);
}

#[test]
fn different_failures_stay_apart() {
    let workdir = Workdir::new();
    workdir.run(&format!("fuzz --seed 1 {LINKS} --out links")).exits(1);
    workdir.run("fuzz --seed 3 --fail-fast --set cluster.options.weighted=off --out weights").exits(1);
    // The same signature as the first, on another system.
    workdir.copy("tests/fixtures/v1/run", "gluster");
    let merged = workdir.run("report links weights gluster --json").exits(0).json();
    let ids: Vec<_> =
        merged["findings"].as_array().unwrap().iter().map(|finding| finding["id"].as_str().unwrap()).collect();
    assert_eq!(ids, ["storage-stranded-hard-linked", "storage-skewed", "storage-stranded-hard-linked-2"]);
}

#[test]
fn a_healthy_run_passes_and_gets_its_report_in_its_folder() {
    let workdir = Workdir::new();
    workdir.run("fuzz --seed 1 --iterations 3 --out out --set search.operators=create,add_storage").exits(0);
    assert!(workdir.run("report out --check").exits(0).stdout.starts_with("Nothing new found in 1 run\n"));
    assert_eq!(parse_xml(&workdir.read("out/junit.xml")).0, ["testsuites", "testsuite", "testcase"]);
    assert!(workdir.read("out/summary.md").contains("never succeeded: `delete`, `append`"));
    assert!(workdir.read("out/report.html").contains("never ran"));
}

#[test]
fn foreign_text_stays_text_in_xml_and_markdown() {
    let workdir = Workdir::new();
    workdir.forge_run("a|b", "]]></failure><x a='\"'>&amp; | [l](u) ```\u{1b}[31m\u{0}\u{ffff} é");
    workdir.run("report a|b").exits(0);
    let xml = workdir.read("a|b/junit.xml");
    assert!(!xml.contains(['\u{1b}', '\0', '\u{ffff}']));
    let (names, text) = parse_xml(&xml);
    assert_eq!(names, ["testsuites", "testsuite", "testcase", "failure", "testsuite", "testcase", "error"]);
    assert_eq!(text.matches("]]></failure><x a='\"'>&amp; | [l](u) ``` [31m   é").count(), 2);

    let markdown = workdir.read("a|b/summary.md");
    let escaped = r#"\]\]\>\</failure\>\<x a='"'\>\&amp; \| \[l\](u) \`\`\` \[31m   é"#;
    assert!(markdown.contains(&format!("| a\\|b | {escaped} |")), "{markdown}");
    assert!(markdown.contains("\n````text\n]]></failure>") && !markdown.contains('\u{1b}'), "{markdown}");
}

#[test]
fn a_bad_folder_is_named() {
    let workdir = Workdir::new();
    workdir.run("report none").fails(2, "none holds no run: No such file");
    workdir.write("empty/x", "").run("report empty").fails(2, "empty holds no run: there is no run.json");
    workdir.copy("tests/fixtures/v1/campaign", "run");
    let (summary, timeline) = (workdir.read("run/run.json"), workdir.read("run/timeline.jsonl"));
    for (damaged, cause) in [
        (&*summary.replace("\"id\": \"", "\"id\": \"../"), "run lists `../storage"),
        (&summary[..40], "run/run.json:4:"),
    ] {
        let ended = workdir.write("run/run.json", damaged).run("report run --check --json");
        assert!(ended.stderr.starts_with(&format!("warning: {cause}")), "{}", ended.stderr);
        assert_eq!(ended.finding()["id"], "storage-stranded-hard-linked");
    }

    workdir
        .write("run/run.json", summary)
        .write("run/timeline.jsonl", format!("{{]\n{timeline}"))
        .run("report run")
        .exits(0);
    let page = workdir.read("run/report.html");
    assert!(page.contains("left out, such as run/timeline.jsonl:1:") && page.contains("Round 2"));
}

#[test]
fn what_one_run_has_told_apart_stays_apart() {
    let workdir = Workdir::new();
    let tag = |dir: &str, tags: &[&str]| {
        let mut verdict = workdir.json(&format!("{dir}/verdict.json"));
        verdict["signature"]["tags"] = json!(tags);
        workdir.write(&format!("{dir}/verdict.json"), verdict.to_string());
    };
    let finding = "findings/storage-stranded-hard-linked";
    workdir.copy("tests/fixtures/v1/campaign", "a").copy("tests/fixtures/v1/campaign", "b");
    workdir.copy(&format!("tests/fixtures/v1/campaign/{finding}"), "b/findings/sparse");
    tag(&format!("a/{finding}"), &["hard-linked", "sparse"]);
    tag(&format!("b/{finding}"), &["hard-linked"]);
    tag("b/findings/sparse", &["sparse"]);
    for line in ["report a b --json", "report b a --json"] {
        assert_eq!(workdir.run(line).exits(0).json()["findings"].as_array().unwrap().len(), 2);
    }
}
