//! Write intent: marking the array dirty and its regions in the bitmap, and unmarking them.

use std::ops::Range;
use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};
use smallvec::SmallVec;

use super::regions::Regions;
use super::{Idle, Volume};
use crate::SECTOR_BYTES;
use crate::error::IoError;
use crate::fair_mutex::{FairGuard, FairMutex};
use crate::format::bitmap::Bits;
use crate::format::superblock::CLEAN;
use crate::member::Roster;
use crate::metadata::{Edit, Editor};
use crate::options::safeguard::Barrier;
use crate::overlay::Change;
use crate::status::Health;
use crate::stripe::bitmap_bytes;

/// Which regions are being written.
pub(crate) struct Intent {
    regions: ArcSwap<Regions>,
    sweep_turn: FairMutex<()>,
}

/// Keeps any sweep of the bitmap from running.
pub(crate) struct NoSweep<'a>(#[expect(dead_code, reason = "it is only held")] FairGuard<'a, ()>);

impl Intent {
    pub(crate) fn new(bits: Option<&Bits>) -> Self {
        Self { regions: ArcSwap::from_pointee(Regions::new(bits)), sweep_turn: FairMutex::new(()) }
    }

    pub(crate) async fn hold_sweeps(&self) -> NoSweep<'_> {
        NoSweep(self.sweep_turn.lock().await)
    }

    /// Starts again with the regions of the stored bitmap. No write may be under way.
    pub(crate) fn reset(&self, _: &NoSweep<'_>, editor: &Editor<'_>) {
        let bits = editor.stored().bitmap.as_ref().map(|bitmap| &bitmap.bits);
        self.regions.store(Arc::new(Regions::new(bits)));
    }
}

/// Keeps regions marked while their writes are under way.
pub(super) struct Marked {
    regions: Guard<Arc<Regions>>,
    entered: SmallVec<[usize; 2]>,
}

impl Drop for Marked {
    fn drop(&mut self) {
        self.entered.iter().for_each(|&region| self.regions.leave(region));
    }
}

impl Volume {
    /// Returns once the disks say that the stripes of sorted `changes` may be inconsistent.
    #[inline]
    pub(super) async fn declare_intent(
        &self,
        roster: &Roster,
        changes: &[Change],
    ) -> Result<Option<Marked>, IoError> {
        if self.metadata.is_none() {
            return Ok(None);
        }
        let mut marked = Marked { regions: self.intent.regions.load(), entered: SmallVec::new() };
        let (mut is_armed, mut ahead) = (true, 0..0);
        for change in changes {
            let stripes = roster.layout.stripes_touched(&change.range());
            let bytes = bitmap_bytes(&roster.layout, &stripes);
            let regions = marked.regions.under(&bytes);
            let first_new = marked.entered.last().map_or(0, |last| last + 1).max(regions.start);
            for region in first_new..regions.end {
                if !marked.regions.enter(region) {
                    is_armed = false;
                    ahead = marked.regions.ahead_of_stream(region, bytes.start).unwrap_or(ahead);
                }
                marked.entered.push(region);
            }
        }
        if !is_armed {
            Box::pin(self.arm(&marked, ahead)).await?;
        }
        Ok(Some(marked))
    }

    /// Whoever gets the lock marks the regions of all who wait for it, and those `ahead`, in one write.
    async fn arm(
        &self,
        Marked { regions, entered }: &Marked,
        ahead: Range<usize>,
    ) -> Result<(), IoError> {
        let unarmed = || entered.iter().copied().filter(|&region| !regions.is_armed(region));
        regions.wanted.lock().extend(unarmed());
        let Some(mut editor) = self.edit_metadata().await else { return Ok(()) };
        if unarmed().next().is_none() {
            return Ok(());
        }
        let mut wanted = std::mem::take(&mut *regions.wanted.lock());
        wanted.extend(unarmed().chain(ahead));
        editor.set_regions(&wanted).await?;
        if !editor.is_marked(0) || editor.has_unlisted_loss() {
            editor.apply(Edit::ResyncSector(0)).await?;
        }
        wanted.into_iter().for_each(|region| regions.arm(region));
        Ok(())
    }

    /// Clears the bits of idle regions, and marks the array clean if all are idle.
    pub(crate) async fn sweep_intent(&self, idle: Idle) -> Result<(), IoError> {
        let Some(metadata) = &self.metadata else { return Ok(()) };
        let _turn = self.intent.hold_sweeps().await;
        let regions = self.intent.regions.load_full();
        regions.disarm(idle);
        // Read before the flush, which then covers the resync's work too.
        let mark = self.resting_mark();
        let can_rest = |editor: &Editor<'_>| {
            !regions.is_any_armed() && !editor.is_marked(mark.unwrap_or(CLEAN))
        };
        {
            let editor = metadata.lock(self.members()).await;
            if !can_rest(&editor) && self.clearable(&editor, &regions, mark).is_empty() {
                return Ok(());
            }
        }
        // The stamp tells a member that returns whether it has all that the cleared bits stood for.
        self.flush_stamped(Barrier::Idle).await?;

        let mut editor = metadata.lock(self.members()).await;
        let cleared = self.clearable(&editor, &regions, mark);
        if !cleared.is_empty() {
            editor.clear_regions(&cleared).await?;
        }
        if can_rest(&editor) {
            editor.apply(Edit::ResyncSector(mark.unwrap_or(CLEAN))).await?;
        }
        Ok(())
    }

    /// The sector below which redundancy is right, while there is one above which it may not be.
    fn resting_mark(&self) -> Option<u64> {
        let (trust, area) = (&self.stripes.trust, self.metadata.as_ref()?.summary().area);
        let synced = 0..trust.synced_stripes();
        // Our area may still send the next start to the bitmap for a resync.
        let is_suspect = trust.suspect().is_some() || area.is_some_and(|a| a.has_suspect_parity);
        is_suspect
            .then(|| bitmap_bytes(&self.members().roster().layout, &synced).end / SECTOR_BYTES)
    }

    /// Bits stay while a resync needs them, or a member that is away or catching up might.
    fn clearable(&self, editor: &Editor<'_>, regions: &Regions, mark: Option<u64>) -> Vec<usize> {
        let roster = self.members().roster();
        let may_clear =
            mark.is_none() && roster.health() == Health::Healthy && !roster.has_unrecorded_loss();
        let Some(bitmap) = editor.stored().bitmap.as_ref().filter(|_| may_clear) else {
            return Vec::new();
        };
        let is_idle = |&region: &usize| bitmap.bits.get(region) && !regions.is_armed(region);
        (0..bitmap.bits.regions()).filter(is_idle).collect()
    }
}
