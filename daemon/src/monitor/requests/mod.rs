//! Counts clients' requests, cheaply enough for the hot path.
//!
//! Each connection adds to a tally of its own, whose lock only a scrape contends for. Readers sum
//! the tallies of the open connections and of all that have closed.

mod footprint;
mod listing;
mod quantiles;
mod streams;
mod tally;
mod tape;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use footprint::Footprint;
use listing::Listing;
use parking_lot::Mutex;
pub(crate) use quantiles::QUANTILES;
use raidcore::disk::Durability;
use raidlab::trace;
use raidlab::twin::{Action, Log};
use streams::Streams;
pub(crate) use tally::{LATENCY_BOUNDS_MICROS, OpTally, Tally};
use tape::Tape;
pub(crate) use tape::{Recording, Taped};

use crate::export::{ConnectionObserver, Op, Outcome, RequestObserver, RequestRecord};

/// Tells the time, from any start.
pub(crate) type Clock = Arc<dyn Fn() -> Duration + Send + Sync>;

/// The requests to one array. Clones share their counts.
#[derive(Clone)]
pub(crate) struct Requests {
    connections: Arc<Mutex<Connections>>,
    /// Present if there is a twin.
    listing: Option<Arc<Listing>>,
    tape: Arc<Tape>,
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
    flushes_in_flight: u64,
    footprint: Option<Footprint>,
}

/// Everything counted so far.
pub(crate) struct Totals {
    pub tally: Tally,
    pub connections_open: usize,
    pub connections_accepted: u64,
}

impl RequestObserver for Requests {
    fn connect(&self) -> Box<dyn ConnectionObserver> {
        let mut connections = self.connections.lock();
        let own = Arc::new(Mutex::new(Connection::default()));
        connections.open.push(own.clone());
        connections.accepted += 1;
        Box::new(Recorder { number: connections.accepted, own, all: self.clone() })
    }
}

impl Requests {
    pub(crate) fn new(clock: Clock, has_twin: bool) -> Self {
        let listing = has_twin.then(|| Arc::new(Listing::new(clock.clone())));
        Self { connections: Arc::default(), listing, tape: Arc::new(Tape::new(clock)) }
    }

    /// For the twin, what has happened since the last call, and the time now.
    pub(crate) fn take_log(&self) -> Option<(Log, Duration)> {
        self.listing.as_ref().map(|listing| listing.take())
    }

    /// The requests from the position `from` on. Without one, a recording begins.
    pub(crate) fn record(&self, from: Option<u64>) -> Recording {
        self.tape.collect(from)
    }

    pub(crate) fn totals(&self) -> Totals {
        let connections = self.connections.lock();
        let mut tally = connections.closed.clone();
        for connection in &connections.open {
            tally.add(&connection.lock().tally);
        }
        let connections_open = connections.open.len();
        Totals { tally, connections_open, connections_accepted: connections.accepted }
    }

    /// The reads and writes that await their answer at this moment.
    pub(crate) fn transfers_in_flight(&self) -> u64 {
        self.connections.lock().open.iter().map(|own| own.lock().transfers_in_flight).sum()
    }

    /// The same, with the flushes.
    pub(crate) fn in_flight(&self) -> u64 {
        let count = |own: &Connection| own.transfers_in_flight + own.flushes_in_flight;
        self.connections.lock().open.iter().map(|own| count(&own.lock())).sum()
    }

    /// What has been read or written since the last call.
    pub(crate) fn take_footprint(&self) -> Option<Footprint> {
        let mut connections = self.connections.lock();
        let closed = connections.closed_footprint.take();
        let open = connections.open.iter().filter_map(|own| own.lock().footprint.take());
        open.chain(closed).reduce(Footprint::union)
    }
}

/// A connection's hold on its tally.
struct Recorder {
    number: u64,
    own: Arc<Mutex<Connection>>,
    all: Requests,
}

impl ConnectionObserver for Recorder {
    fn started(&self, op: Op, offset: u64, len: u32) {
        self.began(op, offset, len, Durability::Cached);
    }

