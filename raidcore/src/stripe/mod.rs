//! Reading and writing stripes through their redundancy. Nothing here touches metadata.

mod algebra;
mod align;
mod allocation;
mod band;
mod batch;
mod fetch;
mod lock;
mod plan;
mod salvage;
mod units;
mod update;

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

pub(crate) use algebra::Code;
pub(crate) use band::{Band, Bands};
pub(crate) use batch::batches;
pub(crate) use lock::{Locked, Mode, Span, StripeLocks};
pub(crate) use salvage::Row;
pub(crate) use units::{Columns, Units};
pub(crate) use update::Update;

use crate::SECTOR_BYTES;
use crate::format::BLOCK_BYTES;
use crate::format::bitmap::Bits;
use crate::layout::Layout;
use crate::member::{ALL_STRIPES, Members};

pub(crate) struct Stripes {
    pub members: Members,
    pub locks: StripeLocks,
    pub trust: Trust,
    pub counters: Counters,
}

impl Stripes {
    pub fn new(members: Members, trust: Trust) -> Self {
        let locks = StripeLocks::new(members.roster().layout.stripe_bytes());
        Self { members, locks, trust, counters: Counters::default() }
    }

    /// Members are read and written in multiples of this.
    pub fn granule_bytes(&self) -> u64 {
        if self.trust.has_checksums { BLOCK_BYTES } else { SECTOR_BYTES }
    }
}

#[derive(Default)]
pub(crate) struct Counters {
    /// Indexed by [`plan::Method`].
    pub write_methods: [AtomicU64; 3],
    pub healed_blocks: AtomicU64,
    pub lost_blocks: AtomicU64,
}

/// How far redundancy and checksums can be believed. A resync extends that to everything.
pub(crate) struct Trust {
    pub has_checksums: bool,
    /// Both are right below this stripe. Advanced only under the stripes' lock.
    synced_stripes: AtomicU64,
    /// Above it checksums are unknown, and redundancy may be wrong in these regions.
    suspect: Option<Bits>,
    /// The operator has chosen to reconstruct from suspect parity.
    is_forced: AtomicBool,
}

impl Trust {
    pub fn new(has_checksums: bool, synced_stripes: u64, suspect: Option<Bits>) -> Self {
        let (synced_stripes, is_forced) = (synced_stripes.into(), false.into());
        Self { has_checksums, synced_stripes, suspect, is_forced }
    }

    pub fn force(&self) {
        self.is_forced.store(true, Relaxed);
    }

    pub fn is_forced(&self) -> bool {
        self.is_forced.load(Relaxed)
    }

    pub fn synced_stripes(&self) -> u64 {
        self.synced_stripes.load(Acquire)
    }

    pub fn set_synced_stripes(&self, stripes: u64) {
        self.synced_stripes.store(stripes, Release);
    }

    pub fn needs_resync(&self) -> bool {
        self.synced_stripes() != ALL_STRIPES
    }

    /// The regions where redundancy may be wrong, until the resync has ended.
    pub fn suspect(&self) -> Option<&Bits> {
        self.suspect.as_ref().filter(|_| self.needs_resync())
    }

    pub fn checks_sums(&self, stripe: u64) -> bool {
        self.has_checksums && stripe < self.synced_stripes()
    }

    pub fn is_suspect(&self, layout: &Layout, stripe: u64) -> bool {
        stripe >= self.synced_stripes()
            && self.suspect.as_ref().is_some_and(|suspect| {
                suspect.first_run(&bitmap_bytes(layout, &(stripe..stripe + 1))).is_some()
            })
    }

    /// Whether a missing unit may be worked out from the others. Any copy in a mirror is a version
    /// that was once written; what wrong parity yields is not.
    pub fn may_decode(&self, layout: &Layout, stripe: u64) -> bool {
        !layout.geometry().level.has_parity()
            || self.is_forced()
            || !self.is_suspect(layout, stripe)
    }

    /// The array bytes that could not be reconstructed if a member were missing.
    pub fn exposed_bytes(&self, layout: &Layout) -> u64 {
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
