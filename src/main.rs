use std::process::ExitCode;

use themis::cli::{self, Exit};

fn main() -> ExitCode {
    // A fault of Themis has printed itself and unwound through the clean-up. It is no finding.
    ExitCode::from(std::panic::catch_unwind(cli::main).unwrap_or(Exit::Environment) as u8)
}
