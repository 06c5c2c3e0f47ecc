//! Counts clients' requests, cheaply enough for the hot path.
//!
//! Each connection adds to a tally of its own, whose lock only a scrape contends for. Readers sum
//! the tallies of the open connections and of all that have closed.

mod footprint;
mod streams;
mod tally;

use std::sync::Arc;
use std::time::Duration;

pub(super) use footprint::Footprint;
use parking_lot::Mutex;
use streams::Streams;
pub(super) use tally::{LATENCY_BOUNDS_MICROS, OpTally, SizeClasses, Tally};

/// What a client asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Read,
    Write,
    Flush,
    Trim,
    WriteZeroes,
    Cache,
    BlockStatus,
}

impl Op {
    pub(super) const ALL: [Self; 7] = [
        Self::Read,
        Self::Write,
        Self::Flush,
        Self::Trim,
        Self::WriteZeroes,
        Self::Cache,
        Self::BlockStatus,
    ];

    /// The value of the `op` label.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Flush => "flush",
            Self::Trim => "trim",
            Self::WriteZeroes => "write_zeroes",
            Self::Cache => "cache",
            Self::BlockStatus => "block_status",
        }
    }

    /// Whether it carries data, and so is part of the workload that the models describe.
    fn is_transfer(self) -> bool {
        matches!(self, Self::Read | Self::Write)
    }
}

/// How a request was answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Ok,
    Error,
}

/// Observes the requests to one array. Clones share their counts.
#[derive(Clone, Default)]
pub struct RequestObserver {
    connections: Arc<Mutex<Connections>>,
}

#[derive(Default)]
struct Connections {
    open: Vec<Arc<Mutex<Connection>>>,
    closed: Tally,
    closed_footprint: Option<Footprint>,
    accepted: u64,
}

/// Aligned so that two connections never share a cache line.
#[derive(Default)]
#[repr(align(128))]
struct Connection {
    tally: Tally,
    streams: Streams,
    transfers_in_flight: u64,
    footprint: Option<Footprint>,
}

/// Everything counted so far.
pub(super) struct Totals {
    pub tally: Tally,
    pub connections_open: usize,
    pub connections_accepted: u64,
}

impl RequestObserver {
    /// Starts observing a connection, until the result is dropped.
    pub fn connect(&self) -> ConnectionObserver {
        let own = Arc::<Mutex<Connection>>::default();
        let mut connections = self.connections.lock();
        connections.open.push(own.clone());
        connections.accepted += 1;
        ConnectionObserver { own, all: self.connections.clone() }
    }

    pub(super) fn totals(&self) -> Totals {
        let connections = self.connections.lock();
        let mut tally = connections.closed.clone();
        for connection in &connections.open {
            tally.add(&connection.lock().tally);
        }
        let connections_open = connections.open.len();
        Totals { tally, connections_open, connections_accepted: connections.accepted }
    }

    /// The reads and writes that await their answer at this moment.
    pub(super) fn transfers_in_flight(&self) -> u64 {
        self.connections.lock().open.iter().map(|own| own.lock().transfers_in_flight).sum()
    }

    /// What has been read or written since the last call.
    pub(super) fn take_footprint(&self) -> Option<Footprint> {
        let mut connections = self.connections.lock();
        let closed = connections.closed_footprint.take();
        let open = connections.open.iter().filter_map(|own| own.lock().footprint.take());
        open.chain(closed).reduce(Footprint::union)
    }
}

/// Observes the requests of one connection.
pub struct ConnectionObserver {
    own: Arc<Mutex<Connection>>,
    all: Arc<Mutex<Connections>>,
}

impl ConnectionObserver {
    /// A request has arrived. Calls must come in the order of arrival.
    #[inline]
    pub fn started(&self, op: Op, offset: u64, len_bytes: u64) {
        if !op.is_transfer() {
            return;
        }
        let range = Footprint::of(offset, len_bytes);
        let mut own = self.own.lock();
        own.transfers_in_flight += 1;
        own.footprint = Some(own.footprint.map_or(range, |so_far| so_far.union(range)));
        let is_sequential = own.streams.continues(range.start, range.end);
        own.tally.arrivals.record(op, len_bytes, is_sequential);
    }

    /// A request that was [`started`](Self::started) has its answer.
    #[inline]
    pub fn finished(&self, op: Op, len_bytes: u64, elapsed: Duration, outcome: Outcome) {
        let mut own = self.own.lock();
        own.transfers_in_flight = own.transfers_in_flight.saturating_sub(op.is_transfer().into());
        own.tally.ops[op as usize].record(len_bytes, elapsed, outcome);
    }
}

impl Drop for ConnectionObserver {
    /// Moves the tally under one lock, so that no scrape sees a counter fall.
    fn drop(&mut self) {
        let mut all = self.all.lock();
        all.open.retain(|other| !Arc::ptr_eq(other, &self.own));
        let own = self.own.lock();
        all.closed.add(&own.tally);
        all.closed_footprint =
            all.closed_footprint.into_iter().chain(own.footprint).reduce(Footprint::union);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(connection: &ConnectionObserver, offset: u64, outcome: Outcome) {
        connection.started(Op::Read, offset, 4096);
        connection.finished(Op::Read, 4096, Duration::from_millis(2), outcome);
    }

    #[test]
    fn counts_outlive_their_connections() {
        let observer = RequestObserver::default();
        let (first, second) = (observer.connect(), observer.connect());
        read(&first, 0, Outcome::Ok);
        read(&second, 0, Outcome::Error);
        first.started(Op::Write, 0, 512);
        assert_eq!(observer.transfers_in_flight(), 1);
        drop(first);

        let totals = observer.totals();
        let reads = totals.tally.of(Op::Read);
        assert_eq!((reads.requests(), reads.errors, reads.bytes), (2, 1, 4096));
        assert_eq!((totals.connections_open, totals.connections_accepted), (1, 2));
        assert_eq!(observer.transfers_in_flight(), 0);
    }

    #[test]
    fn totals_never_fall_while_connections_come_and_go() {
        let observer = RequestObserver::default();
        let requests = || observer.totals().tally.of(Op::Read).requests();
        std::thread::scope(|scope| {
            let churn = || (0..2000).for_each(|_| read(&observer.connect(), 0, Outcome::Ok));
            let clients = [scope.spawn(churn), scope.spawn(churn)];
            let mut seen = 0;
            while clients.iter().any(|client| !client.is_finished()) {
                let now = requests();
                assert!(now >= seen, "{now} after {seen}");
                seen = now;
            }
        });
        assert_eq!(requests(), 4000);
    }

    #[test]
    fn the_footprint_starts_afresh_once_taken() {
        let observer = RequestObserver::default();
        let connection = observer.connect();
        read(&connection, 8192, Outcome::Ok);
        read(&observer.connect(), u64::MAX, Outcome::Error);
        let expected = Footprint { start: 8192, end: u64::MAX, alignment_bytes: 1 };
        assert_eq!(observer.take_footprint(), Some(expected));
        assert_eq!(observer.take_footprint(), None);
    }
}
