//! `raidd advise`.

use std::process::ExitCode;

/// Recommend a chunk size
#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_args: Args) -> anyhow::Result<ExitCode> {
    anyhow::bail!("`raidd advise` is not built yet")
}
