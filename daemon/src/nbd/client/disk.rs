//! The [`Disk`] over a connection.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use raidcore::array::Access;
use raidcore::disk::{
    Completion, DiskError, DiskInfo, Durability, Medium, Prefetch, Provision, Room, Run,
};
use raidcore::{Disk, Payload, SECTOR_BYTES};
use tokio::runtime::Handle;

use super::handshake::Description;
use super::link::{self, Link};
use super::remote_export::RemoteExport;
use super::{ClientOptions, Uri};
use crate::disks::{bus_number, read_ahead_from};
use crate::nbd::protocol::Features;
use crate::nbd::protocol::request::Command;
use crate::nbd::transport::Stream;

/// What Linux's client keeps in flight, and so what servers are built for.
const QUEUE_DEPTH: usize = 128;

/// A remote export. Once its connection is lost, every command fails with [`DiskError::Gone`].
pub struct RemoteDisk {
    info: DiskInfo,
    access: Access,
    export: Arc<RemoteExport>,
    runtime: Handle,
}

impl RemoteDisk {
    pub(super) fn start(
        uri: &Uri,
        stream: Stream,
        description: Description,
        options: &ClientOptions,
    ) -> Self {
        let name = uri.to_string();
        let export = RemoteExport::new(Link::start(name.clone(), stream, *options), description);
        let size_bytes = description.size_bytes - description.size_bytes % description.block_bytes;
        let mut info = DiskInfo {
            // The server schedules for its own disks, unless the URI names a bus.
            medium: Medium::Flash,
            queue_depth: QUEUE_DEPTH,
            prefetch: if export.can(Features::CACHE) { Prefetch::Advice } else { Prefetch::None },
            // Only a hope: the protocol lets a server take as long as writing would.
            zeroes_fast: export.can(Features::WRITE_ZEROES),
            // A device may be behind it.
            wants_slack: true,
            ..DiskInfo::in_memory(name, size_bytes)
        };
        if let Some(bus) = &uri.bus {
            // CACHE would have the server fetch the data across the bus at the head's pace.
            (info.medium, info.prefetch) = (Medium::Rotating, Prefetch::ReadAhead);
            info.bus = Some(bus_number(bus));
        }
        Self { info, access: options.access, export: Arc::new(export), runtime: Handle::current() }
    }

    /// Completes when the connection has ended, and none of its writes can land any more. Wait
    /// for this before connecting to the same export again.
    pub fn closed(&self) -> impl Future<Output = ()> + Send + use<> {
        self.export.link.closed()
    }

    /// Whether the server offers any way to make a write durable.
    pub(crate) fn can_flush(&self) -> bool {
        self.export.can(Features::FLUSH) || self.export.can(Features::FUA)
    }

    /// Whether the connection is lost.
    pub fn is_gone(&self) -> bool {
        self.export.link.check().is_err()
    }

    /// Runs a command of several steps, which must go on even if nobody waits for it.
    fn spawn<T, F>(&self, command: impl FnOnce(Arc<RemoteExport>) -> F) -> Completion<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, DiskError>> + Send + 'static,
    {
        let task = self.runtime.spawn(command(Arc::clone(&self.export)));
        Completion::pending(async move { task.await.unwrap_or_else(|_| Err(link::abandoned())) })
    }
}

fn read_only() -> Completion<()> {
    Completion::ready(Err(io::Error::from(io::ErrorKind::ReadOnlyFilesystem).into()))
}

impl Disk for RemoteDisk {
    fn info(&self) -> &DiskInfo {
        &self.info
    }

    fn read(&self, offset: u64, len: usize) -> Completion<Bytes> {
        let range = offset..offset + len as u64;
        if self.export.takes_whole(&range) {
            return self.export.submit(Command::Read, 0, &range, Payload::default());
        }
        self.spawn(|export| async move { export.read(range).await })
    }

    fn write(&self, offset: u64, data: Payload, durability: Durability) -> Completion<()> {
        if self.access == Access::ReadOnly {
            return read_only();
        }
        let range = offset..offset + data.len() as u64;
        // With larger blocks, any write may have to wait for one that patches a block.
        let never_patches = self.export.description.block_bytes == SECTOR_BYTES;
        if durability == Durability::Cached && never_patches && self.export.takes_whole(&range) {
            let answer = self.export.submit(Command::Write, 0, &range, data);
            return answer.then(|answer| answer.map(drop));
        }
        self.spawn(|export| async move { export.write(offset, data, durability).await })
    }

    fn zero(&self, offset: u64, len: u64, provision: Provision) -> Completion<()> {
        if self.access == Access::ReadOnly {
            return read_only();
        }
        self.spawn(|export| async move { export.zero(offset..offset + len, provision).await })
    }

    fn flush(&self) -> Completion<()> {
        match self.access {
            Access::ReadWrite => self.export.flush(),
            Access::ReadOnly => Completion::ready(self.export.link.check()),
        }
    }

    fn prefetch(&self, offset: u64, len: usize) -> Completion<()> {
        if self.info.prefetch == Prefetch::ReadAhead {
            return read_ahead_from(self, offset);
        }
        self.export.prefetch(offset..offset + len as u64)
    }

    fn room(&self) -> Room {
        Room::Unknown
    }

    fn allocation(&self, offset: u64, len: u64) -> Completion<Run> {
        self.export.allocation(offset..offset + len)
    }
}
