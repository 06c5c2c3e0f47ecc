//! Reading the same place on every member.

use bytes::Bytes;
use futures_util::future::join_all;
use raidcore::buffer::{Buffer, is_zero};
use raidcore::parity;

use crate::images::{SharedDisk, peek};

pub(crate) const PAGE_BYTES: usize = 4096;
pub(crate) const PAGE: u64 = PAGE_BYTES as u64;

pub(crate) struct Rows<'a> {
    disks: &'a [SharedDisk],
}

pub(crate) struct Row {
    /// What each disk has, if it can be read.
    pub disks: Vec<Option<Bytes>>,
    /// Their XOR: zeros in a whole RAID 4 or 5, and the missing member in one that lacks one.
    pub sum: Option<Bytes>,
}

impl<'a> Rows<'a> {
    pub(crate) fn new(disks: &'a [SharedDisk]) -> Self {
        Self { disks }
    }

    pub(crate) fn disks(&self) -> &'a [SharedDisk] {
        self.disks
    }

    pub(crate) fn longest_bytes(&self) -> u64 {
        self.disks.iter().map(|disk| disk.info().size_bytes).max().unwrap_or(0)
    }

    pub(crate) async fn read(&self, offset: u64, len: usize) -> Row {
        let disks = join_all(self.disks.iter().map(|disk| peek(disk, offset, len))).await;
        let all: Option<Vec<_>> = disks.iter().map(Option::as_deref).collect();
        Row { sum: all.as_deref().map(xor), disks }
    }
}

impl Row {
    pub(crate) fn is_blank(&self) -> bool {
        self.disks.iter().flatten().all(|bytes| is_zero(bytes))
    }

    /// All that may be data of the volume: what the disks have, and what a missing member would.
    pub(crate) fn versions(&self) -> Vec<Bytes> {
        let mut versions: Vec<_> = self.disks.iter().flatten().cloned().collect();
        versions.retain(|bytes| !is_zero(bytes));
        if let Some(sum) = self.sum.as_ref().filter(|sum| !is_zero(sum)) {
            // In RAID 6 the sum must leave out Q, and any of the disks may hold that.
            let without_q: Vec<_> = versions.iter().map(|q| xor(&[sum, q])).collect();
            versions.push(sum.clone());
            versions.extend(without_q);
        }
        versions
    }
}

fn xor(sources: &[&[u8]]) -> Bytes {
    let mut sum = Buffer::scratch(sources[0].len());
    parity::xor(sources, &mut sum);
    sum.freeze()
}
