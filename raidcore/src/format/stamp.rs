//! A member's stamp: how far it has come, and how far it knows the others to have come.
//!
//! md's event count stands still while data is written, so it cannot show that a member has gone
//! back to a snapshot. Stamps rise with the writes.

use bytes::{Buf, BufMut};
use uuid::Uuid;

use super::{BLOCK_BYTES, take};
use crate::SECTOR_BYTES;
use crate::layout::MAX_MEMBERS;

const MAGIC: [u8; 8] = *b"raiddstp";
const CHECKED_FROM: usize = 12;
/// So that a number for every role fits in one sector, which a power cut cannot tear.
const NUMBER_BYTES: usize = 7;

/// For each role, a number that all its members have durably stored.
pub(crate) type Vouched = [u64; MAX_MEMBERS];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Stamp {
    pub array_uuid: Uuid,
    /// md's event count. A superblock with a higher one was written by someone who keeps no stamps.
    pub events: u64,
    /// Tells the run of the array that wrote it from every other.
    pub run: u64,
    pub number: u64,
    pub vouched: Vouched,
}

impl Stamp {
    /// A whole block.
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut block = Vec::with_capacity(BLOCK_BYTES as usize);
        block.put_slice(&MAGIC);
        block.put_u32_le(0);
        block.put_slice(self.array_uuid.as_bytes());
        block.put_u64_le(self.events);
        block.put_u64_le(self.run);
        for &number in [self.number].iter().chain(&self.vouched) {
            block.put_uint_le(number, NUMBER_BYTES);
        }
        block.resize(BLOCK_BYTES as usize, 0);
        let crc = crc32fast::hash(&block[CHECKED_FROM..SECTOR_BYTES as usize]);
        block[MAGIC.len()..CHECKED_FROM].copy_from_slice(&crc.to_le_bytes());
        block
    }

    /// `block` is a whole block.
    pub(crate) fn decode(block: &[u8]) -> Option<Self> {
        let mut rest = &block[..SECTOR_BYTES as usize];
        if take(&mut rest) != MAGIC || rest.get_u32_le() != crc32fast::hash(rest) {
            return None;
        }
        let stamp = Self {
            array_uuid: Uuid::from_bytes(take(&mut rest)),
            events: rest.get_u64_le(),
            run: rest.get_u64_le(),
            number: rest.get_uint_le(NUMBER_BYTES),
            vouched: std::array::from_fn(|_| rest.get_uint_le(NUMBER_BYTES)),
        };
        (stamp.number < 1 << (8 * NUMBER_BYTES - 1)).then_some(stamp)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_role_fits_in_one_sector_that_checks_itself() {
        let vouched = std::array::from_fn(|role| (1 << 50) + role as u64);
        let stamp = Stamp { array_uuid: Uuid::max(), events: 3, run: 4, number: 1 << 51, vouched };
        let mut block = stamp.encode();
        assert!(crate::buffer::is_zero(&block[SECTOR_BYTES as usize..]));
        assert_eq!(Stamp::decode(&block), Some(stamp));
        block[500] ^= 1;
        assert_eq!(Stamp::decode(&block), None);
    }
}
