//! The command line. Each subcommand is a file with an `Args`, which carries its help, and a `run`.

pub mod output;

mod advise;
mod calibrate;
mod crashtest;
mod create;
mod demo;
mod fault;
mod generate;
mod grow;
mod log;
mod manage;
mod mark;
mod member_names;
mod new_files;
mod offline;
mod profile;
mod progress;
mod record;
mod reload;
mod reshape;
mod restore;
mod rigs;
mod scan;
mod scrub;
mod serve;
mod sim;
mod status;
mod target;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser};

pub use crate::text::parse;

/// `EX_USAGE` of sysexits.h.
const USAGE_ERROR: u8 = 64;

/// Software RAID as an ordinary process, served over NBD
#[derive(Debug, Parser)]
#[command(name = "raidd", version, max_term_width = 100, after_help = EXAMPLES)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
    /// How much to log on stderr [default: info for serve and demo, otherwise warn]
    #[arg(long, global = true, value_name = "LEVEL", help_heading = "Logging")]
    log_level: Option<log::Level>,
}

const EXAMPLES: &str = "Examples:
  raidd demo
  raidd create --member-size 256M a.img b.img c.img
  raidd serve a.img b.img c.img --run 'nbdinfo \"$uri\"'";

#[derive(Debug, clap::Subcommand)]
#[allow(clippy::large_enum_variant, reason = "there is one value, made once")]
enum Command {
    Demo(demo::Args),
    Create(create::Args),
    Serve(serve::Args),
    Status(status::Args),
    Reload(reload::Reload),
    Scan(scan::Args),
    Fail(manage::Fail),
    Remove(manage::Remove),
    Add(manage::Add),
    Replace(manage::Replace),
    Scrub(scrub::Args),
    SyncRate(reload::SyncRate),
    Grow(grow::Args),
    Reshape(reshape::Args),
    RestoreSuperblock(restore::Args),
    Fault(fault::Args),
    Crashtest(crashtest::Args),
    Mark(mark::Args),
    Sim(sim::Args),
    Record(record::Args),
    Advise(advise::Args),
    Calibrate(calibrate::Args),
    Profile(profile::Args),
    Rigs(rigs::Args),
    Generate(generate::Args),
}

impl Command {
    fn run(self) -> anyhow::Result<ExitCode> {
        match self {
            Self::Demo(args) => demo::run(args),
            Self::Create(args) => create::run(args),
            Self::Serve(args) => serve::run(args),
            Self::Status(args) => status::run(args),
            Self::Reload(args) => args.run(),
            Self::Scan(args) => scan::run(args),
            Self::Fail(args) => args.run(),
            Self::Remove(args) => args.run(),
            Self::Add(args) => args.run(),
            Self::Replace(args) => args.run(),
            Self::Scrub(args) => scrub::run(args),
            Self::SyncRate(args) => args.run(),
            Self::Grow(args) => grow::run(args),
            Self::Reshape(args) => reshape::run(args),
            Self::RestoreSuperblock(args) => restore::run(args),
            Self::Fault(args) => fault::run(args),
            Self::Crashtest(args) => crashtest::run(args),
            Self::Mark(args) => mark::run(args),
            Self::Sim(args) => sim::run(args),
            Self::Record(args) => record::run(args),
            Self::Advise(args) => advise::run(args),
            Self::Calibrate(args) => calibrate::run(args),
            Self::Profile(args) => profile::run(args),
            Self::Rigs(args) => rigs::run(args),
            Self::Generate(args) => generate::run(args),
        }
    }

    fn default_log_level(&self) -> Option<log::Level> {
        match self {
            Self::Serve(_) | Self::Demo(_) => Some(log::Level::Info),
            // Simulated arrays lose members on purpose, by the million.
            Self::Sim(_) => None,
            // Its report has what the arrays would log.
            Self::Scan(_) => None,
            _ => Some(log::Level::Warn),
        }
    }

    fn error_code(&self) -> ExitCode {
        match self {
            Self::Status(_) => status::COULD_NOT_TELL.into(),
            Self::Crashtest(_) => crashtest::COULD_NOT_TEST.into(),
            _ => ExitCode::FAILURE,
        }
    }
}

/// Runs the process's command line.
pub fn main() -> ExitCode {
    let matches = member_names::accept_any_path(Cli::command()).try_get_matches();
    let Cli { command, log_level } = match matches.and_then(|it| Cli::from_arg_matches(&it)) {
        Ok(cli) => cli,
        Err(error) => return refuse(&error),
    };
    log::start(log_level.or(command.default_log_level()));
    let error_code = command.error_code();
    let code = command.run().unwrap_or_else(|error| {
        let lines: Vec<_> = format!("{error:#}").lines().map(output::printable).collect();
        output::note(format_args!("error: {}", lines.join("\n")));
        error_code
    });
    crate::text::stderr::drain();
    code
}

/// Prints help or a usage error. clap's code for the latter, 2, is `status`'s "failed".
fn refuse(error: &clap::Error) -> ExitCode {
    // With the stream gone there is nobody left to tell.
    let _ = error.print();
    let names_subcommand = |word: &OsString| Cli::command().find_subcommand(word).is_some();
    match std::env::args_os().skip(1).find(names_subcommand) {
        _ if !error.use_stderr() => ExitCode::SUCCESS,
        Some(subcommand) if subcommand == "status" => status::COULD_NOT_TELL.into(),
        Some(subcommand) if subcommand == "crashtest" => crashtest::COULD_NOT_TEST.into(),
        _ => USAGE_ERROR.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_options_are_consistent() {
        Cli::command().debug_assert();
    }
}
