//! What clients ask of the array. It is found by counting requests, never by timing them.

use std::ops::Range;

use raidcore::model::{Alignment, Sizes, Workload};
use serde::Serialize;

use super::ratio;
use super::reading::Window;
use crate::export::Op;
use crate::monitor::requests::Footprint;

#[derive(Debug, Serialize)]
pub(crate) struct Description {
    pub read_share: f64,
    /// The mean size of a read.
    pub read_bytes: Option<f64>,
    /// The mean size of a write.
    pub write_bytes: Option<f64>,
    /// The mean number of reads and writes outstanding, while any is.
    pub concurrency: f64,
    /// The share of the time in which any is outstanding.
    pub busy_share: f64,
    pub sequential_share: f64,
    /// The part of the array that was touched, within `0.0..1.0`.
    pub span: Range<f64>,
}

/// The workload, for people and for the models. `None` if no read or write arrived.
pub(crate) fn measure(window: Window) -> Option<(Description, Workload)> {
    let (now, then) = (&window.last.tally.arrivals, &window.first.tally.arrivals);
    let classes = [now.reads.since(&then.reads), now.writes.since(&then.writes)];
    let [reads, writes] =
        classes.each_ref().map(|classes| classes.iter().map(|&(_, count)| count).sum::<f64>());
    let [read_sizes, write_sizes] = classes.map(Sizes::weighted);
    let footprints = window.later.iter().filter_map(|reading| reading.footprint);
    let footprint = footprints.reduce(Footprint::union)?;
    let position = |offset| (offset as f64 / window.last.status.size_bytes as f64).min(1.0);
    let busy_glances = window.rise(|reading| reading.glances.busy);
    let sequential = window.rise(|reading| reading.tally.arrivals.sequential);

    let description = Description {
        read_share: ratio(reads, reads + writes)?,
        read_bytes: read_sizes.as_ref().map(Sizes::mean_bytes),
        write_bytes: write_sizes.as_ref().map(Sizes::mean_bytes),
        concurrency: ratio(window.rise(|reading| reading.glances.in_flight), busy_glances)
            .unwrap_or(1.0),
        busy_share: ratio(busy_glances, window.rise(|reading| reading.glances.all))?,
        sequential_share: ratio(sequential, reads + writes)?,
        span: position(footprint.start)..position(footprint.end),
    };
    let sizes = read_sizes.or_else(|| write_sizes.clone())?;
    let mut workload = Workload::reads(sizes, description.concurrency);
    if let Some(sizes) = write_sizes {
        workload.write_sizes = sizes;
        workload.flushes_per_write = window.requests(Op::Flush) / writes;
    }
    workload.read_share = description.read_share;
    workload.sequential_share = description.sequential_share;
    workload.span = description.span.clone();
    workload.alignment = Alignment::Bytes(footprint.alignment_bytes);
    Some((description, workload))
}
