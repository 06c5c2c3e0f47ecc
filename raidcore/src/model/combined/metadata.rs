//! How often a workload has to visit the bitmap and the checksums.

use crate::SECTOR_BYTES;
use crate::array::Consistency;
use crate::format::{BLOCK_BYTES, bitmap};
use crate::model::{Setup, Workload};

/// The member bytes that one page of checksums covers.
const PAGE_DATA_BYTES: f64 = (4 << 20) as f64;

/// How long a region stays marked after its last write: between one and two sweeps.
const MARKED_S: f64 = 7.5;

#[derive(Clone, Copy)]
pub(super) struct Metadata {
    /// The checksum pages under the touched part of a member.
    pub pages: f64,
    /// The chance that a random access finds its page uncached.
    pub page_miss: f64,
    /// The share of writes that are not whole checksummed blocks.
    pub ragged: f64,
    /// The bitmap's regions under the touched part.
    regions: f64,
}

impl Metadata {
    pub(crate) fn new(setup: &Setup, workload: &Workload) -> Self {
        let touched_bytes = setup.member_bytes as f64 * (workload.span.end - workload.span.start);
        let pages = (touched_bytes / PAGE_DATA_BYTES).max(1.0);
        let cached = setup.checksum_cache_bytes / BLOCK_BYTES as usize / setup.geometry.members;
        let has_checksums = setup.consistency == Consistency::Journal;
        let is_whole = |bytes: u64| {
            (bytes | workload.alignment.step_bytes(&setup.geometry, bytes))
                .is_multiple_of(BLOCK_BYTES)
        };
        let room_bytes = u64::from(bitmap::RESERVED_SECTORS) * SECTOR_BYTES;
        let region_bytes = bitmap::default_region_bytes(setup.member_bytes, room_bytes);
        Self {
            pages,
            page_miss: if has_checksums { (1.0 - cached as f64 / pages).max(0.0) } else { 0.0 },
            ragged: workload.write_sizes.mean_of(|bytes| f64::from(!is_whole(bytes as u64))),
            regions: (touched_bytes / region_bytes as f64).max(1.0),
        }
    }

    /// The chance that a random write finds its region of the bitmap unmarked.
    pub(crate) fn unmarked(&self, writes_per_s: f64) -> f64 {
        (-writes_per_s * MARKED_S / self.regions).exp()
    }
}
