//! Bringing members back.
//!
//! A disk that went away may have lost its unflushed writes, so it never carries on where it left
//! off. It is dropped and opened again.
//!
//! | the array | gets back |
//! |---|---|
//! | runs | remote members, and local ones that were absent or unplugged; each catches up from the bitmap |
//! | is suspended | every member that can be opened, all at once |
//!
//! A local member that fails, and stays where it is, is the operator's to judge.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use futures_util::future::join_all;
use raidcore::array::{Cause, Existing, Health, MemberState, MemberStatus, Status};
use raidcore::{Array, Disk};
use tokio_util::sync::CancellationToken;

use super::open_disks::{OpenDisk, Standing, Wanted};
use super::{Volume, search};
use crate::clock;
use crate::names::Identity;

const RETRY_INTERVAL: Duration = Duration::from_millis(500);
const LONGEST_HOLD: Duration = Duration::from_secs(300);
/// Clients get errors all the while, so a whole array is never kept waiting long.
const LONGEST_SUSPENSION: Duration = Duration::from_secs(8);
const IDENTIFY_PATIENCE: Duration = Duration::from_secs(10);
const STRANGER: &str = "it is not a member of this array; to rebuild onto it, use `raidd add`";

/// The record of one member, or of the whole array.
#[derive(Default)]
struct History {
    /// When it last came back.
    returned: Option<Instant>,
    /// How long after that it is left out if lost again. Each return costs a catch-up, so this
    /// doubles for a member that keeps dropping out.
    hold: Duration,
    /// The last reason for not taking it back, so that each is logged once.
    obstacle: String,
}

impl History {
    fn is_held(&self, longest: Duration) -> bool {
        self.returned.is_some_and(|returned| returned.elapsed() < self.hold.min(longest))
    }

    fn note_return(&mut self) {
        let is_flapping = self.returned.is_some_and(|at| at.elapsed() < 2 * self.hold);
        let hold = if is_flapping { 2 * self.hold } else { 2 * RETRY_INTERVAL };
        let (returned, hold) = (Some(Instant::now()), hold.min(LONGEST_HOLD));
        *self = Self { returned, hold, obstacle: String::new() };
    }

    fn note_obstacle(&mut self, member: Option<&str>, error: &anyhow::Error) {
        let obstacle = format!("{error:#}");
        if obstacle != self.obstacle {
            match member {
                Some(member) => tracing::warn!(?member, ?obstacle, "not back yet; still trying"),
                None => tracing::warn!(?obstacle, "the array is suspended; still trying"),
            }
            self.obstacle = obstacle;
        }
    }
}

#[derive(Default)]
struct Histories {
    array: History,
    members: HashMap<String, History>,
}

impl Histories {
    fn of(&mut self, member: &str) -> &mut History {
        self.members.entry(member.to_owned()).or_default()
    }
}

impl Volume {
    /// Brings back lost members and lets go of departed ones, until `stop`.
    pub async fn supervise(self: Arc<Self>, stop: CancellationToken) {
        let mut histories = Histories::default();
        while stop.run_until_cancelled(tokio::time::sleep(RETRY_INTERVAL)).await.is_some() {
            self.take_stock().await;
            let status = self.array.status();
            if status.suspended {
                self.resume(&status, &mut histories).await;
            } else if !status.read_only {
                self.bring_back(&status, &mut histories).await;
            }
        }
    }

    /// Awaits each dropped local member whose path no longer leads to it. Looking at a path can hang.
    pub(super) fn await_unplugged(&self) {
        let status = self.array.status();
        for disk in self.open_disks.wanted() {
            let is_dropped =
                listed(&status, &disk).is_some_and(|it| it.state == MemberState::Faulty);
            if is_dropped && !disk.is_remote && disk.standing == Standing::Taken {
                self.open_disks.await_if_moved(&disk.name, &Identity::of(&disk.name));
            }
        }
    }

    /// An idle array does not notice that a connection has gone.
    async fn take_stock(&self) {
        let Ok(_changing) = self.changing.try_lock() else { return };
        self.close_departed();
        let status = self.array.status();
        for disk in self.open_disks.wanted().iter().filter(|disk| is_in(&status, disk)) {
            if disk.is_remote && !disk.is_open {
                if let Err(error) = self.array.report_lost(&disk.name).await {
                    tracing::debug!(member = ?disk.name, "its loss is not recorded yet: {error}");
                }
            } else {
                self.open_disks.set_standing(&disk.name, Standing::Taken);
            }
        }
    }

