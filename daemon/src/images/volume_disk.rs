//! A read-only array as a disk: the member of another array, or what lies under an overlay.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use raidcore::array::IoError;
use raidcore::disk::{Completion, DiskError, DiskInfo, Durability, Medium, Provision, Run};
use raidcore::{Array, ArrayOffset, Disk, Payload};
use tokio::runtime::Handle;

use super::SharedDisk;

pub(crate) struct VolumeDisk {
    array: Array,
    info: DiskInfo,
    tokio: Handle,
}

impl VolumeDisk {
    pub(crate) fn shared(array: Array) -> SharedDisk {
        let name = format!("array:{}", array.status().uuid);
        let mut info = DiskInfo::in_memory(name, array.size_bytes());
        // The array has a scheduler of its own.
        info.medium = Medium::Flash;
        Arc::new(Self { array, info, tokio: Handle::current() })
    }

    fn submit<T: Send + 'static>(
        &self,
        request: impl Future<Output = Result<T, IoError>> + Send + 'static,
    ) -> Completion<T> {
        submit(&self.tokio, async { request.await.map_err(disk_error) })
    }
}

/// Starts a command that makes progress whether or not it is awaited, as a disk's must.
pub(super) fn submit<T: Send + 'static>(
    tokio: &Handle,
    command: impl Future<Output = Result<T, DiskError>> + Send + 'static,
) -> Completion<T> {
    let task = tokio.spawn(command);
    Completion::pending(async { task.await.map_err(io::Error::other)? })
}

fn disk_error(error: IoError) -> DiskError {
    io::Error::other(error).into()
}

impl Disk for VolumeDisk {
    fn info(&self) -> &DiskInfo {
        &self.info
    }

    fn read(&self, offset: u64, len: usize) -> Completion<Bytes> {
        let array = self.array.clone();
        self.submit(async move { Ok(array.read(ArrayOffset(offset), len).await?.into_bytes()) })
    }

    fn write(&self, _: u64, _: Payload, _: Durability) -> Completion<()> {
        Completion::ready(Err(disk_error(IoError::ReadOnly)))
    }

    fn zero(&self, _: u64, _: u64, _: Provision) -> Completion<()> {
        Completion::ready(Err(disk_error(IoError::ReadOnly)))
    }

    fn flush(&self) -> Completion<()> {
        Completion::ready(Ok(()))
    }

    fn allocation(&self, offset: u64, len: u64) -> Completion<Run> {
        let array = self.array.clone();
        self.submit(async move { Ok(array.allocation(ArrayOffset(offset), len).await?[0]) })
    }
}
