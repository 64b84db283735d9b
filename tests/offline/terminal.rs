//! What reaches the terminal, what cannot, and the second Ctrl-C.

use std::fs::File;
use std::process::Stdio;

use rustix::fs::{CWD, Mode, mkfifoat};

use crate::harness::{Desk, Ended, Running};

const PRINTING: [&str; 6] = [
    "fuzz --iterations 1 --json",
    "fuzz --iterations 1",
    "report themis-out --json",
    "targets",
    "completions bash",
    "--help",
];

#[test]
fn a_result_that_cannot_be_written_is_an_error_and_a_closed_pipe_is_none() {
    let desk = Desk::new();
    for line in PRINTING {
        let full = File::options().write(true).open("/dev/full").unwrap();
        Ended::from(desk.command(line).stdout(full).output().unwrap()).fails(3, "cannot write the result");
        let (_, unread) = std::io::pipe().unwrap();
        let ended = Ended::from(desk.command(line).stdout(unread).output().unwrap()).exits(0);
        assert!(!ended.stderr.contains("error"), "{line}: {}", ended.stderr);
    }
}

#[test]
fn foreign_text_is_escaped() {
    let desk = Desk::new();
    let text = "\u{1b}]0;title\u{7}\u{9b}2J\u{202e}";
    desk.forge_run("run", text);
    desk.write("a.log", format!("themis-log 1\nset cluster.options.placement {text}\n"));
    desk.write("b.log", "themis-log 1\ncreate /f 1\n");
    desk.write("p.rhai", r#"fn filter(faults) { print("\x1b[2J"); throw "\x1b[31mred\nFINDING" }"#);
    for line in [
        "replay a.log",
        "explore b.log --policy p.rhai",
        "report run --json",
        &format!("fuzz --iterations 1 --out '{text}'"),
    ] {
        let Ended { stdout, stderr, .. } = desk.run(line);
        let said = stdout + &*stderr;
        assert!(said.contains("\\u001b") && !said.contains(['\u{1b}', '\u{7}', '\u{9b}', '\u{202e}']), "{said}");
        assert!(!said.contains("\nFINDING"), "{said}");
    }
    assert_eq!(desk.run("report run --json").json()["findings"][0]["title"], text);
}

#[test]
fn a_second_ctrl_c_ends_a_command_that_cannot_look_at_the_first() {
    let desk = Desk::new();
    mkfifoat(CWD, desk.path("a.log"), Mode::RWXU).unwrap();
    let mut command = desk.command("replay a.log");
    command.stdin(Stdio::null());
    let mut run = Running::spawn(&desk, command);
    // This returns once the other end is open. That then waits for the log for good.
    let _silent = File::options().write(true).open(desk.path("a.log")).unwrap();
    let ended = run.interrupt_until_it_ends().exits(130);
    assert_eq!(ended.stderr, "interrupted again: nothing is left for `themis clean` to remove\n");
}
