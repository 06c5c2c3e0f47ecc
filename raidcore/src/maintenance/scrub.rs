//! Comparing all data with its checksums and redundancy, and repairing what can be told.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::sweep::Job;
use super::{Maintenance, findings};
use crate::error::IoError;
use crate::format::scrub::{Finding, ScrubPlace, ScrubRecord};
use crate::layout::Layout;
use crate::member::{Roster, TableUpdate};
use crate::options::ScrubMode;
use crate::options::safeguard::Barrier;
use crate::status::{Remedy, ScrubReport, Task};
use crate::stripe::{Bands, Columns, Mode, Purpose, Row, Verdict};

struct Scrub<'a> {
    maintenance: &'a Maintenance,
    mode: ScrubMode,
    counts: Mutex<ScrubReport>,
    record: Mutex<ScrubRecord>,
}

impl Maintenance {
    /// Goes on from `place`. Returns all that was found, if it reaches the end.
    pub(super) async fn sweep_for_damage(
        &self,
        place: ScrubPlace,
        record: ScrubRecord,
    ) -> Result<Option<(ScrubReport, ScrubRecord)>, IoError> {
        let (mode, counts, record) = (place.mode, place.counts.into(), record.into());
        let job = Scrub { maintenance: self, mode, counts, record };
        let is_finished = self.sweep(&job, &self.volume.stripes, place.stripe).await?;
        job.secure_repairs().await?;
        Ok(is_finished.then(|| (job.counts.into_inner(), job.record.into_inner())))
    }
}

impl Scrub<'_> {
    /// Makes sure that no crash undoes a repair that has been counted.
    async fn secure_repairs(&self) -> Result<(), IoError> {
        let volume = &self.maintenance.volume;
        if self.counts.lock().repaired == 0 {
            return Ok(());
        }
        match volume.pause_journal().await? {
            Some(paused) => volume.supersede_records(&paused, Barrier::Client).await,
            None => volume.flush_members(Barrier::Client).await,
        }
    }

    /// Counts and locates what is wrong with one block of a stripe. Returns the units to rewrite.
    fn count(
        &self,
        layout: &Layout,
        (row, verdict): (&Row, &Verdict),
        found: &mut Vec<Finding>,
    ) -> Columns {
        let may_cure = verdict.is_proven || self.mode == ScrubMode::TrustData;
        let cure = if may_cure { verdict.right.only(verdict.amiss) } else { Columns::default() };
        let mut counts = self.counts.lock();
        for unit in verdict.amiss.iter().map(Some).chain(verdict.is_unexplained.then_some(None)) {
            let remedy = match unit.and_then(|unit| cure.get(unit)) {
                None => Remedy::Unrecoverable,
                Some(_) if self.mode == ScrubMode::Check => Remedy::Repairable,
                Some(_) => Remedy::Repaired,
            };
            counts.mismatches += 1;
            counts.unrecoverable += u64::from(remedy == Remedy::Unrecoverable);
            found.extend(findings::locate(layout, row, unit, remedy));
        }
        cure
    }
}

impl Job for Scrub<'_> {
    const TASK: Task = Task::Scrub;
    const MODE: Mode = Mode::Exclusive;

    fn is_wanted(&self) -> bool {
        !self.maintenance.scrubs.is_halted() && !self.maintenance.has_repairs_due()
    }

    async fn pass_holes(&self, _: &Roster, stripes: Range<u64>) -> Result<u64, IoError> {
        Ok(stripes.end)
    }

    async fn process(&self, roster: &Roster, bands: Bands) -> Result<(), IoError> {
        let volume = &self.maintenance.volume;
        let (mut cures, mut listed, mut found) = (Vec::new(), Vec::new(), Vec::new());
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
            let cure = self.count(&roster.layout, (&row, &verdict), &mut found);
            for unit in (cure.units() & row.listed).iter() {
                let (role, range) = roster.place(row.stripe, unit, &row.rows);
                listed
                    .extend(roster.writers(role, row.stripe).map(|member| (member, range.clone())));
            }
            cures.push(row.with(cure));
        }
        self.record.lock().note(found);
        let repaired: u64 = cures.iter().map(|cure| cure.columns.units().len() as u64).sum();
        if self.mode == ScrubMode::Check || repaired == 0 {
            return Ok(());
        }
        volume.stripes.rewrite(roster, cures, TableUpdate::Now).await?;
        if !listed.is_empty() {
            volume.unlist(&listed).await?;
        }
        self.counts.lock().repaired += repaired;
        volume.stripes.counters.healed_blocks.fetch_add(repaired, Relaxed);
        Ok(())
    }

    fn advance(&self, _: u64) {}

    async fn checkpoint(&self, stripe: u64) -> Result<(), IoError> {
        let (mode, counts) = (self.mode, *self.counts.lock());
        self.secure_repairs().await?;
        let unfinished = Some(ScrubPlace { mode, is_paused: false, stripe, counts });
        let record = ScrubRecord { unfinished, ..self.record.lock().clone() };
        self.maintenance.keep_scrub(record, None).await
    }
}
