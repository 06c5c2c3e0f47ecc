//! The life of a scrub: begun, paused, resumed, cancelled or finished, and kept across restarts.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

use super::Maintenance;
use super::sweep::member_bytes_below;
use crate::consistency::Volume;
use crate::error::{IoError, ManageError};
use crate::fair_mutex::FairMutex;
use crate::format::scrub::{ScrubPlace, ScrubRecord};
use crate::format::superblock::timestamp;
use crate::layout::Level;
use crate::metadata::Edit;
use crate::options::safeguard::Barrier;
use crate::options::{Access, ScrubMode};
use crate::status::{DamageList, ScrubReport, UnfinishedScrub};

const RUNNING: ManageError = ManageError::Busy("a scrub is already running");

/// Why the operator ends a scrub early.
#[derive(Clone, Copy)]
pub(crate) enum Halt {
    Pause,
    Cancel,
}

#[derive(Default)]
pub(super) struct Scrubs {
    /// As of the latest checkpoint.
    record: Mutex<ScrubRecord>,
    last: Mutex<Option<ScrubReport>>,
    /// Held by a scrub from the request on, and by whoever changes the record between scrubs.
    owner: FairMutex<()>,
    halt: Mutex<Option<Halt>>,
    /// Held while `halt` is set.
    halting: FairMutex<()>,
    /// Whether a scrub has the sweeps' turn, or is next.
    pub is_sweeping: AtomicBool,
    /// The count of lost blocks when the unfinished scrub began.
    lost_blocks_at_start: AtomicU64,
    /// The same for the last scrub that found nothing lost.
    cleared_lost_blocks: AtomicU64,
}

impl Scrubs {
    pub(crate) fn stored_on(volume: &Volume) -> Self {
        let Some(metadata) = &volume.metadata else { return Self::default() };
        let last = metadata.summary().area.and_then(|area| area.last_scrub);
        Self {
            record: metadata.found_notes.scrub.clone().into(),
            last: last.into(),
            ..Self::default()
        }
    }

    pub(crate) fn inherit(&self, old: &Self) {
        *self.record.lock() = old.record.lock().clone();
        *self.last.lock() = *old.last.lock();
    }

    pub(crate) fn is_halted(&self) -> bool {
        self.halt.lock().is_some()
    }
}

impl Maintenance {
    /// Scrubs from the start. One that was unfinished is forgotten.
    pub(crate) async fn scrub(&self, mode: ScrubMode) -> Result<ScrubReport, ManageError> {
        let _owner = self.scrubs.owner.try_lock().ok_or(RUNNING)?;
        self.check_scrubbable(mode)?;
        self.scrubs.lost_blocks_at_start.store(self.lost_blocks(), Relaxed);
        let place = ScrubPlace { mode, is_paused: false, stripe: 0, counts: Default::default() };
        self.scrub_from(place, ScrubRecord::default()).await
    }

    pub(crate) async fn resume_scrub(
        &self,
        even_if_paused: bool,
    ) -> Result<ScrubReport, ManageError> {
        let _owner = self.scrubs.owner.try_lock().ok_or(RUNNING)?;
        let record = self.scrubs.record.lock().clone();
        let place = record.unfinished.ok_or(ManageError::NoScrub)?;
        if place.is_paused && !even_if_paused {
            return Err(ManageError::ScrubPaused);
        }
        self.check_scrubbable(place.mode)?;
        self.scrub_from(ScrubPlace { is_paused: false, ..place }, record).await
    }

    /// Returns once no scrub runs.
    pub(crate) async fn halt_scrub(&self, halt: Halt) -> Result<(), ManageError> {
        let _halting = self.scrubs.halting.lock().await;
        *self.scrubs.halt.lock() = Some(halt);
        self.members().changed.notify(usize::MAX);
        self.work_ended.notify(usize::MAX);
        let _owner = self.scrubs.owner.lock().await;
        *self.scrubs.halt.lock() = None;
        let mut record = self.scrubs.record.lock().clone();
        let place = record.unfinished.ok_or(ManageError::NoScrub)?;
        record.unfinished = match halt {
            Halt::Pause => Some(ScrubPlace { is_paused: true, ..place }),
            Halt::Cancel => None,
        };
        if self.is_stopping() {
            return Err(IoError::Closed.into());
        }
        Ok(self.keep_scrub(record, None).await?)
    }

