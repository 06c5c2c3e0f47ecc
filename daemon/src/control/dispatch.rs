//! From a request to the array that it is about.

use std::num::NonZero;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use raidcore::array::{Existing, ManageError, ScrubMode, Task};
use serde_json::{Value, to_value};

use super::Managed;
use super::protocol::{Command, Conditions, Request, Scrubbed};
use crate::service::volume::Volume;

/// A scrub is refused before it reads anything, so one that lasts this long has begun.
const SCRUB_START: Duration = Duration::from_millis(200);

pub(crate) async fn dispatch(managed: &Managed, request: Request) -> anyhow::Result<Value> {
    let volumes = managed.volumes.borrow().clone();
    let volumes = named(&volumes, request.array.as_deref())?;
    let statuses = || Ok(to_value(volumes.iter().map(|v| v.status()).collect::<Vec<_>>())?);
    let existing = |force| if force { Existing::Overwrite } else { Existing::Refuse };
    let volume = owner(volumes, first_member(&request.command));
    let volume = match request.command {
        Command::Status => return statuses(),
        Command::Settle => {
            for volume in volumes {
                volume.array.settled().await;
            }
            return statuses();
        }
        Command::Scrub { mode, background } => {
            return Ok(to_value(scrub(volume?, Some(mode), background).await?)?);
        }
        Command::ResumeScrub { background } => {
            return Ok(to_value(scrub(volume?, None, background).await?)?);
        }
        Command::SyncRate { bytes_per_second } => {
            volumes.iter().for_each(|it| it.array.set_sync_rate(NonZero::new(bytes_per_second)));
            return statuses();
        }
        Command::Reload => {
            let reload = managed.reload.as_ref().context(
                "the daemon was started without --config, so it has no file to read again",
            )?;
            return Ok(to_value(reload().await?)?);
        }
        _ => volume?,
    };
    match &request.command {
        Command::Fail { members } => volume.fail(members).await?,
        Command::Remove { members } => volume.remove(members).await?,
        Command::Add { members, force } => volume.add(members, existing(*force)).await?,
        Command::Replace { member, with, force } => {
            volume.replace(member, with.as_deref(), existing(*force)).await?;
        }
        Command::Grow => drop(volume.array.grow().await?),
        Command::Inject { members, fault } => volume.inject(members, *fault)?,
        Command::Record { from } => {
            let recording = volume.monitor.get().and_then(|it| it.record(&volume.name, *from));
            return Ok(to_value(recording.context("the array is not exported")?)?);
        }
        Command::Conditions => return Ok(to_value(conditions(volume))?),
        Command::Reshape { order, dry_run } => {
            return Ok(to_value(volume.reshape(order, *dry_run).await?)?);
        }
        Command::PauseScrub => volume.array.pause_scrub().await?,
        Command::CancelScrub => volume.array.cancel_scrub().await?,
        Command::Aim { members, fault } => volume.aim(members, fault).await?,
        _ => unreachable!("answered above"),
    }
    Ok(to_value(volume.status())?)
}

fn conditions(volume: &Volume) -> Conditions {
    Conditions {
        status: volume.status(),
        member_bytes: volume.array.layout().member_bytes(),
        scheduler: volume.array.scheduler().policy(),
        rig: volume.rig.clone().filter(|rig| rig.require_one_kind().is_ok()),
        concurrency: volume.monitor.get().and_then(|monitor| monitor.concurrency(&volume.name)),
    }
}

/// With no `mode`, it resumes the unfinished one.
async fn scrub(
    volume: &Arc<Volume>,
    mode: Option<ScrubMode>,
    background: bool,
) -> anyhow::Result<Option<Scrubbed>> {
    let is_running = volume.array.status().progress.is_some_and(|work| work.task == Task::Scrub);
    if is_running && background && mode.is_none() {
        return Ok(None);
    }
    let volume = volume.clone();
    let scrub = tokio::spawn(async move {
        let report = volume.scrub(mode).await?;
        Ok::<_, ManageError>(Scrubbed { report, damage: volume.array.damage() })
    });
    if !background {
        return Ok(Some(scrub.await??));
    }
    if let Ok(ended) = tokio::time::timeout(SCRUB_START, scrub).await {
        ended??;
    }
    Ok(None)
}

fn first_member(command: &Command) -> Option<&String> {
    match command {
        Command::Fail { members }
        | Command::Remove { members }
        | Command::Add { members, .. }
        | Command::Aim { members, .. }
        | Command::Inject { members, .. } => members.first(),
        Command::Replace { member, .. } => Some(member),
        _ => None,
    }
}

/// The array called `name`, or with no name all of them.
fn named<'a>(volumes: &'a [Arc<Volume>], name: Option<&str>) -> anyhow::Result<&'a [Arc<Volume>]> {
    let Some(name) = name else { return Ok(volumes) };
    let found = volumes.iter().find(|volume| volume.name == name).map(std::slice::from_ref);
    found.with_context(|| format!("there is no array {name:?}; the daemon has {}", list(volumes)))
}

/// The only array, or else the one that has `member`.
fn owner<'a>(
    volumes: &'a [Arc<Volume>],
    member: Option<&String>,
) -> anyhow::Result<&'a Arc<Volume>> {
    let has_member = |volume: &&Arc<Volume>| member.is_some_and(|name| volume.find(name).is_some());
    match (volumes, volumes.iter().find(has_member)) {
        ([volume], _) | (_, Some(volume)) => Ok(volume),
        _ => bail!("the daemon has the arrays {}; choose one with --array", list(volumes)),
    }
}

fn list(volumes: &[Arc<Volume>]) -> String {
    volumes.iter().map(|volume| format!("{:?}", volume.name)).collect::<Vec<_>>().join(", ")
}
