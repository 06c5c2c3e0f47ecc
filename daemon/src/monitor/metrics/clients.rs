//! Connections and requests.

use super::Exposition;
use crate::export::Op;
use crate::monitor::requests::{LATENCY_BOUNDS_MICROS, OpTally, Requests};

pub(crate) fn collect(out: &mut Exposition, requests: &Requests) {
    let totals = requests.totals();
    out.gauge("connections_open", "NBD connections that have chosen the array.")
        .set(totals.connections_open);
    out.counter("connections_accepted_total", "NBD connections that have ever chosen the array.")
        .set(totals.connections_accepted);
    out.gauge("requests_in_flight", "Reads and writes that await their answer.")
        .set(requests.transfers_in_flight());

    let by_op =
        |total: fn(&OpTally) -> u64| Op::ALL.map(|op| (op.name(), total(totals.tally.of(op))));
    out.counter("requests_total", "Requests answered.").each("op", by_op(OpTally::requests));
    out.counter("request_errors_total", "Requests answered with an error.")
        .each("op", by_op(|tally| tally.errors));
    out.counter("request_bytes_total", "Bytes covered by the requests that succeeded.")
        .each("op", by_op(|tally| tally.bytes));

    let bounds_seconds = LATENCY_BOUNDS_MICROS.map(|micros| micros as f64 / 1e6);
    for op in Op::ALL {
        let tally = totals.tally.of(op);
        let buckets = bounds_seconds.into_iter().zip(tally.by_latency);
        out.histogram("request_duration_seconds", "Time from a request's arrival to its answer.")
            .label("op", op.name())
            .distribution(buckets, tally.requests(), tally.latency_seconds());
    }
}