    fn check_scrubbable(&self, mode: ScrubMode) -> Result<(), ManageError> {
        self.check_one_layout()?;
        if mode != ScrubMode::Check {
            self.check_writable()?;
        }
        match self.members().roster().layout.geometry().level {
            Level::Raid0 => Err(ManageError::NoRedundancy),
            _ => Ok(()),
        }
    }

    async fn scrub_from(
        &self,
        place: ScrubPlace,
        record: ScrubRecord,
    ) -> Result<ScrubReport, ManageError> {
        let record = ScrubRecord { unfinished: Some(place), ..record };
        *self.scrubs.record.lock() = record.clone();
        self.settled_or(|| self.scrubs.is_halted()).await;
        if self.scrubs.is_halted() {
            return Err(self.interruption());
        }
        self.scrubs.is_sweeping.store(true, SeqCst);
        let outcome = self.scrub_in_turn(place, record).await;
        self.scrubs.is_sweeping.store(false, SeqCst);
        self.work_ended.notify(usize::MAX);
        outcome
    }

    async fn scrub_in_turn(
        &self,
        place: ScrubPlace,
        record: ScrubRecord,
    ) -> Result<ScrubReport, ManageError> {
        let _turn = self.turn.lock().await;
        if self.is_stopping() {
            return Err(self.interruption());
        }
        tracing::info!(mode = ?place.mode, from_stripe = place.stripe, "scrubbing");
        self.keep_scrub(record.clone(), None).await?;
        let (counts, record) =
            self.sweep_for_damage(place, record).await?.ok_or_else(|| self.interruption())?;
        let finished_unix_seconds = timestamp(self.members().runtime.wall_time()).max(1);
        let report = ScrubReport { finished_unix_seconds, ..counts };
        tracing::info!(
            report.mismatches,
            report.repaired,
            report.unrecoverable,
            "the scrub is complete"
        );
        self.volume.flush_members(Barrier::Client).await?;
        if report.unrecoverable == 0 {
            let at_start = self.scrubs.lost_blocks_at_start.load(Relaxed);
            self.scrubs.cleared_lost_blocks.store(at_start, Relaxed);
        }
        self.keep_scrub(ScrubRecord { unfinished: None, ..record }, Some(report)).await?;
        Ok(report)
    }

    fn interruption(&self) -> ManageError {
        match *self.scrubs.halt.lock() {
            Some(Halt::Pause) => ManageError::ScrubPaused,
            Some(Halt::Cancel) => ManageError::ScrubCancelled,
            None if self.is_stopping() => IoError::Closed.into(),
            None => ManageError::Busy("the scrub gave way to a rebuild"),
        }
    }

    /// Makes `record` the present one, and stores it where the members have a place for it.
    pub(super) async fn keep_scrub(
        &self,
        record: ScrubRecord,
        finished: Option<ScrubReport>,
    ) -> Result<(), IoError> {
        let mut outcome = Ok(());
        // Not worth making an absent member stale for.
        if self.members().options.access == Access::ReadWrite
            && let Some(mut editor) = self.volume.edit_metadata().await
            && editor.stored().area.is_some()
            && !editor.has_unlisted_loss()
        {
            outcome = editor.apply(Edit::Scrub { record: &record, finished }).await;
        }
        *self.scrubs.record.lock() = record;
        if finished.is_some() {
            *self.scrubs.last.lock() = finished;
        }
        outcome
    }

    fn lost_blocks(&self) -> u64 {
        self.volume.stripes.counters.lost_blocks.load(Relaxed)
    }

    pub(crate) fn lost_blocks_since_scrub(&self) -> u64 {
        let cleared = self.scrubs.cleared_lost_blocks.load(Relaxed);
        self.lost_blocks().saturating_sub(cleared)
    }

    pub(crate) fn last_scrub(&self) -> Option<ScrubReport> {
        *self.scrubs.last.lock()
    }

    pub(crate) fn unfinished_scrub(&self) -> Option<UnfinishedScrub> {
        let ScrubPlace { mode, is_paused, stripe, .. } = self.scrubs.record.lock().unfinished?;
        let layout = &self.members().roster().layout;
        Some(UnfinishedScrub {
            mode,
            paused: is_paused,
            done_bytes: member_bytes_below(layout, stripe.min(layout.stripes())),
            total_bytes: layout.member_bytes(),
        })
    }

    pub(crate) fn damage(&self) -> DamageList {
        self.scrubs.record.lock().damage(&self.members().roster())
    }
}
