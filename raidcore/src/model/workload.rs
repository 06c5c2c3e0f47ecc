//! What a prediction knows about the requests.

use std::ops::Range;

use crate::SECTOR_BYTES;
use crate::layout::Geometry;

/// A distribution of request sizes.
#[derive(Clone, Debug, PartialEq)]
pub struct Sizes {
    /// Ascending sizes in whole sectors, with shares that add up to 1.
    shares: Vec<(u64, f64)>,
}

impl Sizes {
    /// More distinct sizes than this are merged, which bounds the cost of a prediction.
    const DISTINCT_MAX: usize = 24;
    const BYTES_MAX: u64 = 1 << 30;

    /// One size, rounded up to whole sectors.
    pub fn fixed(bytes: u64) -> Self {
        Self { shares: vec![(Self::whole_sectors(bytes), 1.0)] }
    }

    /// Sizes with their relative frequencies. `None` if no frequency is positive.
    pub fn weighted(sizes: impl IntoIterator<Item = (u64, f64)>) -> Option<Self> {
        let mut shares: Vec<_> = sizes
            .into_iter()
            .filter(|&(_, weight)| weight > 0.0 && weight.is_finite())
            .map(|(bytes, weight)| (Self::whole_sectors(bytes), weight))
            .collect();
        shares.sort_by_key(|&(bytes, _)| bytes);
        let total: f64 = shares.iter().map(|&(_, weight)| weight).sum();
        let (smallest, largest) = (shares.first()?.0 as f64, shares.last()?.0 as f64);
        // Neighbours share a bin of a logarithmic scale, and keep their mean.
        let bins_per_e = (Self::DISTINCT_MAX - 1) as f64 / (largest / smallest).ln().max(1.0);
        let bin = |bytes: u64| ((bytes as f64 / smallest).ln() * bins_per_e) as u32;
        let merge = |group: &[(u64, f64)]| {
            let weight: f64 = group.iter().map(|&(_, weight)| weight).sum();
            let bytes: f64 = group.iter().map(|&(bytes, weight)| bytes as f64 * weight).sum();
            let sectors = (bytes / weight / SECTOR_BYTES as f64).round() as u64;
            (sectors * SECTOR_BYTES, weight / total)
        };
        Some(Self { shares: shares.chunk_by(|a, b| bin(a.0) == bin(b.0)).map(merge).collect() })
    }

    /// Each size with its share of the requests, smallest first.
    pub fn shares(&self) -> impl Iterator<Item = (u64, f64)> + '_ {
        self.shares.iter().copied()
    }

    /// The mean of `value` over the requests.
    pub(crate) fn mean_of(&self, value: impl Fn(f64) -> f64) -> f64 {
        self.shares().map(|(bytes, share)| share * value(bytes as f64)).sum()
    }

    /// The mean size.
    pub fn mean_bytes(&self) -> f64 {
        self.mean_of(|bytes| bytes)
    }

    fn whole_sectors(bytes: u64) -> u64 {
        bytes.clamp(1, Self::BYTES_MAX).next_multiple_of(SECTOR_BYTES)
    }
}

/// Where requests may start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Alignment {
    /// Where they suit the array: whole stripes on a stripe, the rest on a chunk or, when their
    /// size is not whole chunks, on the largest unit that divides both.
    #[default]
    Natural,
    /// On multiples of their own size, as fio's do.
    Size,
    /// On multiples of this many bytes.
    Bytes(u64),
}

impl Alignment {
    /// The distance between the places where a request of `len` bytes may start.
    pub fn step_bytes(self, geometry: &Geometry, len: u64) -> u64 {
        let stripe_bytes = geometry.chunk_bytes * geometry.data_units() as u64;
        let bytes = match self {
            Self::Natural if len.is_multiple_of(stripe_bytes) => stripe_bytes,
            Self::Natural => gcd(len, geometry.chunk_bytes),
            Self::Size => len,
            Self::Bytes(bytes) => bytes,
        };
        (bytes / SECTOR_BYTES).max(1) * SECTOR_BYTES
    }
}

pub(super) fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// A closed loop: a fixed number of clients, each with one request outstanding at all times.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Workload {
    /// The share of requests that are reads, from 0 to 1.
    pub read_share: f64,
    /// The sizes of reads.
    pub read_sizes: Sizes,
    /// The sizes of writes.
    pub write_sizes: Sizes,
    /// The mean number of requests outstanding, at least 1.
    pub concurrency: f64,
    /// The share of requests that start where the one before ended.
    pub sequential_share: f64,
    /// The part of the array that is touched, within `0.0..1.0`.
    pub span: Range<f64>,
    /// Where requests start.
    pub alignment: Alignment,
    /// Flushes, and writes with FUA, for each write.
    pub flushes_per_write: f64,
}

impl Workload {
    /// Random reads of the whole array.
    pub fn reads(sizes: Sizes, concurrency: f64) -> Self {
        Self {
            read_share: 1.0,
            write_sizes: sizes.clone(),
            read_sizes: sizes,
            concurrency,
            sequential_share: 0.0,
            span: 0.0..1.0,
            alignment: Alignment::default(),
            flushes_per_write: 0.0,
        }
    }

    /// Random writes of the whole array.
    pub fn writes(sizes: Sizes, concurrency: f64) -> Self {
        Self { read_share: 0.0, ..Self::reads(sizes, concurrency) }
    }

    /// The mean size of reads and writes together.
    pub fn mean_bytes(&self) -> f64 {
        self.read_share * self.read_sizes.mean_bytes()
            + (1.0 - self.read_share) * self.write_sizes.mean_bytes()
    }

    pub(super) fn is_valid(&self) -> bool {
        let shares = [self.read_share, self.sequential_share, self.span.start, self.span.end];
        shares.iter().all(|share| (0.0..=1.0).contains(share))
            && self.span.start <= self.span.end
            && (f64::MIN_POSITIVE..1e9).contains(&self.concurrency)
            && (0.0..f64::INFINITY).contains(&self.flushes_per_write)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::Level;

    #[test]
    fn many_sizes_are_merged_and_keep_their_mean() {
        let sizes = Sizes::weighted((1..=2000).map(|sectors| (sectors * 512, 1.0))).unwrap();
        assert!(sizes.shares().count() <= Sizes::DISTINCT_MAX);
        assert!((sizes.mean_bytes() / (1000.5 * 512.0) - 1.0).abs() < 1e-3);
    }

    #[test]
    fn sizes_need_a_positive_weight() {
        assert_eq!(Sizes::weighted([(4096, 0.0), (512, f64::NAN)]), None);
    }

    #[test]
    fn natural_alignment_follows_the_geometry() {
        let geometry = Geometry::new(Level::Raid5, 5, 65536);
        let step_kib = |kib: u64| Alignment::Natural.step_bytes(&geometry, kib << 10) >> 10;
        assert_eq!([4, 96, 128, 512].map(step_kib), [4, 32, 64, 256]);
    }
}
