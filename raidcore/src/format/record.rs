//! A journal record: what one batch is about to write on one member.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};
use twox_hash::XxHash3_64;

use super::{BLOCK_BYTES, fill, take};
use crate::buffer::is_hollow;
use crate::disk::Provision;

const MAGIC: [u8; 8] = *b"raiddlog";
const CHECKED_FROM: usize = 12;
const FRESH: u32 = fill::OTHER;
/// The most header bytes that one block of data can add: an entry and its two checksums.
const BYTES_PER_BLOCK: u64 = 20 + 8;

/// The most blocks that a record in `journal_bytes` can hold, in bytes. A zeroed range counts as
/// one block.
pub(crate) fn capacity_bytes(journal_bytes: u64) -> u64 {
    // One block for the fixed fields and the members, one for rounding up.
    (journal_bytes - 2 * BLOCK_BYTES) / (BLOCK_BYTES + BYTES_PER_BLOCK) * BLOCK_BYTES
}

/// Tells a record's blocks from those of the record before. Their checksums cannot: all blocks that
/// end in their own CRC have the same one.
pub(crate) fn digest<'b>(segments: impl IntoIterator<Item = &'b Bytes>) -> u64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let real = segments.into_iter().filter(|segment| !is_hollow(segment));
    let blocks = real.flat_map(|segment| segment.chunks(BLOCK_BYTES as usize));
    blocks.fold(0, |all: u64, block| all.wrapping_mul(ODD) ^ XxHash3_64::oneshot(block))
}

/// The checksums of one block, before and after the batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sums {
    pub old: u32,
    pub new: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Data,
    Zeros(Provision),
    /// Data for stripes that held only zeros. The record has its checksums, and not its blocks.
    Fresh,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    /// Whole blocks of the member's data area.
    pub range: Range<u64>,
    pub kind: Kind,
}

impl Entry {
    /// The number of its blocks that have checksums.
    fn summed_blocks(&self) -> usize {
        match self.kind {
            Kind::Data | Kind::Fresh => {
                ((self.range.end - self.range.start) / BLOCK_BYTES) as usize
            }
            Kind::Zeros(_) => 0,
        }
    }
}

/// A record's header. The blocks of its data entries follow it, in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Record {
    pub epoch: u64,
    pub sequence: u64,
    /// The md numbers of all members that the batch writes.
    pub members: Vec<u16>,
    pub entries: Vec<Entry>,
    /// One for each block of data, fresh or not.
    pub sums: Vec<Sums>,
    /// The [`digest`] of its blocks. raidd 0.1 left it 0.
    pub digest: u64,
}

impl Record {
    pub(crate) fn entries_with_sums(&self) -> impl Iterator<Item = (&Entry, &[Sums])> {
        let mut rest = &self.sums[..];
        self.entries.iter().map(move |entry| {
            (entry, rest.split_off(..entry.summed_blocks()).expect("every block has its sums"))
        })
    }

    /// The checksums of the blocks that follow the header.
    pub(crate) fn block_sums(&self) -> impl Iterator<Item = u32> {
        let logged = self.entries_with_sums().filter(|(entry, _)| entry.kind == Kind::Data);
        logged.flat_map(|(_, sums)| sums).map(|sums| sums.new)
    }

