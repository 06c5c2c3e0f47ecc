//! Learning a disk's parameters by timing it.
//!
//! A hard drive's mechanism shows in particular reads (`probe`, `platters`). For the rest, plain
//! loads are timed (`scaling`), and a device model's values are moved until it gives the same times
//! (`fit`, `still`). Beside a quick disk, the daemon's own time counts too (`serving`).

mod fit;
mod platters;
mod probe;
mod scaling;
mod serving;
mod still;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use emudisk::rig::{Rig, RigError};
use raidcore::disk::{Content, DiskError, Medium};
use raidcore::{Disk, Runtime};
use serde::Serialize;

use self::probe::{BLOCK_BYTES, Probe, median, spread, steady_mean};
pub use self::scaling::{Command, SCRATCH_BYTES, Throttle, Timing};
use self::scaling::{Loader, grid};
pub use self::serving::Serving;

/// Smaller disks fit in a drive's cache, and have too few tracks to seek over.
const SIZE_BYTES_MIN: u64 = 8 << 20;

/// The distances at which seeks are timed, as shares of the disk.
const SEEK_SHARES: [f64; 7] = [0.004, 0.02, 0.08, 0.2, 0.35, 0.55, 0.8];

const ZONES: usize = 5;

/// Why a disk could not be calibrated.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CalibrationError {
    /// There is too little to read.
    #[error("it holds only {0} bytes; calibrate something of at least 8 MiB")]
    TooSmall(u64),
    /// A read failed.
    #[error("a read failed")]
    Read(#[from] DiskError),
    /// The scratch disk is too small.
    #[error("the scratch space holds only {0} bytes; give it at least 8 MiB")]
    ScratchTooSmall(u64),
    /// A write or a flush failed.
    #[error("a write to the scratch space failed")]
    Write(#[source] DiskError),
}

/// What answered the reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Source {
    /// Platters: seeks and rotation showed.
    Rotating,
    /// Flash: its times fit dies that reads meet at by chance.
    Flash,
    /// The page cache, or other memory.
    PageCache,
    /// The holes of a sparse file, which are on no device.
    Holes,
    /// A virtual disk or a remote export: its times fit workers behind a link.
    Server,
}

/// The measured timing of a disk.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Calibration {
    /// What answered.
    pub source: Source,
    /// How much of it there is.
    pub size_bytes: u64,
    /// The mean time of a random 4 KiB read.
    pub random_read_ms: f64,
    /// The time to read the same 4 KiB again, if a cache made that quick.
    pub cached_read_ms: Option<f64>,
    /// The time of one revolution, if it rotates.
    pub revolution_ms: Option<f64>,
    /// Seek times, by the share of the disk that is crossed.
    pub seek_ms: Vec<(f64, f64)>,
    /// The sequential rate in each of some equal parts, from the start.
    pub zone_bytes_per_s: Vec<f64>,
    /// The rate from its cache, if it has one.
    pub bus_bytes_per_s: Option<f64>,
    /// How many times as many random reads it completes with 32 outstanding as with one.
    pub queueing_gain: f64,
    /// The limit on its rate, if one showed.
    pub throttle: Option<Throttle>,
    /// The reads, from the smallest and shallowest on, and then any writes and flushes.
    pub timings: Vec<Timing>,
    /// What serving a request costs, once [`time_serving`](Self::time_serving) has measured that.
    pub serving: Option<Serving>,
    /// From the 10th percentile of random 4 KiB reads to the 90th.
    #[serde(skip)]
    random_read_spread_ms: f64,
    /// The tables of its rig.
    #[serde(skip)]
    tables: String,
}

/// Times reads of `disk`, some 20 seconds' worth. It writes nothing. `progress` is told the share
/// done.
pub async fn calibrate(
    disk: &Arc<dyn Disk>,
    runtime: &Runtime,
    seed: u64,
    progress: impl FnMut(f64),
) -> Result<Calibration, CalibrationError> {
    calibrate_with_scratch(disk, None, runtime, seed, progress).await
}

