//! `raidd sim crash`.

use std::process::ExitCode;

/// Simulate power cuts and check that nothing is lost
#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_args: Args) -> anyhow::Result<ExitCode> {
    anyhow::bail!("`raidd sim crash` is not built yet")
}
