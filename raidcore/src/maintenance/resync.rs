//! Making redundancy, and any checksums, match the data: after an unclean stop without a journal,
//! after creation on used disks, and after Linux has written to the array.

use std::ops::Range;

use super::Maintenance;
use super::sweep::Job;
use crate::disk::{Durability, Provision};
use crate::error::IoError;
use crate::member::{ALL_STRIPES, Roster, TableUpdate, Writes};
use crate::metadata::Edit;
use crate::options::safeguard::Barrier;
use crate::status::Task;
use crate::stripe::{Bands, Code, Mode, Purpose, Stripes, first_marked};

struct Resync<'a> {
    maintenance: &'a Maintenance,
    stripes: &'a Stripes,
}

impl Maintenance {
    pub(super) async fn resync(&self) -> Result<(), IoError> {
        // The wide layout comes last, so its trust speaks for both.
        let Some(stripes) = self.volume.sides().find(|stripes| stripes.trust.needs_resync()) else {
            return Ok(());
        };
        let job = Resync { maintenance: self, stripes };
        tracing::info!("resyncing");
        if self.sweep(&job, stripes, job.stripes.trust.synced_stripes()).await? {
            job.checkpoint(ALL_STRIPES).await?;
            job.advance(ALL_STRIPES);
            self.members().changed.notify(usize::MAX);
            tracing::info!("the resync is complete");
        }
        Ok(())
    }
}

impl Job for Resync<'_> {
    const TASK: Task = Task::Resync;
    const MODE: Mode = Mode::Exclusive;

    fn is_wanted(&self) -> bool {
        self.maintenance.can_resync() && self.maintenance.next_rebuild().is_none()
    }

    async fn first_due(&self, roster: &Roster, stripes: &Range<u64>) -> Option<Range<u64>> {
        match self.stripes.trust.suspect() {
            Some(suspect) if !self.stripes.trust.has_checksums() => {
                first_marked(&roster.layout, suspect, stripes)
            }
            _ => Some(stripes.clone()),
        }
    }

    async fn pass_holes(&self, roster: &Roster, stripes: Range<u64>) -> Result<u64, IoError> {
        /// One command clears the checksums of at most this much.
        const STEP_BYTES: u64 = 16 << 30;
        let stripes = stripes.start
            ..stripes.end.min(stripes.start + STEP_BYTES / roster.layout.geometry().chunk_bytes);
        let mut zeros = Writes::default();
        zeros.push_zeros(roster, &stripes, Provision::Release);
        self.stripes.members.prepare(&mut zeros).await?;
        self.stripes.members.write(&zeros, Durability::Cached, TableUpdate::Alone).await?;
        Ok(stripes.end)
    }

    async fn process(&self, roster: &Roster, bands: Bands) -> Result<(), IoError> {
        let (mut right, mut corrected, mut void_parity) = (Vec::new(), Vec::new(), Vec::new());
        let mut in_doubt = Vec::new();
        for (row, verdict) in self.stripes.audit(roster, bands, Purpose::Change).await {
            let code = Code::new(&roster.layout, row.stripe);
            let can_tell = verdict.right.units().covers(code.data)
                || self.stripes.trust.may_decode(&roster.layout, row.stripe);
            if !row.silent.is_empty() || !can_tell && !self.maintenance.can_resync() {
                return Err(IoError::Stalled);
            } else if !verdict.withheld.is_empty() {
                // Once the resync had passed, the copy that may be old would be believed.
                return Err(IoError::Unrecoverable);
            }
            right.push(row.with(verdict.right.only(code.all() - verdict.amiss)));
            // Their old checksums would prove them bad once the resync has passed.
            in_doubt.push(row.with(verdict.in_doubt));
            corrected.push(row.with(verdict.right.only(verdict.amiss - row.listed)));
            // Data is unreadable and the parity beside it may be wrong, so it must never be used.
            for check in code.checks.iter().filter(|_| !can_tell) {
                let (role, range) = roster.place(row.stripe, check, &row.rows);
                void_parity
                    .extend(roster.writers(role, row.stripe).map(|member| (member, range.clone())));
            }
        }
        if self.stripes.trust.is_left_lagging(roster, |_| true) && !self.maintenance.can_resync() {
            return Err(IoError::Stalled);
        }
        if !void_parity.is_empty() {
            self.maintenance.volume.list_as_bad(&void_parity).await?;
        }
        if self.stripes.trust.has_checksums() {
            self.stripes.rewrite(roster, right, TableUpdate::Alone).await?;
            self.stripes.rewrite(roster, in_doubt, TableUpdate::Disputed).await?;
        }
        self.stripes.rewrite(roster, corrected, TableUpdate::Later).await
    }

    fn advance(&self, stripe: u64) {
        self.stripes.trust.set_synced_stripes(stripe);
    }

    /// With no journal, progress goes into md's resync offset whenever the array is idle.
    async fn checkpoint(&self, stripe: u64) -> Result<(), IoError> {
        let (volume, members) = (&self.maintenance.volume, &self.stripes.members);
        let (Some(metadata), Some(paused)) = (&volume.metadata, volume.pause_journal().await?)
        else {
            return Ok(());
        };
        volume.supersede_records(&paused, Barrier::Resynced).await?;
        metadata.lock(members).await.apply(Edit::SyncedStripes(stripe)).await
    }
}
