//! Keeps the latest requests for `raidd record`, for as long as somebody collects them.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use raidlab::trace::Op;
use raidlab::twin::Action;
use serde::{Deserialize, Serialize};

use super::Clock;

/// 6 MiB of them, which is half a second of the heaviest load.
const REQUESTS_MAX: usize = 1 << 18;
/// The tape stops when nobody has collected from it for this long.
const LEASE: Duration = Duration::from_secs(10);

/// A request: its arrival in microseconds, its kind, its offset and its length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Taped(pub u64, #[serde(with = "OpName")] pub Op, pub u64, pub u32);

#[derive(Serialize, Deserialize)]
#[serde(remote = "Op")]
enum OpName {
    Read,
    Write,
    WriteStable,
    Trim,
    Flush,
}

/// The requests from some position on.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Recording {
    pub requests: Vec<Taped>,
    /// The position to ask for next.
    pub next: u64,
    /// Whether requests before these were not collected in time.
    pub has_gap: bool,
}

pub(crate) struct Tape {
    clock: Clock,
    is_running: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    requests: VecDeque<Taped>,
    /// The position after the last of them.
    end: u64,
    stops_at: Duration,
}

impl Tape {
    pub(crate) fn new(clock: Clock) -> Self {
        Self { clock, is_running: AtomicBool::new(false), state: Mutex::default() }
    }

    #[inline]
    pub(crate) fn arrived(&self, action: Action, offset: u64, len: u32) {
        if !self.is_running.load(Relaxed) {
            return;
        }
        let mut state = self.state.lock();
        let now = (self.clock)();
        state.end += 1;
        if now > state.stops_at {
            state.requests = VecDeque::new();
            return self.is_running.store(false, Relaxed);
        }
        if state.requests.len() == REQUESTS_MAX {
            state.requests.pop_front();
        }
        // A trace has no way to write zeros, and a discard is the nearest.
        let op = if let Action::Traced(op) = action { op } else { Op::Trim };
        state.requests.push_back(Taped(now.as_micros() as u64, op, offset, len));
    }

    /// The requests from the position `from` on. Without one, a recording begins.
    pub(crate) fn collect(&self, from: Option<u64>) -> Recording {
        let mut state = self.state.lock();
        state.stops_at = (self.clock)() + LEASE;
        self.is_running.store(true, Relaxed);
        let wanted = state.end.saturating_sub(from.unwrap_or(state.end));
        let kept = state.requests.len();
        let requests = state.requests.range(kept.saturating_sub(wanted as usize)..).copied();
        Recording { requests: requests.collect(), next: state.end, has_gap: wanted > kept as u64 }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn it_runs_only_while_it_is_collected_and_tells_of_gaps() {
        let now = Arc::new(Mutex::new(Duration::ZERO));
        let clock = now.clone();
        let tape = Tape::new(Arc::new(move || *clock.lock()));
        let read = |offset| tape.arrived(Action::Traced(Op::Read), offset, 512);
        read(1);
        let start = tape.collect(None).next;
        read(2);
        let first = tape.collect(Some(start));
        assert_eq!((first.requests, first.has_gap), (vec![Taped(0, Op::Read, 2, 512)], false));

        (0..=REQUESTS_MAX as u64).for_each(read);
        let flood = tape.collect(Some(first.next));
        assert_eq!((flood.requests.len(), flood.has_gap), (REQUESTS_MAX, true));

        *now.lock() += 2 * LEASE;
        read(3);
        assert_eq!(tape.state.lock().requests.capacity(), 0);
        assert!(tape.collect(Some(flood.next)).has_gap);
    }
}
