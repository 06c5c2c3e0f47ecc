//! `/metrics`. Every series is made at the scrape, from counters that exist anyway, so whatever
//! can be known at startup is there at zero.

mod array;
mod clients;
mod exposition;
mod health;
mod live;
mod members;
mod scheduling;

use std::time::UNIX_EPOCH;

use exposition::Exposition;

use super::Monitor;
use crate::text::word;

pub(crate) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub(crate) fn render(monitor: &Monitor) -> anyhow::Result<String> {
    let mut out = Exposition::default();
    out.gauge("build_info", "Always 1: the label gives the version.")
        .label("version", env!("CARGO_PKG_VERSION"))
        .set(true);
    out.gauge("start_time_seconds", "When the daemon started.")
        .set(monitor.started.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs());

    for watched in monitor.arrays() {
        let ((status, signs, assessment), view) = (monitor.assess(&watched), watched.view());
        out.begin_array(&watched.export);
        clients::collect(&mut out, &watched.requests);
        array::collect(&mut out, &status, watched.array.scheduler().policy());
        health::collect(&mut out, &signs, &assessment);
        members::collect(&mut out, &status, &view.paces);
        scheduling::collect(&mut out, &watched);
        if let Some(load) = &view.load {
            live::collect(&mut out, load);
        }
    }
    Ok(out.encode()?)
}
