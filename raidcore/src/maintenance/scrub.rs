//! Comparing all data with its checksums and redundancy, and repairing what can be told.

use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use parking_lot::Mutex;

use super::Keeper;
use super::sweep::Job;
use crate::array::{Health, IoError, ManageError, ScrubMode, ScrubReport, Task};
use crate::consistency::Barrier;
use crate::format::BLOCK_BYTES;
use crate::format::superblock::timestamp;
use crate::member::{Roster, TableUpdate};
use crate::overlay::{cut, relative};
use crate::stripe::{Bands, Code, Columns, Mode, Row};

struct Scrub<'a> {
    keeper: &'a Keeper,
    mode: ScrubMode,
    report: Mutex<ScrubReport>,
}

impl Keeper {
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
        let job = Scrub { keeper: self, mode, report: Mutex::default() };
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
        if let Some(metadata) = &self.volume.metadata {
            let mut state = metadata.lock().await;
            // Not worth making an absent member stale for.
            let is_recorded = self.members().roster().health() == Health::Healthy;
            if let Some(area) = state.area.as_mut().filter(|_| is_recorded) {
                area.last_scrub = Some(report);
                state.commit(self.members()).await?;
            }
        }
        Ok(report)
    }
}

impl Scrub<'_> {
    /// Counts what is wrong with one block of a stripe. Returns the units to rewrite.
    fn judge(&self, roster: &Roster, row: &Row) -> Columns {
        let code = Code::new(&roster.layout, row.stripe);
        let mut wrong = row.damaged | row.listed;
        let mut unexplained = 0;
        let right =
            match code.cross_check(&row.sound).filter(|(_, differing)| !differing.is_empty()) {
                None => self.keeper.volume.stripes.resolve(roster, row),
                Some((implied, differing)) => match code.find_culprit(&row.sound) {
                    Some((culprit, right)) => {
                        wrong = wrong.iter().chain([culprit]).collect();
                        right
                    }
                    None if self.mode == ScrubMode::TrustData => {
                        wrong = wrong | differing;
                        implied
                    }
                    None => {
                        unexplained = 1;
                        Columns::default()
                    }
                },
            };
        let cure = right.only(wrong);
        let mut report = self.report.lock();
        report.mismatches += wrong.len() as u64 + unexplained;
        report.unrecoverable += (wrong - cure.units()).len() as u64 + unexplained;
        cure
    }
}

/// `row` in blocks, unless nothing at all is wrong with it.
fn troubled_blocks(roster: &Roster, row: Row) -> Vec<Row> {
    let code = Code::new(&roster.layout, row.stripe);
    if !(row.damaged | row.listed).is_empty() {
        return vec![row];
    } else if code.cross_check(&row.sound).is_none_or(|(_, differing)| differing.is_empty()) {
        return Vec::new();
    }
    let block = |rows: Range<u64>| {
        Row::sound(row.stripe, rows.clone(), row.sound.slice(relative(&rows, row.rows.start)))
    };
    cut(row.rows.clone(), BLOCK_BYTES).map(block).collect()
}

impl Job for Scrub<'_> {
    const TASK: Task = Task::Scrub;
    const MODE: Mode = Mode::Exclusive;

    fn is_wanted(&self) -> bool {
        !self.keeper.has_repairs_due()
    }

    async fn pass_holes(&self, _: &Roster, stripes: Range<u64>) -> Result<u64, IoError> {
        Ok(stripes.end)
    }

    async fn process(&self, roster: &Roster, bands: Bands) -> Result<(), IoError> {
        let volume = &self.keeper.volume;
        let (mut cures, mut listed) = (Vec::new(), Vec::new());
        for row in volume.stripes.audit(roster, bands).await {
            if !row.silent.is_empty() {
                return Err(IoError::Stalled);
            }
            for block in troubled_blocks(roster, row) {
                let cure = self.judge(roster, &block);
                for unit in (cure.units() & block.listed).iter() {
                    let (role, range) = roster.place(block.stripe, unit, &block.rows);
                    listed.extend(
                        roster.writers(role, block.stripe).map(|member| (member, range.clone())),
                    );
                }
                cures.push(block.with(cure));
            }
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
