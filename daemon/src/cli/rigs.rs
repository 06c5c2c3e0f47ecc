//! `raidd rigs`.

use std::process::ExitCode;

/// List and print the built-in rigs
#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_args: Args) -> anyhow::Result<ExitCode> {
    anyhow::bail!("`raidd rigs` is not built yet")
}
