//! Running counts of latencies, fine enough for percentiles.

use std::time::Duration;

/// The percentiles that are published.
pub(crate) const QUANTILES: [f64; 3] = [0.5, 0.9, 0.99];

/// Each doubling has this many buckets, so the middle of one is within about 3% of all in it.
const STEPS: u64 = 16;
/// Microseconds, up to a minute.
const BUCKETS: usize = 23 * STEPS as usize;

/// The counts wrap round, so only the difference between two moments has a meaning.
#[derive(Clone, Debug)]
pub(crate) struct FineHistogram([u32; BUCKETS]);

impl Default for FineHistogram {
    fn default() -> Self {
        Self([0; BUCKETS])
    }
}

impl FineHistogram {
    #[inline]
    pub(crate) fn record(&mut self, latency: Duration) {
        let micros = latency.as_micros() as u64;
        let shift = u64::from((micros | STEPS).ilog2() - STEPS.ilog2());
        let count = &mut self.0[((shift * STEPS + (micros >> shift)) as usize).min(BUCKETS - 1)];
        *count = count.wrapping_add(1);
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(own, other)| *own = own.wrapping_add(other));
    }

    /// The [`QUANTILES`], in seconds, of what has been recorded since `earlier`.
    pub(crate) fn quantiles_since(&self, earlier: &Self) -> Option<[f64; 3]> {
        let counts =
            || self.0.iter().zip(earlier.0).map(|(now, then)| f64::from(now.wrapping_sub(then)));
        let total: f64 = counts().sum();
        let quantile = |share: f64| {
            let mut seen = 0.0;
            let bucket = counts().position(|count| {
                seen += count;
                seen >= share * total
            });
            middle_micros(bucket.unwrap_or(BUCKETS - 1) as u64) / 1e6
        };
        (total > 0.0).then(|| QUANTILES.map(quantile))
    }
}

fn middle_micros(bucket: u64) -> f64 {
    let shift = (bucket / STEPS).saturating_sub(1);
    ((bucket - shift * STEPS) as f64 + 0.5) * (1u64 << shift) as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_within_a_bucket_at_every_scale() {
        for step in
            [Duration::from_micros(1), Duration::from_micros(370), Duration::from_millis(500)]
        {
            let mut histogram = FineHistogram::default();
            histogram.record(Duration::from_secs(3600));
            let earlier = histogram.clone();
            assert_eq!(histogram.quantiles_since(&earlier), None);
            (1..=100).for_each(|count| histogram.record(step * count));
            let found = histogram.quantiles_since(&earlier).unwrap();
            for (found, share) in found.into_iter().zip(QUANTILES) {
                let error = found / (100.0 * share * step.as_secs_f64()) - 1.0;
                assert!(error.abs() < 0.035, "{step:?} at {share}: {error}");
            }
        }
    }
}
