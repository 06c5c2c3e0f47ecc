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

const MAGIC: u32 = 0xa92b_4efc;
const FEATURES_FIELD: usize = 8;
const KNOWN_FEATURES: u32 = 0x1fff;
const SIZE_FIELD: usize = 80;
const RAID_DISKS_FIELD: usize = 92;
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
