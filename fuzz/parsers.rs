//! A libFuzzer target for the parser that `PARSER` names. `run` builds and starts it.
#![no_main]

use std::sync::LazyLock;

use themis::fuzzing;

static PARSER: LazyLock<fn(&[u8]) -> bool> = LazyLock::new(|| match std::env::var("PARSER").as_deref() {
    Ok("log") => fuzzing::log,
    Ok("config") => fuzzing::config,
    Ok("manifest") => fuzzing::manifest,
    Ok("faults") => fuzzing::faults,
    Ok("reply") => fuzzing::reply,
    other => panic!("no such parser: {other:?}"),
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    PARSER(bytes);
});
