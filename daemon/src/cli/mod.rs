//! The command line. Each subcommand is a file with an `Args`, which carries its help, and a `run`.

pub mod output;
pub mod parse;

mod advise;
mod calibrate;
mod create;
mod demo;
mod generate;
mod profile;
mod rigs;
mod serve;
mod sim;
mod status;

use std::process::ExitCode;

use clap::Parser;

/// Software RAID as an ordinary process, served over NBD
#[derive(Debug, Parser)]
#[command(name = "raidd", version, max_term_width = 100, after_help = EXAMPLES)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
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
    Sim(sim::Args),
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
            Self::Sim(args) => sim::run(args),
            Self::Advise(args) => advise::run(args),
            Self::Calibrate(args) => calibrate::run(args),
            Self::Profile(args) => profile::run(args),
            Self::Rigs(args) => rigs::run(args),
            Self::Generate(args) => generate::run(args),
        }
    }
}

/// Runs the process's command line.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_ansi(false).init();
    cli.command.run().unwrap_or_else(|error| {
        output::note(format_args!("error: {error:#}"));
        ExitCode::FAILURE
    })
}
