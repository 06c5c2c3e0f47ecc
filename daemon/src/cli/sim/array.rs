//! `raidd sim array`.

use std::process::ExitCode;

/// Simulate a closed-loop workload on an array
#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_args: Args) -> anyhow::Result<ExitCode> {
    anyhow::bail!("`raidd sim array` is not built yet")
}
