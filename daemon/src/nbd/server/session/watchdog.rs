//! Tells when a client has stopped moving data.

use std::task::Context;
use std::time::Duration;

use tokio::time::{Interval, MissedTickBehavior, interval};

/// A timeout is measured in this many looks.
const LOOKS: u32 = 32;
const SHORT_LOOKS: u32 = 2;

/// Less than this between two looks is a trickle, and no better than silence.
const PROGRESS_BYTES: u64 = 2 << 10;

#[derive(Clone, Copy)]
pub(crate) enum Patience {
    Full,
    /// Otherwise the timeouts of a crowd of stalled clients would add up for those behind it.
    Short,
}

pub(crate) struct Watchdog {
    looks: Interval,
    moved_bytes: u64,
    idle_looks: u32,
}

impl Watchdog {
    pub(crate) fn new(timeout: Duration) -> Self {
        let period = (timeout / LOOKS).clamp(Duration::from_millis(1), Duration::from_secs(86_400));
        let mut looks = interval(period);
        looks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self { looks, moved_bytes: 0, idle_looks: 0 }
    }

    /// To be called whenever the session is about to wait for its client, with the number of bytes
    /// moved so far. The task is woken for the next look.
    pub(crate) fn has_stalled(
        &mut self,
        cx: &mut Context<'_>,
        moved_bytes: u64,
        patience: Patience,
    ) -> bool {
        if moved_bytes - self.moved_bytes >= PROGRESS_BYTES {
            self.moved_bytes = moved_bytes;
            self.idle_looks = 0;
        }
        while self.looks.poll_tick(cx).is_ready() {
            self.moved_bytes = moved_bytes;
            self.idle_looks = self.idle_looks.saturating_add(1);
        }
        // The first look may come at once, so it does not count.
        self.idle_looks
            > match patience {
                Patience::Full => LOOKS,
                Patience::Short => SHORT_LOOKS,
            }
    }
}
