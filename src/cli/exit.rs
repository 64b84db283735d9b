//! Exit codes.

use crate::docker::FailedStart;
use crate::error::{BadInput, Interrupted};
use crate::text::say;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Nothing = 0,
    Finding = 1,
    BadInput = 2,
    /// The environment failed, or no verdict could be reached.
    Environment = 3,
    Interrupted = 130,
}

impl Exit {
    /// Prints the error, and gives its code.
    pub(super) fn report(error: &anyhow::Error) -> Self {
        let (exit, message) = if error.is::<Interrupted>() {
            (Self::Interrupted, "interrupted".to_owned())
        } else {
            (
                if error.is::<BadInput>() { Self::BadInput } else { Self::Environment },
                format!("error: {}", FailedStart::tell(error)),
            )
        };
        say(&message);
        exit
    }
}
