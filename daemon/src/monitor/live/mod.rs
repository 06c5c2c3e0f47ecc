//! The last ten seconds of each array: its workload, what was observed, and what the models expect.
//!
//! Predictions are made from the rig and the [`workload`] alone. Nothing in [`observed`] reaches
//! them, so when a disk slows down, observation moves and prediction stays.

mod forecast;
mod observed;
mod pace;
mod reading;
mod sampler;
#[cfg(test)]
mod tests;
mod workload;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

pub use forecast::Forecast;
pub use pace::Pace;
use sampler::Sampler;
use serde::Serialize;
pub use workload::Description;

use super::Watched;

/// What is known of an array's recent past.
#[derive(Debug, Default, Serialize)]
pub struct View {
    /// Absent while no client reads or writes.
    pub load: Option<Load>,
    pub paces: Vec<Pace>,
    /// Oldest first.
    pub history: VecDeque<Point>,
}

/// A workload, and how the array served it.
#[derive(Debug, Serialize)]
pub struct Load {
    pub workload: Description,
    pub observed: Figures,
    /// The share of the emulated disks' reads that kept the order of a round.
    pub rounds_share: Option<f64>,
    /// One for each model that covers the workload. Empty without a rig.
    pub predictions: Vec<Forecast>,
    pub recommended_chunk_bytes: Option<u64>,
}

/// The quantities that are both predicted and observed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Figures {
    pub read_latency_seconds: Option<f64>,
    pub write_latency_seconds: Option<f64>,
    pub bytes_per_second: Option<f64>,
    pub disk_utilization: Option<f64>,
    pub bus_utilization: Option<f64>,
}

/// One moment of the status page's chart.
#[derive(Clone, Debug, Serialize)]
pub struct Point {
    pub age_seconds: f64,
    pub observed: Option<Figures>,
    pub predicted: Option<Figures>,
}

/// Keeps the arrays' views current until it is dropped.
pub struct Sampling {
    _stop: mpsc::Sender<()>,
}

/// Starts a thread of its own, because a prediction takes longer than a request may wait.
pub fn start(arrays: Vec<Arc<Watched>>) -> io::Result<Sampling> {
    let (stop, stopped) = mpsc::channel();
    std::thread::Builder::new().name("raidd-monitor".into()).spawn(move || {
        let began = Instant::now();
        let mut samplers: Vec<_> =
            arrays.into_iter().map(|array| Sampler::new(array, Duration::ZERO)).collect();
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
