//! A member's bytes, as someone sees them who has only the description of the format.

use std::ops::Range;

use bytes::{Buf, Bytes};
use emudisk::store::MemoryDisk;
use raidcore::SECTOR_BYTES;

use super::oracle::SECTOR;

pub(super) const SUPERBLOCK_OFFSET: u64 = 4096;
pub(super) const BITMAP_OFFSET: u64 = 8192;
pub(super) const STAMP_OFFSET: u64 = JOURNAL_OFFSET - 4096;
pub(super) const HEADER_OFFSETS: [u64; 2] = [(4 << 20) + 8192, (4 << 20) + 12288];
pub(super) const LOG_OFFSET: u64 = 2 << 20;
/// The checksum table follows the journal.
pub(super) const JOURNAL_OFFSET: u64 = (4 << 20) + (64 << 10);

/// The end of the bad block logs, which is all of ours that Linux knows of.
pub(super) const GAP_OFFSET: u64 = HEADER_OFFSETS[0];

const MAGIC: u32 = 0xa92b_4efc;
const FEATURES_FIELD: usize = 8;
/// A reshape, backwards, with a new offset.
const BACKWARDS_FEATURES: u32 = 0x64;
const KNOWN_FEATURES: u32 = 0x1fff;
const LEVEL_FIELD: usize = 72;
const LAYOUT_FIELD: usize = 76;
const SIZE_FIELD: usize = 80;
const RAID_DISKS_FIELD: usize = 92;
const RESHAPE_FIELDS: usize = 100;
const DATA_OFFSET_FIELD: usize = 128;
const DATA_SIZE_FIELD: usize = 136;
const NUMBER_FIELD: usize = 160;
const MICROSECONDS_FIELD: Range<usize> = 197..200;
const CHECKSUM_FIELD: Range<usize> = 216..220;
const ROLES_FIELD: usize = 256;

/// md's superblock.
pub(super) struct Superblock(Bytes);

impl Superblock {
    pub(crate) fn of(medium: &MemoryDisk) -> Self {
        Self(medium.peek(SUPERBLOCK_OFFSET, SECTOR))
    }

    fn field(&self, offset: usize) -> &[u8] {
        &self.0[offset..]
    }

    pub(crate) fn data_offset(&self) -> u64 {
        self.field(DATA_OFFSET_FIELD).get_u64_le() * SECTOR_BYTES
    }

    fn with(self, offset: usize, value: &[u8]) -> Self {
        let mut bytes = self.0.to_vec();
        bytes[offset..][..value.len()].copy_from_slice(value);
        Self(bytes.into())
    }

    pub(crate) fn with_data_offset(self, offset: u64) -> Self {
        self.with(DATA_OFFSET_FIELD, &(offset / SECTOR_BYTES).to_le_bytes())
    }

    /// At the start of a change of chunk that runs from the end of the array.
    pub(crate) fn reshaping_backwards(
        self,
        size_bytes: u64,
        chunk_bytes: u64,
        shift_bytes: u64,
    ) -> Self {
        let sectors = |bytes: u64| ((bytes / SECTOR_BYTES) as u32).to_le_bytes();
        let (level, layout) = (&self.field(LEVEL_FIELD)[..4], &self.field(LAYOUT_FIELD)[..4]);
        let position = (size_bytes / SECTOR_BYTES).to_le_bytes();
        let fields =
            [level, &position, &[0; 4], layout, &sectors(chunk_bytes), &sectors(shift_bytes)]
                .concat();
        let features = self.field(FEATURES_FIELD).get_u32_le() | BACKWARDS_FEATURES;
        let data_sectors = self.field(DATA_SIZE_FIELD).get_u64_le() + shift_bytes / SECTOR_BYTES;
        self.with(DATA_SIZE_FIELD, &data_sectors.to_le_bytes())
            .with(RESHAPE_FIELDS, &fields)
            .with(FEATURES_FIELD, &features.to_le_bytes())
    }

    pub(crate) fn has_commit_log(&self) -> bool {
        self.field(FEATURES_FIELD).get_u32_le() >> 31 == 1
    }

    pub(crate) fn keeps_linux_out(&self) -> bool {
        self.field(FEATURES_FIELD).get_u32_le() & !KNOWN_FEATURES != 0
    }

    /// Whether it is intact and holds a role, yet claims less room than the array uses.
    pub(crate) fn is_too_small_for_its_role(&self) -> bool {
        let role = || {
            let number = self.field(NUMBER_FIELD).get_u32_le() as usize;
            u32::from(self.field(ROLES_FIELD + 2 * number).get_u16_le())
        };
        self.field(DATA_SIZE_FIELD).get_u64_le() < self.field(SIZE_FIELD).get_u64_le()
            && self.field(0).get_u32_le() == MAGIC
            && self.0[CHECKSUM_FIELD] == checksum(&self.0)
            && role() < self.field(RAID_DISKS_FIELD).get_u32_le()
    }

    /// Its bytes with the time in whole seconds, as Linux writes it.
    pub(crate) fn as_linux_would_write(&self) -> Vec<u8> {
        let mut bytes = self.0.to_vec();
        bytes[MICROSECONDS_FIELD].fill(0);
        let checksum = checksum(&bytes);
        bytes[CHECKSUM_FIELD].copy_from_slice(&checksum);
        bytes
    }
}

fn checksum(superblock: &[u8]) -> [u8; 4] {
    let word = |mut bytes: &[u8]| u64::from(bytes.get_u32_le());
    let sum = superblock.chunks(4).map(word).sum::<u64>() - word(&superblock[CHECKSUM_FIELD]);
    ((sum + (sum >> 32)) as u32).to_le_bytes()
}