    /// Whole blocks.
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(BLOCK_BYTES as usize);
        bytes.put_slice(&MAGIC);
        bytes.put_u64_le(0); // The CRC and the length.
        bytes.put_u64_le(self.epoch);
        bytes.put_u64_le(self.sequence);
        bytes.put_u32_le(self.members.len() as u32);
        bytes.put_u32_le(self.entries.len() as u32);
        self.members.iter().for_each(|&number| bytes.put_u16_le(number));
        for Entry { range, kind } in &self.entries {
            bytes.put_u64_le(range.start);
            bytes.put_u64_le(range.end - range.start);
            bytes.put_u32_le(match kind {
                Kind::Data => fill::DATA,
                Kind::Zeros(provision) => fill::zeros_code(*provision),
                Kind::Fresh => FRESH,
            });
        }
        for sums in &self.sums {
            bytes.put_u32_le(sums.old);
            bytes.put_u32_le(sums.new);
        }
        bytes.put_u64_le(self.digest);
        bytes.resize(bytes.len().next_multiple_of(BLOCK_BYTES as usize), 0);
        let len = bytes.len() as u32;
        bytes[CHECKED_FROM..][..4].copy_from_slice(&len.to_le_bytes());
        let crc = crc32fast::hash(&bytes[CHECKED_FROM..]);
        bytes[MAGIC.len()..CHECKED_FROM].copy_from_slice(&crc.to_le_bytes());
        bytes
    }

    /// The length of the header that starts with `first_block`, if it is one.
    pub(crate) fn header_bytes(mut first_block: &[u8]) -> Option<u64> {
        let is_record = take(&mut first_block) == MAGIC;
        first_block.advance(4);
        let len = u64::from(first_block.get_u32_le());
        (is_record && len > 0 && len.is_multiple_of(BLOCK_BYTES)).then_some(len)
    }

    /// `None` unless `header` is intact and writes only whole blocks below `member_bytes`, in order.
    pub(crate) fn decode(header: &[u8], member_bytes: u64) -> Option<Self> {
        let mut rest = &header[MAGIC.len()..];
        if rest.get_u32_le() != crc32fast::hash(rest) {
            return None;
        }
        rest.advance(4);
        let (epoch, sequence) = (rest.get_u64_le(), rest.get_u64_le());
        let (member_count, entry_count) = (rest.get_u32_le(), rest.get_u32_le());
        let members =
            (0..member_count).map(|_| rest.try_get_u16_le().ok()).collect::<Option<_>>()?;
        let (mut entries, mut floor) = (Vec::new(), 0);
        for _ in 0..entry_count {
            let (start, len) = (rest.try_get_u64_le().ok()?, rest.try_get_u64_le().ok()?);
            let kind = match rest.try_get_u32_le().ok()? {
                fill::DATA => Kind::Data,
                FRESH => Kind::Fresh,
                code => Kind::Zeros(fill::provision(code)?),
            };
            let end = start.checked_add(len).filter(|&end| end <= member_bytes)?;
            if start < floor || len == 0 || !(start | len).is_multiple_of(BLOCK_BYTES) {
                return None;
            }
            floor = end;
            entries.push(Entry { range: start..end, kind });
        }
        let mut next_sums =
            || Some(Sums { old: rest.try_get_u32_le().ok()?, new: rest.try_get_u32_le().ok()? });
        let sums = (0..entries.iter().map(Entry::summed_blocks).sum())
            .map(|_| next_sums())
            .collect::<Option<_>>()?;
        let digest = rest.try_get_u64_le().unwrap_or(0);
        (sequence < u64::MAX / 2).then_some(Self {
            epoch,
            sequence,
            members,
            entries,
            sums,
            digest,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The largest header for a capacity: every block is an entry of its own.
    fn scattered(blocks: u64) -> Record {
        let entry =
            |i| Entry { range: 2 * i * BLOCK_BYTES..(2 * i + 1) * BLOCK_BYTES, kind: Kind::Data };
        Record {
            epoch: 7,
            sequence: 9,
            members: (0..128).collect(),
            entries: (0..blocks).map(entry).collect(),
            sums: (0..blocks as u32).map(|i| Sums { old: i, new: !i }).collect(),
            digest: 11,
        }
    }

    #[test]
    fn a_record_at_capacity_fits_and_decodes() {
        for journal_bytes in [16 << 10, 600 << 10, 32 << 20] {
            let capacity = capacity_bytes(journal_bytes);
            let record = scattered(capacity / BLOCK_BYTES);
            let header = record.encode();
            assert!(header.len() as u64 + capacity <= journal_bytes);
            assert_eq!(Record::header_bytes(&header), Some(header.len() as u64));
            assert_eq!(Record::decode(&header, u64::MAX), Some(record));
        }
    }

    #[test]
    fn a_changed_or_oversized_record_is_refused() {
        let mut header = scattered(3).encode();
        assert_eq!(Record::decode(&header, 4 * BLOCK_BYTES), None);
        header[40] ^= 1;
        assert_eq!(Record::decode(&header, u64::MAX), None);
    }
}
