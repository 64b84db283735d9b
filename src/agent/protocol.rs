//! Requests and replies, one JSON object per line. Both ends are always the same binary.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Objects, WebHdfs};
use crate::history::{Questions, Work};
use crate::program::{Bytes, ClientId, Expected, FileOp, FsPath, Retry, Stamp};

#[derive(Debug, Serialize, Deserialize)]
pub struct Envelope {
    pub id: u64,
    pub request: Request,
}

/// Each variant's comment names the type of its answer.
#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// [`Ran`]. An argument vector: no shell is involved.
    Run { argv: Vec<String> },
    /// Nothing. Starts a process that outlives the request, with its output appended to `log`.
    Start { name: String, argv: Vec<String>, log: String },
    /// An optional [`End`]. Ends a started process, if it still runs, and forgets it.
    Stop { name: String },
    /// A map from the name of each started process that has ended to its [`End`].
    Ended,
    /// A string: the line with which a helper answers `line`. The helper is started once, and kept.
    Converse { argv: Vec<String>, line: String },
    /// Bytes, or [`Unreachable`](super::Unreachable): all that a Unix socket answers.
    Socket { path: String, send: String },
    /// For each line, the line with which a TCP server answers, or nothing if it hangs up. Or else
    /// `Unreachable`.
    Lines { address: String, lines: Vec<String> },
    /// A [`Reach`](super::Reach).
    Reach { host: String },
    /// A string, or `Unreachable`: the body of an HTTP GET.
    Get { url: String },
    /// Nothing.
    MakeDir { path: String },
    /// Nothing. Makes the file's directory too. The file is executable.
    Write { path: String, content: Vec<u8> },
    /// Nothing. A tmpfs with a real size.
    MountVolume { path: String, size: Bytes },
    /// Nothing. The same, under faultfs.
    MountFaultfs { path: String, size: Bytes },
    /// `Outcome`.
    ResizeVolume { path: String, size: Bytes },
    /// Nothing. Detaches at once, even from a server that no longer answers.
    Unmount { path: String },
    /// Nothing. Closes the files that are held. So does an unmount.
    CloseHandles,
    /// `Outcome`.
    Files { root: Root, op: FileOp, stamp: Stamp },
    /// Nothing. The same in the background.
    BeginFiles { root: Root, op: FileOp, stamp: Stamp },
    /// The `Outcome` of that.
    FinishFiles { client: ClientId },
    /// A list of `Damage`. `readers` is how many files are read at a time.
    Verify { root: Root, expected: Vec<(FsPath, Expected)>, whole: bool, readers: usize },
    /// `Outcome`.
    Retry { root: Root, retry: Retry },
    /// A list of `ObservedEntry`: one for each question, and then one for each other name in their directories.
    Survey { root: Root, questions: Questions },
    /// Nothing. Ends every process of the system, and with `loses_cache` drops what faultfs has not stored.
    Halt { loses_cache: bool },
    /// Nothing. Stops every process of the system.
    Pause,
    /// Nothing. From now on they are stopped for most of the time.
    Throttle,
    /// Nothing. Ends either.
    Resume,
    /// Yes or no.
    IsLinkUp,
    /// Nothing. A command for each faultfs.
    Order { line: String },
    /// Whether a fault of faultfs has fired since the last halt.
    HasFired,
    /// Pairs of a `Syscall` and a path: what faultfs has traced since it was last asked.
    Calls,
    /// [`Counters`].
    Counters { volumes: Vec<String> },
    /// A `Duration`: the CPU time of all processes here, the agent included, since it was last asked.
    TakeCpuTime,
    /// A number: the largest share of the next second that any thread of the system waits for a CPU.
    Starvation,
    /// A list of [`Process`].
    Processes,
    /// Yes or no: whether a process with this word in its command line still runs, after waiting for none to.
    AwaitExit { word: String, at_most: Duration },
    /// A list of [`Listed`]: everything under `root`, except under names that equal `skip`.
    List { root: String, skip: String },
    /// An optional number for each path: a checksum of the file's length and content.
    Digests { paths: Vec<String> },
    /// An optional string for each path: at most the last `tail` bytes.
    Read { paths: Vec<String>, tail: u64 },
    /// Pairs of a file under `root` and its text from the first line that holds `needle`.
    Find { root: String, needle: String, lines: usize },
    /// A number: the lines in those files of `dir` whose names begin with `stem`.
    CountLines { dir: String, stem: String },
    /// Nothing. Takes stock of a new container.
    Remember,
    /// Nothing, and an error unless the container is now as it was then.
    Scrub,
    /// Optional bytes for each pair of a path and an attribute name.
    Xattrs { wanted: Vec<(String, String)> },
}

/// How the file tree is reached.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Root {
    Mount(String),
    WebHdfs(WebHdfs),
    Objects(Objects),
}

/// How a process ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum End {
    Code(i32),
    Signal(i32),
}

impl std::fmt::Display for End {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Code(code) => write!(f, "exit code {code}"),
            Self::Signal(signal) => write!(f, "signal {signal}"),
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Progress { id: u64 },
    Answer { id: u64, value: serde_json::Value },
    Error { id: u64, message: String },
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Ran {
    pub success: bool,
    /// `None` after a signal.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Space {
    pub used: Bytes,
    pub capacity: Bytes,
    /// Its `f_fsid` is not 0, as it is for FUSE, and for a tmpfs before Linux 5.13.
    pub has_id: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Counters {
    /// Without requests, which only an adapter can count.
    pub work: Work,
    pub volumes: Vec<Space>,
    /// Processes of this container that the kernel killed for lack of memory.
    pub oom_kills: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Process {
    pub argv: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Listed {
    /// Relative to the root of the listing.
    pub path: FsPath,
    /// Type and permission bits.
    pub mode: u32,
    pub inode: u64,
    pub links: u64,
    pub length: Bytes,
    pub allocated: Bytes,
    /// Its ctime, in seconds and nanoseconds.
    pub changed: (i64, i64),
}

impl Listed {
    pub fn is_file(&self) -> bool {
        rustix::fs::FileType::from_raw_mode(self.mode).is_file()
    }

    pub fn is_dir(&self) -> bool {
        rustix::fs::FileType::from_raw_mode(self.mode).is_dir()
    }
}
