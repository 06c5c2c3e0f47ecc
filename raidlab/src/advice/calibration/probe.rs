//! The patterns of reads that expose one parameter each.

use std::sync::Arc;
use std::time::Duration;

use raidcore::disk::DiskError;
use raidcore::{Disk, Runtime};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::closed_loop::Request;
use crate::closed_loop::clients::{self, Window};
use crate::profile::regression::quantile;
use crate::trace::Op;

/// The unit of offsets and the smallest read, which any device takes.
pub(super) const BLOCK_BYTES: u64 = 4096;

pub(super) struct Probe<'a> {
    disk: &'a Arc<dyn Disk>,
    runtime: &'a Runtime,
    random: ChaCha8Rng,
    blocks: u64,
}

impl<'a> Probe<'a> {
    pub(crate) fn new(disk: &'a Arc<dyn Disk>, runtime: &'a Runtime, seed: u64) -> Self {
        let blocks = disk.info().size_bytes / BLOCK_BYTES;
        Self { disk, runtime, random: ChaCha8Rng::seed_from_u64(seed), blocks }
    }

    /// The times of reads anywhere.
    pub(crate) async fn random_reads(&mut self) -> Result<Vec<f64>, DiskError> {
        let blocks = self.anywhere(150);
        self.time_each(blocks, BLOCK_BYTES).await
    }

    /// The time of a read just behind the last. No read-ahead has it, so it waits for the platter
    /// to come round.
    pub(crate) async fn backward_read_s(&mut self) -> Result<f64, DiskError> {
        let blocks = (0..48).map(|back| self.blocks / 3 - back).collect();
        Ok(median(&self.time_each(blocks, BLOCK_BYTES).await?))
    }

    /// The time to read the same bytes again.
    pub(crate) async fn reread_s(&mut self, bytes: u64) -> Result<f64, DiskError> {
        Ok(median(&self.time_each(vec![self.blocks / 2; 21], bytes).await?))
    }

    /// The rate from the cache, given the time to read one block from it.
    pub(crate) async fn cache_rate(&mut self, block_s: f64) -> Result<f64, DiskError> {
        const BYTES: u64 = 64 << 10;
        let more_s = self.reread_s(BYTES).await? - block_s;
        Ok((BYTES - BLOCK_BYTES) as f64 / more_s.max(1e-6))
    }

    /// The times of reads that are each about `share` of the disk away from the last.
    pub(crate) async fn reads_at_distance(&mut self, share: f64) -> Result<Vec<f64>, DiskError> {
        let distance = share * self.blocks as f64;
        // Scattering both ends puts the platter at any angle, and no block is read twice.
        let scatter = (distance / 5.0).min((self.blocks as f64 - distance) / 2.0);
        let near = self.random.random::<f64>() * (self.blocks as f64 - distance - scatter);
        let end =
            |side| near + f64::from(side % 2) * distance + self.random.random::<f64>() * scatter;
        let blocks = (0..81u32).map(end).map(|block| block as u64).collect();
        self.time_each(blocks, BLOCK_BYTES).await
    }

    /// The sequential rate in the middle of each of `zones` equal parts.
    pub(crate) async fn zone_rates(
        &mut self,
        zones: usize,
        turn_s: f64,
    ) -> Result<Vec<f64>, DiskError> {
        const PIECES: u64 = 6;
        let zone_blocks = self.blocks / zones as u64;
        let most_bytes = (zone_blocks / PIECES * BLOCK_BYTES).min(4 << 20);
        // A piece lasts for many revolutions, so that one lost between pieces matters little.
        let mut len = most_bytes.min(64 << 10);
        while 2 * len <= most_bytes
            && self.time(len / BLOCK_BYTES, len).await? < (8.0 * turn_s).max(0.01)
        {
            len *= 2;
        }
        let mut rates = Vec::new();
        for zone in 0..zones as u64 {
            let first = zone * zone_blocks + (zone_blocks - PIECES * len / BLOCK_BYTES) / 2;
            let blocks = (0..PIECES).map(|piece| first + piece * len / BLOCK_BYTES).collect();
            rates.push(self.reads_per_s(blocks, len, 2).await? * len as f64);
        }
        Ok(rates)
    }

    /// The throughput of random reads with 32 outstanding.
    pub(crate) async fn queued_reads_per_s(&mut self) -> Result<f64, DiskError> {
        let blocks = self.anywhere(256);
        self.reads_per_s(blocks, BLOCK_BYTES, 32).await
    }

    fn anywhere(&mut self, count: usize) -> Vec<u64> {
        (0..count).map(|_| self.random.random_range(0..self.blocks)).collect()
    }

    async fn time(&self, block: u64, bytes: u64) -> Result<f64, DiskError> {
        let issued_at = self.runtime.now();
        self.disk.read(block * BLOCK_BYTES, bytes as usize).await?;
        Ok((self.runtime.now() - issued_at).as_secs_f64())
    }

    /// Leaves out the first read, which comes from wherever the head was.
    async fn time_each(&self, blocks: Vec<u64>, bytes: u64) -> Result<Vec<f64>, DiskError> {
        let mut times = Vec::new();
        for block in blocks {
            times.push(self.time(block, bytes).await?);
        }
        Ok(times.split_off(1))
    }

    /// Measures from the first completion until the queue starts to drain.
    async fn reads_per_s(
        &self,
        blocks: Vec<u64>,
        bytes: u64,
        depth: usize,
    ) -> Result<f64, DiskError> {
        let count = (blocks.len() - depth) as u64;
        let window = Window { warm_up: 1, requests: count, duration: Duration::ZERO };
        let read =
            |block| Request { op: Op::Read, offset: block * BLOCK_BYTES, len: bytes as usize };
        let issue = async |read: Request| self.disk.read(read.offset, read.len).await.map(drop);
        let requests = blocks.into_iter().map(read);
        let measured = clients::run(self.runtime, depth, window, requests, issue, || ()).await?;
        // Reads that took no time at all are as good as a microsecond each.
        Ok(measured.map_or(1e6, |measured| measured.per_s(measured.transfers())))
    }
}

pub(super) fn median(values: &[f64]) -> f64 {
    at_share(values, 0.5)
}

/// From the lowest value to the highest, without the `outer` share at either end.
pub(super) fn spread(values: &[f64], outer: f64) -> f64 {
    at_share(values, 1.0 - outer) - at_share(values, outer)
}

/// The mean, with the hiccups of a busy computer cut down to so many `spreads` above the median.
pub(super) fn steady_mean(times: &[f64], spreads: f64) -> f64 {
    let longest = median(times) + spreads * spread(times, 0.1);
    times.iter().map(|time| time.min(longest)).sum::<f64>() / times.len() as f64
}

fn at_share(values: &[f64], share: f64) -> f64 {
    quantile(values.iter().map(|&value| (value, 1.0)), share)
}
