//! Utilisation profiles, from chapter 5 of Lee, "Performance modeling and analysis of disk
//! arrays" (1993).
//!
//! A request is counted as a few kinds of overhead, its [`Transform`]. A resource has a price for
//! each kind, its [`Profile`]. The resource with the highest bill is the bottleneck.

use std::fmt;

use serde::Serialize;

use crate::layout::{Geometry, Level};

/// How an array serves a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum AccessMode {
    /// The data is read.
    Read,
    /// The data and its copies are written. There is no parity.
    Write,
    /// Old data and parity are read, then written.
    ReadModifyWrite,
    /// The rest of the stripe is read, then data and parity are written.
    ReconstructWrite,
}

impl AccessMode {
    /// The mode that reads least, for a write of `request_bytes`.
    pub fn of_write(geometry: &Geometry, request_bytes: u64) -> Self {
        let units = request_bytes.div_ceil(geometry.chunk_bytes) as usize;
        if !geometry.level.has_parity() {
            Self::Write
        } else if 2 * units + geometry.check_units() < geometry.data_units() {
            Self::ReadModifyWrite
        } else {
            Self::ReconstructWrite
        }
    }

    /// Counts the overheads of an aligned request (5.25, 5.33 and 5.38).
    pub fn transform(self, geometry: &Geometry, request_bytes: u64) -> Transform {
        let (members, checks) = (geometry.members as f64, geometry.check_units() as f64);
        let bytes = request_bytes as f64;
        let units = request_bytes.div_ceil(geometry.chunk_bytes) as f64;
        let unit_bytes = bytes / units;
        let (accesses, bytes) = match self {
            Self::Read if geometry.level == Level::Raid1 => (1.0, bytes),
            Self::Read => (units, bytes),
            Self::Write => (units * (1.0 + checks), bytes * (1.0 + checks)),
            Self::ReadModifyWrite => (units + checks, (units + checks) * unit_bytes),
            Self::ReconstructWrite => {
                let stripes = (units / geometry.data_units() as f64).ceil();
                (members, members * stripes * unit_bytes)
            }
        };
        Transform { accesses: accesses.min(members), bytes }
    }
}

impl fmt::Display for AccessMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::ReadModifyWrite => "read-modify-write",
            Self::ReconstructWrite => "reconstruct-write",
        })
    }
}

/// The overheads in one request, beside the request itself. A read and a write of the same place
/// count once.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Transform {
    /// The disks that it reaches.
    pub accesses: f64,
    /// The bytes that it touches on them.
    pub bytes: f64,
}

/// The time that one kind of resource spends on each overhead.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Profile {
    /// For each request to the array.
    pub per_request_s: f64,
    /// For each access to a disk. A disk's is its positioning time.
    pub per_access_s: f64,
    /// For each byte. A disk's is the inverse of its transfer rate.
    pub per_byte_s: f64,
}

impl Profile {
    /// The time spent on one request (5.2).
    pub fn service_s(&self, transform: Transform) -> f64 {
        self.per_request_s
            + self.per_access_s * transform.accesses
            + self.per_byte_s * transform.bytes
    }

    /// The throughput at which `count` such resources, evenly loaded, are always busy (5.24).
    pub fn max_requests_per_s(&self, count: usize, transform: Transform) -> f64 {
        count as f64 / self.service_s(transform)
    }

    /// The share of time that each of `count` such resources is busy (5.23).
    pub fn utilization(&self, count: usize, transform: Transform, requests_per_s: f64) -> f64 {
        requests_per_s / self.max_requests_per_s(count, transform)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn raid_ii_changes_bottleneck_between_eight_and_twelve_disks() {
        // The profiles of Figure 5.3, and the question that section 5.6 puts to them.
        let cpu = Profile { per_request_s: 8.5e-3, per_access_s: 916e-6, per_byte_s: 0.0 };
        let disk = Profile { per_request_s: 0.0, per_access_s: 14.8e-3, per_byte_s: 608e-9 };
        let read = AccessMode::Read.transform(&Geometry::new(Level::Raid5, 8, 16384), 6 * 16384);
        let cpu_limit = cpu.max_requests_per_s(1, read);
        assert!(disk.utilization(8, read, cpu_limit) > 1.0);
        assert!(disk.utilization(12, read, cpu_limit) < 1.0);
    }

    #[test]
    fn writes_count_their_parity() {
        let geometry = Geometry::new(Level::Raid5, 8, 1024);
        let count = |bytes| AccessMode::of_write(&geometry, bytes).transform(&geometry, bytes);
        assert_eq!(count(2048), Transform { accesses: 3.0, bytes: 3072.0 });
        assert_eq!(count(5120), Transform { accesses: 8.0, bytes: 8192.0 });
    }
}
