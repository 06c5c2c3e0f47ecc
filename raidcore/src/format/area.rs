//! Our own area before the data: what md's format has no room for.

use bytes::{Buf, BufMut};
use uuid::Uuid;

use super::superblock::Superblock;
use super::{BLOCK_BYTES, take};
use crate::array::ScrubReport;

const MAGIC: [u8; 8] = *b"raiddhdr";
pub(crate) const VERSION: u32 = 1;
const CHECKED_FROM: usize = 12;
const SUPERBLOCK_AT: usize = 512;
const SUSPECT_PARITY: u32 = 1;

/// Two bad block logs, used in turn so that a torn write leaves the listed one whole. They come
/// first because mdadm puts nothing of its own beyond the log.
pub(crate) const BAD_LOG_OFFSETS: [u64; 2] = [4 << 20, (4 << 20) + BLOCK_BYTES];
/// Two headers, also used in turn.
pub(crate) const HEADER_OFFSETS: [u64; 2] =
    [(4 << 20) + 2 * BLOCK_BYTES, (4 << 20) + 3 * BLOCK_BYTES];
pub(crate) const JOURNAL_OFFSET: u64 = (4 << 20) + (64 << 10);
pub(crate) const JOURNAL_BYTES: std::ops::RangeInclusive<u64> = 16 << 10..=256 << 20;
/// Data bytes for each byte of checksum.
const CHECKSUM_RATIO: u64 = BLOCK_BYTES / 4;

/// The checksum table follows the journal.
pub(crate) fn checksums_offset(journal_bytes: u64) -> u64 {
    JOURNAL_OFFSET + journal_bytes
}

/// Where the area ends on a member with `data_bytes`. With no journal there are no checksums.
pub(crate) fn end_offset(journal_bytes: u64, data_bytes: u64) -> u64 {
    let checked_bytes = if journal_bytes == 0 { 0 } else { data_bytes };
    checksums_offset(journal_bytes)
        + checked_bytes.div_ceil(CHECKSUM_RATIO).next_multiple_of(BLOCK_BYTES)
}

/// What every member's header says of the array.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Area {
    /// 0 in an array that keeps no journal and no checksums.
    pub journal_bytes: u64,
    /// Changes whenever something else has written to the array, voiding journal and checksums.
    pub epoch: u64,
    /// Checksums are known, and redundancy is right, below this stripe.
    pub synced_stripes: u64,
    /// Whether parity above that may be wrong wherever md's bitmap is set.
    pub has_suspect_parity: bool,
    pub last_scrub: Option<ScrubReport>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    /// The higher of a member's two headers counts.
    pub generation: u64,
    pub area: Area,
    /// A copy, to restore a destroyed one from.
    pub superblock: Superblock,
}

/// Why a block is not a header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DecodeError {
    Invalid,
    /// A later raidd wrote it, for this array.
    Newer {
        version: u32,
        array_uuid: Uuid,
        is_intact: bool,
    },
}

impl Header {
    pub fn encode(&self) -> Vec<u8> {
        let Area { journal_bytes, epoch, synced_stripes, has_suspect_parity, last_scrub } =
            self.area;
        let scrub = last_scrub.unwrap_or_default();
        let mut block = Vec::with_capacity(BLOCK_BYTES as usize);
        block.put_slice(&MAGIC);
        block.put_u32_le(0);
        block.put_u32_le(VERSION);
        block.put_slice(self.superblock.array_uuid.as_bytes());
        for word in [self.generation, journal_bytes, epoch, synced_stripes] {
            block.put_u64_le(word);
        }
        for word in
            [scrub.finished_unix_seconds, scrub.mismatches, scrub.repaired, scrub.unrecoverable]
        {
            block.put_u64_le(word);
        }
        block.put_u32_le(if has_suspect_parity { SUSPECT_PARITY } else { 0 });
        block.resize(SUPERBLOCK_AT, 0);
        block.put_slice(&self.superblock.encode());
        block.resize(BLOCK_BYTES as usize, 0);
        let crc = crc32fast::hash(&block[CHECKED_FROM..]);
        block[MAGIC.len()..CHECKED_FROM].copy_from_slice(&crc.to_le_bytes());
        block
    }

    /// `block` is a whole block.
    pub fn decode(block: &[u8]) -> Result<Self, DecodeError> {
        let mut rest = block;
        if take(&mut rest) != MAGIC {
            return Err(DecodeError::Invalid);
        }
        let is_intact = rest.get_u32_le() == crc32fast::hash(rest);
        let (version, array_uuid) = (rest.get_u32_le(), Uuid::from_bytes(take(&mut rest)));
        if version > VERSION {
            return Err(DecodeError::Newer { version, array_uuid, is_intact });
        }
        let [generation, journal_bytes, epoch, synced_stripes] =
            [(); 4].map(|()| rest.get_u64_le());
        let [finished_unix_seconds, mismatches, repaired, unrecoverable] =
            [(); 4].map(|()| rest.get_u64_le());
        let scrub = ScrubReport { mismatches, repaired, unrecoverable, finished_unix_seconds };
        let area = Area {
            journal_bytes,
            epoch,
            synced_stripes,
            has_suspect_parity: rest.get_u32_le() & SUSPECT_PARITY != 0,
            last_scrub: (finished_unix_seconds != 0).then_some(scrub),
        };
        let is_sane =
            generation < u64::MAX / 2 && (journal_bytes == 0 || is_storable_journal(journal_bytes));
        match Superblock::decode(&block[SUPERBLOCK_AT..]) {
            Ok(superblock) if is_intact && is_sane => Ok(Self { generation, area, superblock }),
            _ => Err(DecodeError::Invalid),
        }
    }
}

pub(crate) fn is_storable_journal(journal_bytes: u64) -> bool {
    JOURNAL_BYTES.contains(&journal_bytes) && journal_bytes.is_multiple_of(BLOCK_BYTES)
}

/// A value that is unlikely to repeat, made from identity and time. The crate has no randomness.
pub(crate) fn derive_id(uuid: Uuid, salts: [u64; 3]) -> u64 {
    let (high, low) = uuid.as_u64_pair();
    [high, low].into_iter().chain(salts).fold(0, |state: u64, word| {
        // The finaliser of SplitMix64.
        let mut z = (state ^ word).wrapping_add(0x9e37_79b9_7f4a_7c15);
        z = (z ^ z >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        z = (z ^ z >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        z ^ z >> 31
    })
}
