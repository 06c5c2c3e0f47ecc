//! `raidd scrub`.

use std::process::ExitCode;

use raidcore::array::{Access, Damage, DamageList, DamagedPart, Health, ScrubMode, ScrubReport};

use super::offline;
use super::output::{self, printable, word};
use super::status::Report;
use super::target::{self, ServedOrStopped};
use crate::control::Client;
use crate::control::protocol::{Command, Scrubbed};
use crate::service::signals::stop_requests;
use crate::service::{runtime, scrub_schedule};

const DAMAGE_LINES: usize = 20;
/// The exit status when the scrub ran, and the array still has damage.
const DAMAGE_REMAINS: u8 = 3;

/// Compare all data with its checksums and redundancy
///
/// It waits for the result, and counts blocks of 4 KiB. Exits 0 if nothing is wrong or all was
/// repaired, and 3 if damage remains. A daemon goes on with an interrupted scrub by itself.
#[derive(Debug, clap::Args)]
#[command(
    group = clap::ArgGroup::new("order").conflicts_with_all(["members", "repair"]),
    after_help = "Examples:\n  raidd scrub --control raidd.sock\n  raidd scrub --repair a.img b.img c.img"
)]
pub(crate) struct Args {
    #[command(flatten)]
    target: ServedOrStopped,
    /// Rewrite what is wrong, wherever the right content can be told
    #[arg(long)]
    repair: bool,
    /// Where it cannot be told, take the data to be right and rewrite its redundancy, as md does
    #[arg(long, requires = "repair")]
    trust_data: bool,
    /// Stop the daemon's scrub, and keep its place
    #[arg(long, group = "order", conflicts_with_all = ["wait", "no_wait"])]
    pause: bool,
    /// Go on with the daemon's paused scrub, and return at once unless --wait is given
    #[arg(long, group = "order")]
    resume: bool,
    /// Stop the daemon's scrub, and forget its place
    #[arg(long, group = "order", conflicts_with_all = ["wait", "no_wait"])]
    cancel: bool,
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

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mode = match (args.repair, args.trust_data) {
        (false, _) => ScrubMode::Check,
        (true, false) => ScrubMode::Repair,
        (true, true) => ScrubMode::TrustData,
    };
    let scrubbed = match args.target.client() {
        Some(client) if args.pause => return halt(client, Command::PauseScrub, args.json),
        Some(client) if args.cancel => return halt(client, Command::CancelScrub, args.json),
        Some(client) if args.resume => {
            target::call_with_progress(client, Command::ResumeScrub { background: !args.wait })?
        }
        Some(client) => {
            target::call_with_progress(client, Command::Scrub { mode, background: args.no_wait })?
        }
        None => Some(runtime::block_on(scrub_stopped(&args.target.members, mode))?),
    };
    let Some(scrubbed) = scrubbed else {
        let started = serde_json::json!({ "started": true });
        let text = || "The scrub is under way; `raidd status` follows it.";
        return output::report(args.json, &started, text).map(|()| ExitCode::SUCCESS);
    };
    output::report(args.json, &scrubbed, || describe(&scrubbed))?;
    let report = scrubbed.report;
    let is_sound = report.unrecoverable == 0 && report.repaired >= report.mismatches;
    Ok(if is_sound { ExitCode::SUCCESS } else { DAMAGE_REMAINS.into() })
}

fn halt(client: Client, command: Command, as_json: bool) -> anyhow::Result<ExitCode> {
    Report::of_served(client.call(command)?, client).print(as_json)?;
    Ok(ExitCode::SUCCESS)
}

async fn scrub_stopped(members: &[String], mode: ScrubMode) -> anyhow::Result<Scrubbed> {
    let status = offline::examine(members).await?;
    // After a crash, a check means nothing until recovery has been written.
    let needs_recovery = status.health == Health::Healthy && (!status.clean || status.needs_resync);
    let writes = mode != ScrubMode::Check || needs_recovery;
    let access = if writes { Access::ReadWrite } else { Access::ReadOnly };
    let disks = offline::lock(members, access).await?;
    offline::with_array(disks, access, &stop_requests()?, async |array| {
        let report = scrub_schedule::begin(array, mode).await?;
        Ok(Scrubbed { report, damage: array.damage() })
    })
    .await
}

fn describe(Scrubbed { report, damage }: &Scrubbed) -> String {
    let ScrubReport { mismatches, repaired, unrecoverable, .. } = *report;
    let mut text =
        format!("{mismatches} mismatches, {repaired} repaired, {unrecoverable} unrecoverable.");
    for line in damage_lines(damage, DAMAGE_LINES) {
        text += &format!("\n  {}", printable(&line));
    }
    if mismatches > repaired + unrecoverable {
        text += "\nTo repair them, run this again with --repair.";
    }
    if unrecoverable > 0 {
        text += "\nThe right content of some blocks cannot be told. Restore them from a backup,\n\
                 or, if the data checks out, run this again with --repair --trust-data.";
    }
    text
}

/// The first `most` ranges, and a line that says if there are more.
pub(crate) fn damage_lines(list: &DamageList, most: usize) -> Vec<String> {
    let describe = |Damage { offset_bytes, length_bytes, member, part, remedy, .. }: &Damage| {
        let what = match (part, member) {
            (DamagedPart::Unknown, _) => "the members disagree".to_owned(),
            (_, Some(member)) => format!("bad {} on {member}", word(part)),
            (_, None) => format!("bad {}", word(part)),
        };
        let length = output::bytes(*length_bytes);
        format!("{length} at byte {offset_bytes} of the array: {what}, {}", word(remedy))
    };
    let rest = match list.damage.len() {
        listed if listed > most => Some("and more ranges, which --json lists"),
        _ => list.damage_truncated.then_some("and more ranges, too many to list"),
    };
    list.damage.iter().take(most).map(describe).chain(rest.map(str::to_owned)).collect()
}