    async fn resume(&self, status: &Status, histories: &mut Histories) {
        if histories.array.is_held(LONGEST_SUSPENSION) {
            return;
        }
        let mut absent = self.open_disks.wanted();
        absent.retain(|disk| !is_in(status, disk));
        let reopened = join_all(absent.iter().map(|disk| self.reopen(disk, status))).await;
        let _changing = self.changing.lock().await;
        let (wanted, mut disks) = (self.open_disks.wanted(), Vec::new());
        for (Wanted { name, .. }, reopened) in absent.iter().zip(reopened) {
            match reopened {
                Ok(Some((disk, entry))) if wanted.iter().any(|it| it.name == *name) => {
                    entry.into_iter().for_each(|entry| self.open_disks.keep(name, entry));
                    self.open_disks.set_standing(name, Standing::Awaited);
                    disks.push(disk);
                }
                Ok(_) => {}
                Err(error) => histories.of(name).note_obstacle(Some(name), &error),
            }
        }
        match self.array.resume(disks).await {
            Ok(()) => histories.array.note_return(),
            Err(error) => histories.array.note_obstacle(None, &error.into()),
        }
    }

    /// A disk to offer, unless the array still has it: from the last offer, or for a hung command.
    async fn reopen(
        &self,
        wanted: &Wanted,
        status: &Status,
    ) -> anyhow::Result<Option<(Arc<dyn Disk>, Option<OpenDisk>)>> {
        if let Some(disk) = self.open_disks.emulated(&wanted.name) {
            ensure_member(&disk, status).await?;
            return Ok(Some((disk, None)));
        } else if wanted.is_open {
            return Ok(None);
        }
        let (disk, entry) = self.open_member(wanted, status).await?;
        Ok(Some((disk, Some(entry))))
    }

    async fn bring_back(&self, status: &Status, histories: &mut Histories) {
        let mut lost = self.open_disks.wanted();
        lost.retain(|disk| is_due(status, disk) && !histories.of(&disk.name).is_held(LONGEST_HOLD));
        let outcomes = join_all(lost.iter().map(|disk| self.add_again(disk, status))).await;
        for (Wanted { name, .. }, outcome) in lost.iter().zip(outcomes) {
            match outcome {
                Ok(()) => {
                    histories.of(name).note_return();
                    tracing::info!(member = ?name, "reconnected");
                }
                Err(error) => histories.of(name).note_obstacle(Some(name), &error),
            }
        }
    }

    async fn add_again(&self, wanted: &Wanted, status: &Status) -> anyhow::Result<()> {
        let name = &wanted.name;
        if wanted.is_remote {
            self.open_disks.close_emulated(|held| held == name);
        }
        // Opening can take seconds, which the operator's commands must not wait for.
        let (disk, entry) = match self.open_disks.emulated(name) {
            Some(disk) => (disk, None),
            None => self.open_member(wanted, status).await.map(|(disk, it)| (disk, Some(it)))?,
        };
        let _changing = self.changing.lock().await;
        let status = self.array.status();
        ensure!(
            self.open_disks.wanted().iter().any(|it| it.name == *name && is_due(&status, it)),
            "the operator has dealt with it"
        );
        self.array.add(disk, Existing::Refuse).await?;
        entry.into_iter().for_each(|entry| self.open_disks.keep(name, entry));
        self.open_disks.set_standing(name, Standing::Taken);
        Ok(())
    }

    /// Opens a disk, provided that it belongs to the array.
    async fn open_member(
        &self,
        wanted: &Wanted,
        status: &Status,
    ) -> anyhow::Result<(Arc<dyn Disk>, OpenDisk)> {
        if !wanted.is_remote {
            // Whatever else has appeared at the path must not be locked twice a second.
            let found = clock::timeout(IDENTIFY_PATIENCE, search::identify(&wanted.name)).await;
            ensure!(found.context("it does not answer")?? == Some(status.uuid), STRANGER);
        }
        let (disk, entry) = self.open_disks.open(&wanted.name).await?;
        ensure_member(&disk, status).await?;
        Ok((disk, entry))
    }
}

async fn ensure_member(disk: &Arc<dyn Disk>, status: &Status) -> anyhow::Result<()> {
    let found = clock::timeout(IDENTIFY_PATIENCE, Array::identify(disk)).await;
    ensure!(found.context("it does not answer")? == Some(status.uuid), STRANGER);
    Ok(())
}

fn listed<'a>(status: &'a Status, disk: &Wanted) -> Option<&'a MemberStatus> {
    status.members.iter().find(|member| member.path.as_ref() == Some(&disk.name))
}

/// Whether the array counts on it.
fn is_in(status: &Status, disk: &Wanted) -> bool {
    use MemberState::{Active, Rebuilding, Replacing, Spare};
    listed(status, disk)
        .is_some_and(|it| matches!(it.state, Active | Rebuilding | Replacing | Spare))
}

/// Whether a running array should get it back.
fn is_due(status: &Status, disk: &Wanted) -> bool {
    let member = listed(status, disk);
    if is_in(status, disk) || member.is_some_and(|it| it.cause == Some(Cause::Retired)) {
        false
    } else if disk.is_remote {
        !disk.is_open || member.is_some_and(|it| it.state == MemberState::Stale)
    } else {
        disk.standing == Standing::Awaited && status.health != Health::Healthy
    }
}
