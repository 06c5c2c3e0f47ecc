//! `raidd sim collective`.

use std::process::ExitCode;

/// Simulate collective I/O
#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_args: Args) -> anyhow::Result<ExitCode> {
    anyhow::bail!("`raidd sim collective` is not built yet")
}
