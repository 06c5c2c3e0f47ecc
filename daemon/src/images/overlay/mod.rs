//! A file that takes every write to a volume, so that the members take none.
//!
//! It lies above the array, not under it. So it works alike for every array that can be read, and
//! what it holds stays right when a member is added, or left out, on the next start.

mod extents;
mod log;

use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use bytes::Bytes;
use extents::Source;
use futures_util::future::try_join_all;
pub(super) use log::{Log, Subject};
use raidcore::array::{Access, OpenOptions};
use raidcore::buffer::Buffer;
use raidcore::disk::{Completion, Content, DiskInfo, Durability, Provision, Run};
use raidcore::layout::{Geometry, Level};
use raidcore::{Array, Disk, Payload, Runtime};
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;

use super::volume_disk::submit;
use super::{SharedDisk, VolumeDisk, peek};

/// File systems keep their superblocks in this much, and change them whenever they are mounted.
const HEAD_BYTES: u64 = 128 << 10;

pub(crate) struct Overlay {
    base: SharedDisk,
    log: Arc<Log>,
    info: DiskInfo,
    tokio: Handle,
}

impl Overlay {
    /// `array` with the file at `path` over it, as an array that front ends can serve. `identity`
    /// tells the volume from others of its size.
    pub(crate) async fn cover(
        array: &Array,
        identity: &str,
        path: &Path,
        access: Access,
        runtime: Runtime,
    ) -> anyhow::Result<Array> {
        let base = VolumeDisk::shared(array.clone());
        let size_bytes = array.size_bytes();
        let head = peek(&base, 0, size_bytes.min(HEAD_BYTES) as usize).await;
        let subject = Subject {
            size_bytes,
            identity: crc32fast::hash(identity.as_bytes()),
            head: head.map(|head| crc32fast::hash(&head)),
        };
        let owned = path.to_owned();
        let log = spawn_blocking(move || Log::open(&owned, subject, access)).await?;
        let log = log.with_context(|| format!("cannot use {} as an overlay", path.display()))?;
        let info = DiskInfo { name: path.display().to_string(), ..base.info().clone() };
        let disk = Arc::new(Self { base, log: Arc::new(log), info, tokio: Handle::current() });
        let mut options = OpenOptions::default();
        options.access = access;
        // The array underneath has the deadlines, and a member to do without.
        options.write_deadline = std::time::Duration::from_secs(3600);
        options.read_deadline = options.write_deadline;
        let whole = Geometry::new(Level::Raid1, 1, 1 << 20);
        Ok(Array::bare(whole, vec![Some(disk)], options, runtime)?)
    }

    fn change(&self, work: impl FnOnce(&Log) -> io::Result<()> + Send + 'static) -> Completion<()> {
        let log = self.log.clone();
        let task = self.tokio.spawn_blocking(move || work(&log));
        Completion::pending(async { Ok(task.await.map_err(io::Error::other)??) })
    }
}

impl Disk for Overlay {
    fn info(&self) -> &DiskInfo {
        &self.info
    }

    fn read(&self, offset: u64, len: usize) -> Completion<Bytes> {
        let pieces = self.log.pieces(offset..offset + len as u64);
        if let [(_, Source::Base)] = pieces[..] {
            return self.base.read(offset, len);
        }
        // Only what has not been written is asked of the volume, which may have lost the rest.
        let from_base = pieces.iter().filter(|(_, source)| *source == Source::Base);
        let reads = from_base.map(|(at, _)| self.base.read(at.start, (at.end - at.start) as usize));
        let (reads, log) = (try_join_all(reads.collect::<Vec<_>>()), self.log.clone());
        submit(&self.tokio, async move {
            let mut from_base = reads.await?.into_iter();
            let fill = move || {
                let mut buffer = Buffer::zeroed(len);
                for (at, source) in pieces {
                    let part =
                        &mut buffer[(at.start - offset) as usize..(at.end - offset) as usize];
                    match source {
                        Source::Base => part.copy_from_slice(&from_base.next().unwrap_or_default()),
                        Source::Log { position } => log.read(position, part)?,
                        Source::Zeros => {}
                    }
                }
                io::Result::Ok(buffer.freeze())
            };
            Ok(spawn_blocking(fill).await.map_err(io::Error::other)??)
        })
    }

    fn write(&self, offset: u64, data: Payload, durability: Durability) -> Completion<()> {
        self.change(move |log| {
            log.write(offset, &data.into_bytes())?;
            if durability == Durability::Stable { log.flush() } else { Ok(()) }
        })
    }

    fn zero(&self, offset: u64, len: u64, _: Provision) -> Completion<()> {
        self.change(move |log| log.zero(offset..offset + len))
    }

    fn flush(&self) -> Completion<()> {
        self.change(Log::flush)
    }

    fn allocation(&self, offset: u64, len: u64) -> Completion<Run> {
        let (at, source) = self.log.first_piece(offset..offset + len);
        let len = at.end - at.start;
        match source {
            Source::Base => self.base.allocation(offset, len),
            Source::Log { .. } => Completion::ready(Ok(Run { len, content: Content::Data })),
            Source::Zeros => Completion::ready(Ok(Run { len, content: Content::Hole })),
        }
    }
}
