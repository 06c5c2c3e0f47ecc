//! `raidd profile`.

use std::process::ExitCode;

/// Find an array's bottleneck
#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_args: Args) -> anyhow::Result<ExitCode> {
    anyhow::bail!("`raidd profile` is not built yet")
}
