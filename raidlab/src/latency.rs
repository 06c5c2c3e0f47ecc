//! Distributions of latencies, in bounded memory.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

use crate::trace::Op;

/// Up to this many latencies are kept as they are.
const EXACT_MAX: usize = 1 << 16;

/// Any number of latencies. The mean is exact, and so are the quantiles of the first 65,536.
/// Beyond that they are within 0.1%.
#[derive(Clone, Debug, Default)]
pub struct Latencies {
    exact_ns: Vec<u64>,
    binned_ns: Option<Histogram<u64>>,
    count: u64,
    total: Duration,
}

/// The usual figures of a distribution.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Spread {
    /// The mean.
    pub mean_ms: f64,
    /// The median.
    pub median_ms: f64,
    /// What 90% do not exceed.
    pub p90_ms: f64,
    /// What 99% do not exceed.
    pub p99_ms: f64,
    /// The longest.
    pub max_ms: f64,
}

/// The latencies of each kind of request.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ByOp {
    /// Of reads.
    pub reads: Latencies,
    /// Of writes, with FUA or without.
    pub writes: Latencies,
    /// Of flushes.
    pub flushes: Latencies,
    /// Of discards.
    pub discards: Latencies,
}

impl Latencies {
    /// A list that is in memory anyway, and so stays exact however long it is.
    pub fn of_ms(times_ms: &[f64]) -> Self {
        let exact_ns: Vec<_> = times_ms.iter().map(|ms| (ms * 1e6 + 0.5) as u64).collect();
        let total = exact_ns.iter().map(|&ns| Duration::from_nanos(ns)).sum();
        Self { count: exact_ns.len() as u64, total, exact_ns, binned_ns: None }
    }

    /// Adds one.
    #[inline]
    pub fn record(&mut self, latency: Duration) {
        (self.count, self.total) = (self.count + 1, self.total.saturating_add(latency));
        self.keep(latency.as_nanos().try_into().unwrap_or(u64::MAX), 1);
    }

    /// Adds all of another's.
    pub fn merge(&mut self, other: &Self) {
        (self.count, self.total) =
            (self.count + other.count, self.total.saturating_add(other.total));
        other.runs().for_each(|(ns, count)| self.keep(ns, count));
    }

    #[inline]
    fn keep(&mut self, ns: u64, count: u64) {
        if count == 1 && self.exact_ns.len() < EXACT_MAX {
            return self.exact_ns.push(ns);
        }
        let new = || Histogram::new(3).expect("three digits are within its range");
        let binned = self.binned_ns.get_or_insert_with(new);
        // It grows to hold up to 73 years.
        binned.record_n(ns.min(1 << 61), count).expect("the value is within its range");
    }

    /// How many there are.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// `None` if there are none.
    pub fn mean(&self) -> Option<Duration> {
        (self.count > 0).then(|| self.total.div_f64(self.count as f64))
    }

    /// `None` if there are none. A quantile is the least time that its share does not exceed.
    pub fn spread(&self) -> Option<Spread> {
        let mean_ms = self.total.as_secs_f64() * 1e3 / self.count as f64;
        let runs = self.sorted_runs();
        let quantile_ms = |share: f64| {
            let (rank, mut seen) = ((share * self.count as f64).ceil() as u64, 0);
            let run = runs.iter().find(|(_, count)| {
                seen += count;
                seen >= rank
            });
            run.map(|&(ns, _)| ns as f64 / 1e6)
        };
        let [median_ms, p90_ms, p99_ms, max_ms] = [0.5, 0.9, 0.99, 1.0].map(quantile_ms);
        Some(Spread {
            mean_ms,
            median_ms: median_ms?,
            p90_ms: p90_ms?,
            p99_ms: p99_ms?,
            max_ms: max_ms?,
        })
    }

    /// Ruemmler and Wilkes's demerit: the root mean square of the differences at equal rank.
    /// `None` unless both have the same number, and some.
    pub fn demerit_ms(&self, other: &Self) -> Option<f64> {
        let ranked = |latencies: &Self| {
            let runs = latencies.sorted_runs().into_iter();
            runs.flat_map(|(ns, count)| std::iter::repeat_n(ns as f64 / 1e6, count as usize))
        };
        (self.count > 0 && self.count == other.count).then(|| {
            let squares = ranked(self).zip(ranked(other)).map(|(a, b)| (a - b).powi(2));
            (squares.sum::<f64>() / self.count as f64).sqrt()
        })
    }

    /// Latencies, each with how often it occurs.
    fn runs(&self) -> impl Iterator<Item = (u64, u64)> {
        let binned = self.binned_ns.iter().flat_map(|binned| {
            let bins = binned.iter_recorded();
            bins.map(|bin| {
                (binned.median_equivalent(bin.value_iterated_to()), bin.count_at_value())
            })
        });
        self.exact_ns.iter().map(|&ns| (ns, 1)).chain(binned)
    }

    fn sorted_runs(&self) -> Vec<(u64, u64)> {
        let mut runs: Vec<_> = self.runs().collect();
        runs.sort_unstable_by_key(|&(ns, _)| ns);
        runs
    }
}

impl ByOp {
    /// Adds one.
    #[inline]
    pub fn record(&mut self, op: Op, latency: Duration) {
        let latencies = match op {
            Op::Read => &mut self.reads,
            Op::Write | Op::WriteStable => &mut self.writes,
            Op::Flush => &mut self.flushes,
            Op::Trim => &mut self.discards,
        };
        latencies.record(latency);
    }

    /// Reads and writes together.
    pub fn transfers(&self) -> Latencies {
        let mut all = self.reads.clone();
        all.merge(&self.writes);
        all
    }

    /// How many reads and writes there are.
    pub fn transfer_count(&self) -> u64 {
        self.reads.count + self.writes.count
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn few_are_exact() {
        let times = Latencies::of_ms(&[9.0, 1.0, 5.000001, 0.0]);
        let spread = times.spread().unwrap();
        assert_eq!([spread.median_ms, spread.p90_ms], [1.0, 9.0]);
        assert_eq!(times.demerit_ms(&Latencies::of_ms(&[0.0, 1.0, 5.000001, 13.0])), Some(2.0));
        assert_eq!(Latencies::default().spread(), None);
    }

    #[test]
    fn many_take_bounded_memory_and_stay_close() {
        let times_ms: Vec<_> = (0..400_000u64).map(|i| (i * i % 99_991) as f64 / 7.0).collect();
        let mut halves = ByOp::default();
        for (&ms, op) in times_ms.iter().zip([Op::Read, Op::Write].into_iter().cycle()) {
            halves.record(op, Duration::from_secs_f64(ms / 1e3));
        }
        let (binned, exact) = (halves.transfers(), Latencies::of_ms(&times_ms));
        assert_eq!((binned.exact_ns.len(), binned.count()), (EXACT_MAX, 400_000));
        let figures = |latencies: &Latencies| {
            let Spread { mean_ms, median_ms, p90_ms, p99_ms, max_ms } = latencies.spread().unwrap();
            [mean_ms, median_ms, p90_ms, p99_ms, max_ms]
        };
        for (found, right) in figures(&binned).into_iter().zip(figures(&exact)) {
            assert!((found / right - 1.0).abs() < 1e-3, "{found} for {right}");
        }
    }
}