    fn began(&self, op: Op, offset: u64, len: u32, durability: Durability) -> u64 {
        if is_transfer(op) {
            let own = &mut *self.own.lock();
            let range = Footprint::of(offset, len.into());
            own.transfers_in_flight += 1;
            own.footprint = Some(own.footprint.map_or(range, |so_far| so_far.union(range)));
            let is_sequential = own.streams.continues(range.start, range.end);
            own.tally.arrivals.record(op, len.into(), is_sequential);
        } else if op == Op::Flush {
            self.own.lock().flushes_in_flight += 1;
        }
        let Some(action) = action(op, durability) else { return 0 };
        self.all.tape.arrived(action, offset, len);
        self.all.listing.as_ref().map_or(0, |it| it.arrived(self.number, action, offset, len))
    }

    fn ended(&self, ticket: Option<u64>, record: &RequestRecord) {
        if let Some((listing, ticket)) = self.all.listing.as_ref().zip(ticket) {
            listing.answered(ticket);
        }
        self.finished(record);
    }

    fn finished(&self, &RequestRecord { op, len, elapsed, outcome }: &RequestRecord) {
        let own = &mut *self.own.lock();
        own.tally.ops[op as usize].record(len.into(), elapsed, outcome);
        if outcome == Outcome::Refused {
            return;
        }
        own.transfers_in_flight = own.transfers_in_flight.saturating_sub(is_transfer(op).into());
        own.flushes_in_flight = own.flushes_in_flight.saturating_sub((op == Op::Flush).into());
        if let Some(latencies) = own.tally.latencies.get_mut(op as usize) {
            latencies.record(elapsed);
        }
    }
}

/// What the twin does, and a trace holds. Hints and queries are too rare and too cheap to matter.
fn action(op: Op, durability: Durability) -> Option<Action> {
    Some(Action::Traced(match (op, durability) {
        (Op::Read, _) => trace::Op::Read,
        (Op::Write, Durability::Cached) => trace::Op::Write,
        (Op::Write, Durability::Stable) => trace::Op::WriteStable,
        (Op::Flush, _) => trace::Op::Flush,
        (Op::Trim, _) => trace::Op::Trim,
        (Op::WriteZeroes, _) => return Some(Action::Zero),
        (Op::Cache | Op::BlockStatus, _) => return None,
    }))
}

/// Whether it carries data, and so is part of the workload that the models describe.
fn is_transfer(op: Op) -> bool {
    matches!(op, Op::Read | Op::Write)
}

impl Drop for Recorder {
    /// Moves the tally under one lock, so that no scrape sees a counter fall.
    fn drop(&mut self) {
        let mut all = self.all.connections.lock();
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

    fn counted() -> Requests {
        Requests::new(Arc::new(Duration::default), false)
    }

    fn read(connection: &dyn ConnectionObserver, offset: u64, outcome: Outcome) {
        connection.started(Op::Read, offset, 4096);
        let elapsed = Duration::from_millis(2);
        connection.finished(&RequestRecord { op: Op::Read, len: 4096, elapsed, outcome });
    }

    #[test]
    fn counts_outlive_their_connections() {
        let observer = counted();
        let (first, second) = (observer.connect(), observer.connect());
        read(&*first, 0, Outcome::Done);
        read(&*second, 0, Outcome::Failed);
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
        let observer = counted();
        let requests = || observer.totals().tally.of(Op::Read).requests();
        std::thread::scope(|scope| {
            let churn = || (0..2000).for_each(|_| read(&*observer.connect(), 0, Outcome::Done));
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

    /// Prints what a request costs; it judges nothing.
    #[test]
    #[ignore = "a measurement: run it with --release --nocapture"]
    fn cost_of_recording_a_request() {
        const REQUESTS: u64 = 5_000_000;
        let observer = counted();
        let connection = std::hint::black_box(observer.connect());
        let began = std::time::Instant::now();
        (0..REQUESTS).for_each(|i| read(&*connection, i * 7919 % 1_000_003 * 4096, Outcome::Done));
        println!("{:.1} ns a request", began.elapsed().as_nanos() as f64 / REQUESTS as f64);
        assert_eq!(observer.totals().tally.of(Op::Read).requests(), REQUESTS);
    }

    #[test]
    fn the_footprint_starts_afresh_once_taken() {
        let observer = counted();
        let connection = observer.connect();
        read(&*connection, 8192, Outcome::Done);
        read(&*observer.connect(), u64::MAX, Outcome::Failed);
        let expected = Footprint { start: 8192, end: u64::MAX, alignment_bytes: 1 };
        assert_eq!(observer.take_footprint(), Some(expected));
        assert_eq!(observer.take_footprint(), None);
    }
}
