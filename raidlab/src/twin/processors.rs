//! The daemon's own time for each request, which matters beside quick disks.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use emudisk::rig::Serving;

use super::log::{Action, Request};
use crate::trace::Op;

pub(super) struct Processors {
    serving: Serving,
    free_at: BinaryHeap<Reverse<Duration>>,
}

impl Processors {
    pub(super) fn new(serving: Serving) -> Self {
        Self { serving, free_at: vec![Reverse(Duration::ZERO); serving.processors as usize].into() }
    }

    /// Gives `request` to the first that is free, and returns when that is done with it.
    pub(super) fn serve(&mut self, request: Request, now: Duration) -> Duration {
        let has_data = !matches!(request.action, Action::Zero | Action::Traced(Op::Trim));
        let mb = if has_data { f64::from(request.len) / 1e6 } else { 0.0 };
        let ms = self.serving.request_ms + mb * self.serving.ms_per_mb;
        let mut first = self.free_at.peek_mut().expect("a rig has a processor");
        first.0 = first.0.max(now) + Duration::from_secs_f64(ms / 1e3);
        first.0
    }
}
