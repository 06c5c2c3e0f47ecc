//! How far redundancy and checksums can be believed. A resync extends that to everything.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use crate::format::area::Unsynced;
use crate::format::bitmap::Bits;
use crate::layout::Layout;
use crate::member::{ALL_STRIPES, Member, Roster};

/// What a stripe's checksums are worth.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sums {
    Nothing,
    /// A match is evidence. A mismatch may only mean that Linux has written there.
    Outdated,
    Current,
}

pub(crate) struct Trust {
    /// `None` in an array that keeps no checksums.
    unsynced_sums: Option<Unsynced>,
    /// Both are right below this stripe. Advanced only under the stripes' lock.
    synced_stripes: AtomicU64,
    /// Above it, redundancy may be wrong in these regions.
    suspect: Option<Bits>,
    /// The operator has chosen to reconstruct from suspect parity.
    is_forced: bool,
    /// Whether Linux let write-mostly members fall behind even on flushed writes.
    has_write_behind: bool,
}

impl Trust {
    pub(crate) fn new(
        unsynced_sums: Option<Unsynced>,
        synced_stripes: u64,
        suspect: Option<Bits>,
    ) -> Self {
        Self {
            unsynced_sums,
            synced_stripes: synced_stripes.into(),
            suspect,
            is_forced: false,
            has_write_behind: false,
        }
    }

    /// The same trust, for the other layout of a reshape.
    pub(crate) fn duplicate(&self) -> Self {
        Self {
            synced_stripes: self.synced_stripes().into(),
            suspect: self.suspect.clone(),
            ..*self
        }
    }

    pub(crate) fn forced(self) -> Self {
        Self { is_forced: true, ..self }
    }

    pub(crate) fn with_write_behind(self, has_write_behind: bool) -> Self {
        Self { has_write_behind, ..self }
    }

    /// Whether write-mostly members may lack flushed writes in the suspect regions.
    pub(crate) fn may_lag(&self) -> bool {
        self.has_write_behind && !self.is_forced && self.suspect().is_some()
    }

    /// Whether only such members are left of those that `is_kept` accepts.
    pub(crate) fn is_left_lagging(
        &self,
        roster: &Roster,
        is_kept: impl Fn(&Arc<Member>) -> bool,
    ) -> bool {
        self.may_lag() && !roster.survives(|member| is_kept(member) && !member.is_write_mostly)
    }

    pub(super) fn is_restored(&self) -> bool {
        self.unsynced_sums == Some(Unsynced::Restored)
    }

    pub(crate) fn has_checksums(&self) -> bool {
        self.unsynced_sums.is_some()
    }

    pub(crate) fn checks_sums(&self, stripe: u64) -> bool {
        self.has_checksums() && stripe < self.synced_stripes()
    }

    pub(super) fn sums(&self, layout: &Layout, stripe: u64) -> Sums {
        match self.unsynced_sums {
            Some(_) if stripe < self.synced_stripes() => Sums::Current,
            // Where a crash has torn a write, a unit can match an old checksum and be the wrong one.
            Some(Unsynced::Outdated) if !self.is_suspect(layout, stripe) => Sums::Outdated,
            // Here every stripe is suspect, the bitmap being lost too, and damage is far likelier.
            Some(Unsynced::Restored) => Sums::Outdated,
            _ => Sums::Nothing,
        }
    }

    /// Whether outdated checksums are known to be Linux's doing, and not damage's.
    pub(super) fn blames_linux(&self) -> bool {
        self.unsynced_sums == Some(Unsynced::Outdated)
    }

    pub(crate) fn is_forced(&self) -> bool {
        self.is_forced
    }

    pub(crate) fn synced_stripes(&self) -> u64 {
        self.synced_stripes.load(Acquire)
    }

    pub(crate) fn set_synced_stripes(&self, stripes: u64) {
        self.synced_stripes.store(stripes, Release);
    }

    pub(crate) fn needs_resync(&self) -> bool {
        self.synced_stripes() != ALL_STRIPES
    }

    /// The regions where redundancy may be wrong, until the resync has ended.
    pub(crate) fn suspect(&self) -> Option<&Bits> {
        self.suspect.as_ref().filter(|_| self.needs_resync())
    }

    pub(crate) fn is_suspect(&self, layout: &Layout, stripe: u64) -> bool {
        stripe >= self.synced_stripes()
            && self.suspect.as_ref().is_some_and(|suspect| {
                suspect.first_run(&bitmap_bytes(layout, &(stripe..stripe + 1))).is_some()
            })
    }

    /// Whether a missing unit may be worked out from the others. Any copy in a mirror is a version
    /// that was once written; what wrong parity yields is not.
    pub(crate) fn may_decode(&self, layout: &Layout, stripe: u64) -> bool {
        !layout.geometry().level.has_parity()
            || self.is_forced()
            || !self.is_suspect(layout, stripe)
    }

    /// The array bytes that could not be reconstructed if a member were missing.
    pub(crate) fn exposed_bytes(&self, layout: &Layout) -> u64 {
        let Some(suspect) = self.suspect().filter(|_| layout.geometry().level.has_parity()) else {
            return 0;
        };
        let unsynced = self.synced_stripes().min(layout.stripes())..layout.stripes();
        suspect.set_bytes(&bitmap_bytes(layout, &unsynced)) * layout.geometry().data_units() as u64
    }
}

/// `stripes` in the addresses of md's bitmap and resync offset: member bytes, or array bytes in
/// RAID 10. Either way a stripe takes one chunk.
pub(crate) fn bitmap_bytes(layout: &Layout, stripes: &Range<u64>) -> Range<u64> {
    let covered_bytes = layout.size_bytes() / layout.geometry().data_units() as u64;
    let byte =
        |stripe: u64| stripe.saturating_mul(layout.geometry().chunk_bytes).min(covered_bytes);
    byte(stripes.start)..byte(stripes.end)
}

/// The length of the space that [`bitmap_bytes`] maps to.
pub(crate) fn bitmap_covered_bytes(layout: &Layout) -> u64 {
    bitmap_bytes(layout, &(0..ALL_STRIPES)).end
}

/// The stripes of the first set run of `bits` within `stripes`.
pub(crate) fn first_marked(
    layout: &Layout,
    bits: &Bits,
    stripes: &Range<u64>,
) -> Option<Range<u64>> {
    let run = bits.first_run(&bitmap_bytes(layout, stripes))?;
    let chunk_bytes = layout.geometry().chunk_bytes;
    Some(stripes.start.max(run.start / chunk_bytes)..stripes.end.min(run.end.div_ceil(chunk_bytes)))
}
