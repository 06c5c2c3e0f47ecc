//! Clients in a closed loop, and the window over which they are measured.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use raidcore::Runtime;

use super::load::Request;

/// Which completions are measured.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Window {
    /// Those before it opens, at least 1.
    pub warm_up: u64,
    /// It closes once it holds this many and has lasted for `duration`.
    pub requests: u64,
    pub duration: Duration,
}

/// The completions of one kind within the window.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tally {
    pub count: u64,
    pub bytes: u64,
    pub latency: Duration,
}

impl Tally {
    pub fn mean_latency_s(&self) -> Option<f64> {
        (self.count > 0).then(|| self.latency.as_secs_f64() / self.count as f64)
    }
}

/// What the window held. `M` is whatever the caller notes at its edges.
#[derive(Debug)]
pub(crate) struct Measured<M> {
    pub elapsed: Duration,
    pub reads: Tally,
    pub writes: Tally,
    pub at_open: M,
    pub at_close: M,
}

impl<M> Measured<M> {
    pub fn all(&self) -> Tally {
        let (reads, writes) = (self.reads, self.writes);
        Tally {
            count: reads.count + writes.count,
            bytes: reads.bytes + writes.bytes,
            latency: reads.latency + writes.latency,
        }
    }

    pub fn per_s(&self, count: u64) -> f64 {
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
    let (mut seen, mut reads, mut writes) = (0, Tally::default(), Tally::default());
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
                let tally = if request.is_read { &mut reads } else { &mut writes };
                tally.count += 1;
                tally.bytes += request.len as u64;
                tally.latency += latency;
                if reads.count + writes.count >= window.requests && now - *at >= window.duration {
                    closed.get_or_insert_with(|| (now, note()));
                }
            }
            _ => {}
        }
        outstanding.extend(requests.next().map(&timed));
    }
    let measured = opened.zip(closed).map(|((from, at_open), (to, at_close))| Measured {
        elapsed: to - from,
        reads,
        writes,
        at_open,
        at_close,
    });
    failure.map_or(Ok(measured), Err)
}
