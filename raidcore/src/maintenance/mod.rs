//! Work beside the clients': resync, rebuild, scrub, and changes of membership, size and shape.

mod add;
mod findings;
mod grow;
mod membership;
mod rebuild;
mod reshape;
mod resync;
mod scrub;
mod scrub_control;
mod sweep;
mod throttle;

use std::num::NonZero;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use event_listener::Event;
use parking_lot::Mutex;
pub(crate) use reshape::Turn;
pub(crate) use scrub_control::Halt;
use scrub_control::Scrubs;

use crate::consistency::{Idle, Volume};
use crate::error::{IoError, ManageError};
use crate::fair_mutex::{FairGuard, FairMutex};
use crate::member::Members;
use crate::metadata::Metadata;
use crate::options::Access;
use crate::status::{Health, Progress};

/// How long a region must be idle before its bit is cleared: between one and two of these.
const INTENT_SWEEP_PERIOD: Duration = Duration::from_secs(5);
/// How soon to look again at a hung member, or at work that met an error.
const RETRY_PERIOD: Duration = Duration::from_secs(1);

/// A volume, and the state of the work on it.
pub(crate) struct Maintenance {
    pub volume: Volume,
    pub progress: Mutex<Option<Progress>>,
    scrubs: Scrubs,
    /// What last stopped a reshape, until it moves again.
    reshape_error: Mutex<Option<IoError>>,
    sync_rate: Mutex<Option<NonZero<u64>>>,
    /// Held by whichever sweep runs.
    turn: FairMutex<()>,
    /// Disks that `add` has wiped, while that may still be going on.
    wiped: Mutex<Vec<Weak<str>>>,
    is_stopping: AtomicBool,
    has_clients: AtomicBool,
    /// Fires when a resync or rebuild ends.
    work_ended: Event,
}

impl Maintenance {
    pub(crate) fn new(volume: Volume) -> Self {
        Self {
            scrubs: Scrubs::stored_on(&volume),
            sync_rate: Mutex::new(volume.members().options.sync_bytes_per_second),
            volume,
            progress: Mutex::new(None),
            reshape_error: Mutex::new(None),
            turn: FairMutex::new(()),
            wiped: Mutex::default(),
            is_stopping: AtomicBool::new(false),
            has_clients: AtomicBool::new(false),
            work_ended: Event::new(),
        }
    }

    /// Takes over from the work on a suspended array.
    pub(crate) fn inherit(&self, old: &Self) {
        self.set_sync_rate(old.sync_rate());
        self.scrubs.inherit(&old.scrubs);
    }

    pub(crate) fn members(&self) -> &Members {
        self.volume.members()
    }

    /// Tells sweeps to give way. It only reads while they have not looked, so cores do not contend.
    pub(crate) fn note_client(&self) {
        if !self.has_clients.load(Relaxed) {
            self.has_clients.store(true, Relaxed);
        }
    }

    pub(crate) fn stop(&self) {
        self.is_stopping.store(true, SeqCst);
        self.members().changed.notify(usize::MAX);
        self.work_ended.notify(usize::MAX);
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.is_stopping.load(SeqCst)
    }

    /// Refuses changes to an array that takes none.
    pub(crate) fn check_writable(&self) -> Result<(), IoError> {
        match self.members().options.access {
            _ if self.members().is_suspended() => Err(IoError::Failed),
            _ if self.is_stopping() => Err(IoError::Closed),
            Access::ReadOnly => Err(IoError::ReadOnly),
            Access::ReadWrite => Ok(()),
        }
    }

    /// The metadata of an array whose members can be changed.
    fn manageable(&self) -> Result<&Metadata, ManageError> {
        self.check_writable()?;
        self.volume.metadata.as_ref().ok_or(ManageError::NoRedundancy)
    }

    /// Retries held writes, records failures, seats spares and clears the bitmap, until the array
    /// stops.
    pub(crate) async fn run_chores(self: Arc<Self>) {
        let members = self.members();
        let mut sweep_due = members.runtime.now() + INTENT_SWEEP_PERIOD;
        loop {
            let changed = members.changed.listen();
            if self.is_stopping() {
                return;
            }
            members.fail_hung();
            let has_deaf_member = members.recheck_deaf().await;
            // Whoever needs these to succeed does them too, and gets their errors.
            let has_room = self.volume.retry_held_writes().await.is_ok();
            let is_settled =
                self.volume.settle_losses().await.is_ok() && self.seat_spares().await.is_ok();
            if is_settled && members.runtime.now() >= sweep_due {
                let _ = self.volume.sweep_intent(Idle::SinceLastSweep).await;
                sweep_due = members.runtime.now() + INTENT_SWEEP_PERIOD;
            }
            let is_troubled = !has_room
                || has_deaf_member
                || !is_settled
                || members.roster().everyone().any(|member| member.is_stalled());
            let pause = if is_troubled {
                RETRY_PERIOD
            } else {
                sweep_due.saturating_sub(members.runtime.now())
            };
            members.runtime.timeout(pause, changed).await;
        }
    }

    /// Resyncs, rebuilds and reshapes whenever there is need, until the array stops.
    pub(crate) async fn run_repairs(self: Arc<Self>) {
        let members = self.members();
        loop {
            let changed = members.changed.listen();
            if self.is_stopping() {
                return;
            }
            let turn = self.turn.lock().await;
            let outcome = if let Some((role, member)) = self.next_rebuild() {
                self.rebuild(role, &member).await
            } else if self.can_resync() {
                self.resync().await
            } else if self.can_reshape() && !self.has_reshape_to_end() {
                self.move_data().await
            } else {
                drop(turn);
                self.work_ended.notify(usize::MAX);
                changed.await;
                continue;
            };
            drop(turn);
            if let Err(error) = outcome {
                tracing::warn!(%error, "background repair is paused");
                members.runtime.timeout(RETRY_PERIOD, members.changed.listen()).await;
            }
        }
    }

    /// Whether a resync can make progress: not if it would have to trust suspect parity.
    fn can_resync(&self) -> bool {
        let (roster, trust) = (self.members().roster(), &self.volume.stripes.trust);
        trust.needs_resync()
            && match roster.health() {
                Health::Healthy => true,
                Health::Degraded if trust.is_left_lagging(&roster, |_| true) => false,
                Health::Degraded => trust.is_forced() || trust.exposed_bytes(&roster.layout) == 0,
                Health::Failed => false,
            }
    }

    fn has_repairs_due(&self) -> bool {
        self.check_writable().is_ok()
            && self.volume.metadata.is_some()
            && (self.can_resync()
                || self.can_reshape()
                || self.next_rebuild().is_some()
                || self.next_seating().is_some())
    }

    /// Completes when no resync, rebuild or reshape is running or can start.
    pub(crate) async fn settled(&self) {
        self.settled_or(|| false).await;
    }

    async fn settled_or(&self, gives_up: impl Fn() -> bool) {
        loop {
            let ended = self.work_ended.listen();
            let is_idle = || self.scrubs.is_sweeping.load(SeqCst) || self.turn.try_lock().is_some();
            if gives_up() || !self.has_repairs_due() && is_idle() {
                return;
            }
            self.members().runtime.timeout(RETRY_PERIOD, ended).await;
        }
    }

    /// After [`stop`](Self::stop): waits for any sweep to end, and lets no other start meanwhile.
    pub(crate) async fn quiesce(&self) -> FairGuard<'_, ()> {
        self.turn.lock().await
    }
}
