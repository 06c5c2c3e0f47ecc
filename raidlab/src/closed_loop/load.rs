//! What the clients ask for: as a description for the models, and as requests for an array.

use std::num::NonZeroU64;
use std::ops::Range;

use raidcore::SECTOR_BYTES;
use raidcore::layout::Geometry;
use raidcore::model::{Alignment, Sizes, Workload};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::{Exp1, StandardNormal};

use crate::trace::Op;

/// The largest request, as over NBD.
pub const REQUEST_BYTES_MAX: u64 = 32 << 20;

/// How request sizes are drawn. They are whole sectors, up to [`REQUEST_BYTES_MAX`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SizeDistribution {
    /// Always this many bytes.
    Fixed(u64),
    /// Exponential, with this mean.
    Exponential(u64),
    /// Normal, with this mean and as large a standard deviation. A negative draw is repeated.
    Normal(u64),
}

impl SizeDistribution {
    /// The four of Chen and Patterson: exp4k, exp16k, norm400k and norm1.5m.
    pub const CHEN: [Self; 4] = [
        Self::Exponential(4 << 10),
        Self::Exponential(16 << 10),
        Self::Normal(400 << 10),
        Self::Normal(1536 << 10),
    ];

    /// The distribution as the models take it.
    pub fn sizes(self) -> Sizes {
        let (scale, density): (u64, fn(f64) -> f64) = match self {
            Self::Fixed(bytes) => return Sizes::fixed(whole_sectors(bytes as f64)),
            Self::Exponential(mean) => (mean, |x| (-x).exp()),
            Self::Normal(mean) => (mean, |x| (-(x - 1.0).powi(2) / 2.0).exp()),
        };
        let grid = (0..256).map(|step| (f64::from(step) + 0.5) / 32.0);
        Sizes::weighted(grid.map(|x| (whole_sectors(x * scale as f64), density(x))))
            .expect("the densities are positive")
    }

    fn draw(self, random: &mut impl Rng) -> u64 {
        whole_sectors(match self {
            Self::Fixed(bytes) => bytes as f64,
            Self::Exponential(mean) => mean as f64 * random.sample::<f64, _>(Exp1),
            Self::Normal(mean) => loop {
                let multiple = 1.0 + random.sample::<f64, _>(StandardNormal);
                if multiple > 0.0 {
                    break mean as f64 * multiple;
                }
            },
        })
    }
}

fn whole_sectors(bytes: f64) -> u64 {
    (bytes as u64).clamp(1, REQUEST_BYTES_MAX).next_multiple_of(SECTOR_BYTES)
}

/// Clients that each issue a request as soon as their last has completed.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Load {
    /// How large requests are.
    pub sizes: SizeDistribution,
    /// How many clients there are.
    pub concurrency: usize,
    /// The share of requests that are reads, from 0 to 1.
    pub read_share: f64,
    /// The share of requests that start where the one before ended.
    pub sequential_share: f64,
    /// The part of the array that is touched, within `0.0..1.0`.
    pub span: Range<f64>,
    /// Where the other requests start.
    pub alignment: Alignment,
    /// After every so many writes, the next request is a flush, as under fio's `fsync`.
    pub flush_every: Option<NonZeroU64>,
}

impl Load {
    /// Random reads of the whole array. Sizes that vary start on any sector.
    pub fn reads(sizes: SizeDistribution, concurrency: usize) -> Self {
        let alignment = match sizes {
            SizeDistribution::Fixed(_) => Alignment::Natural,
            _ => Alignment::Bytes(SECTOR_BYTES),
        };
        Self {
            sizes,
            concurrency,
            read_share: 1.0,
            sequential_share: 0.0,
            span: 0.0..1.0,
            alignment,
            flush_every: None,
        }
    }

    /// Random writes of the whole array.
    pub fn writes(sizes: SizeDistribution, concurrency: usize) -> Self {
        Self { read_share: 0.0, ..Self::reads(sizes, concurrency) }
    }

