//! Our own area before the data: what md's format has no room for.

use std::ops::Range;

use bytes::{Buf, BufMut};
use uuid::Uuid;

use super::checksums::PageFormat;
use super::scrub::ScrubRecord;
use super::superblock::Superblock;
use super::{BLOCK_BYTES, newcomers, take};
use crate::SECTOR_BYTES;
use crate::status::{Newcomer, ScrubReport};

const MAGIC: [u8; 8] = *b"raiddhdr";
pub(crate) const VERSION: u32 = 2;
const CHECKED_FROM: usize = 12;
const LOWERED_AT: usize = 152;
const SUPERBLOCK_AT: usize = 512;

/// Bits of the header's flags. Format 1 ignores all but the first, so its arrays use them too.
mod flag {
    pub(crate) const SUSPECT_PARITY: u32 = 0x1;
    pub(crate) const OUTDATED_CHECKSUMS: u32 = 0x2;
    pub(crate) const RESTORED: u32 = 0x4;
    pub(crate) const STAMPED: u32 = 0x8;
}

/// Two bad block logs, used in turn so that a torn write leaves the listed one whole. They come
/// first because mdadm puts nothing of its own beyond the log.
pub(crate) const BAD_LOG_OFFSETS: [u64; 2] = [4 << 20, (4 << 20) + BLOCK_BYTES];
/// Two headers, also used in turn.
pub(crate) const HEADER_OFFSETS: [u64; 2] =
    [(4 << 20) + 2 * BLOCK_BYTES, (4 << 20) + 3 * BLOCK_BYTES];
pub(crate) const JOURNAL_OFFSET: u64 = (4 << 20) + (64 << 10);
/// Just before the journal, so that one command writes a stamp and a record.
pub(crate) const STAMP_OFFSET: u64 = JOURNAL_OFFSET - BLOCK_BYTES;
pub(crate) const LEAST_JOURNAL_BYTES: u64 = 16 << 10;
const JOURNAL_BYTES: std::ops::RangeInclusive<u64> = LEAST_JOURNAL_BYTES..=256 << 20;
const MOST_LOG_BYTES: u64 = 1 << 32;
pub(crate) const DATA_ALIGNMENT_BYTES: u64 = 1 << 20;
/// When a reshape moves the data down, the checksum table moves down by this share of that, into
/// the end of the commit log's room. That keeps new pages clear of the old ones that still count.
const DATA_BYTES_PER_TABLE_DROP: u64 = 128;
/// A smaller member keeps no room for a log or a reshape beyond the 2 MiB before our area.
const LEAST_ROOMY_BYTES: u64 = 1 << 30;

/// Where the parts of the area lie. It is fixed when the array is created.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Plan {
    pub version: u32,
    /// 0 in an array that keeps no journal and no checksums.
    pub journal_bytes: u64,
    /// Room between the journal and the checksums, for the commit log.
    pub log_bytes: u64,
}

impl Plan {
    pub(crate) fn new(version: u32, journal_bytes: u64, disk_bytes: u64) -> Self {
        let plan = Self { version, journal_bytes, log_bytes: 0 };
        Self { log_bytes: if journal_bytes > 0 { plan.spare_bytes(disk_bytes) } else { 0 }, ..plan }
    }

    /// What format 2 keeps free for the log, and again before the data for a reshape.
    fn spare_bytes(self, disk_bytes: u64) -> u64 {
        let is_roomy = self.version >= 2 && disk_bytes >= LEAST_ROOMY_BYTES;
        let bytes = if is_roomy { (disk_bytes / 256).min(128 << 20) } else { 0 };
        bytes / DATA_ALIGNMENT_BYTES * DATA_ALIGNMENT_BYTES
    }

    pub(crate) fn page_format(self) -> PageFormat {
        if self.version >= 2 { PageFormat::Sealed } else { PageFormat::Plain }
    }

    /// Where the commit log lies. With no room of its own, it takes what md leaves before our area.
    pub(crate) fn log(self) -> Range<u64> {
        let start = JOURNAL_OFFSET + self.journal_bytes;
        if self.log_bytes == 0 {
            2 << 20..BAD_LOG_OFFSETS[0]
        } else {
            start..start + self.log_bytes - self.log_bytes / DATA_BYTES_PER_TABLE_DROP
        }
    }

