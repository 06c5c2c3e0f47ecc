//! The records on the journal device of an md RAID 4, 5 or 6: a ring of 4 KiB blocks, in which a
//! header lists the blocks that follow it.

use bytes::Buf;

use super::BLOCK_BYTES;
use crate::SECTOR_BYTES;

const MAGIC: u32 = 0x6433_c509;
const VERSION: u32 = 1;
const FIXED_BYTES: usize = 32;
const DATA: u16 = 0;
const PARITY: u16 = 1;
const FLUSH: u16 = 2;

/// Where a logged block belongs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Home {
    Data {
        array_offset: u64,
    },
    /// `check` is 0 for P and 1 for Q.
    Parity {
        member_offset: u64,
        check: usize,
    },
}

pub(crate) struct Record {
    pub sequence: u64,
    pub homes: Vec<Home>,
}

impl Record {
    /// Decodes the header that was read `offset` bytes into the ring. Checksums are not looked at,
    /// so a torn record may pass.
    pub(crate) fn decode(block: &[u8], offset: u64) -> Option<Self> {
        let mut fixed = block.get(..FIXED_BYTES)?;
        let [magic, _checksum, version, used_bytes] = [(); 4].map(|()| fixed.get_u32_le());
        let (sequence, own_sector) = (fixed.get_u64_le(), fixed.get_u64_le());
        if (magic, version, own_sector) != (MAGIC, VERSION, offset / SECTOR_BYTES) {
            return None;
        }
        let (mut rest, mut homes) = (block.get(FIXED_BYTES..used_bytes as usize)?, Vec::new());
        while !rest.is_empty() {
            let (kind, _flags) = (rest.try_get_u16_le().ok()?, rest.try_get_u16_le().ok()?);
            let size = rest.try_get_u32_le().ok()? as usize;
            if kind == FLUSH {
                rest = rest.get(size..)?;
                continue;
            }
            let start = rest.try_get_u64_le().ok()?.checked_mul(SECTOR_BYTES)?;
            let blocks = size / (BLOCK_BYTES / SECTOR_BYTES) as usize;
            match (kind, blocks) {
                _ if !start.is_multiple_of(BLOCK_BYTES) => return None,
                (DATA, 1) => homes.push(Home::Data { array_offset: start }),
                (PARITY, 1 | 2) => {
                    homes.extend(
                        (0..blocks).map(|check| Home::Parity { member_offset: start, check }),
                    );
                }
                _ => return None,
            }
            rest = rest.get(blocks * size_of::<u32>()..)?;
        }
        Some(Self { sequence, homes })
    }
}
