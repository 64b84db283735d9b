//! What was written against release 1 keeps working. `tests/fixtures/v1/release` has its files as they were.

use serde_json::Value;

use crate::harness::{Workdir, in_repo};

const RELEASE: &str = "tests/fixtures/v1/release";
const RUN_FLAGS: &str = "target image prefix set plant detector out json";

fn files_in(dir: &str) -> Vec<String> {
    let entries = std::fs::read_dir(in_repo(&format!("{RELEASE}/{dir}"))).unwrap();
    entries.map(|entry| entry.unwrap().path().display().to_string()).collect()
}

#[test]
fn every_command_has_its_flags() {
    for (command, flags) in [
        (
            "fuzz",
            format!(
                "{RUN_FLAGS} config seed duration iterations operations strategy jobs corpus resume fail-fast faults"
            ),
        ),
        ("replay", RUN_FLAGS.to_owned()),
        ("minimize", format!("{RUN_FLAGS} duration jobs")),
        ("explore", format!("{RUN_FLAGS} max-faults policy faults from seed duration jobs fail-fast")),
        ("report", "out check json".to_owned()),
        ("doctor", "target image prefix set faults".to_owned()),
        ("image", "release tag".to_owned()),
        ("clean", "all".to_owned()),
        ("faultfs mount", "config".to_owned()),
        ("targets", "help".to_owned()),
        ("completions", "help".to_owned()),
    ] {
        let help = Workdir::new().run(&format!("{command} -h")).exits(0).stdout;
        let options = help.split("Examples:").next().unwrap();
        for flag in flags.split(' ') {
            assert!(options.split_whitespace().any(|word| word == format!("--{flag}")), "{command} --{flag}");
        }
    }
}

#[test]
fn every_config_loads_with_its_values() {
    let configs = files_in("configs");
    assert_eq!(configs.len(), 17);
    for path in configs {
        let loaded = themis::cli::Config::load(Some(path.as_ref()), &[], None).unwrap().0;
        let (loaded, written) = (serde_json::to_value(loaded).unwrap(), std::fs::read_to_string(&path).unwrap());
        let written = serde_json::to_value(written.parse::<toml::Table>().unwrap()).unwrap();
        for (table, keys) in written.as_object().unwrap() {
            for (key, value) in keys.as_object().into_iter().flatten().filter(|(_, value)| value.is_number()) {
                assert_eq!(loaded[table][key].as_f64(), value.as_f64(), "{path}: {table}.{key}");
            }
        }
    }
}

#[test]
fn every_known_list_loads_and_can_match() {
    for name in ["glusterfs", "cephfs", "leofs"] {
        let (target, files) = (themis::adapter::find(name).unwrap(), files_in(&format!("adapters/{name}")));
        let load = |files: Vec<_>| {
            let config = themis::campaign::KnownConfig { enabled: true, files };
            config.load(target, &|warning| panic!("{warning}")).unwrap().len()
        };
        assert!(load(files.iter().map(Into::into).collect()) >= load(Vec::new()) + 2, "{name}");
    }
    let list = in_repo(&format!("{RELEASE}/adapters/glusterfs/known.toml"));
    let hard_links = std::fs::read_to_string(list).unwrap().split("# Upstream").next().unwrap().to_owned();
    let line = "fuzz --seed 1 --iterations 30 --set cluster.options.move-linked=off --set search.vary=[] --set search.operators=link,add_storage --set known.files=k.toml --json";
    assert_eq!(Workdir::new().write("k.toml", hard_links).run(line).exits(0).json()["known"][0]["id"], "hard-links");
}

#[test]
fn its_adapter_folder_and_its_policies_are_read() {
    let workdir = Workdir::new();
    workdir.copy(&format!("{RELEASE}/adapters/moosefs"), "dfs");
    assert!(workdir.run("targets ./dfs").exits(0).stdout.contains("unsupported: mfsmount does not offer it"));
    for policy in files_in("policies") {
        let log = in_repo("programs/replace-by-rename.log");
        workdir.run(&format!("explore '{log}' --from 3 --policy '{policy}'")).exits(0);
    }
}

/// Each key of `old`, at any depth, is in `new`. Those of a map with operators or phases for its keys may differ.
fn assert_has_keys(new: &Value, old: &Value) {
    for (key, old) in old.as_object().into_iter().flatten() {
        assert!(new.get(key).is_some(), "{key}");
        if !["operators", "time_secs"].contains(&key.as_str()) && !new[key].is_null() {
            assert_has_keys(&new[key], old);
        }
    }
    old.get(0).zip(new.get(0)).into_iter().for_each(|(old, new)| assert_has_keys(new, old));
}

#[test]
fn a_new_run_writes_every_key_that_an_old_one_did() {
    let workdir = Workdir::new();
    workdir.copy("tests/fixtures/v1/campaign", "old").copy("tests/fixtures/v1/exploration", "explored");
    workdir.run("fuzz --seed 1 --iterations 30 --set cluster.options.move-linked=off --set search.vary=[] --set search.operators=link,add_storage,delete --out new").exits(1);
    workdir.run(&format!("explore '{}' --from 3 --out again", in_repo("programs/replace-by-rename.log"))).exits(0);
    let first = |path: String| -> Value {
        let text = workdir.read(&path);
        if path.ends_with(".jsonl") { text.lines().next().unwrap() } else { &text }.parse().unwrap()
    };
    let verdict = "findings/storage-stranded-hard-linked/verdict.json";
    for name in ["run.json", "campaign.json", "timeline.jsonl", "dismissed.jsonl", verdict] {
        assert_has_keys(&first(format!("new/{name}")), &first(format!("old/{name}")));
    }
    for name in ["run.json", "experiments.jsonl"] {
        assert_has_keys(&first(format!("again/{name}")), &first(format!("explored/{name}")));
    }
}

#[test]
fn its_campaign_goes_on_and_keeps_its_finding_without_a_history() {
    let workdir = Workdir::new();
    let old = workdir.copy("tests/fixtures/v1/campaign", "out").json("out/run.json");
    let more = old["iterations"].as_u64().unwrap() + 20;
    let new = workdir
        .run(&format!("fuzz --resume --out out --iterations {more} --set fail_fast=false --json"))
        .exits(1)
        .json();
    assert_eq!((&new["iterations"], &new["findings"][0]["id"]), (&more.into(), &old["findings"][0]["id"]));
    assert!(new["search"]["looks"].as_u64() > old["search"]["looks"].as_u64());
    assert!(!new["waived"].as_object().unwrap().is_empty());
    workdir.run("report out").exits(0);
}
