//! How much data the drives of a bus may hold between them.

use std::time::Duration;

/// What a drive with a bus to itself may hold, and what the drives of a slow bus share.
const BASE_BYTES: u64 = 8 << 20;
/// How long a fast bus may take to drain.
const DRAIN_TIME: Duration = Duration::from_millis(400);

/// Grows to what the bus has shown that it can drain in good time, so that the drives of a fast
/// bus keep queues as deep as if each were alone.
#[derive(Default)]
pub(super) struct Window {
    period_start: Duration,
    period_bytes: u64,
    best_period_bytes: u64,
}

impl Window {
    pub(crate) fn carried(&mut self, bytes: u64, now: Duration) {
        if now >= self.period_start + DRAIN_TIME {
            (self.period_start, self.period_bytes) = (now, 0);
        }
        self.period_bytes += bytes;
        self.best_period_bytes = self.best_period_bytes.max(self.period_bytes);
    }

    pub(crate) fn bytes_per_drive(&self, drives: usize) -> u64 {
        (self.best_period_bytes.max(BASE_BYTES) / drives.max(1) as u64).min(BASE_BYTES)
    }
}
