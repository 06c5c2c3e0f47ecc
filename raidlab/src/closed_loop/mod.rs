//! Closed-loop workloads through a real [`Array`](raidcore::Array) on emulated disks, in virtual time.

pub(crate) mod clients;
mod excerpt;
mod load;

use std::time::Duration;

use emudisk::rig::Rig;
use emudisk::timing::Stats;
pub use excerpt::Excerpt;
pub(crate) use load::Request;
pub use load::{Load, REQUEST_BYTES_MAX, SizeDistribution};
use raidcore::Role;
use raidcore::array::Consistency;
use raidcore::layout::Geometry;
use raidcore::model::{Model, Prediction, Setup};

use self::clients::{Measured, Window};
use self::excerpt::is_transfer;
use crate::latency::{ByOp, Latencies};
use crate::modelled;
pub use crate::simulated::ExperimentError;
use crate::simulated::SimulatedArray;

/// An array of a rig's disks under a load.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Experiment {
    /// The hardware.
    pub rig: Rig,
    /// The array. Without a consistency it has no metadata either, and takes any chunk.
    pub setup: Setup,
    /// The clients.
    pub load: Load,
    /// How many requests are measured. A write cache may call for more.
    pub requests: u64,
    /// Seeds the requests.
    pub seed: u64,
    /// The requests themselves, if they are not to be drawn. `load` still has to describe them.
    pub excerpt: Option<Excerpt>,
    /// How many times the journal's cache turns over while it is measured, and half as often before.
    pub(crate) cache_turns: u64,
}

/// What an experiment measured. Latencies are of reads and writes, unless they say otherwise.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Outcome {
    /// How many requests were measured.
    pub requests: u64,
    /// Requests completed each second.
    pub requests_per_s: f64,
    /// Their bytes.
    pub bytes_per_s: f64,
    /// The mean latency of all requests.
    pub latency_s: f64,
    /// The mean latency of reads, if there were any.
    pub read_latency_s: Option<f64>,
    /// The mean latency of writes, if there were any.
    pub write_latency_s: Option<f64>,
    /// The share of time that a present disk held a command or unwritten data.
    pub disk_utilization: f64,
    /// The share of time that a bus was held.
    pub bus_utilization: f64,
    /// The median latency.
    pub latency_p50_s: f64,
    /// The latency that 90% of the requests do not exceed.
    pub latency_p90_s: f64,
    /// The latency that 99% do not exceed.
    pub latency_p99_s: f64,
    /// The mean latency of flushes, if there were any.
    pub flush_latency_s: Option<f64>,
}

impl Experiment {
    /// An array over the whole of the rig's disks.
    pub fn new(rig: &Rig, geometry: Geometry, load: Load) -> Self {
        let setup = Setup::new(geometry, rig.drive.capacity_bytes());
        Self {
            rig: rig.clone(),
            setup,
            load,
            requests: 4000,
            seed: 1,
            excerpt: None,
            cache_turns: 4,
        }
    }

    /// What `model` expects of it.
    pub fn predict(&self, model: Model) -> Option<Prediction> {
        modelled::predict(model, &self.rig, &self.setup, &self.load.workload())
    }

    /// Whether `model` was validated on cases like it.
    pub fn is_in_range(&self, model: Model) -> bool {
        modelled::is_in_range(model, &self.rig, &self.setup, &self.load.workload())
    }

    /// Runs it to a steady state, and measures that.
    pub fn run(&self) -> Result<Outcome, ExperimentError> {
        self.rig.require_time()?;
        let simulated = SimulatedArray::new(&self.rig, &self.setup, self.seed)?;
        let measured = simulated.simulation.block_on(self.measure(&simulated))?;
        Ok(self.summarize(&measured))
    }

