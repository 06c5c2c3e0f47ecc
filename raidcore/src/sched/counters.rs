//! What the scheduler has done.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde::Serialize;

/// Totals since a [`Scheduler`](super::Scheduler) was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Counters {
    /// Times that a disk was told to load data early.
    pub prefetches_issued: u64,
    /// Those whose data was then read.
    pub prefetches_used: u64,
    /// Those that were given up unread. The rest are still waiting for their read.
    pub prefetches_wasted: u64,
    /// Requests that shared a neighbour's command.
    pub merged_requests: u64,
}

#[derive(Debug, Default)]
pub(super) struct Tally {
    pub prefetches_issued: Count,
    pub prefetches_used: Count,
    pub prefetches_wasted: Count,
    pub merged_requests: Count,
}

impl Tally {
    pub(crate) fn snapshot(&self) -> Counters {
        Counters {
            prefetches_issued: self.prefetches_issued.0.load(Relaxed),
            prefetches_used: self.prefetches_used.0.load(Relaxed),
            prefetches_wasted: self.prefetches_wasted.0.load(Relaxed),
            merged_requests: self.merged_requests.0.load(Relaxed),
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Count(AtomicU64);

impl Count {
    pub(crate) fn add(&self, count: usize) {
        if count > 0 {
            self.0.fetch_add(count as u64, Relaxed);
        }
    }
}
