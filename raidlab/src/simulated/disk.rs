//! A member that remembers how it was created, and nothing since.

use std::ops::Range;

use bytes::Bytes;
use emudisk::store::MemoryDisk;
use futures_util::FutureExt;
use raidcore::disk::{Completion, Content, DiskInfo, Durability, Provision};
use raidcore::{Disk, Payload, buffer};

/// Reads as `created` where that has data, and as [`hollow`](buffer::hollow) elsewhere. A running
/// array never reads back the metadata that it writes, so this takes no memory however long it runs.
pub(super) struct HollowDisk {
    created: MemoryDisk,
    metadata: Vec<Range<u64>>,
}

impl HollowDisk {
    pub(crate) fn new(created: MemoryDisk) -> Self {
        let (size_bytes, mut metadata, mut at) = (created.info().size_bytes, Vec::new(), 0);
        while at < size_bytes {
            let run = created.allocation(at, size_bytes - at).now_or_never().and_then(Result::ok);
            let run = run.expect("memory answers at once");
            metadata.extend((run.content == Content::Data).then_some(at..at + run.len));
            at += run.len;
        }
        Self { created, metadata }
    }

    /// Has all before its data read as created, so that it is like a new member and not a full one.
    #[cfg(test)]
    pub(super) fn with_blank_table(mut self, data_offset_bytes: u64) -> Self {
        self.metadata.push(0..data_offset_bytes);
        self
    }
}

impl Disk for HollowDisk {
    fn info(&self) -> &DiskInfo {
        self.created.info()
    }

    fn read(&self, offset: u64, len: usize) -> Completion<Bytes> {
        let overlaps = |range: &Range<u64>| range.start < offset + len as u64 && offset < range.end;
        if self.metadata.iter().any(overlaps) {
            return self.created.read(offset, len);
        }
        Completion::ready(Ok(buffer::hollow(len)))
    }

    fn write(&self, _: u64, _: Payload, _: Durability) -> Completion<()> {
        Completion::ready(Ok(()))
    }

    fn zero(&self, _: u64, _: u64, _: Provision) -> Completion<()> {
        Completion::ready(Ok(()))
    }

    fn flush(&self) -> Completion<()> {
        Completion::ready(Ok(()))
    }
}
