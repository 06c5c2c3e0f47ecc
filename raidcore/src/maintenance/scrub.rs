//! Comparing all data with its checksums and redundancy, and repairing what can be told.

use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use parking_lot::Mutex;

use super::Maintenance;
use super::sweep::Job;
use crate::error::{IoError, ManageError};
use crate::format::superblock::timestamp;
use crate::member::{Roster, TableUpdate};
use crate::metadata::Edit;
use crate::options::ScrubMode;
use crate::options::safeguard::Barrier;
use crate::status::{Health, ScrubReport, Task};
use crate::stripe::{Bands, Columns, Mode, Purpose, Verdict};

struct Scrub<'a> {
    maintenance: &'a Maintenance,
    mode: ScrubMode,
    report: Mutex<ScrubReport>,
}

impl Maintenance {
    pub async fn scrub(&self, mode: ScrubMode) -> Result<ScrubReport, ManageError> {
        if mode != ScrubMode::Check {
            self.check_writable()?;
        }
        if self.members().roster().layout.geometry().level == crate::layout::Level::Raid0 {
            return Err(ManageError::NoRedundancy);
        }
        self.settled().await;
        if self.is_scrubbing.swap(true, SeqCst) {
            return Err(ManageError::Busy("a scrub is already running"));
        }
        let outcome = self.run_scrub(mode).await;
        self.is_scrubbing.store(false, SeqCst);
        self.work_ended.notify(usize::MAX);
        outcome
    }

    async fn run_scrub(&self, mode: ScrubMode) -> Result<ScrubReport, ManageError> {
        let _turn = self.turn.lock().await;
        let job = Scrub { maintenance: self, mode, report: Mutex::default() };
        tracing::info!(?mode, "scrubbing");
        if !self.sweep(&job, 0).await? {
            let closed = self.is_stopping().then_some(IoError::Closed.into());
            return Err(closed.unwrap_or(ManageError::Busy("the scrub gave way to a rebuild")));
        }
        let finished_unix_seconds = timestamp(self.members().runtime.wall_time()).max(1);
        let report = ScrubReport { finished_unix_seconds, ..job.report.into_inner() };
        tracing::info!(
            report.mismatches,
            report.repaired,
            report.unrecoverable,
            "the scrub is complete"
        );
        *self.last_scrub.lock() = Some(report);
        self.volume.flush_members(Barrier::Client).await?;
        // Not worth making an absent member stale for.
        if let Some(mut editor) = self.volume.edit_metadata().await
            && editor.stored().area.is_some()
            && self.members().roster().health() == Health::Healthy
        {
            editor.apply(Edit::Scrubbed(report)).await?;
        }
        Ok(report)
    }
}

impl Scrub<'_> {
    /// Counts what is wrong with one block of a stripe. Returns the units to rewrite.
    fn count(&self, verdict: &Verdict) -> Columns {
        let may_cure = verdict.is_proven || self.mode == ScrubMode::TrustData;
        let cure = if may_cure { verdict.right.only(verdict.amiss) } else { Columns::default() };
        let unexplained = u64::from(verdict.is_unexplained);
        let mut report = self.report.lock();
        report.mismatches += verdict.amiss.len() as u64 + unexplained;
        report.unrecoverable += (verdict.amiss - cure.units()).len() as u64 + unexplained;
        cure
    }
}

impl Job for Scrub<'_> {
    const TASK: Task = Task::Scrub;
    const MODE: Mode = Mode::Exclusive;

    fn is_wanted(&self) -> bool {
        !self.maintenance.has_repairs_due()
    }

    async fn pass_holes(&self, _: &Roster, stripes: Range<u64>) -> Result<u64, IoError> {
        Ok(stripes.end)
    }

    async fn process(&self, roster: &Roster, bands: Bands) -> Result<(), IoError> {
        let volume = &self.maintenance.volume;
        let (mut cures, mut listed) = (Vec::new(), Vec::new());
        let purpose =
            if self.mode == ScrubMode::TrustData { Purpose::TrustData } else { Purpose::Read };
        let mut patience = volume.members().patience();
        let rows = loop {
            let rows = volume.stripes.audit(roster, bands.clone(), purpose).await;
            if rows.iter().all(|(row, _)| row.silent.is_empty()) {
                break rows;
            }
            patience.pause().await?;
        };
        for (row, verdict) in rows {
            let cure = self.count(&verdict);
            for unit in (cure.units() & row.listed).iter() {
                let (role, range) = roster.place(row.stripe, unit, &row.rows);
                listed
                    .extend(roster.writers(role, row.stripe).map(|member| (member, range.clone())));
            }
            cures.push(row.with(cure));
        }
        let repaired: u64 = cures.iter().map(|cure| cure.columns.units().len() as u64).sum();
        if self.mode == ScrubMode::Check || repaired == 0 {
            return Ok(());
        }
        volume.stripes.rewrite(roster, cures, TableUpdate::Now).await?;
        if !listed.is_empty() {
            volume.unlist(&listed).await?;
        }
        self.report.lock().repaired += repaired;
        volume.stripes.counters.healed_blocks.fetch_add(repaired, Relaxed);
        Ok(())
    }

    fn advance(&self, _: u64) {}

    async fn checkpoint(&self, _: u64) -> Result<(), IoError> {
        Ok(())
    }
}
