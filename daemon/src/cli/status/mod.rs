//! `raidd status`.

mod text;

use std::process::ExitCode;

use anyhow::ensure;
use futures_util::future::join_all;
use raidcore::Array;
use raidcore::array::{Health, Status};
use serde::Serialize;
pub(crate) use text::shape;

use super::output::{self, printable};
use super::target::{self, ServedOrStopped};
use crate::control::Client;
use crate::control::protocol::{ArrayStatus, Command};
use crate::disks::{self, Access};
use crate::health::{Assessment, Source};
use crate::names;
use crate::service::{member, runtime};

/// The exit status when the health is not known, whatever the reason.
pub(crate) const COULD_NOT_TELL: u8 = 4;

/// Show an array's health, and what to do next
///
/// Exits 0 if it is healthy, 1 if degraded, 2 if failed, and 4 if that could not be told. On
/// members it writes nothing and takes no lock, so it also works while they are served.
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  raidd status --control raidd.sock\n  raidd status --json a.img b.img c.img"
)]
pub(crate) struct Args {
    #[command(flatten)]
    target: ServedOrStopped,
    /// First wait for any resync, rebuild or reshape to end
    #[arg(long, conflicts_with = "members")]
    wait: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
pub(crate) struct Report {
    #[serde(flatten)]
    array: ArrayStatus,
    #[serde(flatten)]
    assessment: Assessment,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let reports = match args.target.client() {
        Some(client) => ask(client, args.wait)?,
        None => vec![runtime::block_on(examine(&args.target.members))?],
    };
    let healths = reports.iter().map(|report| report.array.status.health);
    let worst = healths.max_by_key(|&health| exit_status(health)).unwrap_or(Health::Failed);
    match &reports[..] {
        [report] => report.print(args.json)?,
        _ => {
            let all = serde_json::json!({ "health": worst, "arrays": reports });
            let texts: Vec<_> = reports.iter().map(Report::text).collect();
            output::report(args.json, &all, || texts.join("\n"))?;
        }
    }
    Ok(exit_status(worst).into())
}

fn exit_status(health: Health) -> u8 {
    match health {
        Health::Healthy => 0,
        Health::Degraded => 1,
        Health::Failed => 2,
    }
}

impl Report {
    pub(crate) fn status(&self) -> &raidcore::array::Status {
        &self.array.status
    }

    fn new(array: ArrayStatus, source: Source) -> Self {
        Self { assessment: array.assess(source), array }
    }

    pub(crate) fn of_served(array: ArrayStatus, client: Client) -> Self {
        let export = &array.export.clone();
        Self::new(array, Source::Daemon { socket: Some(client.socket), export })
    }

    pub(crate) fn of_stopped(status: Status) -> Self {
        Self::new(status.into(), Source::Stopped)
    }

    pub(crate) fn print(&self, as_json: bool) -> anyhow::Result<()> {
        output::report(as_json, self, || self.text())
    }

    fn text(&self) -> String {
        text::render(&self.array, &self.assessment)
    }
}

fn ask(client: Client, wait: bool) -> anyhow::Result<Vec<Report>> {
    let arrays =
        if wait { target::call_with_progress(client, Command::Settle) } else { client.status() };
    Ok(arrays?.into_iter().map(|array| Report::of_served(array, client)).collect())
}

async fn examine(members: &[String]) -> anyhow::Result<Report> {
    let members = &names::without_empty_roles(members);
    names::ensure_distinct(members)?;
    let options = disks::Options::new(Access::Observe);
    let mut disks = Vec::new();
    let opened = join_all(members.iter().map(|name| member::find(name, options))).await;
    for (name, opened) in members.iter().zip(opened) {
        match opened {
            Ok(disk) => disks.push(disk),
            // A disk that we may not read is not thereby missing.
            Err(error) if member::is_forbidden(name) => return Err(error),
            Err(error) if member::is_host_exhausted(&error) => {
                return Err(error.context(member::HOST_EXHAUSTED));
            }
            Err(error) => output::note(printable(&format!("warning: {error:#}"))),
        }
    }
    ensure!(!disks.is_empty(), "no member can be opened");
    let mut status = Array::examine(&disks, &runtime::current()).await?;
    if !members.iter().any(|name| member::is_locked_for_writing(name)) {
        return Ok(Report::of_stopped(status));
    }
    // The superblocks of a running array look like those of a crashed one.
    status.risks.clear();
    status.doubts.clear();
    Ok(Report::new(status.into(), Source::InUse))
}
