//! Running totals of requests, as plain numbers.

use std::time::Duration;

use super::quantiles::FineHistogram;
use crate::export::{Op, Outcome};

/// The upper bounds of the latency buckets: from the page cache to the kernel's 30 s timeout.
pub(crate) const LATENCY_BOUNDS_MICROS: [u64; 20] = [
    10, 25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000,
    500_000, 1_000_000, 2_500_000, 5_000_000, 10_000_000, 30_000_000,
];

/// Totals of every kind of request.
#[derive(Clone, Debug, Default)]
pub(crate) struct Tally {
    pub ops: [OpTally; Op::ALL.len()],
    pub arrivals: Arrivals,
    /// Of the reads, writes and flushes that reached the array, each at the index `op as usize`.
    pub latencies: [FineHistogram; 3],
}

/// Totals of the reads and writes that have arrived, whether answered or not.
#[derive(Clone, Debug, Default)]
pub(crate) struct Arrivals {
    pub reads: SizeClasses,
    pub writes: SizeClasses,
    /// Those that began where an earlier one ended.
    pub sequential: u64,
}

/// Requests by size, in classes that double from under 1 KiB to the 32 MiB limit.
#[derive(Clone, Debug, Default)]
pub(crate) struct SizeClasses([SizeClass; 17]);

#[derive(Clone, Copy, Debug, Default)]
struct SizeClass {
    requests: u64,
    bytes: u64,
}

/// Totals of the answered requests of one kind.
#[derive(Clone, Debug, Default)]
pub(crate) struct OpTally {
    pub errors: u64,
    /// Those of the errors that were the array's, and not the client's.
    pub failures: u64,
    /// The bytes of those that succeeded.
    pub bytes: u64,
    /// Deep queues would overflow 64 bits within weeks.
    latency_nanos: u128,
    /// Requests in each latency bucket alone. The last bucket has no bound.
    pub by_latency: [u64; LATENCY_BOUNDS_MICROS.len() + 1],
}

impl Tally {
    pub(crate) fn of(&self, op: Op) -> &OpTally {
        &self.ops[op as usize]
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.ops.iter_mut().zip(&other.ops).for_each(|(own, other)| own.add(other));
        self.latencies.iter_mut().zip(&other.latencies).for_each(|(own, other)| own.add(other));
        self.arrivals.reads.add(&other.arrivals.reads);
        self.arrivals.writes.add(&other.arrivals.writes);
        self.arrivals.sequential += other.arrivals.sequential;
    }
}

impl Arrivals {
    #[inline]
    pub(crate) fn record(&mut self, op: Op, len_bytes: u64, is_sequential: bool) {
        let SizeClasses(classes) = if op == Op::Read { &mut self.reads } else { &mut self.writes };
        let doublings = (len_bytes >> 9).checked_ilog2().unwrap_or(0) as usize;
        if let Some(class) = classes.get_mut(doublings) {
            class.requests += 1;
            class.bytes = class.bytes.wrapping_add(len_bytes);
            self.sequential += u64::from(is_sequential);
        }
    }
}

impl SizeClasses {
    /// The mean size and the number of the requests in each class that has had any since `earlier`.
    pub(crate) fn since(&self, earlier: &Self) -> Vec<(u64, f64)> {
        let classes = self.0.iter().zip(&earlier.0).filter_map(|(now, then)| {
            let requests = now.requests - then.requests;
            Some((now.bytes.wrapping_sub(then.bytes).checked_div(requests)?, requests as f64))
        });
        classes.collect()
    }

    fn add(&mut self, other: &Self) {
        for (own, other) in self.0.iter_mut().zip(other.0) {
            own.requests += other.requests;
            own.bytes = own.bytes.wrapping_add(other.bytes);
        }
    }
}

impl OpTally {
    #[inline]
    pub(crate) fn record(&mut self, len_bytes: u64, elapsed: Duration, outcome: Outcome) {
        match outcome {
            Outcome::Done => self.bytes = self.bytes.wrapping_add(len_bytes),
            Outcome::Refused | Outcome::Failed => self.errors += 1,
        }
        self.failures += u64::from(outcome == Outcome::Failed);
        let nanos = elapsed.as_nanos();
        self.latency_nanos += nanos;
        // A scan from the fast end is shortest for the requests that have least time to spare.
        let exceeded = |bound: &&u64| nanos > u128::from(**bound * 1000);
        self.by_latency[LATENCY_BOUNDS_MICROS.iter().take_while(exceeded).count()] += 1;
    }

    pub(crate) fn requests(&self) -> u64 {
        self.by_latency.iter().sum()
    }

    /// The sum of the requests' latencies.
    pub(crate) fn latency_seconds(&self) -> f64 {
        self.latency_nanos as f64 / 1e9
    }

    fn add(&mut self, other: &Self) {
        self.errors += other.errors;
        self.failures += other.failures;
        self.bytes = self.bytes.wrapping_add(other.bytes);
        self.latency_nanos += other.latency_nanos;
        self.by_latency.iter_mut().zip(other.by_latency).for_each(|(own, other)| *own += other);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bound_belongs_to_its_own_bucket() {
        let mut tally = OpTally::default();
        for nanos in [0, 10_000, 10_001, 31_000_000_000] {
            tally.record(1, Duration::from_nanos(nanos), Outcome::Done);
        }
        assert_eq!(tally.by_latency[..2], [2, 1]);
        assert_eq!(tally.by_latency.last(), Some(&1));
        assert_eq!(tally.latency_seconds(), 31.000_020_001);
    }
}
