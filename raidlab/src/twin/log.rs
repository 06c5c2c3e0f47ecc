//! The arrivals and answers of a running array, as they are noted on the path of every request.

use std::time::Duration;

use crate::trace::Op;

/// What a request does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Action {
    /// What a request of a trace can do.
    Traced(Op),
    /// Writing zeros.
    Zero,
}

impl Action {
    pub(super) fn is_write(self) -> bool {
        !matches!(self, Self::Traced(Op::Read | Op::Flush))
    }
}

/// What a client asks for.
#[derive(Clone, Copy, Debug)]
pub(super) struct Request {
    pub connection: u64,
    pub action: Action,
    pub offset: u64,
    pub len: u32,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Entry {
    Arrival(Request),
    Answer { ticket: u64 },
}

/// What happened since the last [`take`](Self::take), up to a limit.
#[derive(Debug, Default)]
pub struct Log {
    pub(super) entries: Vec<(Duration, Entry)>,
    /// Tickets count up from 1.
    pub(super) tickets_before: u64,
    arrivals: u64,
}

impl Log {
    const ARRIVALS_MAX: u64 = 4096;

    /// Whether it notes nothing more.
    pub fn is_full(&self) -> bool {
        self.arrivals >= Self::ARRIVALS_MAX
    }

    /// Notes a request. Returns its ticket, or 0 if the log is full.
    pub fn arrived(
        &mut self,
        now: Duration,
        connection: u64,
        action: Action,
        offset: u64,
        len: u32,
    ) -> u64 {
        if self.is_full() {
            return 0;
        }
        self.entries.push((now, Entry::Arrival(Request { connection, action, offset, len })));
        self.arrivals += 1;
        self.tickets_before + self.arrivals
    }

    /// Notes the answer to the request that got `ticket`.
    pub fn answered(&mut self, now: Duration, ticket: u64) {
        if ticket != 0 && !self.is_full() {
            self.entries.push((now, Entry::Answer { ticket }));
        }
    }

    /// Hands over the entries, and goes on without them.
    #[must_use]
    pub fn take(&mut self) -> Self {
        let tickets_before = self.tickets_before + self.arrivals;
        let entries = Vec::with_capacity(self.entries.len());
        std::mem::replace(self, Self { entries, tickets_before, arrivals: 0 })
    }
}
