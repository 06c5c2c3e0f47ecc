//! What the twin is told of a client.

use std::time::Duration;

use crate::trace::Op;

/// A pause beyond this changes nothing more in an array: its caches are written, and its bitmap swept.
pub(super) const PAUSE_MAX: Duration = Duration::from_secs(20);

/// What a request does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// What a request of a trace can do.
    Traced(Op),
    /// Writing zeros.
    Zero,
}

/// A client's requests that have no answer yet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Outstanding {
    /// They count apart, because what waits for a flush waits for nothing else.
    flushes: u32,
    others: u32,
}

impl Outstanding {
    fn count(&mut self, action: Action) -> &mut u32 {
        if action == Action::Traced(Op::Flush) { &mut self.flushes } else { &mut self.others }
    }

    pub fn start(&mut self, action: Action) {
        *self.count(action) += 1;
    }

    pub fn finish(&mut self, action: Action) {
        *self.count(action) = self.count(action).saturating_sub(1);
    }

    pub fn is_within(self, limit: Self) -> bool {
        self.flushes <= limit.flushes && self.others <= limit.others
    }
}

/// A request, and what led its client to send it. Nothing here says how long any request took.
#[derive(Clone, Copy, Debug)]
pub(super) struct Arrival {
    pub action: Action,
    pub offset: u64,
    pub len: u32,
    /// The client waited until no more than these were left.
    pub outstanding: Outstanding,
    /// Then it paused for this long.
    pub pause: Duration,
}

/// The requests of one connection over a while.
#[derive(Debug)]
pub struct Report {
    pub(super) connection: u64,
    pub(super) arrivals: Vec<Arrival>,
    pub(super) is_active: bool,
    /// Whether the client awaits an answer, and so is not pausing.
    pub(super) is_waiting: bool,
    /// All that arrived, listed or not.
    pub(super) count: u64,
}

impl Report {
    /// Whether no request arrived.
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }
}

/// Takes note of one connection's requests, cheaply enough for the path of every request.
///
/// Once a report is full, it only counts, and no longer reads the clock.
#[derive(Debug)]
pub struct Listener {
    report: Report,
    outstanding: Outstanding,
    /// The last arrival or completion.
    last_event: Option<Duration>,
    last_arrival: Duration,
    /// Whether the array answers writes from memory until that is full.
    caches_writes: bool,
    /// How many requests the client had out, the last two times that it stood waiting for a write.
    write_depths: [u32; 2],
}

impl Listener {
    /// The most requests in a report.
    const ARRIVALS_MAX: usize = 4096;
    /// A client that has sent nothing for this long holds up no other.
    const ACTIVE_FOR: Duration = Duration::from_millis(250);

    /// A client that has sent nothing for this long has sent all that it can.
    const STALLED_AFTER: Duration = Duration::from_millis(2);

    /// For the connection with this number, to an array that [caches writes] or does not.
    ///
    /// [caches writes]: raidcore::Array::caches_writes
    pub fn new(connection: u64, caches_writes: bool) -> Self {
        let (arrivals, outstanding, last_event, last_arrival, write_depths) = Default::default();
        let report = Report { connection, arrivals, is_active: false, is_waiting: false, count: 0 };
        Self { report, outstanding, last_event, last_arrival, caches_writes, write_depths }
    }

    fn is_full(&self) -> bool {
        self.report.arrivals.len() >= Self::ARRIVALS_MAX
    }

    /// A request arrives.
    #[inline]
    pub fn started(
        &mut self,
        action: Action,
        offset: u64,
        len: u32,
        now: impl FnOnce() -> Duration,
    ) {
        if !self.is_full() {
            self.last_arrival = now();
            let since = self.last_event.replace(self.last_arrival).unwrap_or(self.last_arrival);
            let pause = self.last_arrival.saturating_sub(since).min(PAUSE_MAX);
            let mut outstanding = self.outstanding;
            // A write that was answered at once does not show whether the client would have waited.
            if self.caches_writes && action == Action::Traced(Op::Write) {
                let [older, newer] = self.write_depths;
                outstanding.others = outstanding.others.max(older.max(newer).saturating_sub(1));
            }
            self.report.arrivals.push(Arrival { action, offset, len, outstanding, pause });
        }
        self.report.count += 1;
        self.outstanding.start(action);
    }

    /// A request has its answer.
    #[inline]
    pub fn finished(&mut self, action: Action, now: impl FnOnce() -> Duration) {
        let now = (!self.is_full()).then(now);
        let quiet = now.zip(self.last_event).map(|(now, last)| now.saturating_sub(last));
        if action == Action::Traced(Op::Write) && quiet >= Some(Self::STALLED_AFTER) {
            self.write_depths = [self.write_depths[1], self.outstanding.others];
        }
        self.last_event = now;
        self.outstanding.finish(action);
    }

    /// What has arrived since the last call.
    pub fn take(&mut self, now: Duration) -> Report {
        let is_recent = now.saturating_sub(self.last_arrival) < Self::ACTIVE_FOR;
        let is_active = self.is_full() || is_recent && !self.report.is_empty();
        self.last_event = self.last_event.filter(|_| !self.is_full());
        let (arrivals, count) =
            (std::mem::take(&mut self.report.arrivals), std::mem::take(&mut self.report.count));
        let is_waiting = self.outstanding != Outstanding::default();
        Report { connection: self.report.connection, arrivals, is_active, is_waiting, count }
    }
}
