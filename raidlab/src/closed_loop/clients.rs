//! Clients in a closed loop, and the window over which they are measured.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use raidcore::Runtime;

use super::excerpt::is_transfer;
use super::load::Request;
use crate::latency::ByOp;

/// Which completions are measured.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Window {
    /// Those before it opens, at least 1.
    pub warm_up: u64,
    /// It closes once it holds this many and has lasted for `duration`.
    pub requests: u64,
    pub duration: Duration,
}

/// What the window held. `M` is whatever the caller notes at its edges.
#[derive(Debug)]
pub(crate) struct Measured<M> {
    pub elapsed: Duration,
    pub latencies: ByOp,
    pub bytes: u64,
    pub at_open: M,
    pub at_close: M,
}

impl<M> Measured<M> {
    /// How many reads and writes there were.
    pub(crate) fn transfers(&self) -> u64 {
        self.latencies.transfer_count()
    }

    pub(crate) fn per_s(&self, count: u64) -> f64 {
        count as f64 / self.elapsed.as_secs_f64()
    }
}

/// Keeps `concurrency` requests outstanding until the window has closed, then lets them finish.
/// `None` if the requests ran out first.
///
/// A write cache lets requests complete in bursts. All completions of one instant fall on the same
/// side of an edge, so the window holds whole bursts.
pub(crate) async fn run<M, E>(
    runtime: &Runtime,
    concurrency: usize,
    window: Window,
    mut requests: impl Iterator<Item = Request>,
    issue: impl AsyncFn(Request) -> Result<(), E>,
    mut note: impl FnMut() -> M,
) -> Result<Option<Measured<M>>, E> {
    let timed = async |request| {
        let issued_at = runtime.now();
        issue(request).await.map(|()| (request, runtime.now() - issued_at))
    };
    let mut outstanding: FuturesUnordered<_> =
        requests.by_ref().take(concurrency).map(&timed).collect();
    let (mut opened, mut closed, mut failure) = (None, None, None);
    let (mut seen, mut bytes, mut latencies) = (0, 0, ByOp::default());
    while let Some(result) = outstanding.next().await {
        let now = runtime.now();
        let Ok((request, latency)) = result.map_err(|error| failure = Some(error)) else {
            continue;
        };
        if failure.is_some() || closed.as_ref().is_some_and(|(at, _)| now > *at) {
            continue;
        }
        seen += 1;
        match &opened {
            None if seen >= window.warm_up => opened = Some((now, note())),
            Some((at, _)) if now > *at => {
                latencies.record(request.op, latency);
                bytes += if is_transfer(request.op) { request.len as u64 } else { 0 };
                if latencies.transfer_count() >= window.requests && now - *at >= window.duration {
                    closed.get_or_insert_with(|| (now, note()));
                }
            }
            _ => {}
        }
        outstanding.extend(requests.next().map(&timed));
    }
    let measured = opened.zip(closed).map(|((from, at_open), (to, at_close))| Measured {
        elapsed: to - from,
        latencies,
        bytes,
        at_open,
        at_close,
    });
    failure.map_or(Ok(measured), Err)
}
