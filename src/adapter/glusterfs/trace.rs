//! The backtrace that `gf_print_trace` writes to a daemon's log as it dies.

use crate::adapter::container::FRAMES;

pub const MARK: &str = "signal received: ";

/// The function, or else the library, of each frame that is below the signal handler and outside the C library. A
/// frame reads `/lib/libglusterfs.so.0(gf_print_trace+0x725)[0x7f2c]`.
fn frames(trace: &str) -> impl Iterator<Item = String> {
    let frames = trace.lines().filter(|line| line.ends_with(']')).filter_map(|line| {
        let (path, rest) = line.split_once('(')?;
        Some((path.rsplit('/').next()?.split('.').next()?, rest.split_once('+')?.0))
    });
    let is_libc = |library: &str| matches!(library, "libc" | "libpthread");
    let own = frames.skip_while(move |frame| !is_libc(frame.0)).filter(move |frame| !is_libc(frame.0));
    own.map(|(library, function)| if function.is_empty() { library } else { function }.to_owned())
}

pub fn place(trace: &str) -> Option<String> {
    frames(trace).next()
}

/// A stripped library has no names for most of its functions, so its frames in a row count as one.
pub fn stack(trace: &str) -> Vec<String> {
    let mut stack: Vec<String> = frames(trace).collect();
    stack.dedup();
    stack.truncate(FRAMES);
    stack
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::adapter::container::recorded;

    #[test]
    fn the_place_is_below_the_handler_and_the_c_library() {
        for trace in recorded("gluster", "crash.txt") {
            assert!(trace.starts_with(MARK));
            assert_eq!(place(&trace).unwrap(), "libglusterfs");
            assert_eq!(stack(&trace)[..2], ["libglusterfs", "main"]);
        }
        let named =
            "/l/libglusterfs.so.0(gf_print_trace+0x6)[0x1]\n/l/libc.so.6(+0x3)[0x2]\n/l/dht.so(dht_lookup+0x9)[0x3]";
        assert_eq!(place(named).unwrap(), "dht_lookup");
    }
}
