//! The closed fork-join model of a striped array, from chapter 4 of Lee, "Performance modeling
//! and analysis of disk arrays" (1993). Equation numbers are his.

use super::{Drive, Sizes};

/// The share of time that a disk is busy (4.3), when each request reaches `disk_share` of the
/// disks. With variable sizes, `disk_share` is the mean (4.6).
pub fn utilization(concurrency: f64, disk_share: f64) -> f64 {
    1.0 / (1.0 + (1.0 / disk_share - 1.0) / concurrency)
}

/// The chunk that maximises throughput and minimises response time (4.10).
///
/// It is no smaller than a request spread over all disks, and no larger than a request.
pub fn optimal_chunk_bytes(
    drive: &Drive,
    disks: usize,
    concurrency: f64,
    request_bytes: f64,
) -> f64 {
    let spread_bytes = request_bytes / disks.max(1) as f64;
    let bytes = (drive.positioning_bytes() * (concurrency - 1.0).max(0.0) * spread_bytes).sqrt();
    bytes.max(spread_bytes).min(request_bytes)
}

/// The steady state of the closed system.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Solution {
    /// The share of time that a disk is busy (4.3).
    pub utilization: f64,
    /// The mean time that a disk spends on its part of a request (4.7).
    pub service_s: f64,
    /// The mean response time of a request (4.4).
    pub response_s: f64,
    /// The throughput (4.5).
    pub bytes_per_s: f64,
}

/// Solves the system for reads that start on chunk boundaries.
pub fn solve(
    drive: &Drive,
    disks: usize,
    chunk_bytes: u64,
    concurrency: f64,
    sizes: &Sizes,
) -> Solution {
    let disks = disks as f64;
    let reached = sizes.mean_of(|bytes| (bytes / chunk_bytes as f64).ceil().min(disks));
    let utilization = utilization(concurrency, reached / disks);
    let service_s = drive.positioning_s() + sizes.mean_bytes() / reached / drive.bytes_per_s();
    let response_s = service_s * concurrency * reached / (utilization * disks);
    let bytes_per_s = concurrency * sizes.mean_bytes() / response_s;
    Solution { utilization, service_s, response_s, bytes_per_s }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::hardware::tests::hardware;

    #[test]
    fn one_client_uses_the_disks_it_reaches() {
        assert_eq!(utilization(1.0, 0.25), 0.25);
        assert_eq!(utilization(7.0, 1.0), 1.0);
        assert_eq!(utilization(3.0, 0.25), 0.5);
    }

    #[test]
    fn the_optimal_chunk_is_the_peak_of_the_throughput() {
        let (drive, request_bytes) = (hardware().drive, 1 << 20);
        let throughput = |pieces: &u64| {
            let chunk_bytes = u64::div_ceil(request_bytes, *pieces);
            solve(&drive, 16, chunk_bytes, 8.0, &Sizes::fixed(request_bytes)).bytes_per_s
        };
        let best = (1..=16).max_by(|a, b| throughput(a).total_cmp(&throughput(b))).unwrap();
        let optimum = optimal_chunk_bytes(&drive, 16, 8.0, request_bytes as f64);
        assert!((request_bytes as f64 / optimum - best as f64).abs() < 1.0);
    }

    #[test]
    fn the_optimal_chunk_is_bounded_by_the_request() {
        let drive = hardware().drive;
        assert_eq!(optimal_chunk_bytes(&drive, 8, 1.0, 65536.0), 8192.0);
        assert_eq!(optimal_chunk_bytes(&drive, 8, 500.0, 65536.0), 65536.0);
    }
}
