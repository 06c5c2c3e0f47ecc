//! md's lockless bitmap, which has a byte of state for each region. It is only ever read.

use std::ops::Range;

use super::bitmap::{Bits, Header};
use crate::SECTOR_BYTES;

const VERSION: u32 = 6;
const HEADER_BYTES: u64 = 1024;
/// In every other state a region's parity was never computed, or may be out of date.
const CLEAN: u8 = 1;
/// Linux starts from this size, and doubles it until the regions fit their space.
const LEAST_REGION_BYTES: u64 = 64 << 10;
const FEWEST_LARGER_REGIONS: u64 = 1 << 14;

/// The size of a region, and where the states lie, in bytes from the header. `None` unless this is
/// a lockless bitmap with regions such as Linux chooses.
pub(crate) fn plan(header: &Header, covered_bytes: u64) -> Option<(u64, Range<u64>)> {
    // In this version the field counts sectors.
    let region_bytes = u64::from(header.region_bytes) * SECTOR_BYTES;
    if header.version != VERSION || !region_bytes.is_power_of_two() {
        return None;
    }
    let regions = covered_bytes.div_ceil(region_bytes);
    let is_usual = region_bytes == LEAST_REGION_BYTES || regions >= FEWEST_LARGER_REGIONS;
    is_usual.then_some((region_bytes, HEADER_BYTES..HEADER_BYTES + regions))
}

/// The regions whose redundancy cannot be trusted.
pub(crate) fn decode(states: &[u8], region_bytes: u64, covered_bytes: u64) -> Bits {
    let mut bits = Bits::new(region_bytes, covered_bytes);
    states.iter().enumerate().for_each(|(region, &state)| bits.set(region, state != CLEAN));
    bits
}