    /// Where the checksum table starts until a reshape moves it.
    fn table_offset(self) -> u64 {
        JOURNAL_OFFSET + self.journal_bytes + self.log_bytes
    }

    /// Where the area ends on a member with `data_bytes`.
    pub(crate) fn end_offset(self, data_bytes: u64) -> u64 {
        let checked_bytes = if self.journal_bytes == 0 { 0 } else { data_bytes };
        let pages = checked_bytes.div_ceil(self.page_format().covered_bytes());
        self.table_offset() + pages * BLOCK_BYTES
    }

    /// The first place for `data_bytes` of data.
    pub(crate) fn least_data_offset(self, data_bytes: u64) -> u64 {
        self.end_offset(data_bytes).next_multiple_of(DATA_ALIGNMENT_BYTES)
    }

    /// Where data starts on a disk that keeps room to grow over all of it, and to reshape.
    pub(crate) fn roomy_data_offset(self, disk_bytes: u64) -> u64 {
        self.least_data_offset(disk_bytes) + self.spare_bytes(disk_bytes).max(self.log_bytes)
    }

    /// The same for a disk that is to hold `data_bytes`, and keeps what room it can.
    pub(crate) fn data_offset(self, disk_bytes: u64, data_bytes: u64) -> u64 {
        let free_bytes = disk_bytes.saturating_sub(data_bytes);
        self.roomy_data_offset(disk_bytes)
            .min(free_bytes / DATA_ALIGNMENT_BYTES * DATA_ALIGNMENT_BYTES)
            .max(self.least_data_offset(data_bytes))
    }
}

/// What the checksum table is worth where no resync has passed yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Unsynced {
    /// Nothing: it has never been filled in.
    Unknown,
    /// It was right until Linux ran the array, and still is wherever Linux wrote nothing.
    Outdated,
    /// Every superblock was lost, so nothing tells whether Linux has run the array.
    Restored,
}

/// What every member's header says of the array.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Area {
    pub plan: Plan,
    /// Changes whenever something else has written to the array, voiding journal and checksums.
    pub epoch: u64,
    /// Checksums are known, and redundancy is right, below this stripe.
    pub synced_stripes: u64,
    /// Whether parity above that may be wrong wherever md's bitmap is set.
    pub has_suspect_parity: bool,
    pub unsynced: Unsynced,
    pub last_scrub: Option<ScrubReport>,
    /// How far reshapes have moved the data down in all, counting one that is under way.
    pub lowered_bytes: u64,
}

impl Area {
    /// The checksum table may be as long as it could be if it had never moved.
    pub(crate) fn checksums(&self, data_offset: u64) -> Range<u64> {
        let drop_bytes = self.lowered_bytes / DATA_BYTES_PER_TABLE_DROP;
        self.plan.table_offset() - drop_bytes..data_offset.saturating_sub(drop_bytes)
    }

    fn is_sane(&self) -> bool {
        let Plan { version, journal_bytes, log_bytes } = self.plan;
        version > 0
            && (journal_bytes == 0 || is_storable_journal(journal_bytes))
            && log_bytes <= MOST_LOG_BYTES
            && self.lowered_bytes <= log_bytes
            && (log_bytes | self.lowered_bytes).is_multiple_of(DATA_ALIGNMENT_BYTES)
    }

    /// How much further the table can follow the data down.
    pub(crate) fn lowerable_bytes(&self) -> u64 {
        self.plan.log_bytes - self.lowered_bytes
    }

    /// This area once a data area has moved from where `before` has it to where `after` has.
    pub(crate) fn following(self, before: &Superblock, after: &Superblock) -> Self {
        let sectors = i128::from(before.data_sector) - i128::from(after.data_sector);
        let bytes = i128::from(self.lowered_bytes) + sectors * i128::from(SECTOR_BYTES);
        let bytes = bytes.clamp(0, self.plan.log_bytes.into()) as u64;
        Self { lowered_bytes: bytes / DATA_ALIGNMENT_BYTES * DATA_ALIGNMENT_BYTES, ..self }
    }
}

