//! How a disk's latency depends on the kind, the size and the number of its commands.

use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use raidcore::disk::{DiskError, Durability};
use raidcore::{Disk, Payload, Runtime};
use rand::{Rng, RngCore, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::Serialize;

use super::probe::{median, steady_mean};

const LARGEST_BYTES: u64 = 512 << 10;
/// As much of a scratch file as is used, if it can be filled in the time.
pub const SCRATCH_BYTES: u64 = 256 << 20;
const FILL_TIME: Duration = Duration::from_secs(3);
/// Longer than the bursts that throttles usually allow.
const SUSTAIN_TIME: Duration = Duration::from_secs(5);
const COMMANDS_MAX: usize = 2000;

/// What is timed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Command {
    /// Random reads.
    Read,
    /// Random writes.
    Write,
    /// Flushes, each after `depth` random writes.
    Flush,
}

/// A load, and its mean latency.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Timing {
    /// What was timed.
    pub command: Command,
    /// The size of each read or write.
    pub bytes: u64,
    /// How many were outstanding.
    pub depth: usize,
    /// The median over the passes.
    pub measured_ms: f64,
    /// From the quickest pass to the slowest, as a share of that.
    pub noise: Option<f64>,
    /// What the rig gives for the same load.
    pub rig_ms: f64,
    /// How many commands a pass had, and over how much of the disk.
    #[serde(skip)]
    pub(super) count: usize,
    #[serde(skip)]
    pub(super) span_bytes: u64,
}

/// A limit on a disk's rate, which lets a burst through.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Throttle {
    /// The rate that lasts.
    pub bytes_per_s: f64,
    /// What it lets through beyond that rate, after a rest.
    pub burst_bytes: f64,
}

/// The loads of one kind of command: each size at each depth.
pub(super) fn grid(command: Command, sizes: &[u64], depths: &[usize]) -> Vec<Timing> {
    let timing = |bytes, depth| {
        let (measured_ms, noise, rig_ms, count, span_bytes) = Default::default();
        Timing { command, bytes, depth, measured_ms, noise, rig_ms, count, span_bytes }
    };
    sizes.iter().flat_map(|&bytes| depths.iter().map(move |&depth| timing(bytes, depth))).collect()
}

/// Puts random loads on the start of one disk.
pub(super) struct Loader<'a> {
    disk: &'a dyn Disk,
    runtime: &'a Runtime,
    random: ChaCha8Rng,
    span_bytes: u64,
    /// Random, so that nothing can compress it.
    data: Bytes,
    /// Loads stay within its burst, so as to time what is behind it.
    pub throttle: Option<Throttle>,
}

impl<'a> Loader<'a> {
    pub(crate) fn new(disk: &'a dyn Disk, runtime: &'a Runtime, seed: u64) -> Self {
        let (mut random, mut data) =
            (ChaCha8Rng::seed_from_u64(!seed), vec![0; LARGEST_BYTES as usize]);
        random.fill_bytes(&mut data);
        let span_bytes = disk.info().size_bytes;
        Self { disk, runtime, random, span_bytes, data: data.into(), throttle: None }
    }

    /// Reads as fast as it can for a while, and takes a rate that drops and then holds for a throttle.
    pub(crate) async fn find_throttle(&mut self) -> Result<(), DiskError> {
        let (runtime, began) = (self.runtime, self.runtime.now());
        let is_over = |count| {
            let elapsed = runtime.now() - began;
            elapsed >= SUSTAIN_TIME || elapsed.is_zero() && count >= COMMANDS_MAX
        };
        let times = self.run(Command::Read, LARGEST_BYTES, 16, is_over).await?;
        let ends: Vec<_> = times.iter().map(|(_, end)| (*end - began).as_secs_f64()).collect();
        let (total_s, bytes) = (ends[ends.len() - 1], LARGEST_BYTES as f64);
        let rate = |from: f64, to: f64| {
            let ended = |share: f64| ends.partition_point(|&end| end <= share * total_s) as f64;
            (ended(to) - ended(from)) * bytes / ((to - from) * total_s)
        };
        let (bytes_per_s, earlier, later) = (rate(0.5, 1.0), rate(0.5, 0.75), rate(0.75, 1.0));
        let burst_bytes = ends.len() as f64 * bytes - bytes_per_s * total_s;
        let holds = (earlier - later).abs() <= 0.1 * bytes_per_s + 2.0 * bytes / (0.25 * total_s);
        let has_dropped = rate(0.0, 0.25) > 1.6 * bytes_per_s && burst_bytes > 0.5 * bytes_per_s;
        self.throttle = (holds && has_dropped).then_some(Throttle { bytes_per_s, burst_bytes });
        self.rest(burst_bytes).await;
        Ok(())
    }