    /// All that a model is told of it.
    pub fn workload(&self) -> Workload {
        let mut workload = Workload::reads(self.sizes.sizes(), self.concurrency as f64);
        workload.read_share = self.read_share;
        workload.sequential_share = self.sequential_share;
        workload.span = self.span.clone();
        workload.alignment = self.alignment;
        workload.flushes_per_write = self.flush_every.map_or(0.0, |every| 1.0 / every.get() as f64);
        workload
    }

    /// Its requests without end, for an array of `size_bytes`. One that would not fit is cut.
    pub(crate) fn requests(
        &self,
        geometry: Geometry,
        size_bytes: u64,
        seed: u64,
    ) -> impl Iterator<Item = Request> {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let [first, end] = [self.span.start, self.span.end]
            .map(|share| ((share * size_bytes as f64) as u64).min(size_bytes));
        let mut last_end = None;
        std::iter::repeat_with(move || {
            let len = self.sizes.draw(&mut random).min(size_bytes);
            let is_read = random.random::<f64>() < self.read_share;
            let continues = random.random::<f64>() < self.sequential_share;
            let step = self.alignment.step_bytes(&geometry, len);
            let last = end.saturating_sub(len);
            // Scaling one draw keeps runs with other sizes or chunks on the same places.
            let place =
                first as f64 + random.random::<f64>() * (last + step).saturating_sub(first) as f64;
            let anywhere = (place as u64).min(last) / step * step;
            let offset = last_end.filter(|&at| continues && at <= last).unwrap_or(anywhere);
            last_end = Some(offset + len);
            Request { op: if is_read { Op::Read } else { Op::Write }, offset, len: len as usize }
        })
    }

    /// `requests` with this load's flushes among them.
    pub(crate) fn with_flushes(
        &self,
        requests: impl Iterator<Item = Request>,
    ) -> impl Iterator<Item = Request> {
        let (every, mut writes) = (self.flush_every, 0);
        requests.flat_map(move |request| {
            writes += u64::from(request.op == Op::Write);
            let is_due = request.op == Op::Write && every.is_some_and(|every| writes % every == 0);
            let flush = is_due.then_some(Request { op: Op::Flush, offset: 0, len: 0 });
            [request].into_iter().chain(flush)
        })
    }
}

/// What a client asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Request {
    pub op: Op,
    pub offset: u64,
    pub len: usize,
}

#[cfg(test)]
mod tests {
    use raidcore::layout::Level;

    use super::*;

    fn requests(load: &Load, size_bytes: u64) -> Vec<Request> {
        load.requests(Geometry::new(Level::Raid0, 4, 65536), size_bytes, 1).take(20_000).collect()
    }

    #[test]
    fn the_description_has_the_mean_of_the_draws() {
        for sizes in SizeDistribution::CHEN {
            let drawn = requests(&Load::reads(sizes, 1), 1 << 30);
            let mean = drawn.iter().map(|request| request.len as f64).sum::<f64>() / 20_000.0;
            assert!((mean / sizes.sizes().mean_bytes() - 1.0).abs() < 0.02, "{sizes:?}: {mean}");
        }
    }

    #[test]
    fn requests_stay_inside_a_tiny_array() {
        let mut load = Load::reads(SizeDistribution::Normal(1 << 20), 1);
        load.sequential_share = 0.5;
        let inside = |request: &Request| request.offset + request.len as u64 <= 1 << 20;
        assert!(requests(&load, 1 << 20).iter().all(inside));
    }

    #[test]
    fn requests_keep_to_the_span_and_the_mix() {
        let mut load = Load::reads(SizeDistribution::Fixed(4096), 1);
        (load.span, load.read_share) = (0.25..0.5, 0.7);
        let drawn = requests(&load, 1 << 30);
        assert!(drawn.iter().all(|request| (1 << 28..1 << 29).contains(&request.offset)));
        assert!(
            drawn.iter().filter(|request| request.op == Op::Read).count().abs_diff(14_000) < 300
        );
    }
}
