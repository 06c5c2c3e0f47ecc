//! `raidd sim`: experiments in virtual time.

mod array;
mod bus;
mod collective;
mod crash;
mod replay;
mod validate;

use std::process::ExitCode;

/// Run an experiment on emulated disks, in virtual time
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  raidd sim bus --rig cheetah-ultra1 --disks 4 --size 64K")]
pub(crate) struct Args {
    #[command(subcommand)]
    experiment: Experiment,
}

#[derive(Debug, clap::Subcommand)]
#[allow(clippy::large_enum_variant, reason = "there is one value, made once")]
enum Experiment {
    Bus(bus::Args),
    Replay(replay::Args),
    Array(array::Args),
    Collective(collective::Args),
    Crash(crash::Args),
    Validate(validate::Args),
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    match args.experiment {
        Experiment::Bus(args) => bus::run(args),
        Experiment::Replay(args) => replay::run(args),
        Experiment::Array(args) => array::run(args),
        Experiment::Collective(args) => collective::run(args),
        Experiment::Crash(args) => crash::run(args),
        Experiment::Validate(args) => validate::run(args),
    }
}