    async fn measure(
        &self,
        simulated: &SimulatedArray,
    ) -> Result<Measured<Stats>, ExperimentError> {
        let client = simulated.client();
        let issue =
            async |Request { op, offset, len }| client.perform(op, offset, len as u64).await;
        let window = self.window();
        let requests: Box<dyn Iterator<Item = Request>> = match &self.excerpt {
            Some(excerpt) => Box::new(excerpt.laps(client.size_bytes())),
            None => {
                Box::new(self.load.requests(self.setup.geometry, client.size_bytes(), self.seed))
            }
        };
        let mut left = 4 * (window.warm_up + window.requests);
        let requests = self.load.with_flushes(requests).take_while(|request| {
            left = left.saturating_sub(is_transfer(request.op).into());
            left > 0
        });
        let (runtime, stats) = (simulated.simulation.runtime(), || simulated.emulator.stats());
        let measured =
            clients::run(&runtime, self.load.concurrency, window, requests, issue, stats);
        measured.await?.ok_or(ExperimentError::Instant)
    }

    /// Long enough for the queues to settle, and for a write cache to turn over a few times.
    fn window(&self) -> Window {
        let clients = self.load.concurrency as u64;
        let (warm_up, requests) =
            (self.requests / 20 + 4 * clients, self.requests.max(8 * clients));
        let (write_share, size_bytes) =
            (1.0 - self.load.read_share, self.load.sizes.sizes().mean_bytes());
        if write_share == 0.0 {
            return Window { warm_up, requests, duration: Duration::ZERO };
        }
        let Setup { geometry, write_cache_bytes, .. } = self.setup;
        let piece_bytes = (size_bytes as u64).min(geometry.chunk_bytes);
        let pieces = size_bytes as u64 / piece_bytes;
        let at_drives = 2 * self.rig.cached_writes(piece_bytes) * geometry.members as u64;
        let at_drives = at_drives.min(1000).max(at_drives / pieces);
        if self.setup.consistency != Consistency::Journal {
            return Window { warm_up: warm_up + at_drives, requests, duration: Duration::ZERO };
        }
        // The cache charges each write for its seeks, about as for 32 KiB.
        let cached =
            write_cache_bytes as f64 / (size_bytes + 28_672.0 * (1.0 - self.load.sequential_share));
        let cached = (cached / write_share.max(0.25)) as u64;
        Window {
            warm_up: 4 * clients + self.cache_turns * cached / 2,
            requests: requests.max(self.cache_turns * cached),
            duration: Duration::ZERO,
        }
    }

    fn summarize(&self, measured: &Measured<Stats>) -> Outcome {
        let grown = |total: fn(&Stats) -> Duration| {
            (total(&measured.at_close) - total(&measured.at_open))
                .div_duration_f64(measured.elapsed)
        };
        let busy_disks = grown(|stats| stats.disks.iter().map(|disk| disk.busy).sum());
        let busy_buses = grown(|stats| stats.buses.iter().map(|bus| bus.busy).sum());
        let roles = (0..self.setup.geometry.members).map(Role);
        let present = roles.filter(|role| !self.setup.missing.contains(role)).count();
        let ByOp { reads, writes, flushes, .. } = &measured.latencies;
        let all = measured.latencies.transfers().spread().unwrap_or_default();
        let mean_s = |latencies: &Latencies| latencies.mean().map(|mean| mean.as_secs_f64());
        Outcome {
            requests: measured.transfers(),
            requests_per_s: measured.per_s(measured.transfers()),
            bytes_per_s: measured.per_s(measured.bytes),
            latency_s: all.mean_ms / 1e3,
            read_latency_s: mean_s(reads),
            write_latency_s: mean_s(writes),
            latency_p50_s: all.median_ms / 1e3,
            latency_p90_s: all.p90_ms / 1e3,
            latency_p99_s: all.p99_ms / 1e3,
            flush_latency_s: mean_s(flushes),
            disk_utilization: busy_disks / present as f64,
            bus_utilization: busy_buses / measured.at_close.buses.len() as f64,
        }
    }
}
