//! `raidd status`.

use std::process::ExitCode;

/// Show an array's health
#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_args: Args) -> anyhow::Result<ExitCode> {
    anyhow::bail!("`raidd status` is not built yet")
}
