//! Handles that stay open in a script. Each of its blocks is a shell of its own, so one more shell keeps them, and runs
//! the file operations.

use super::posix::{FIND_HOLES, for_each_member, member_line, quoted};
use crate::program::{Action, Bytes, FileOp, Op};

pub const START: &str = r#"mkfifo /run/order /run/reply
(
  set +e
  declare -A held
  release() {
    for name in "${!held[@]}"; do
      case "$name/" in "$1"/*) fd=${held[$name]}; exec {fd}>&-; unset 'held[$name]' ;; esac
    done
  }
  order() { eval "$1"; }
  while :; do order "$(cat /run/order)" 2>/run/errors; echo $? >/run/reply; done
) </dev/null >/dev/null 2>&1 &"#;

/// Has that shell run `line`.
pub fn order(line: &str) -> String {
    format!("printf %s {} >/run/order; code=$(cat /run/reply); cat /run/errors >&2; [ $code = 0 ]", Op::quote(line))
}

/// For [`order`]. `source` is a file to take the bytes from.
pub fn file_line(op: &FileOp, root: &str, source: &str) -> String {
    let (path, plain) = (quoted(op, root, &op.path), member_line(op, root, source));
    let perl = |code: &str| format!("perl -MIO::Handle -e '{code} or die \"$!\\n\"' <&$fd");
    let seek = |offset: Bytes| perl(&format!("sysseek STDIN,{},0", offset.0));
    let write = |size: &Bytes| format!("head -c {} {source} >&$fd", size.0);
    let on_handle =
        |line: String| format!("name={path}; fd=${{held[$name]}}; if [ $fd ]; then {line}; else {plain}; fi");
    let line = match &op.action {
        Action::Hold => {
            format!("name={path}; [ ${{held[$name]}} ] || {{ exec {{fd}}<>\"$name\" && held[$name]=$fd; }}")
        }
        Action::Release => format!("release {path}"),
        Action::Delete => format!("{plain} && release {path}"),
        Action::Rename { to } => format!("{plain} && release {path} && release {}", quoted(op, root, to)),
        Action::Append { size } => on_handle(format!("{} && {}", perl("sysseek STDIN,0,2"), write(size))),
        Action::Overwrite { size } => on_handle(format!("{} && {}", seek(Bytes::ZERO), write(size))),
        Action::Write { size, offset } => on_handle(format!("{} && {}", seek(*offset), write(size))),
        Action::TruncateOverwrite { size } => {
            on_handle(format!("{} && {} && {}", perl("truncate STDIN,0"), seek(Bytes::ZERO), write(size)))
        }
        Action::Truncate { size } => on_handle(perl(&format!("truncate STDIN,{}", size.0))),
        Action::Open => on_handle(format!("{} && cat <&$fd >/dev/null", seek(Bytes::ZERO))),
        Action::Seek => on_handle(format!("{FIND_HOLES} <&$fd")),
        Action::Fsync => on_handle(perl("STDIN->sync")),
        Action::Setattr { mode } => on_handle(perl(&format!("chmod 0{mode:o},*STDIN"))),
        // No common tool does these on a descriptor.
        _ => plain,
    };
    for_each_member(op, format!("{{ {line}; }} || return"))
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn a_held_file_is_written_through_its_handle_until_it_is_released() {
        let dir = tempfile::tempdir().unwrap();
        let (root, mut script) =
            (dir.path().to_str().unwrap(), format!("set -e\n{START}\ntrap 'echo exit >/run/order' EXIT\n"));
        for line in [
            "create '/a f' 10 count=2",
            "hold '/a f' count=2",
            "mv 'a f0' moved; touch 'a f0'",
            "append '/a f' 5 count=2",
            "write '/a f0' 1 offset=8KiB",
            "seek '/a f0'",
            "fsync '/a f0'",
            "release '/a f0'",
            "append '/a f0' 3",
            "wc -c moved 'a f0' 'a f1'",
            "open /absent count=2",
        ] {
            script += &match line.parse() {
                Ok(Op::File(op)) => order(&file_line(&op, root, "/dev/urandom")) + "\n",
                _ => format!("{line}\n"),
            };
        }
        let script = script.replace("/run/", "./");
        let output = Command::new("bash").args(["-c", &script]).current_dir(root).output().unwrap();
        let (stdout, stderr) = (String::from_utf8(output.stdout).unwrap(), String::from_utf8(output.stderr).unwrap());
        assert_eq!(
            Vec::from_iter(stdout.split_whitespace().flat_map(str::parse::<u32>)),
            [8193, 3, 15, 8211],
            "{stderr}"
        );
        assert!(!output.status.success() && stderr.contains("absent0") && !stderr.contains("absent1"), "{stderr}");
    }
}
