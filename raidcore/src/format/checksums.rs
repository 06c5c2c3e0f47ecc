//! The checksum table: one CRC for each block of a member's data, in pages of one block.

use bytes::{Buf, BufMut};

use super::BLOCK_BYTES;
use crate::SECTOR_BYTES;
use crate::buffer::{is_hollow, is_zero};

/// The entry of a block whose checksum has been lost.
pub(crate) const UNKNOWN: u32 = u32::MAX;
/// The entry of a block that differed from a checksum which may have been wrong itself.
pub(crate) const DISPUTED: u32 = u32::MAX - 1;
/// The entry of a block of zeros, so that a blank table is right for a blank member.
pub(crate) const BLANK: u32 = 0;
/// The entry of a hollow block. It stands for data that is new each time, so it counts as a change
/// even where it replaces itself. For a real block with this sum, that costs one write and no more.
pub(crate) const HOLLOW: u32 = 0x686f_6c6f;
const ZERO_BLOCK_CRC: u32 = 0xc71c_0011;
const SECTOR: usize = SECTOR_BYTES as usize;
pub(crate) const SECTORS_PER_PAGE: u64 = BLOCK_BYTES / SECTOR_BYTES;

/// A block's entry.
pub(crate) fn checksum(block: &[u8]) -> u32 {
    if is_hollow(block) { HOLLOW } else { crc32fast::hash(block) ^ ZERO_BLOCK_CRC }
}

/// The entries of each block of `bytes`.
pub(crate) fn checksums(bytes: &[u8]) -> impl Iterator<Item = u32> {
    bytes.chunks(BLOCK_BYTES as usize).map(checksum)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PageFormat {
    /// Format 1: entries and nothing else.
    Plain,
    /// Each sector ends in a CRC of its own. A power cut can tear a page, but not a sector.
    Sealed,
}

impl PageFormat {
    pub(crate) fn sector_entries(self) -> usize {
        SECTOR / 4 - usize::from(self == Self::Sealed)
    }

    pub(crate) fn page_entries(self) -> u64 {
        self.sector_entries() as u64 * SECTORS_PER_PAGE
    }

    /// The data that one page covers.
    pub(crate) fn covered_bytes(self) -> u64 {
        self.page_entries() * BLOCK_BYTES
    }

    /// Adds the entries of page `index` to `found`. Those of a sector that fails its check are
    /// [`UNKNOWN`].
    pub(crate) fn decode<E: From<u32>>(self, index: u64, page: &[u8], found: &mut Vec<E>) {
        for (sector, number) in page.chunks(SECTOR).zip(index * SECTORS_PER_PAGE..) {
            let (entries, mut crc) = sector.split_at(4 * self.sector_entries());
            let is_intact = self == Self::Plain || crc.get_u32_le() == seal(number, entries);
            let entry =
                |&entry| E::from(if is_intact { u32::from_le_bytes(entry) } else { UNKNOWN });
            found.extend(entries.as_chunks().0.iter().map(entry));
        }
    }

    /// Fills `sectors` with `entries`. The first is number `first` in the table.
    pub(crate) fn encode(
        self,
        first: u64,
        mut entries: impl Iterator<Item = u32>,
        sectors: &mut [u8],
    ) {
        for (sector, number) in sectors.chunks_mut(SECTOR).zip(first..) {
            let (stored, mut crc) = sector.split_at_mut(4 * self.sector_entries());
            for (bytes, entry) in stored.chunks_exact_mut(4).zip(&mut entries) {
                bytes.copy_from_slice(&entry.to_le_bytes());
            }
            if self == Self::Sealed {
                crc.put_u32_le(seal(number, stored));
            }
        }
    }
}

/// Includes the sector's number, which shows a write that went to the wrong place.
fn seal(number: u64, entries: &[u8]) -> u32 {
    if is_zero(entries) { 0 } else { crc32fast::hash(entries) ^ number as u32 }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: usize = BLOCK_BYTES as usize;

    fn decoded(format: PageFormat, index: u64, page: &[u8]) -> impl Iterator<Item = u32> + use<> {
        let mut entries = Vec::new();
        format.decode(index, page, &mut entries);
        entries.into_iter()
    }

    #[test]
    fn a_blank_table_matches_a_blank_block() {
        assert_eq!(checksum(&[0; PAGE]), BLANK);
        for format in [PageFormat::Plain, PageFormat::Sealed] {
            assert!(decoded(format, 7, &[0; PAGE]).all(|entry| entry == BLANK));
        }
    }

    #[test]
    fn damage_costs_a_sealed_page_one_sector_and_a_wrong_place_all() {
        let (format, mut page) = (PageFormat::Sealed, [0; PAGE]);
        format.encode(3 * SECTORS_PER_PAGE, 1.., &mut page);
        assert!(decoded(format, 3, &page).eq(1..=1016));
        assert!(decoded(format, 4, &page).all(|entry| entry == UNKNOWN));
        page[SECTOR + 9] ^= 1;
        let expected = (1..=1016).map(|n| if (128..=254).contains(&n) { UNKNOWN } else { n });
        assert!(decoded(format, 3, &page).eq(expected));
    }
}
