//! `raidd calibrate`.

use std::process::ExitCode;

/// Measure a disk and write a rig for it
#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_args: Args) -> anyhow::Result<ExitCode> {
    anyhow::bail!("`raidd calibrate` is not built yet")
}