    /// Writes the start of the disk, and keeps to that from now on. A block's first write is slower.
    pub(crate) async fn fill(&mut self) -> Result<(), DiskError> {
        let (began, mut filled) = (self.runtime.now(), 0);
        while filled + LARGEST_BYTES <= self.span_bytes.min(SCRATCH_BYTES)
            && self.runtime.now() - began < FILL_TIME
        {
            self.disk.write(filled, self.data.clone().into(), Durability::Cached).await?;
            filled += LARGEST_BYTES;
        }
        self.span_bytes = filled;
        self.disk.flush().await?;
        self.rest(filled as f64).await;
        Ok(())
    }

    /// Times each load for about `time`, in several passes. `progress` is told the share done.
    pub(crate) async fn measure(
        &mut self,
        mut loads: Vec<Timing>,
        passes: usize,
        time: Duration,
        mut progress: impl FnMut(f64),
    ) -> Result<Vec<Timing>, DiskError> {
        let burst_bytes = self.throttle.map_or(f64::MAX, |throttle| throttle.burst_bytes);
        loads.retain(|it| it.depth == 1 || (8 * it.depth as u64 * it.bytes) as f64 <= burst_bytes);
        let mut means_ms = vec![Vec::new(); loads.len()];
        for step in 0..passes * loads.len() {
            let index = step % loads.len();
            means_ms[index].push(self.mean_ms(&mut loads[index], time).await?);
            progress((step + 1) as f64 / (passes * loads.len()) as f64);
        }
        for (load, mut means_ms) in loads.iter_mut().zip(means_ms) {
            means_ms.sort_by(f64::total_cmp);
            (load.measured_ms, load.span_bytes) = (median(&means_ms), self.span_bytes);
            load.noise =
                (passes > 1).then(|| (means_ms[passes - 1] - means_ms[0]) / load.measured_ms);
        }
        Ok(loads)
    }

    async fn mean_ms(&mut self, load: &mut Timing, time: Duration) -> Result<f64, DiskError> {
        /// What commands that take no time at all count as.
        const INSTANT_MS: f64 = 1e-3;
        let Timing { command, bytes, depth, .. } = *load;
        let (runtime, began) = (self.runtime, self.runtime.now());
        let most_bytes = self.throttle.map_or(f64::MAX, |it| it.bytes_per_s * time.as_secs_f64());
        let is_over = |count: usize| {
            let is_enough = count >= COMMANDS_MAX || (count as u64 * bytes) as f64 >= most_bytes;
            count >= 3 * depth && (is_enough || runtime.now() - began >= time)
        };
        let mut times = Vec::new();
        if command == Command::Flush {
            while !is_over(times.len() * depth) {
                self.run(Command::Write, bytes, depth, |count| count >= depth).await?;
                let issued_at = runtime.now();
                self.disk.flush().await?;
                times.push((issued_at, runtime.now()));
            }
        } else {
            times = self.run(command, bytes, depth, is_over).await?;
            // The first ones found no queue.
            times.sort_unstable();
            times.drain(..depth);
        }
        if command == Command::Write {
            self.disk.flush().await?;
        }
        load.count = times.len();
        let moved =
            if command == Command::Flush { times.len() * depth } else { times.len() + depth };
        self.rest(moved as f64 * bytes as f64).await;
        let times_ms = times.iter().map(|&(from, to)| (to - from).as_secs_f64() * 1e3);
        let times_ms: Vec<_> = times_ms.collect();
        // A write that waits for room in a cache is no hiccup.
        let mean_ms = match command {
            Command::Write => times_ms.iter().sum::<f64>() / times_ms.len() as f64,
            _ => steady_mean(&times_ms, 10.0),
        };
        Ok(mean_ms.max(INSTANT_MS))
    }

    /// Keeps `depth` commands outstanding until it `is_over` for the number issued. Returns when
    /// each began and ended, in the order of their ends.
    pub(super) async fn run(
        &mut self,
        command: Command,
        bytes: u64,
        depth: usize,
        is_over: impl Fn(usize) -> bool,
    ) -> Result<Vec<(Duration, Duration)>, DiskError> {
        let (mut running, mut times) = (FuturesUnordered::new(), Vec::new());
        loop {
            while running.len() < depth && !is_over(times.len() + running.len()) {
                let offset = self.random.random_range(0..self.span_bytes / bytes) * bytes;
                let issued_at = self.runtime.now();
                let done = if command == Command::Read {
                    self.disk.read(offset, bytes as usize).then(|read| read.map(drop))
                } else {
                    let data = Payload::from(self.data.slice(..bytes as usize));
                    self.disk.write(offset, data, Durability::Cached)
                };
                running.push(async move { done.await.map(|()| issued_at) });
            }
            let Some(issued_at) = running.next().await else { return Ok(times) };
            times.push((issued_at?, self.runtime.now()));
        }
    }

    /// Waits until the throttle has forgotten `bytes`.
    pub(crate) async fn rest(&self, bytes: f64) {
        if let Some(Throttle { bytes_per_s, burst_bytes }) = self.throttle {
            self.runtime.sleep(Duration::from_secs_f64(bytes.min(burst_bytes) / bytes_per_s)).await;
        }
    }
}
