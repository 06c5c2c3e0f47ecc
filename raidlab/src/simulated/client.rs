//! Requests that have a place and a length, and no data.

use raidcore::array::IoError;
use raidcore::disk::{Durability, Provision};
use raidcore::{Array, ArrayOffset, buffer};

use crate::trace::Op;

/// As much as one NBD request may carry.
const PIECE_BYTES: u64 = 32 << 20;

#[derive(Clone)]
pub(crate) struct Client {
    pub(super) array: Array,
}

impl Client {
    pub(crate) fn size_bytes(&self) -> u64 {
        self.array.size_bytes()
    }

    /// Whether a discard can reach the disks.
    pub(crate) fn discards(&self) -> bool {
        self.array.zeroes_fast()
    }

    pub(crate) async fn zero(&self, offset: u64, len: u64) -> Result<(), IoError> {
        self.array.write_zeroes(ArrayOffset(offset), len, Provision::Release).await
    }

    pub(crate) async fn perform(&self, op: Op, offset: u64, len: u64) -> Result<(), IoError> {
        let durability = match op {
            Op::Flush => return self.array.flush().await,
            Op::Trim => return self.array.trim(ArrayOffset(offset), len).await,
            Op::WriteStable => Durability::Stable,
            Op::Read | Op::Write => Durability::Cached,
        };
        let end = offset + len;
        for start in (offset..end).step_by(PIECE_BYTES as usize) {
            let (offset, len) = (ArrayOffset(start), (end - start).min(PIECE_BYTES) as usize);
            match op {
                Op::Read => drop(self.array.read(offset, len).await?),
                _ => self.array.write(offset, buffer::hollow(len), durability).await?,
            }
        }
        Ok(())
    }
}
