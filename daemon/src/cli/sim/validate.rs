//! `raidd sim validate`.

use std::process::ExitCode;

/// Compare the emulator and the models with published measurements
#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_args: Args) -> anyhow::Result<ExitCode> {
    anyhow::bail!("`raidd sim validate` is not built yet")
}
