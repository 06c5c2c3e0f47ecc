//! `raidd create`.

use std::process::ExitCode;

/// Create an array
#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_args: Args) -> anyhow::Result<ExitCode> {
    anyhow::bail!("`raidd create` is not built yet")
}
