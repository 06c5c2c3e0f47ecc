//! Running totals since an emulator began.

use std::time::Duration;

/// A snapshot of an [`Emulator`](super::Emulator)'s totals.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Stats {
    /// By bus number.
    pub buses: Vec<BusStats>,
    /// The attached disks, bus by bus.
    pub disks: Vec<DiskStats>,
    /// How long after the model's moment completions were delivered.
    pub lateness: Lateness,
}

/// The totals of one bus.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct BusStats {
    /// Time for which any device held it.
    pub busy: Duration,
    /// The data that it carried.
    pub data_bytes: u64,
    /// Reads completed.
    pub reads: u64,
    /// Those that kept round order, by [`RoundWindow`](super::RoundWindow).
    pub reads_in_rounds: u64,
}

/// The totals of one disk.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct DiskStats {
    /// The name of its backing disk.
    pub name: String,
    /// The number of its bus.
    pub bus: u32,
    /// Time for which the drive held a command or unwritten data.
    pub busy: Duration,
    /// Time for which its arm sought, waited for a sector or transferred, read-ahead included.
    /// On flash, the time for which any die was at work.
    pub arm_busy: Duration,
    /// Commands completed.
    pub commands: u64,
}

/// A histogram of delays. In virtual time they are all zero.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Lateness {
    /// How many completions there were.
    pub count: u64,
    /// Their total delay.
    pub sum: Duration,
    /// The longest delay.
    pub max: Duration,
    /// How many were above the previous of [`Self::BOUNDS`] and at most this one. Longer delays
    /// are in no bucket.
    pub buckets: [u64; Self::BOUNDS.len()],
}

impl Lateness {
    /// The upper bounds of the buckets.
    pub const BOUNDS: [Duration; 10] = {
        const fn us(micros: u64) -> Duration {
            Duration::from_micros(micros)
        }
        [us(10), us(25), us(50), us(75), us(100), us(250), us(500), us(1000), us(5000), us(25_000)]
    };

    pub(super) fn observe(&mut self, delay: Duration) {
        self.count += 1;
        self.sum += delay;
        self.max = self.max.max(delay);
        if let Some(bucket) = Self::BOUNDS.iter().position(|&bound| delay <= bound) {
            self.buckets[bucket] += 1;
        }
    }

    pub(super) fn merge(&mut self, other: &Self) {
        self.count += other.count;
        self.sum += other.sum;
        self.max = self.max.max(other.max);
        self.buckets.iter_mut().zip(other.buckets).for_each(|(ours, theirs)| *ours += theirs);
    }
}
