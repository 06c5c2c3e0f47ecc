//! Requests in order of position, served in ascending sweeps.

use std::collections::BTreeMap;
use std::time::Duration;

use super::command::{Command, Request};

/// Once a request has waited this long for the next sweep, the present one takes no more.
const SWEEP_DEADLINE: Duration = Duration::from_millis(250);

/// By offset, then by arrival.
type Sweep = BTreeMap<(u64, u64), Request>;

/// A request waits at most for the deadline and for the requests that have arrived by then. The
/// deadline never breaks the order, so sorting pays however long the queue is.
#[derive(Default)]
pub(super) struct Elevator {
    ahead: Sweep,
    behind: Sweep,
    behind_since: Duration,
    /// Where the last command ended.
    position: u64,
    arrivals: u64,
}

impl Elevator {
    pub fn is_empty(&self) -> bool {
        self.ahead.is_empty() && self.behind.is_empty()
    }

    pub fn push(&mut self, request: Request, now: Duration) {
        if self.behind.is_empty() {
            self.behind_since = now;
        }
        let is_open = now < self.behind_since + SWEEP_DEADLINE;
        let offset = request.range.start;
        let sweep =
            if is_open && offset >= self.position { &mut self.ahead } else { &mut self.behind };
        sweep.insert((offset, self.arrivals), request);
        self.arrivals += 1;
    }

    /// What [`pop`](Self::pop) would start with.
    pub fn peek(&self) -> Option<&Request> {
        self.ahead.values().next().or_else(|| self.behind.values().next())
    }

    /// Whether `request` starts where the last command ended.
    pub fn is_continued_by(&self, request: &Request) -> bool {
        request.range.start == self.position
    }

    /// The next request, merged with those that continue it.
    pub fn pop(&mut self) -> Option<Command> {
        if self.ahead.is_empty() {
            std::mem::swap(&mut self.ahead, &mut self.behind);
        }
        let mut command = Command::from(self.ahead.pop_first()?.1);
        while let Some(next) = self.ahead.first_entry()
            && command.can_absorb(next.get())
        {
            command.absorb(next.remove());
        }
        self.position = command.range.end;
        Some(command)
    }
}
