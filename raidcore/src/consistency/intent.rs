//! Write intent: marking the array dirty and its regions in the bitmap, and unmarking them.

use std::ops::Range;
use std::sync::Arc;

use arc_swap::Guard;
use smallvec::SmallVec;

use super::{Barrier, Idle, Metadata, Regions, State, Volume};
use crate::SECTOR_BYTES;
use crate::array::{Health, IoError};
use crate::format::bitmap::sector_of;
use crate::format::superblock::CLEAN;
use crate::member::Roster;
use crate::overlay::Change;
use crate::stripe::bitmap_bytes;

/// Keeps regions marked while their writes are under way.
pub(crate) struct Intent {
    regions: Guard<Arc<Regions>>,
    entered: SmallVec<[usize; 2]>,
}

impl Drop for Intent {
    fn drop(&mut self) {
        self.entered.iter().for_each(|&region| self.regions.leave(region));
    }
}

/// The smallest range of sectors that holds both.
fn hull(sectors: Option<Range<u64>>, more: Range<u64>) -> Option<Range<u64>> {
    Some(
        sectors.map_or(more.clone(), |sectors| {
            sectors.start.min(more.start)..sectors.end.max(more.end)
        }),
    )
}

impl Volume {
    /// Returns once the disks say that the stripes of sorted `changes` may be inconsistent.
    #[inline]
    pub(super) async fn declare_intent(
        &self,
        roster: &Roster,
        changes: &[Change],
    ) -> Result<Option<Intent>, IoError> {
        let Some(metadata) = &self.metadata else { return Ok(None) };
        let mut intent = Intent { regions: metadata.regions.load(), entered: SmallVec::new() };
        let mut is_armed = true;
        for change in changes {
            let stripes = roster.layout.stripes_touched(&change.range());
            let regions = intent.regions.under(&bitmap_bytes(&roster.layout, &stripes));
            let first_new = intent.entered.last().map_or(0, |last| last + 1).max(regions.start);
            for region in first_new..regions.end {
                is_armed &= intent.regions.enter(region);
                intent.entered.push(region);
            }
        }
        if !is_armed {
            Box::pin(self.arm(metadata, &intent)).await?;
        }
        Ok(Some(intent))
    }

    /// Whoever gets the lock marks the regions of all who wait for it, in one write.
    async fn arm(
        &self,
        metadata: &Metadata,
        Intent { regions, entered }: &Intent,
    ) -> Result<(), IoError> {
        let unarmed = || entered.iter().copied().filter(|&region| !regions.is_armed(region));
        regions.wanted.lock().extend(unarmed());
        let mut state = metadata.lock().await;
        if unarmed().next().is_none() {
            return Ok(());
        }
        let mut wanted = std::mem::take(&mut *regions.wanted.lock());
        wanted.extend(unarmed());
        if let Some(bitmap) = &mut state.bitmap {
            let mut changed = None;
            for &region in &wanted {
                if !bitmap.bits.get(region) {
                    bitmap.bits.set(region, true);
                    changed = hull(changed, sector_of(region));
                }
            }
            state.write_bitmap(&self.stripes.members, changed).await?;
        }
        let members = &self.stripes.members;
        if !state.is_marked(0) || state.is_unlisted_vacancy || members.has_unrecorded_loss() {
            state.mark(0, members).await?;
        }
        wanted.into_iter().for_each(|region| regions.arm(region));
        Ok(())
    }

    /// Clears the bits of idle regions, and marks the array clean if all are idle.
    pub async fn sweep_intent(&self, idle: Idle) -> Result<(), IoError> {
        let Some(metadata) = &self.metadata else { return Ok(()) };
        let _turn = metadata.sweep_turn.lock().await;
        let regions = metadata.regions.load_full();
        regions.disarm(idle);
        // Read before the flush, which then covers the resync's work too.
        let mark = self.resting_mark();
        {
            let state = metadata.lock().await;
            let can_rest = !regions.is_any_armed() && !state.is_marked(mark.unwrap_or(CLEAN));
            if !can_rest && self.clearable(&state, &regions, mark).next().is_none() {
                return Ok(());
            }
        }
        self.flush_members(Barrier::Idle).await?;

        let mut state = metadata.lock().await;
        let members = &self.stripes.members;
        let cleared: Vec<_> = self.clearable(&state, &regions, mark).collect();
        if !cleared.is_empty() {
            state.clear_regions(members, &cleared).await?;
        }
        let mark = mark.unwrap_or(CLEAN);
        if !regions.is_any_armed() && !state.is_marked(mark) {
            state.mark(mark, members).await?;
        }
        Ok(())
    }

    /// The sector below which redundancy is right, while there is one above which it may not be.
    fn resting_mark(&self) -> Option<u64> {
        let trust = &self.stripes.trust;
        let synced = 0..trust.synced_stripes();
        let is_suspect = trust.suspect().is_some() || self.metadata.as_ref()?.shows_resync();
        is_suspect.then(|| {
            bitmap_bytes(&self.stripes.members.roster().layout, &synced).end / SECTOR_BYTES
        })
    }

    /// Bits stay while a resync needs them, or a member that is away or catching up might.
    fn clearable<'a>(
        &self,
        state: &'a State,
        regions: &'a Regions,
        mark: Option<u64>,
    ) -> impl Iterator<Item = usize> + 'a {
        let roster = self.stripes.members.roster();
        let may_clear =
            mark.is_none() && roster.health() == Health::Healthy && !roster.has_unrecorded_loss();
        let bits = state.bitmap.as_ref().map(|bitmap| &bitmap.bits).filter(|_| may_clear);
        bits.into_iter().flat_map(move |bits| {
            (0..bits.regions()).filter(move |&region| bits.get(region) && !regions.is_armed(region))
        })
    }
}

impl State {
    async fn clear_regions(
        &mut self,
        members: &crate::member::Members,
        regions: &[usize],
    ) -> Result<(), IoError> {
        let events = self.superblock.events;
        let Some(bitmap) = &mut self.bitmap else { return Ok(()) };
        // First tell members that left earlier that the bitmap no longer covers their absence.
        if std::mem::replace(&mut bitmap.header.events_cleared, events) != events {
            self.write_bitmap(members, Some(0..SECTOR_BYTES)).await?;
        }
        let Some(bitmap) = &mut self.bitmap else { return Ok(()) };
        regions.iter().for_each(|&region| bitmap.bits.set(region, false));
        let changed =
            regions.iter().fold(None, |changed, &region| hull(changed, sector_of(region)));
        self.write_bitmap(members, changed).await
    }
}
