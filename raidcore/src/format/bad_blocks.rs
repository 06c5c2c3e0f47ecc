//! md's bad block log: ranges where a member holds no valid data, even if it can read them.

use std::ops::Range;

use bytes::{Buf, BufMut};
use rangemap::RangeSet;

use crate::SECTOR_BYTES;
use crate::ranges::widen;

/// The largest log, and the size of ours.
pub(crate) const LOG_SECTORS: u16 = 8;
const LENGTH_BITS: u32 = 10;
const LONGEST_ENTRY: u64 = 512;
const END: u64 = u64::MAX;

/// Byte ranges, counted from the start of the disk.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct BadBlocks(RangeSet<u64>);

impl BadBlocks {
    /// `None` if an entry is malformed. Entries count sectors shifted left by `shift`.
    pub(crate) fn decode(log: &[u8], shift: u8) -> Option<Self> {
        let step_bytes = SECTOR_BYTES.checked_mul(1_u64.checked_shl(shift.into())?)?;
        let mut list = Self::default();
        for entry in log.chunks_exact(8).map(|mut e| e.get_u64_le()).take_while(|&e| e != END) {
            let (start, len) = (entry >> LENGTH_BITS, entry % (1 << LENGTH_BITS));
            let end_byte = (start + len).checked_mul(step_bytes).filter(|_| len > 0)?;
            list.insert(start * step_bytes..end_byte);
        }
        Some(list)
    }

    /// `None` if the entries do not fit in `log_sectors`.
    pub(crate) fn encode(&self, log_sectors: u16, shift: u8) -> Option<Vec<u8>> {
        let step_bytes = SECTOR_BYTES.checked_mul(1_u64.checked_shl(shift.into())?)?;
        let log_bytes = usize::from(log_sectors.min(LOG_SECTORS)) * SECTOR_BYTES as usize;
        let mut log = Vec::with_capacity(log_bytes);
        for range in self.0.iter() {
            let range = widen(range, step_bytes);
            let (first, end) = (range.start / step_bytes, range.end / step_bytes);
            for start in (first..end).step_by(LONGEST_ENTRY as usize) {
                if log.len() == log_bytes {
                    return None;
                }
                log.put_u64_le(start << LENGTH_BITS | LONGEST_ENTRY.min(end - start));
            }
        }
        log.resize(log_bytes, 0xff);
        Some(log)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn ranges(&self) -> impl Iterator<Item = &Range<u64>> {
        self.0.iter()
    }

    pub(crate) fn total_bytes(&self) -> u64 {
        self.0.iter().map(|range| range.end - range.start).sum()
    }

    pub(crate) fn touches(&self, range: &Range<u64>) -> bool {
        self.0.overlaps(range)
    }

    pub(crate) fn insert(&mut self, range: Range<u64>) {
        self.0.insert(range);
    }

    pub(crate) fn remove(&mut self, range: &Range<u64>) {
        self.0.remove(range.clone());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_join_split_and_survive_the_log() {
        let mut list = BadBlocks::default();
        list.insert(4096..8192);
        list.insert(8192..1 << 20);
        list.remove(&(16_384..20_480));
        assert_eq!(list.0, [4096..16_384, 20_480..1 << 20].into());
        assert!(list.touches(&(0..4608)) && !list.touches(&(16_384..20_480)));
        assert_eq!(BadBlocks::decode(&list.encode(LOG_SECTORS, 0).unwrap(), 0), Some(list));
    }

    #[test]
    fn a_full_or_malformed_log_is_refused() {
        let mut list = BadBlocks::default();
        (0..65).for_each(|index| list.insert(index * 1024..index * 1024 + 512));
        assert_eq!(list.encode(1, 0), None);
        assert_eq!(BadBlocks::decode(&[0; 512], 0), None);
    }
}
