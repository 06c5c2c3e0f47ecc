//! Learning a drive's parameters by timing reads.

mod probe;
mod rig;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use raidcore::disk::{Content, DiskError, Medium};
use raidcore::{Disk, Runtime};
use serde::Serialize;

use self::probe::{BLOCK_BYTES, Probe, median, spread};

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
}

/// What answered the reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Source {
    /// Platters: seeks and rotation showed.
    Rotating,
    /// Something without moving parts: flash, or a cache beyond this computer's view.
    Flash,
    /// The page cache, or other memory.
    PageCache,
    /// The holes of a sparse file, which are on no device.
    Holes,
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
}

/// Times reads of `disk`, some 15 seconds' worth for a hard drive. It writes nothing.
/// `progress` is told the share done.
pub async fn calibrate(
    disk: &Arc<dyn Disk>,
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
    progress(0.2);

    let zone_bytes_per_s = probe.zone_rates(if rotates { ZONES } else { 1 }, backward_s).await?;
    let block_s = BLOCK_BYTES as f64 / median(&zone_bytes_per_s);
    // Stepping back by a block gains that block's time on a whole revolution.
    let revolution_s = rotates.then_some(backward_s + block_s);
    progress(0.4);

    let mut seek_ms = Vec::new();
    for &share in SEEK_SHARES.iter().filter(|_| rotates) {
        let read_s = steady_mean(&probe.reads_at_distance(share).await?);
        let other_s = cached_s.unwrap_or(0.0) + (backward_s + block_s) / 2.0 + block_s;
        seek_ms.push((share, (read_s - other_s).max(0.0) * 1e3));
        progress(0.4 + 0.5 * seek_ms.len() as f64 / SEEK_SHARES.len() as f64);
    }
    make_ascending(&mut seek_ms);

    let bus_bytes_per_s = match cached_s {
        Some(small_s) => Some(probe.cache_rate(small_s).await?),
        None => None,
    };
    let random_s = steady_mean(&random);
    let queueing_gain = probe.queued_reads_per_s().await? * random_s;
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
    })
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
    let info = disk.info();
    // A slow link is slow every time. A platter is anywhere from 0 to a revolution away.
    if backward_s > REVOLUTION_S_MIN && spread(random) > backward_s / 2.0 {
        return Ok(Source::Rotating);
    }
    let middle = info.size_bytes / BLOCK_BYTES / 2 * BLOCK_BYTES;
    let run = disk.allocation(middle, middle).await?;
    Ok(if run.content == Content::Hole && run.len >= middle / 2 {
        Source::Holes
    } else if matches!(info.medium, Medium::Memory | Medium::PageCache)
        || median(random) < MEMORY_S_MAX
    {
        Source::PageCache
    } else {
        Source::Flash
    })
}

/// The mean, with the hiccups of a busy computer cut down to size.
fn steady_mean(times: &[f64]) -> f64 {
    let longest = median(times) + spread(times);
    times.iter().map(|time| time.min(longest)).sum::<f64>() / times.len() as f64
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
