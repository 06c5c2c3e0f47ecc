//! The last ten seconds of each array: its workload, what was observed, and what was to be expected.
//!
//! The [`twin`] gets the rig and the requests, and the models get the rig and the [`workload`].
//! Nothing in [`observed`] reaches either, so when a disk slows down, only observation moves.

mod forecast;
mod observed;
mod pace;
mod reading;
mod sampler;
#[cfg(test)]
mod tests;
mod twin;
mod workload;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

pub(crate) use forecast::Forecast;
pub(crate) use pace::Pace;
use sampler::Sampler;
use serde::Serialize;
pub(crate) use workload::Description;

use super::Watched;

/// What is known of an array's recent past.
#[derive(Debug, Default, Serialize)]
pub(crate) struct View {
    /// Absent while no client reads or writes.
    pub load: Option<Load>,
    pub paces: Vec<Pace>,
    /// Oldest first.
    pub history: VecDeque<Point>,
}

impl View {
    pub(crate) fn slow_members(&self) -> Vec<String> {
        self.paces.iter().filter(|pace| pace.is_slow).map(|pace| pace.path.clone()).collect()
    }
}

/// A workload, and how the array served it.
#[derive(Debug, Serialize)]
pub(crate) struct Load {
    pub workload: Description,
    pub observed: Figures,
    pub observed_tails: Tails,
    /// By the twin.
    pub predicted_tails: Tails,
    /// The share of the requests that the twin went through.
    pub sampled_share: Option<f64>,
    /// The share of the emulated disks' reads that kept the order of a round.
    pub rounds_share: Option<f64>,
    /// The twin, then each model that covers the workload. Empty without a rig.
    pub predictions: Vec<Forecast>,
    pub recommended_chunk_bytes: Option<u64>,
}

/// The quantities that are both predicted and observed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub(crate) struct Figures {
    pub read_latency_seconds: Option<f64>,
    pub write_latency_seconds: Option<f64>,
    pub flush_latency_seconds: Option<f64>,
    pub bytes_per_second: Option<f64>,
    pub disk_utilization: Option<f64>,
    pub bus_utilization: Option<f64>,
}

/// The latencies at each of [`QUANTILES`](super::requests::QUANTILES), in seconds.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Tails {
    pub read: Option<[f64; 3]>,
    pub write: Option<[f64; 3]>,
    pub flush: Option<[f64; 3]>,
}

impl From<[Option<[f64; 3]>; 3]> for Tails {
    fn from([read, write, flush]: [Option<[f64; 3]>; 3]) -> Self {
        Self { read, write, flush }
    }
}

/// One moment of the status page's chart.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Point {
    pub age_seconds: f64,
    pub observed: Option<Figures>,
    pub predicted: Option<Figures>,
}

/// Keeps the arrays' views current until it is dropped.
pub(crate) struct Sampling {
    _stop: mpsc::Sender<()>,
}

/// Starts a thread of its own, because a prediction takes longer than a request may wait.
pub(crate) fn start(arrays: Vec<Arc<Watched>>) -> io::Result<Sampling> {
    let (stop, stopped) = mpsc::channel();
    std::thread::Builder::new().name("raidd-monitor".into()).spawn(move || {
        let began = Instant::now();
        let mut samplers: Vec<_> = arrays
            .into_iter()
            .map(|array| Sampler::new(array, Duration::ZERO, twin::BUDGET_SHARE))
            .collect();
        while let Some(pause) = samplers.iter_mut().map(|one| one.tick(began.elapsed())).min()
            && stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout)
        {}
    })?;
    Ok(Sampling { _stop: stop })
}

/// `part / whole`, unless there is no whole.
fn ratio(part: f64, whole: f64) -> Option<f64> {
    (whole > 0.0).then(|| part / whole)
}
