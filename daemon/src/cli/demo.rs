//! `raidd demo`.

use std::process::ExitCode;

/// Serve a throwaway array
#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_args: Args) -> anyhow::Result<ExitCode> {
    anyhow::bail!("`raidd demo` is not built yet")
}
