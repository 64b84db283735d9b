//! The short name of an error, from the text that a client or a daemon gives for it.

use strum::VariantArray;

use crate::history::DamageKind;

/// As glibc words them on Linux, where every node runs.
const ERRORS: [(&str, &str); 24] = [
    ("EPERM", "Operation not permitted"),
    ("ENOENT", "No such file or directory"),
    ("EINTR", "Interrupted system call"),
    ("EIO", "Input/output error"),
    ("ENXIO", "No such device or address"),
    ("EBADF", "Bad file descriptor"),
    ("EAGAIN", "Resource temporarily unavailable"),
    ("ENOMEM", "Cannot allocate memory"),
    ("EACCES", "Permission denied"),
    ("EBUSY", "Device or resource busy"),
    ("EEXIST", "File exists"),
    ("EXDEV", "Invalid cross-device link"),
    ("ENOTDIR", "Not a directory"),
    ("EISDIR", "Is a directory"),
    ("EINVAL", "Invalid argument"),
    ("ENOSPC", "No space left on device"),
    ("EROFS", "Read-only file system"),
    ("ENOTEMPTY", "Directory not empty"),
    ("ENODATA", "No data available"),
    ("EBADFD", "File descriptor in bad state"),
    ("ENOTSUP", "Operation not supported"),
    ("ENOTCONN", "Transport endpoint is not connected"),
    ("ESTALE", "Stale file handle"),
    ("EDQUOT", "Disk quota exceeded"),
];

/// A file has ended before its size, as Rust's library words that.
const SHORT_READ: (&str, &str) = ("short-read", "failed to fill whole buffer");

/// Whether it is what a client calls an answer that came, and was wrong.
fn is_wrong_answer(name: &str) -> bool {
    DamageKind::VARIANTS.iter().any(|harm| harm.to_string() == name)
}

/// Such as `EIO`, `IOException`, `unlisted`, `HTTP 503` or `errno 110`. `text` must not hold a name that a user chose before it.
pub fn error_name(text: &str) -> String {
    let number_after = |mark: &str| text.split_once(mark)?.1.split(|c: char| !c.is_ascii_digit()).next();
    let is_name = |word: &&str| (word.ends_with("Exception") && !word.contains(' ')) || is_wrong_answer(word);
    let exception = text.split(':').next().filter(is_name);
    let known = || ERRORS.iter().chain([&SHORT_READ]).find(|(_, words)| text.contains(words)).map(|(name, _)| *name);
    (exception.or_else(known).map(str::to_owned))
        .or_else(|| number_after("os error ").map(|number| format!("errno {number}")))
        .or_else(|| number_after("HTTP ").map(|status| format!("HTTP {status}")))
        .unwrap_or_else(|| "other".to_owned())
}

/// Whether a lack of room could give this error. A system with no errno may say so in any words.
pub fn may_mean_no_room(name: &str) -> bool {
    matches!(name, "ENOSPC" | "EDQUOT") || (ERRORS.iter().all(|(other, _)| *other != name) && !is_wrong_answer(name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_client_s_words_give_a_name() {
        let texts = [
            "Stale file handle (os error 116)",
            "IOException: /f: No such file or directory",
            "HTTP 503 Service Unavailable",
            "Connection timed out (os error 110)",
            "the NameNode answers false",
            &std::io::Read::read_exact(&mut std::io::empty(), &mut [0]).unwrap_err().to_string(),
        ];
        assert_eq!(texts.map(error_name), ["ESTALE", "IOException", "HTTP 503", "errno 110", "other", "short-read"]);
        assert!(!may_mean_no_room(&error_name("unlisted: it leaves out f")) && may_mean_no_room("other"));
    }
}
