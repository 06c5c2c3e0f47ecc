//! `raidd sim bus`.

use std::process::ExitCode;

/// Simulate random reads from several disks on one bus
#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_args: Args) -> anyhow::Result<ExitCode> {
    anyhow::bail!("`raidd sim bus` is not built yet")
}
