//! `raidd sim replay`.

use std::process::ExitCode;

/// Replay a trace on an emulated drive or array
#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_args: Args) -> anyhow::Result<ExitCode> {
    anyhow::bail!("`raidd sim replay` is not built yet")
}
