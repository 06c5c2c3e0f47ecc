//! `raidd grow`.

use std::process::ExitCode;

use raidcore::array::Access;

use super::status::Report;
use super::target::{self, ServedOrStopped};
use super::{offline, output};
use crate::control::protocol::Command;
use crate::service::runtime;
use crate::service::signals::stop_requests;

/// Extend an array over the room that all of its members have
///
/// Replace each member with a larger disk first, or stop the array and enlarge its files.
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  raidd grow --wait --control raidd.sock\n  raidd grow a.img b.img c.img"
)]
pub(crate) struct Args {
    #[command(flatten)]
    target: ServedOrStopped,
    /// Wait for the new room to be zeroed, as is the default
    #[arg(long)]
    wait: bool,
    /// Print the resulting status as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let report = match args.target.client() {
        Some(client) => {
            let grown = target::call_with_progress(client, Command::Grow)?;
            output::note("NBD clients see the new size when they next connect.");
            Report::of_served(grown, client)
        }
        None => runtime::block_on(grow_stopped(&args.target.members))?,
    };
    report.print(args.json)?;
    Ok(ExitCode::SUCCESS)
}

async fn grow_stopped(members: &[String]) -> anyhow::Result<Report> {
    let disks = offline::lock(members, Access::ReadWrite).await?;
    offline::with_array(disks, Access::ReadWrite, &stop_requests()?, async |array| {
        array.grow().await?;
        Ok(())
    })
    .await?;
    Ok(Report::of_stopped(offline::examine(members).await?))
}
