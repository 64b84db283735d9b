//! What the system under test did, what the environment did, and the errors that decide an exit code.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::history::Complaint;

/// What the system under test did in place of what it was asked. It is no [`std::error::Error`], so that `?` cannot
/// turn it into an untyped error.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SystemError {
    Refused {
        command: String,
        cause: String,
    },
    /// It stopped making progress while its node still answered.
    Stalled {
        what: String,
        after: Duration,
        /// What a daemon has kept saying of the very thing that was awaited.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        complaint: Option<Box<Complaint>>,
    },
    /// A wait cannot end before the trap's host is back.
    TrapFired,
}

impl fmt::Display for SystemError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused { command, cause } => write!(f, "{command}: {cause}"),
            Self::Stalled { what, after, .. } => {
                write!(f, "{what} made no progress for {}", humantime::format_duration(*after))
            }
            Self::TrapFired => f.write_str("a trap has fired"),
        }
    }
}

/// Why a call to a cluster failed. Like [`SystemError`], it is no [`std::error::Error`].
#[derive(Debug)]
pub enum ClusterError {
    System(SystemError),
    /// A fault of Themis, Docker or the machine, or one of the errors below.
    Environment(anyhow::Error),
}

pub type ClusterResult<T = ()> = Result<T, ClusterError>;

impl ClusterError {
    pub fn refused(command: impl Into<String>, cause: impl Into<String>) -> Self {
        SystemError::Refused { command: command.into(), cause: cause.into() }.into()
    }

    pub fn stalled(what: impl Into<String>, after: Duration) -> Self {
        SystemError::Stalled { what: what.into(), after, complaint: None }.into()
    }

    /// Gives a stall its complaint, if `find` has one. Any other error stays as it is.
    pub fn explained(mut self, find: impl FnOnce() -> Option<Complaint>) -> Self {
        if let Self::System(SystemError::Stalled { complaint, .. }) = &mut self {
            *complaint = find().map(Box::new);
        }
        self
    }

    pub fn is_refusal(&self) -> bool {
        matches!(self, Self::System(SystemError::Refused { .. }))
    }

    pub fn is_stall(&self) -> bool {
        matches!(self, Self::System(SystemError::Stalled { .. }))
    }

    /// For a caller that makes no verdict. An error of the environment stays as it is.
    pub fn into_anyhow(self) -> anyhow::Error {
        match self {
            Self::System(error) => anyhow::Error::msg(error.to_string()),
            Self::Environment(error) => error,
        }
    }
}

impl fmt::Display for ClusterError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::System(error) => error.fmt(f),
            Self::Environment(error) => error.fmt(f),
        }
    }
}

impl From<SystemError> for ClusterError {
    fn from(error: SystemError) -> Self {
        Self::System(error)
    }
}

impl<E: Into<anyhow::Error>> From<E> for ClusterError {
    fn from(error: E) -> Self {
        Self::Environment(error.into())
    }
}

/// The user's command line, config or log is wrong.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadInput(pub String);

/// Ctrl-C or SIGTERM arrived.
#[derive(Debug, thiserror::Error)]
#[error("interrupted")]
pub struct Interrupted;

/// The run folder cannot be written, as on a full disk. Another cluster would not help.
#[derive(Debug, thiserror::Error)]
#[error("cannot write {}: {cause}", .path.display())]
pub struct Unwritable {
    pub path: std::path::PathBuf,
    pub cause: std::io::Error,
}

/// Whether an error ends a run, where any other costs one cluster.
pub fn is_fatal(error: &anyhow::Error) -> bool {
    error.is::<Interrupted>() || error.is::<BadInput>() || error.is::<Unwritable>()
}

/// Builds a [`BadInput`] error from a format string.
#[macro_export]
macro_rules! bad_input {
    ($($arg:tt)*) => { anyhow::Error::new($crate::error::BadInput(format!($($arg)*))) };
}

/// Returns a [`ClusterError::Environment`] made from a format string.
#[macro_export]
macro_rules! bail_environment {
    ($($arg:tt)*) => { return Err($crate::error::ClusterError::Environment(anyhow::anyhow!($($arg)*))) };
}
