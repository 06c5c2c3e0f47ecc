//! Closed-loop workloads through a real [`Array`] on emulated disks, in virtual time.

pub(crate) mod clients;
mod load;

use std::sync::Arc;
use std::time::Duration;

use emudisk::rig::Rig;
use emudisk::store::{MemoryDisk, NullDisk};
use emudisk::timing::{Emulator, Stats};
use emudisk::virtual_time::Simulation;
use futures_util::future::try_join_all;
pub use load::{Load, REQUEST_BYTES_MAX, SizeDistribution};
pub(crate) use load::{Request, noise};
use raidcore::array::{Consistency, CreateError, CreateOptions, IoError, OpenError, OpenOptions};
use raidcore::disk::Durability;
use raidcore::layout::{Geometry, Layout, LayoutError};
use raidcore::model::{Model, Prediction, Setup};
use raidcore::{Array, ArrayOffset, Disk, Role, Runtime, buffer};
use uuid::Uuid;

use self::clients::{Measured, Window};
use crate::advice;

const WRITTEN_BYTES_MAX: f64 = (192 << 20) as f64;

/// Why an experiment could not be run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ExperimentError {
    /// The geometry cannot be laid out.
    #[error(transparent)]
    Layout(#[from] LayoutError),
    /// The array could not be created.
    #[error(transparent)]
    Create(#[from] CreateError),
    /// The array could not be opened.
    #[error(transparent)]
    Open(#[from] OpenError),
    /// A request failed.
    #[error(transparent)]
    Io(#[from] IoError),
    /// Too many members are missing.
    #[error("{0} cannot run with those members missing; lose fewer, or choose another level")]
    Failed(raidcore::layout::Level),
    /// The clock never moved.
    #[error("every request was served from memory, in no time; touch more of the array")]
    Instant,
}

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
}

/// What an experiment measured. The fields are those of a [`Prediction`].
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
}

impl Experiment {
    /// An array over the whole of the rig's disks.
    pub fn new(rig: &Rig, geometry: Geometry, load: Load) -> Self {
        let setup = Setup::new(geometry, rig.drive.capacity_bytes());
        Self { rig: rig.clone(), setup, load, requests: 4000, seed: 1 }
    }

    /// What `model` expects of it.
    pub fn predict(&self, model: Model) -> Option<Prediction> {
        advice::predict(model, &self.rig, &self.setup, &self.load.workload())
    }

    /// Runs it to a steady state, and measures that.
    pub fn run(&self) -> Result<Outcome, ExperimentError> {
        let geometry = self.setup.geometry;
        Layout::new(geometry, self.setup.member_bytes)?;
        if !geometry.survives(|role| !self.setup.missing.contains(&role)) {
            return Err(ExperimentError::Failed(geometry.level));
        }
        let simulation = Simulation::new();
        let runtime = simulation.runtime();
        let emulator = Emulator::new(&self.rig, runtime.clone());
        let measured = simulation.block_on(async {
            let (array, _missing) = self.assemble(&emulator, &runtime).await?;
            self.measure(&array, &emulator, &runtime).await
        })?;
        Ok(self.summarize(&measured))
    }

    /// Returns the missing disks too, which keep their places on the bus for as long as they live.
    async fn assemble(
        &self,
        emulator: &Emulator,
        runtime: &Runtime,
    ) -> Result<(Array, Vec<Arc<dyn Disk>>), ExperimentError> {
        let Setup { geometry, member_bytes, consistency, .. } = self.setup;
        let has_metadata = matches!(consistency, Consistency::Bitmap | Consistency::Journal);
        let backing = |name: String| -> Arc<dyn Disk> {
            if has_metadata {
                Arc::new(MemoryDisk::new(name, member_bytes))
            } else {
                Arc::new(NullDisk::new(name, member_bytes))
            }
        };
        let blank: Vec<_> = (0..geometry.members).map(|i| backing(format!("disk{i}"))).collect();
        let disks: Vec<_> = blank.iter().map(|disk| emulator.attach(disk.clone())).collect();
        let present = disks
            .iter()
            .enumerate()
            .map(|(role, disk)| (!self.setup.missing.contains(&Role(role))).then(|| disk.clone()));
        let mut options = OpenOptions::default();
        options.scheduler = self.setup.scheduler;
        options.write_cache_bytes = self.setup.write_cache_bytes;
        options.checksum_cache_bytes = self.setup.checksum_cache_bytes;
        // Under a deliberate overload, a slow answer is no sign of a sick disk.
        options.read_deadline = Duration::from_secs(24 * 3600);
        options.write_deadline = options.read_deadline;
        let array = if has_metadata {
            let mut new = CreateOptions::new(geometry, Uuid::from_u64_pair(1, self.seed));
            new.consistency = consistency;
            // Untimed, the disks show that they are blank, so that no resync is due.
            Array::create(&blank, &new, runtime).await?;
            Array::open(present.flatten().collect(), options, runtime.clone()).await?
        } else {
            Array::bare(geometry, present.collect(), options, runtime.clone())?
        };
        Ok((array, disks))
    }

    async fn measure(
        &self,
        array: &Array,
        emulator: &Emulator,
        runtime: &Runtime,
    ) -> Result<Measured<Stats>, ExperimentError> {
        // Zeros are cheapest to simulate, but leave checksums as they were, and so unwritten.
        let has_journal = self.setup.consistency == Consistency::Journal;
        let noise = has_journal.then(|| noise(self.load.sizes.largest_bytes(), self.seed));
        let data = |len| noise.as_ref().map_or_else(|| buffer::zeros(len), |all| all.slice(..len));
        let issue = async |Request { is_read, offset, len }| match is_read {
            true => array.read(ArrayOffset(offset), len).await.map(drop),
            false => array.write(ArrayOffset(offset), data(len), Durability::Cached).await,
        };
        if has_journal {
            self.load_checksums(array).await?;
        }
        let window = self.window();
        let requests = self.load.requests(self.setup.geometry, array.size_bytes(), self.seed);
        let requests = requests.take(4 * (window.warm_up + window.requests) as usize);
        let concurrency = self.load.concurrency;
        let measured =
            clients::run(runtime, concurrency, window, requests, issue, || emulator.stats());
        measured.await?.ok_or(ExperimentError::Instant)
    }

    /// A server that has run for a while has all the checksums cached, if there is room for them.
    async fn load_checksums(&self, array: &Array) -> Result<(), IoError> {
        const PAGE_DATA_BYTES: u64 = 4 << 20;
        let layout = array.layout();
        let (members, chunk_bytes) =
            (layout.geometry().members as u64, layout.geometry().chunk_bytes);
        let cached_bytes = self.setup.checksum_cache_bytes as u64 / 4096 * PAGE_DATA_BYTES;
        let covered = (cached_bytes as f64 / (members * layout.member_bytes()) as f64).min(1.0);
        let rows = (PAGE_DATA_BYTES / chunk_bytes).max(1);
        let pages = if covered < 0.02 {
            0
        } else {
            (covered * layout.member_bytes() as f64) as u64 / PAGE_DATA_BYTES
        };
        let row_bytes = layout.size_bytes() / (layout.member_bytes() / chunk_bytes);
        for page in 0..pages {
            // Two rows of chunks reach every member, whichever hold their parity.
            let starts =
                (0..2 * members).map(|chunk| page * rows * row_bytes + chunk * chunk_bytes);
            let starts = starts.filter(|&start| start < layout.size_bytes());
            try_join_all(starts.map(|start| array.read(ArrayOffset(start), 512))).await?;
        }
        Ok(())
    }

    /// Long enough for the queues to settle, and for a write cache to turn over a few times.
    fn window(&self) -> Window {
        let clients = self.load.concurrency as u64;
        let (warm_up, requests) =
            (self.requests / 20 + 4 * clients, self.requests.max(8 * clients));
        let (write_share, size_bytes) =
            (1.0 - self.load.read_share, self.load.sizes.sizes().mean_bytes());
        if self.setup.consistency != Consistency::Journal || write_share == 0.0 {
            // Drives have write caches too.
            let segments =
                u64::from(self.rig.cache.write_segments) * self.setup.geometry.members as u64;
            let cached = if write_share > 0.0 { 2 * segments } else { 0 };
            return Window { warm_up: warm_up + cached, requests, duration: Duration::ZERO };
        }
        // The cache charges each write for its seeks, about as for 32 KiB.
        let cached = self.setup.write_cache_bytes as f64
            / (size_bytes + 28_672.0 * (1.0 - self.load.sequential_share));
        let cached = (cached / write_share.max(0.25)) as u64;
        // The members hold what is written, in memory.
        let affordable = (WRITTEN_BYTES_MAX / write_share / size_bytes) as u64;
        Window {
            warm_up: 4 * clients + 2 * cached,
            requests: requests.min(affordable).max(4 * cached).max(1),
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
        let all = measured.all();
        Outcome {
            requests: all.count,
            requests_per_s: measured.per_s(all.count),
            bytes_per_s: measured.per_s(all.bytes),
            latency_s: all.mean_latency_s().unwrap_or_default(),
            read_latency_s: measured.reads.mean_latency_s(),
            write_latency_s: measured.writes.mean_latency_s(),
            disk_utilization: busy_disks / present as f64,
            bus_utilization: busy_buses / measured.at_close.buses.len() as f64,
        }
    }
}
