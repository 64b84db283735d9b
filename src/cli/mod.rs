//! The command line: one file per subcommand.

mod accept;
mod args;
mod check;
mod clean;
mod config;
mod doctor;
mod exit;
mod explore;
mod faultfs;
mod fuzz;
mod image;
mod jobs;
mod output;
mod replay;
mod report;
mod resume;
mod run;
mod start;
mod targets;
mod test;

use anyhow::Result;
use clap::{CommandFactory, Parser};

use self::args::{Cli, Command};
pub use self::config::Config;
pub use self::exit::Exit;
pub use self::jobs::Jobs;
use self::output::{Diagnostics, flushed, print};
use crate::text::{say, steers};
use crate::{agent, interrupt, search};

pub fn main() -> Exit {
    let command = match Cli::try_parse() {
        Ok(cli) => cli.command,
        // It quotes the arguments as they are, among its own colours.
        Err(usage) if std::env::args_os().any(|word| word.to_string_lossy().contains(steers)) => {
            say(&usage.to_string());
            return Exit::BadInput;
        }
        Err(usage) if usage.use_stderr() => usage.exit(),
        Err(help) => return flushed(help.print()).map_or_else(|error| Exit::report(&error), |()| Exit::Nothing),
    };
    let filter = tracing_subscriber::EnvFilter::try_from_env("THEMIS_LOG").unwrap_or_else(|_| "themis=warn".into());
    tracing_subscriber::fmt().with_env_filter(filter).with_writer(|| Diagnostics).with_ansi(false).init();
    dispatch(command).unwrap_or_else(|error| Exit::report(&error))
}

fn dispatch(command: Command) -> Result<Exit> {
    if !matches!(command, Command::Agent { .. }) {
        interrupt::install()?;
    }
    match command {
        Command::Fuzz(args) => fuzz::run(&args),
        Command::Replay(args) => replay::run(&args, None),
        Command::Minimize(args) => replay::run(&args.replay, Some(&args)),
        Command::Explore(args) => explore::run(&args),
        Command::Test(args) => test::run(&args),
        Command::Check { dirs } => check::run(&dirs),
        Command::Accept { dir, known } => accept::run(&dir, &known),
        Command::Report(args) => report::run(&args),
        Command::Faultfs(command) => faultfs::run(&command),
        Command::Image(args) => image::run(&args),
        Command::Targets { name } => targets::run(name.as_deref()),
        Command::Doctor(args) => doctor::run(&args),
        Command::Clean { all } => clean::run(all),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "themis", &mut script);
            print(&String::from_utf8_lossy(&script)).map(|()| Exit::Nothing)
        }
        Command::Policy => search::serve_policy().map(|()| Exit::Nothing),
        Command::Agent { link: Some(is_up), .. } => agent::set_link(is_up).map(|()| Exit::Nothing),
        Command::Agent { init: true, .. } => agent::init(),
        Command::Agent { init: false, .. } => agent::serve().map(|()| Exit::Nothing),
    }
}