/// As [`calibrate`], and times writes and flushes on `scratch`, which lies on the same device. Up
/// to [`SCRATCH_BYTES`] at its start are overwritten.
pub async fn calibrate_with_scratch(
    disk: &Arc<dyn Disk>,
    scratch: Option<&Arc<dyn Disk>>,
    runtime: &Runtime,
    seed: u64,
    mut progress: impl FnMut(f64),
) -> Result<Calibration, CalibrationError> {
    let scratch_bytes = scratch.map(|scratch| scratch.info().size_bytes);
    if let Some(bytes) = scratch_bytes.filter(|&bytes| bytes < SIZE_BYTES_MIN) {
        return Err(CalibrationError::ScratchTooSmall(bytes));
    }
    let mut loader = Loader::new(&**disk, runtime, seed);
    let mut found =
        explore(disk, &mut loader, runtime, seed, |share| progress(0.5 * share)).await?;
    // A hard drive's commands are slow, and steady.
    let rotates = found.source == Source::Rotating;
    let (passes, time) = if rotates { (1, 600) } else { (3, 80) };
    let time = Duration::from_millis(time);
    let reads = match rotates {
        true => grid(Command::Read, &[4 << 10, 256 << 10], &[1, 4, 16]),
        false => grid(Command::Read, &[4 << 10, 64 << 10, 256 << 10], &[1, 2, 4, 8, 16, 32]),
    };
    found.timings =
        loader.measure(reads, passes, time, |share| progress(0.5 + 0.3 * share)).await?;
    if let Some(scratch) = scratch {
        let mut loader = Loader::new(&**scratch, runtime, seed);
        loader.throttle = found.throttle;
        loader.fill().await.map_err(CalibrationError::Write)?;
        let writes = grid(Command::Write, &[4 << 10, 128 << 10], &[1, 4, 16]);
        let loads = [writes, grid(Command::Flush, &[4 << 10, 128 << 10], &[1, 16])].concat();
        let timed = loader.measure(loads, passes, time, |share| progress(0.8 + 0.2 * share)).await;
        found.timings.extend(timed.map_err(CalibrationError::Write)?);
    }
    found.fit();
    Ok(found)
}

/// Finds what kind of disk it is and, if it rotates, its mechanism.
async fn explore(
    disk: &Arc<dyn Disk>,
    loader: &mut Loader<'_>,
    runtime: &Runtime,
    seed: u64,
    mut progress: impl FnMut(f64),
) -> Result<Calibration, CalibrationError> {
    let size_bytes = disk.info().size_bytes;
    if size_bytes < SIZE_BYTES_MIN {
        return Err(CalibrationError::TooSmall(size_bytes));
    }
    let mut probe = Probe::new(disk, runtime, seed);
    let random = probe.random_reads().await?;
    let backward_s = probe.backward_read_s().await?;
    let source = source(disk, &random, backward_s).await?;
    let rotates = source == Source::Rotating;
    let cached_s =
        Some(probe.reread_s(BLOCK_BYTES).await?).filter(|&s| !rotates || s < backward_s / 2.0);
    // The holes of a remote export come through its throttle too.
    if source == Source::Server || source == Source::Holes && !disk.knows_holes() {
        loader.find_throttle().await?;
    }
    progress(0.2);

    let zone_bytes_per_s = probe.zone_rates(if rotates { ZONES } else { 1 }, backward_s).await?;
    let block_s = BLOCK_BYTES as f64 / median(&zone_bytes_per_s);
    // Stepping back by a block gains that block's time on a whole revolution.
    let revolution_s = rotates.then_some(backward_s + block_s);
    progress(0.4);

    let mut seek_ms = Vec::new();
    for &share in SEEK_SHARES.iter().filter(|_| rotates) {
        let read_s = steady_mean(&probe.reads_at_distance(share).await?, 1.0);
        let other_s = cached_s.unwrap_or(0.0) + (backward_s + block_s) / 2.0 + block_s;
        seek_ms.push((share, (read_s - other_s).max(0.0) * 1e3));
        progress(0.4 + 0.5 * seek_ms.len() as f64 / SEEK_SHARES.len() as f64);
    }
    make_ascending(&mut seek_ms);

    let bus_bytes_per_s = match cached_s {
        Some(small_s) => Some(probe.cache_rate(small_s).await?),
        None => None,
    };
    let random_s = steady_mean(&random, 1.0);
    let queueing_gain = probe.queued_reads_per_s().await? * random_s;
    loader.rest(f64::MAX).await;
    Ok(Calibration {
        source,
        size_bytes,
        random_read_ms: random_s * 1e3,
        cached_read_ms: cached_s.map(|seconds| seconds * 1e3),
        revolution_ms: revolution_s.map(|seconds| seconds * 1e3),
        seek_ms,
        zone_bytes_per_s,
        bus_bytes_per_s,
        queueing_gain,
        throttle: loader.throttle,
        timings: Vec::new(),
        serving: None,
        random_read_spread_ms: spread(&random, 0.1) * 1e3,
        tables: String::new(),
    })
}

