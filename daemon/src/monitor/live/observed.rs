//! How the array served its load.

use emudisk::timing::BusStats;

use super::reading::{Reading, Window};
use super::{Figures, Tails, pace, ratio};
use crate::export::Op;

pub(crate) fn figures(window: Window) -> Figures {
    let latency = |op| {
        let total = |reading: &Reading| reading.tally.of(op).latency_seconds();
        ratio(total(window.last) - total(window.first), window.requests(op))
    };
    let bytes = |op| window.rise(|reading| reading.tally.of(op).bytes);
    let paces = pace::measure(window, None);
    let buses_busy_seconds = bus_rise(window, |bus| bus.busy.as_micros() as u64) / 1e6;
    Figures {
        read_latency_seconds: latency(Op::Read),
        write_latency_seconds: latency(Op::Write),
        flush_latency_seconds: latency(Op::Flush),
        bytes_per_second: ratio(bytes(Op::Read) + bytes(Op::Write), window.seconds()),
        disk_utilization: ratio(paces.iter().map(|one| one.utilization).sum(), paces.len() as f64),
        bus_utilization: ratio(
            buses_busy_seconds,
            window.seconds() * window.last.buses.len() as f64,
        )
        .map(|share| share.min(1.0)),
    }
}

pub(crate) fn tails(window: Window) -> Tails {
    let (now, then) = (&window.last.tally.latencies, &window.first.tally.latencies);
    std::array::from_fn(|op| now[op].quantiles_since(&then[op])).into()
}

pub(crate) fn rounds_share(window: Window) -> Option<f64> {
    let in_rounds = bus_rise(window, |bus| bus.reads_in_rounds);
    // A round that ends in the window may have begun before it.
    ratio(in_rounds, bus_rise(window, |bus| bus.reads)).map(|share| share.min(1.0))
}

fn bus_rise(window: Window, total: fn(&BusStats) -> u64) -> f64 {
    window.rise(|reading| reading.buses.iter().map(total).sum())
}