/// What is kept for the operator. No data depends on it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Notes {
    pub scrub: ScrubRecord,
    /// The latest first.
    pub newcomers: Vec<Newcomer>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    /// The higher of a member's two headers counts.
    pub generation: u64,
    pub area: Area,
    /// Whether the member has been given a stamp, so that a blank one is damage.
    pub is_stamped: bool,
    pub notes: Notes,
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
    pub(crate) fn encode(&self) -> Vec<u8> {
        let Area { plan, epoch, synced_stripes, has_suspect_parity, unsynced, last_scrub, .. } =
            self.area;
        let scrub = last_scrub.unwrap_or_default();
        let mut block = Vec::with_capacity(BLOCK_BYTES as usize);
        block.put_slice(&MAGIC);
        block.put_u32_le(0);
        block.put_u32_le(plan.version);
        block.put_slice(self.superblock.array_uuid.as_bytes());
        for word in [self.generation, plan.journal_bytes, epoch, synced_stripes] {
            block.put_u64_le(word);
        }
        for word in
            [scrub.finished_unix_seconds, scrub.mismatches, scrub.repaired, scrub.unrecoverable]
        {
            block.put_u64_le(word);
        }
        let flags = [
            (flag::SUSPECT_PARITY, has_suspect_parity),
            (flag::OUTDATED_CHECKSUMS, unsynced == Unsynced::Outdated),
            (flag::RESTORED, unsynced == Unsynced::Restored),
            (flag::STAMPED, self.is_stamped),
        ];
        block.put_u64_le(
            flags.iter().map(|&(bit, is_set)| u64::from(bit) * u64::from(is_set)).sum(),
        );
        block.put_u64_le(plan.log_bytes);
        block.resize(LOWERED_AT, 0);
        block.put_u64_le(self.area.lowered_bytes);
        block.resize(SUPERBLOCK_AT, 0);
        block.put_slice(&self.superblock.encode());
        let free_from = block.len();
        block.resize(BLOCK_BYTES as usize, 0);
        self.notes.scrub.encode(&mut block, free_from);
        newcomers::encode(&self.notes.newcomers, &mut block, free_from);
        let crc = crc32fast::hash(&block[CHECKED_FROM..]);
        block[MAGIC.len()..CHECKED_FROM].copy_from_slice(&crc.to_le_bytes());
        block
    }

    /// `block` is a whole block.
    pub(crate) fn decode(block: &[u8]) -> Result<Self, DecodeError> {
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
        let flags = rest.get_u64_le() as u32;
        let area = Area {
            plan: Plan { version, journal_bytes, log_bytes: rest.get_u64_le() },
            epoch,
            synced_stripes,
            has_suspect_parity: flags & flag::SUSPECT_PARITY != 0,
            unsynced: match flags {
                _ if flags & flag::RESTORED != 0 => Unsynced::Restored,
                _ if flags & flag::OUTDATED_CHECKSUMS != 0 => Unsynced::Outdated,
                _ => Unsynced::Unknown,
            },
            last_scrub: (finished_unix_seconds != 0).then_some(scrub),
            lowered_bytes: (&block[LOWERED_AT..]).get_u64_le(),
        };
        let is_stamped = flags & flag::STAMPED != 0;
        match Superblock::decode(&block[SUPERBLOCK_AT..]) {
            Ok(superblock) if is_intact && generation < u64::MAX / 2 && area.is_sane() => {
                let newcomers = newcomers::decode(block, SUPERBLOCK_AT + superblock.encode().len());
                let notes = Notes { scrub: ScrubRecord::decode(block), newcomers };
                Ok(Self { generation, area, is_stamped, notes, superblock })
            }
            _ => Err(DecodeError::Invalid),
        }
    }
}

/// What a superblock is sealed with when it is put back from its copy, in place of `epoch`.
pub(crate) fn restored_epoch(epoch: u64) -> u64 {
    !epoch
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
