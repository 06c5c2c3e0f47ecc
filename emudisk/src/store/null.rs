use bytes::Bytes;
use raidcore::disk::{Completion, DiskInfo, Durability, Provision};
use raidcore::{Disk, Payload, buffer};

use super::{assert_valid_command, whole_sectors};

/// A disk that forgets what is written and reads as zeros, for experiments on timing alone.
///
/// It reports no holes, so that no caller skips a command.
pub struct NullDisk {
    info: DiskInfo,
}

impl NullDisk {
    /// A disk of `size_bytes`, rounded down to whole sectors.
    pub fn new(name: impl Into<String>, size_bytes: u64) -> Self {
        Self { info: DiskInfo::in_memory(name, whole_sectors(size_bytes)) }
    }
}

impl Disk for NullDisk {
    fn info(&self) -> &DiskInfo {
        &self.info
    }

    fn read(&self, offset: u64, len: usize) -> Completion<Bytes> {
        assert_valid_command(&self.info, offset, len as u64);
        Completion::ready(Ok(buffer::zeros(len)))
    }

    fn write(&self, offset: u64, data: Payload, _: Durability) -> Completion<()> {
        self.zero(offset, data.len() as u64, Provision::Keep)
    }

    fn zero(&self, offset: u64, len: u64, _: Provision) -> Completion<()> {
        assert_valid_command(&self.info, offset, len);
        Completion::ready(Ok(()))
    }

    fn flush(&self) -> Completion<()> {
        Completion::ready(Ok(()))
    }

    fn knows_holes(&self) -> bool {
        true
    }
}
