//! Working out units from redundancy in bounded memory, and healing what was damaged.

use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;

use super::band::Bands;
use super::fetch::units_to_read;
use super::{Band, Code, Purpose, Stripes};
use crate::disk::Durability;
use crate::error::IoError;
use crate::member::{Effort, Roster, TableUpdate, Writes};
use crate::options::Access;
use crate::overlay::Change;
use crate::status::Health;

impl Stripes {
    /// Completes `bands` a slice at a time. `is_direct_tried` says that their wanted units have
    /// been read already, with trouble.
    pub(super) async fn reconstruct(
        &self,
        roster: &Roster,
        bands: Bands,
        is_direct_tried: bool,
        purpose: Purpose,
    ) -> Result<Bands, IoError> {
        let layout = &roster.layout;
        // A suspension stops writes half done.
        if self.members.is_suspended()
            && layout.geometry().level.has_parity()
            && self.members.options.access == Access::ReadWrite
        {
            return Err(IoError::Failed);
        }
        let width = |band: &Band| if band.is_complete() { 0 } else { layout.units() };
        let mut done = Bands::new();
        for (mut slice, cost_bytes) in super::budget::slices(bands, width) {
            let _permit = self.reconstructing.take(cost_bytes).await;
            if !is_direct_tried {
                self.read_units(roster, &mut slice, units_to_read).await;
            }
            for band in slice.iter_mut().filter(|band| !band.is_complete()) {
                if self.trust.may_decode(layout, band.stripe) {
                    Code::new(layout, band.stripe).decode(&mut band.columns, band.wanted);
                }
            }
            let salvages = slice.into_iter().map(|band| self.salvage(roster, band, purpose));
            for bands in join_all(salvages).await {
                done.extend(bands?.into_iter().map(Band::trimmed));
            }
        }
        Ok(done)
    }

    /// Replaces an incomplete band by what can be saved of its blocks, and heals those.
    async fn salvage(
        &self,
        roster: &Roster,
        mut band: Band,
        purpose: Purpose,
    ) -> Result<Bands, IoError> {
        if band.is_complete() {
            return Ok(smallvec::smallvec![band]);
        }
        band.columns = Default::default();
        let (mut blocks, mut cures) = (Bands::new(), Vec::new());
        for (row, verdict) in Box::pin(self.examine(roster, &band, purpose)).await {
            // What is listed, or only disagrees with the others, is left to a scrub.
            let cure = verdict.right.only(verdict.amiss & row.damaged());
            if verdict.is_proven && !cure.units().is_empty() {
                cures.push(row.with(cure));
            }
            let in_doubt =
                (!verdict.in_doubt.units().is_empty()).then(|| Box::new(verdict.in_doubt));
            let block = Band { wanted: band.wanted, in_doubt, ..row.with(verdict.right) };
            if !block.is_complete() && roster.health() == Health::Failed {
                return Err(IoError::Failed);
            } else if !block.is_complete() && !row.silent.is_empty() {
                return Err(IoError::Stalled);
            }
            blocks.push(block);
        }
        self.report_lost(band.stripe, &blocks);
        let healed_blocks: usize = cures.iter().map(|cure| cure.columns.units().len()).sum();
        // The reader has its data whether or not the cure can be written.
        if healed_blocks > 0
            && self.members.options.access == Access::ReadWrite
            && Box::pin(self.rewrite(roster, cures, TableUpdate::Now)).await.is_ok()
        {
            self.counters.healed_blocks.fetch_add(healed_blocks as u64, Relaxed);
            tracing::warn!(stripe = band.stripe, healed_blocks, "rewrote damaged blocks");
        }
        Ok(blocks)
    }

    fn report_lost(&self, stripe: u64, blocks: &[Band]) {
        let lost = || blocks.iter().filter(|block| !block.is_complete());
        let lost_blocks = lost().count();
        self.counters.lost_blocks.fetch_add(lost_blocks as u64, Relaxed);
        if lost().any(|block| block.in_doubt.is_some()) {
            tracing::error!(
                stripe,
                lost_blocks,
                "blocks differ from a checksum that may itself be damaged, and no redundancy can \
                 tell; `raidd scrub --repair --trust-data` takes them as they are"
            );
        } else if lost_blocks > 0 {
            tracing::error!(stripe, lost_blocks, "blocks cannot be reconstructed");
        }
    }

    /// Rewrites units of locked rows with what they should hold already, so it needs no journal.
    pub(crate) async fn rewrite(
        &self,
        roster: &Roster,
        bands: Vec<Band>,
        table_update: TableUpdate,
    ) -> Result<(), IoError> {
        let mut writes = Writes::default();
        for Band { stripe, rows, columns, .. } in bands {
            for (unit, content) in columns.into_entries() {
                let (role, range) = roster.place(stripe, unit, &rows);
                writes.push(roster, role, stripe, Change::data(range.start, content));
            }
        }
        self.members.prepare(&mut writes).await?;
        if table_update.writes_data() {
            self.members.reserve(&writes, || Effort::Ask).await?;
        }
        self.members.write(&writes, Durability::Cached, table_update).await.map(drop)
    }
}
