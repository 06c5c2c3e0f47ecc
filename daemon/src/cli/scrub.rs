//! `raidd scrub`.

use std::process::ExitCode;

use raidcore::array::{Access, Health, ScrubMode, ScrubReport};

use super::target::{self, ServedOrStopped};
use super::{offline, output};
use crate::control::protocol::Command;
use crate::service::runtime;
use crate::service::signals::stop_requests;

/// The exit status when the scrub ran, and the array still has damage.
const DAMAGE_REMAINS: u8 = 3;

/// Compare all data with its checksums and redundancy
///
/// It waits for the result, and counts blocks of 4 KiB. Exits 0 if nothing is wrong or all was
/// repaired, and 3 if damage remains.
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  raidd scrub --control raidd.sock\n  raidd scrub --repair a.img b.img c.img"
)]
pub struct Args {
    #[command(flatten)]
    target: ServedOrStopped,
    /// Rewrite what is wrong, wherever the right content can be told
    #[arg(long)]
    repair: bool,
    /// Where it cannot be told, take the data to be right and rewrite its redundancy, as md does
    #[arg(long, requires = "repair")]
    trust_data: bool,
    /// Wait for the result, as is the default
    #[arg(long)]
    wait: bool,
    /// Return once the daemon has begun; `raidd status` shows the progress and the result
    #[arg(long, conflicts_with_all = ["members", "wait"])]
    no_wait: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mode = match (args.repair, args.trust_data) {
        (false, _) => ScrubMode::Check,
        (true, false) => ScrubMode::Repair,
        (true, true) => ScrubMode::TrustData,
    };
    let command = Command::Scrub { mode, background: args.no_wait };
    let report: Option<ScrubReport> = match args.target.client() {
        Some(client) => target::call_with_progress(client, command)?,
        None => Some(runtime::block_on(scrub_stopped(&args.target.members, mode))?),
    };
    let Some(report) = report else {
        let started = serde_json::json!({ "started": true });
        output::report(args.json, &started, || "The scrub has begun; `raidd status` follows it.")?;
        return Ok(ExitCode::SUCCESS);
    };
    output::report(args.json, &report, || describe(&report))?;
    let is_sound = report.unrecoverable == 0 && report.repaired >= report.mismatches;
    Ok(if is_sound { ExitCode::SUCCESS } else { DAMAGE_REMAINS.into() })
}

async fn scrub_stopped(members: &[String], mode: ScrubMode) -> anyhow::Result<ScrubReport> {
    let status = offline::examine(members).await?;
    // After a crash, a check means nothing until recovery has been written.
    let needs_recovery = status.health == Health::Healthy && (!status.clean || status.needs_resync);
    let writes = mode != ScrubMode::Check || needs_recovery;
    let access = if writes { Access::ReadWrite } else { Access::ReadOnly };
    let disks = offline::lock(members, access).await?;
    offline::with_array(disks, access, &stop_requests()?, async |array| {
        Ok(array.scrub(mode).await?)
    })
    .await
}

fn describe(report: &ScrubReport) -> String {
    let ScrubReport { mismatches, repaired, unrecoverable, .. } = *report;
    let mut text =
        format!("{mismatches} mismatches, {repaired} repaired, {unrecoverable} unrecoverable.");
    if mismatches > repaired + unrecoverable {
        text += "\nTo repair them, run this again with --repair.";
    }
    if unrecoverable > 0 {
        text += "\nThe right content of some blocks cannot be told. Restore them from a backup,\n\
                 or, if the data checks out, run this again with --repair --trust-data.";
    }
    text
}
