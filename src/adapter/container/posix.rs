//! File operations as shell lines on a mount.

use crate::program::{Action, Bytes, FileOp, FsPath, Op, XATTR};

/// Walks its standard input with SEEK_DATA (3) and SEEK_HOLE (4) up to ENXIO (6), and then reads the holes.
pub(super) const FIND_HOLES: &str = concat!(
    r#"perl -e '$at=0; while ($data=sysseek STDIN,$at,3) { push @holes,[$at,$data]; $at=sysseek STDIN,$data,4 or die "$!\n" } "#,
    r#"$!==6 or die "$!\n"; for (@holes,[$at,1<<40]) { ($at,$end)=@$_; sysseek STDIN,$at,0; "#,
    r#"while ($at<$end and $n=sysread STDIN,$read,$end-$at<1e6?$end-$at:1e6) { $read=~/[^\0]/ and die "data in a hole\n"; $at+=$n } }'"#
);

/// `source` is a file to take the bytes from.
pub fn file_line(op: &FileOp, root: &str, source: &str) -> String {
    for_each_member(op, member_line(op, root, source))
}

/// One of the paths of `op`, with the index of a batch.
pub(super) fn quoted(op: &FileOp, root: &str, path: &FsPath) -> String {
    format!("{}{}", Op::quote(&format!("{root}{path}")), if op.batch.is_some() { "$i" } else { "" })
}

pub(super) fn member_line(op: &FileOp, root: &str, source: &str) -> String {
    let index = if op.batch.is_some() { "$i" } else { "" };
    let name = |path: &FsPath| quoted(op, root, path);
    let path = name(&op.path);
    let dd = |size: &Bytes, flags: &str| {
        format!("dd if={source} of={path} bs=1M count={} iflag=count_bytes,fullblock status=none{flags}", size.0)
    };
    match &op.action {
        Action::Create { size } | Action::TruncateOverwrite { size } => dd(size, ""),
        Action::Overwrite { size } => dd(size, " conv=notrunc"),
        Action::Append { size } => dd(size, " conv=notrunc oflag=append"),
        Action::Write { size, offset } => dd(size, &format!(" conv=notrunc oflag=seek_bytes seek={}", offset.0)),
        Action::Delete => format!("rm {path}"),
        Action::Open => format!("cat {path} >/dev/null"),
        Action::Fsync => format!("sync {path}"),
        Action::Mkdir => format!("mkdir {path}"),
        Action::Rmdir => format!("rmdir {path}"),
        Action::Rename { to } => format!("mv -T {path} {}", name(to)),
        Action::Link { to } => format!("ln {path} {}", name(to)),
        Action::Symlink { to } => format!("ln -s -- {}{index} {}", Op::quote(&op.path.seen_from(to)), name(to)),
        Action::Truncate { size } => format!("truncate -s {} {path}", size.0),
        Action::Fallocate { size, offset } => format!("fallocate -o {} -l {} {path}", offset.0, size.0),
        Action::Setattr { mode } => format!("chmod {mode:04o} {path}"),
        Action::Seek => format!("{FIND_HOLES} <{path}"),
        Action::Punch { size, offset } => format!("fallocate -p -o {} -l {} {path}", offset.0, size.0),
        Action::Setxattr { size: Bytes::ZERO } => format!("setfattr -n {XATTR} {path}"),
        Action::Setxattr { size } => {
            format!("setfattr -n {XATTR} -v 0s$(head -c {} {source} | base64 -w0) {path}", size.0)
        }
        Action::Removexattr => format!("setfattr -x {XATTR} {path}"),
        Action::List(_) => format!("ls -l {path} >/dev/null"),
        // These change no file. `held` has the first two, and no mount has the third.
        Action::Hold | Action::Release | Action::SetPolicy { .. } => "true".to_owned(),
    }
}

/// Repeats `line` with the index of each member in `$i`.
pub fn for_each_member(op: &FileOp, line: String) -> String {
    match op.batch {
        Some(batch) => format!("for i in $(seq {} {}); do {line}; done", batch.from, batch.indexes().end - 1),
        None => line,
    }
}
