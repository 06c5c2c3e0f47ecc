//! Which regions of the bitmap are being written, tracked without a lock.

use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

use crate::format::bitmap::{Bits, regions_of};

/// The region's bit and the array's dirty mark are on disk, so writes may go ahead.
const ARMED: u32 = 1 << 31;
/// A write has begun since the last sweep.
const TOUCHED: u32 = 1 << 30;
// The low bits count the writes under way.

const MOST_AHEAD: usize = 16;

/// Which regions a sweep takes for idle.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Idle {
    /// Those with no write since the sweep before.
    SinceLastSweep,
    /// Those with no write under way.
    Now,
}

/// Only the holder of the metadata lock arms, and only one sweep runs at a time.
pub(crate) struct Regions {
    region_bytes: u64,
    states: Box<[AtomicU32]>,
    /// Regions whose writers wait for the metadata lock.
    pub(super) wanted: Mutex<Vec<usize>>,
}

impl Regions {
    /// The regions of `bits`, or one for everything in an array with no bitmap.
    pub(crate) fn new(bits: Option<&Bits>) -> Self {
        let (region_bytes, count) = bits.map_or((u64::MAX, 1), |b| (b.region_bytes, b.regions()));
        let states = (0..count).map(|_| AtomicU32::new(0)).collect();
        Self { region_bytes, states, wanted: Mutex::default() }
    }

    pub(crate) fn under(&self, bytes: &Range<u64>) -> Range<usize> {
        regions_of(bytes, self.region_bytes)
    }

    /// Counts a write in. Returns whether the region is armed.
    pub(crate) fn enter(&self, region: usize) -> bool {
        let before = self.states[region].fetch_add(1, SeqCst);
        if before & TOUCHED == 0 {
            self.states[region].fetch_or(TOUCHED, SeqCst);
        }
        before & ARMED != 0
    }

    /// The regions to mark along with `region`, if a write from `offset` on enters it at its start
    /// and others have come through those before: as many as they have, within limits.
    pub(crate) fn ahead_of_stream(&self, region: usize, offset: u64) -> Option<Range<usize>> {
        let is_at_start = offset <= (region as u64).saturating_mul(self.region_bytes);
        let before = (0..region).rev().take(MOST_AHEAD);
        let count = before.take_while(|&region| self.is_armed(region)).count();
        (is_at_start && count >= 2).then(|| region + 1..self.states.len().min(region + 1 + count))
    }

    pub(crate) fn leave(&self, region: usize) {
        self.states[region].fetch_sub(1, SeqCst);
    }

    pub(crate) fn is_armed(&self, region: usize) -> bool {
        self.states[region].load(SeqCst) & ARMED != 0
    }

    pub(crate) fn is_any_armed(&self) -> bool {
        (0..self.states.len()).any(|region| self.is_armed(region))
    }

    pub(crate) fn arm(&self, region: usize) {
        self.states[region].fetch_or(ARMED, SeqCst);
    }

    /// Sends the next write in each idle region down the slow path. So a region that is still
    /// disarmed after a flush has had all its writes covered by that flush.
    pub(crate) fn disarm(&self, idle: Idle) {
        for state in self.states.iter().filter(|state| state.load(SeqCst) != 0) {
            let was_touched = state.fetch_and(!TOUCHED, SeqCst) & TOUCHED != 0;
            if idle == Idle::Now || !was_touched {
                // This fails, rightly, while a write is under way.
                let _ = state.compare_exchange(ARMED, 0, SeqCst, SeqCst);
            }
        }
    }
}
