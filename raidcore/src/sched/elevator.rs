//! Requests in order of position, served in ascending sweeps.

use std::collections::BTreeMap;
use std::time::Duration;

use super::command::{Command, Request};

/// A sweep that has lasted this long takes no more requests.
const SWEEP_DEADLINE: Duration = Duration::from_millis(250);

/// By offset, then by arrival.
type Sweep = BTreeMap<(u64, u64), Request>;

/// A request waits at most for the deadline and for the requests that have arrived by then. The
/// deadline never breaks the order, so sorting pays however long the queue is.
#[derive(Default)]
pub(super) struct Elevator {
    ahead: Sweep,
    behind: Sweep,
    sweep_began_at: Duration,
    /// Where the last command ended.
    position: u64,
    arrivals: u64,
}

impl Elevator {
    pub(crate) fn is_empty(&self) -> bool {
        self.ahead.is_empty() && self.behind.is_empty()
    }

    pub(crate) fn push(&mut self, request: Request, now: Duration) {
        if self.is_empty() {
            self.sweep_began_at = now;
        }
        let is_open = now < self.sweep_began_at + SWEEP_DEADLINE;
        let offset = request.range.start;
        let sweep =
            if is_open && offset >= self.position { &mut self.ahead } else { &mut self.behind };
        sweep.insert((offset, self.arrivals), request);
        self.arrivals += 1;
    }

    /// What [`pop`](Self::pop) would start with.
    pub(crate) fn peek(&self) -> Option<&Request> {
        self.ahead.values().next().or_else(|| self.behind.values().next())
    }

    /// Whether `request` starts where the last command ended.
    pub(crate) fn is_continued_by(&self, request: &Request) -> bool {
        request.range.start == self.position
    }

    /// The next request, merged with those that continue it.
    pub(crate) fn pop(&mut self, now: Duration) -> Option<Command> {
        if self.ahead.is_empty() {
            std::mem::swap(&mut self.ahead, &mut self.behind);
            self.sweep_began_at = now;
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
