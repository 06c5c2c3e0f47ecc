//! `raidd serve`.

use std::process::ExitCode;

/// Serve an array over NBD
#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_args: Args) -> anyhow::Result<ExitCode> {
    anyhow::bail!("`raidd serve` is not built yet")
}
