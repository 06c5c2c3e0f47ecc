//! Bringing back remote members.
//!
//! A server that went away may have lost its unflushed writes, so a new connection never carries
//! on for an old one. The member is dropped and added again, and catches up from the bitmap.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::ensure;
use futures_util::future::join_all;
use raidcore::Array;
use raidcore::array::{Existing, Health, MemberState};
use tokio_util::sync::CancellationToken;

use super::Volume;

const RETRY_INTERVAL: Duration = Duration::from_millis(500);
const LONGEST_HOLD: Duration = Duration::from_secs(300);

/// One remote member's record.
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
    fn is_held(&self) -> bool {
        self.returned.is_some_and(|returned| returned.elapsed() < self.hold)
    }

    fn record(&mut self, name: &str, outcome: anyhow::Result<()>) {
        match outcome.map_err(|error| format!("{error:#}")) {
            Ok(()) => {
                let is_flapping = self.returned.is_some_and(|at| at.elapsed() < 2 * self.hold);
                let hold = if is_flapping { 2 * self.hold } else { 2 * RETRY_INTERVAL };
                let (returned, hold) = (Some(Instant::now()), hold.min(LONGEST_HOLD));
                *self = Self { returned, hold, obstacle: String::new() };
                tracing::info!(member = ?name, "reconnected");
            }
            Err(obstacle) if obstacle == self.obstacle => {}
            Err(obstacle) => {
                tracing::warn!(member = ?name, ?obstacle, "not back yet; still trying");
                self.obstacle = obstacle;
            }
        }
    }
}

impl Volume {
    /// Reconnects lost remote members and lets go of departed ones, until `stop`.
    pub async fn supervise(self: Arc<Self>, stop: CancellationToken) {
        let mut histories: HashMap<String, History> = HashMap::new();
        while stop.run_until_cancelled(tokio::time::sleep(RETRY_INTERVAL)).await.is_some() {
            if let Ok(_changing) = self.changing.try_lock() {
                self.close_departed();
            }
            let mut lost = self.lost_remotes();
            lost.retain(|name| !histories.get(name).is_some_and(History::is_held));
            let outcomes = join_all(lost.iter().map(|name| self.reconnect(name))).await;
            for (name, outcome) in lost.iter().zip(outcomes) {
                histories.entry(name.clone()).or_default().record(name, outcome);
            }
        }
    }

    /// Those that are disconnected, and those that were away when the array last ran.
    fn lost_remotes(&self) -> Vec<String> {
        let is_lost = |(name, is_connected): &(String, bool)| {
            !is_connected || self.state_of(name) == Some(MemberState::Stale)
        };
        self.open_disks.remotes().into_iter().filter(is_lost).map(|(name, _)| name).collect()
    }

    fn state_of(&self, name: &str) -> Option<MemberState> {
        self.find(name).map(|(_, member)| member.state)
    }

    async fn reconnect(&self, name: &str) -> anyhow::Result<()> {
        self.drop_lost(name).await?;
        let status = self.array.status();
        ensure!(status.health != Health::Failed, "the array has failed; start it again");
        // Connecting can take seconds, which the operator's commands must not wait for.
        let (disk, entry) = self.open_disks.open(name).await?;
        ensure!(
            Array::identify(&disk).await == Some(status.uuid),
            "the export is not a member of this array; to rebuild onto it, use `raidd add`"
        );
        let _changing = self.changing.lock().await;
        ensure!(
            self.lost_remotes().iter().any(|lost| lost == name),
            "the operator has dealt with it"
        );
        self.array.add(disk, Existing::Refuse).await?;
        self.open_disks.keep(name, entry);
        Ok(())
    }

    /// An idle array has not noticed the loss. A stale member's connection is closed, since its
    /// server may take one client at a time.
    async fn drop_lost(&self, name: &str) -> anyhow::Result<()> {
        let _changing = self.changing.lock().await;
        match self.state_of(name) {
            _ if !self.lost_remotes().iter().any(|lost| lost == name) => {}
            None | Some(MemberState::Faulty) => {}
            Some(MemberState::Stale | MemberState::Foreign | MemberState::Spare) => {
                self.array.remove(name).await?;
                self.open_disks.keep_unreached(name);
            }
            Some(_) => self.array.fail(name).await?,
        }
        Ok(())
    }
}
