//! `raidd generate`.

use std::process::ExitCode;

/// Write man pages and shell completions
#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_args: Args) -> anyhow::Result<ExitCode> {
    anyhow::bail!("`raidd generate` is not built yet")
}
