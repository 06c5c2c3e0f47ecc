//! `raidd mark`.

use std::process::ExitCode;

/// Record what the workload of `raidd crashtest` has promised so far
///
/// Run it once a promise holds, for instance when a commit has returned. The check finds the last
/// mark before the power cut in $mark.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  ./insert 7 && raidd mark 7")]
pub(crate) struct Args {
    /// Up to 479 bytes
    #[arg(allow_negative_numbers = true)]
    text: String,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    crate::crashtest::send_mark(&args.text).map(|()| ExitCode::SUCCESS)
}
