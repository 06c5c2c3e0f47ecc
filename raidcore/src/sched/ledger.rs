//! Telling the prefetches that were used from those that were not.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::counters::Tally;

/// The prefetches of one disk that still wait for their read. Each ends as used or as wasted.
pub(super) struct Ledger {
    /// Oldest first, each with the time of its issue.
    open: VecDeque<(Range<u64>, u64)>,
    /// Time is counted in reads and prefetches, since those are what push data out of a cache.
    time: u64,
    lifetime: u64,
    tally: Arc<Tally>,
}

impl Ledger {
    /// A prefetch is wasted once `lifetime` other loads have followed it.
    pub(crate) fn new(lifetime: u64, tally: Arc<Tally>) -> Self {
        Self { open: VecDeque::new(), time: 0, lifetime, tally }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    pub(crate) fn prefetched(&mut self, range: Range<u64>) {
        self.tally.prefetches_issued.add(1);
        self.tick();
        self.open.push_back((range, self.time));
    }

    pub(crate) fn read(&mut self, range: &Range<u64>) {
        let before = self.open.len();
        self.open.retain(|(loaded, _)| !overlap(loaded, range));
        self.tally.prefetches_used.add(before - self.open.len());
        self.tick();
    }

    fn tick(&mut self) {
        self.time += 1;
        let expired = self.open.partition_point(|(_, since)| since + self.lifetime <= self.time);
        self.open.drain(..expired);
        self.tally.prefetches_wasted.add(expired);
    }
}

impl Drop for Ledger {
    fn drop(&mut self) {
        self.tally.prefetches_wasted.add(self.open.len());
    }
}

pub(super) fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}
