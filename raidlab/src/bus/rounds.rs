//! The two measures of rounds. Both see only the order and times of completions.

use std::time::Duration;

use emudisk::timing::RoundWindow;
use serde::Serialize;

/// One completed read.
pub(super) struct Read {
    pub disk: usize,
    /// Since the previous completion, on any disk.
    pub delta_ms: f64,
    /// Since this read was issued.
    pub duration_ms: f64,
}

/// The times between consecutive completions.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Deltas {
    /// Longer deltas are large, and the rest small.
    pub threshold_ms: f64,
    /// All of them.
    pub all: Moments,
    /// In a round, one of these holds the bus's wait for the first disk.
    pub large: Moments,
    /// In a round, each of these is one transfer from a cache.
    pub small: Moments,
}

/// A sample in brief. Without members, its figures are 0.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Moments {
    /// Its size.
    pub count: usize,
    /// Its mean.
    pub mean_ms: f64,
    /// Its standard deviation.
    pub deviation_ms: f64,
}

impl Deltas {
    pub(super) fn of(reads: &[Read], threshold: Option<Duration>) -> Self {
        let split = |threshold_ms| {
            let deltas = reads.iter().map(|read| read.delta_ms);
            Self {
                threshold_ms,
                all: Moments::of(deltas.clone()),
                large: Moments::of(deltas.clone().filter(|&ms| ms > threshold_ms)),
                small: Moments::of(deltas.filter(|&ms| ms <= threshold_ms)),
            }
        };
        if let Some(threshold) = threshold {
            return split(threshold.as_secs_f64() * 1e3);
        }
        // Two-means clustering, started from the overall mean.
        let mut deltas = split(split(0.0).all.mean_ms);
        for _ in 0..50 {
            let middle_ms = deltas.large.mean_ms.midpoint(deltas.small.mean_ms);
            if deltas.large.count == 0 || middle_ms == deltas.threshold_ms {
                break;
            }
            deltas = split(middle_ms);
        }
        deltas
    }
}

impl Moments {
    fn of(sample_ms: impl Iterator<Item = f64> + Clone) -> Self {
        let count = sample_ms.clone().count();
        let mean_ms = sample_ms.clone().fold(0.0, |sum, ms| sum + ms) / count.max(1) as f64;
        let squares = sample_ms.fold(0.0, |sum, ms| sum + (ms - mean_ms).powi(2));
        Self { count, mean_ms, deviation_ms: (squares / count.max(1) as f64).sqrt() }
    }
}

/// The measure of the bus-model paper, section 4.2.
pub(super) fn window_share(reads: &[Read], disks: usize) -> f64 {
    let mut window = RoundWindow::default();
    reads.iter().for_each(|read| window.observe(read.disk, disks));
    window.in_order() as f64 / window.seen() as f64
}

/// The measure of the rounds paper, section 4.1: exactly `disks - 1` small deltas between two
/// large ones, with each of the disks appearing once.
pub(super) fn good_share(reads: &[Read], disks: usize, threshold_ms: f64) -> f64 {
    let is_large = |read: &Read| read.delta_ms > threshold_ms;
    let good = reads.windows(disks + 1).filter(|window| {
        let round = &window[..disks];
        is_large(&round[0])
            && is_large(&window[disks])
            && !round[1..].iter().any(is_large)
            && round.iter().fold(0u64, |seen, read| seen | 1 << read.disk).count_ones() as usize
                == disks
    });
    (good.count() * disks) as f64 / reads.len() as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reads(log: &[(usize, f64)]) -> Vec<Read> {
        log.iter().map(|&(disk, delta_ms)| Read { disk, delta_ms, duration_ms: 0.0 }).collect()
    }

    #[test]
    fn a_good_round_needs_every_disk_and_the_pattern_of_deltas() {
        let good = [(2, 40.0), (0, 9.0), (1, 9.0)];
        let repeats_a_disk = [(1, 40.0), (0, 9.0), (1, 9.0)];
        let too_short = [(0, 40.0), (1, 9.0), (2, 40.0)];
        let log = reads(&[good, repeats_a_disk, good, too_short].concat());
        let deltas = Deltas::of(&log, None);
        assert_eq!((deltas.threshold_ms, deltas.large.count, deltas.small.mean_ms), (24.5, 5, 9.0));
        assert_eq!(good_share(&log, 3, deltas.threshold_ms), 0.5);
    }

    #[test]
    fn a_violation_starts_the_next_window() {
        let order =
            |disks: &[usize]| reads(&disks.iter().map(|&disk| (disk, 1.0)).collect::<Vec<_>>());
        assert_eq!(window_share(&order(&[0, 1, 2, 2, 0, 1]), 3), 1.0);
        assert_eq!(window_share(&order(&[0, 1, 0, 2, 1, 1, 0, 2]), 3), 7.0 / 8.0);
    }
}
