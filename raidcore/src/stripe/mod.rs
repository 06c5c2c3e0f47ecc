//! Reading and writing stripes through their redundancy. Nothing here touches metadata.

mod algebra;
mod align;
mod allocation;
mod band;
mod batch;
mod budget;
mod fetch;
mod inspect;
mod judge;
mod lock;
mod plan;
mod reconstruct;
mod trust;
mod units;
mod update;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

pub(crate) use algebra::Code;
pub(crate) use allocation::Proof;
use arc_swap::Guard;
pub(crate) use band::{Band, Bands};
pub(crate) use batch::batches;
use budget::Budget;
pub(crate) use inspect::Purpose;
pub(crate) use judge::{Row, Verdict};
pub(crate) use lock::{Locked, Mode, Span, StripeLocks};
pub(crate) use trust::{Trust, bitmap_bytes, bitmap_covered_bytes, first_marked};
pub(crate) use units::{Columns, Units};
pub(crate) use update::{Basis, Update};

use crate::SECTOR_BYTES;
use crate::format::BLOCK_BYTES;
use crate::format::superblock::Side;
use crate::member::{Members, Roster};
use crate::ranges::widen;

pub(crate) struct Stripes {
    pub members: Arc<Members>,
    pub side: Side,
    pub locks: StripeLocks,
    pub trust: Trust,
    pub counters: Counters,
    /// For old contents that a write reads. Taken before `reconstructing`.
    planning: Budget,
    reconstructing: Budget,
}

impl Stripes {
    pub(crate) fn new(members: Arc<Members>, side: Side, trust: Trust) -> Self {
        let locks = StripeLocks::new(members.roster_on(side).layout.stripe_bytes());
        let (planning, reconstructing) = Default::default();
        Self {
            members,
            side,
            locks,
            trust,
            counters: Counters::default(),
            planning,
            reconstructing,
        }
    }

    /// Whoever writes must lock its stripes first: only then can a rebuild not pass them by.
    pub(crate) fn roster(&self) -> Guard<Arc<Roster>> {
        self.members.roster_on(self.side)
    }

    /// The rows to lock for a change to a range of the array.
    pub(crate) fn spans_under(&self, bytes: &Range<u64>) -> impl Iterator<Item = Span> + use<> {
        Span::under(&self.roster().layout, widen(bytes, self.granule_bytes()))
    }

    /// Members are read and written in multiples of this.
    pub(crate) fn granule_bytes(&self) -> u64 {
        if self.trust.has_checksums() { BLOCK_BYTES } else { SECTOR_BYTES }
    }
}

#[derive(Default)]
pub(crate) struct Counters {
    /// Indexed by [`plan::Method`].
    pub write_methods: [AtomicU64; 3],
    pub healed_blocks: AtomicU64,
    pub lost_blocks: AtomicU64,
}
