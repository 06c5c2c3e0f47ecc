//! md's internal write-intent bitmap.

use std::ops::Range;

use bytes::{Buf, BufMut};
use uuid::Uuid;

use super::take;
use crate::SECTOR_BYTES;

const MAGIC: u32 = 0x6d74_6962;
const VERSION: u32 = 4;
const HEADER_BYTES: usize = 256;
/// The stale, write-error and host-endian flags: with any of them, the bits say nothing.
const UNTRUSTED: u32 = 0x2 | 0x4 | 0x8000;
const STALE: u32 = 0x2;
const SWEEP_SECONDS: u32 = 5;

/// Where ours lies, in sectors from the superblock, and the room that it has.
pub(crate) const OFFSET_SECTORS: i32 = 8;
pub(crate) const RESERVED_SECTORS: u32 = 2048;

/// One bit for each region of `region_bytes`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Bits {
    pub region_bytes: u64,
    regions: usize,
    bytes: Vec<u8>,
}

impl Bits {
    pub(crate) fn new(region_bytes: u64, covered_bytes: u64) -> Self {
        let regions = covered_bytes.div_ceil(region_bytes) as usize;
        Self { region_bytes, regions, bytes: vec![0; regions.div_ceil(8)] }
    }

    /// One region that covers everything, and is set.
    pub(crate) fn everything() -> Self {
        Self::new(u64::MAX, 1).filled()
    }

    pub(crate) fn filled(mut self) -> Self {
        self.bytes.fill(0xff);
        self
    }

    pub(crate) fn regions(&self) -> usize {
        self.regions
    }

    pub(crate) fn is_any_set(&self) -> bool {
        self.bytes.iter().any(|&byte| byte != 0)
    }

    /// Regions past the end count as set.
    pub(crate) fn get(&self, region: usize) -> bool {
        region >= self.regions || self.bytes[region / 8] >> (region % 8) & 1 == 1
    }

    pub(crate) fn set(&mut self, region: usize, is_on: bool) {
        let (byte, bit) = (&mut self.bytes[region / 8], 1 << (region % 8));
        *byte = if is_on { *byte | bit } else { *byte & !bit };
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        self.bytes.iter_mut().zip(&other.bytes).for_each(|(ours, theirs)| *ours |= theirs);
    }

    /// The set bytes of `bytes` that come first, as one run of whole regions.
    pub(crate) fn first_run(&self, bytes: &Range<u64>) -> Option<Range<u64>> {
        let regions = regions_of(bytes, self.region_bytes);
        let first = regions.clone().find(|&region| self.get(region))?;
        let end = (first..regions.end).find(|&region| !self.get(region)).unwrap_or(regions.end);
        Some(first as u64 * self.region_bytes..end as u64 * self.region_bytes)
    }

    /// How many of `bytes` are set.
    pub(crate) fn set_bytes(&self, bytes: &Range<u64>) -> u64 {
        let set = regions_of(bytes, self.region_bytes).filter(|&region| self.get(region));
        (set.count() as u64).saturating_mul(self.region_bytes).min(bytes.end - bytes.start)
    }
}

pub(crate) fn regions_of(bytes: &Range<u64>, region_bytes: u64) -> Range<usize> {
    (bytes.start / region_bytes) as usize..bytes.end.div_ceil(region_bytes) as usize
}

/// About 128 regions, each of 64 KiB to 64 MiB; larger only to stay within `room_bytes`.
pub(crate) fn default_region_bytes(covered_bytes: u64, room_bytes: u64) -> u64 {
    let most_regions = ((room_bytes - HEADER_BYTES as u64) * 8).min(1 << 20);
    let preferred = (covered_bytes / 128).clamp(64 << 10, 64 << 20);
    preferred.max(covered_bytes.div_ceil(most_regions)).next_power_of_two()
}

/// The default region of a bitmap of ours.
pub(crate) fn our_region_bytes(covered_bytes: u64) -> u64 {
    default_region_bytes(covered_bytes, u64::from(RESERVED_SECTORS) * SECTOR_BYTES)
}

/// The sectors that a bitmap of `regions` takes, in bytes.
pub(crate) fn stored_bytes(regions: u64) -> u64 {
    (HEADER_BYTES as u64 + regions.div_ceil(8)).next_multiple_of(SECTOR_BYTES)
}