impl Calibration {
    /// The text of a rig called `name`, and the rig that it loads as.
    pub fn to_rig(&self, name: &str) -> Result<(String, Rig), RigError> {
        let name = name.replace(char::is_control, "?").replace('\\', "\\\\").replace('"', "\\\"");
        let description = match self.source {
            Source::Rotating => "a rotating drive",
            Source::Flash => "flash",
            Source::Server => "a virtual disk or a remote export",
            Source::PageCache => "the page cache, not a disk",
            Source::Holes => "the holes of a sparse file, not a disk",
        };
        let how = if self.writes().is_empty() { ", with reads alone" } else { "" };
        let text = format!(
            "# Measured by `raidd calibrate`{how}.\n\
             name = \"{name}\"\n\
             description = \"calibrated: {description}\"\n\
             validated = false\n\n{}{}",
            self.tables,
            self.serving.as_ref().map_or(String::new(), Serving::table)
        );
        Rig::from_toml(&text, "the calibrated rig").map(|rig| (text, rig))
    }

    fn fit(&mut self) {
        self.tables = if let Some(revolution_ms) = self.revolution_ms {
            self.fit_platters(revolution_ms)
        } else {
            let server = self.fit_server();
            let may_be_flash = self.source == Source::Server && self.throttle.is_none();
            let error = |tables: &String| fit::error(tables, &self.timings);
            let flash =
                may_be_flash.then(|| self.fit_flash()).filter(|it| error(it) < error(&server));
            self.source = if flash.is_some() { Source::Flash } else { self.source };
            flash.unwrap_or(server)
        };
        if let Ok((_, rig)) = self.to_rig("fitted") {
            let times_ms: Vec<_> = fit::simulate(&rig, &self.timings).collect();
            self.timings.iter_mut().zip(times_ms).for_each(|(timing, ms)| timing.rig_ms = ms);
        }
    }

    fn reads(&self) -> &[Timing] {
        &self.timings[..self.timings.partition_point(|it| it.command == Command::Read)]
    }

    /// With the flushes.
    fn writes(&self) -> &[Timing] {
        &self.timings[self.reads().len()..]
    }

    /// A small write alone, and the flush after one.
    fn write_and_flush_ms(&self) -> Option<[f64; 2]> {
        let first = |command| self.timings.iter().find(|timing| timing.command == command);
        Some([first(Command::Write)?.measured_ms, first(Command::Flush)?.measured_ms])
    }
}

async fn source(
    disk: &Arc<dyn Disk>,
    random: &[f64],
    backward_s: f64,
) -> Result<Source, DiskError> {
    /// A revolution at 30,000 rpm.
    const REVOLUTION_S_MIN: f64 = 2e-3;
    /// Quicker than any device behind a driver.
    const MEMORY_S_MAX: f64 = 20e-6;
    /// Holes that take longer lie behind something that is worth timing.
    const HOLE_S_MAX: f64 = 500e-6;
    let info = disk.info();
    // A slow link is slow every time. A platter is anywhere from 0 to a revolution away.
    if backward_s > REVOLUTION_S_MIN && spread(random, 0.25) > backward_s / 3.0 {
        return Ok(Source::Rotating);
    }
    let middle = info.size_bytes / BLOCK_BYTES / 2 * BLOCK_BYTES;
    let run = disk.allocation(middle, middle).await?;
    Ok(if run.content == Content::Hole && run.len >= middle / 2 && median(random) < HOLE_S_MAX {
        Source::Holes
    } else if matches!(info.medium, Medium::Memory | Medium::PageCache)
        || median(random) < MEMORY_S_MAX
    {
        Source::PageCache
    } else {
        Source::Server
    })
}

/// Removes the dips that noise leaves in a curve, keeping midway between its two envelopes.
fn make_ascending(curve: &mut [(f64, f64)]) {
    let values: Vec<f64> = curve.iter().map(|&(_, value)| value).collect();
    for (index, (_, value)) in curve.iter_mut().enumerate() {
        let highest_before = values[..=index].iter().copied().fold(0.0, f64::max);
        let lowest_after = values[index..].iter().copied().fold(f64::MAX, f64::min);
        *value = (highest_before + lowest_after) / 2.0;
    }
}