/// The sector that holds a region's bit, in bytes from the header.
pub(crate) fn sector_of(region: usize) -> Range<u64> {
    let start = (HEADER_BYTES + region / 8) as u64 / SECTOR_BYTES * SECTOR_BYTES;
    start..start + SECTOR_BYTES
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub version: u32,
    pub array_uuid: Uuid,
    pub events: u64,
    /// No bit has been cleared since this event: a member that left later can catch up.
    pub events_cleared: u64,
    pub covered_sectors: u64,
    pub is_stale: bool,
    pub region_bytes: u32,
    pub sweep_seconds: u32,
    pub write_behind: u32,
    pub reserved_sectors: u32,
}

impl Header {
    pub(crate) fn decode(mut sector: &[u8]) -> Option<Self> {
        if sector.len() < HEADER_BYTES || sector.get_u32_le() != MAGIC {
            return None;
        }
        let header = Self {
            version: sector.get_u32_le(),
            array_uuid: Uuid::from_bytes(take(&mut sector)),
            events: sector.get_u64_le(),
            events_cleared: sector.get_u64_le(),
            covered_sectors: sector.get_u64_le(),
            is_stale: sector.get_u32_le() & UNTRUSTED != 0,
            region_bytes: sector.get_u32_le(),
            sweep_seconds: sector.get_u32_le(),
            write_behind: sector.get_u32_le(),
            reserved_sectors: sector.get_u32_le(),
        };
        let is_sane = header.region_bytes.is_power_of_two() && header.region_bytes >= 512;
        (is_sane || !header.is_supported()).then_some(header)
    }

    /// Later versions are the clustered and the lockless bitmap.
    pub(crate) fn is_supported(&self) -> bool {
        self.version <= VERSION
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Bitmap {
    pub header: Header,
    pub bits: Bits,
}

impl Bitmap {
    /// A bitmap with no bit set.
    pub(crate) fn new(
        array_uuid: Uuid,
        events: u64,
        covered_bytes: u64,
        region_bytes: u64,
    ) -> Self {
        let header = Header {
            version: VERSION,
            array_uuid,
            events,
            events_cleared: events,
            covered_sectors: covered_bytes / SECTOR_BYTES,
            is_stale: false,
            region_bytes: region_bytes as u32,
            sweep_seconds: SWEEP_SECONDS,
            write_behind: 0,
            reserved_sectors: RESERVED_SECTORS,
        };
        Self { header, bits: Bits::new(region_bytes, covered_bytes) }
    }

    /// `stored` holds the header and the bits for `covered_bytes`.
    pub(crate) fn decode(mut header: Header, stored: &[u8], covered_bytes: u64) -> Self {
        let mut bits = Bits::new(header.region_bytes.into(), covered_bytes);
        let len = bits.bytes.len();
        bits.bytes.copy_from_slice(&stored[HEADER_BYTES..HEADER_BYTES + len]);
        header.covered_sectors = covered_bytes / SECTOR_BYTES;
        Self { header, bits }
    }

    /// All its sectors, in bytes from the header.
    pub(crate) fn whole(&self) -> Range<u64> {
        0..stored_bytes(self.bits.regions as u64)
    }

    /// The stored form of `sectors`, given in bytes from the header.
    pub(crate) fn encode(&self, sectors: &Range<u64>) -> Vec<u8> {
        let (start, end) = (sectors.start as usize, sectors.end as usize);
        let mut bytes = Vec::with_capacity(end - start);
        if start == 0 {
            let header = &self.header;
            bytes.put_u32_le(MAGIC);
            bytes.put_u32_le(VERSION);
            bytes.put_slice(header.array_uuid.as_bytes());
            for word in [header.events, header.events_cleared, header.covered_sectors] {
                bytes.put_u64_le(word);
            }
            bytes.put_u32_le(if header.is_stale { STALE } else { 0 });
            bytes.put_u32_le(header.region_bytes);
            bytes.put_u32_le(header.sweep_seconds.max(1));
            bytes.put_u32_le(header.write_behind);
            bytes.put_u32_le(header.reserved_sectors);
            bytes.resize(HEADER_BYTES, 0);
        }
        let bits = &self.bits.bytes;
        bytes.put_slice(
            &bits[start.saturating_sub(HEADER_BYTES)..bits.len().min(end - HEADER_BYTES)],
        );
        bytes.resize(end - start, 0);
        bytes
    }
}
