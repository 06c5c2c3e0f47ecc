//! A disk that misleads, as real servers and file systems do.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_channel::oneshot;
use parking_lot::Mutex;
use raidcore::disk::{Completion, Content, DiskInfo, Durability, Provision, Room, Run};
use raidcore::{Disk, Payload, Runtime};

#[derive(Clone, Default)]
pub(crate) struct Quirks {
    /// What it says of its room, whatever is true. It then cannot reserve.
    pub room: Option<Room>,
    pub calls_everything_a_hole: bool,
    /// Reads that touch this fail.
    pub failing_reads: Range<u64>,
    /// It still claims to be fast.
    pub zero_bytes_per_second: Option<u64>,
}

pub(crate) struct QuirkyDisk {
    pub disk: Arc<dyn Disk>,
    pub quirks: Arc<Mutex<Quirks>>,
    pub runtime: Runtime,
}

impl Disk for QuirkyDisk {
    fn info(&self) -> &DiskInfo {
        self.disk.info()
    }

    fn read(&self, offset: u64, len: usize) -> Completion<Bytes> {
        let failing = self.quirks.lock().failing_reads.clone();
        if offset < failing.end && failing.start < offset + len as u64 {
            return Completion::ready(Err(std::io::Error::other("a hiccup").into()));
        }
        self.disk.read(offset, len)
    }

    fn write(&self, offset: u64, data: Payload, durability: Durability) -> Completion<()> {
        self.disk.write(offset, data, durability)
    }

    fn zero(&self, offset: u64, len: u64, provision: Provision) -> Completion<()> {
        let Some(rate) = self.quirks.lock().zero_bytes_per_second else {
            return self.disk.zero(offset, len, provision);
        };
        let pause =
            self.runtime.sleep(std::time::Duration::from_secs_f64(len as f64 / rate as f64));
        let (disk, (done, outcome)) = (self.disk.clone(), oneshot::channel());
        self.runtime.spawn(async move {
            pause.await;
            drop(done.send(disk.zero(offset, len, provision).await));
        });
        Completion::pending(async { outcome.await.unwrap() })
    }

    fn flush(&self) -> Completion<()> {
        self.disk.flush()
    }

    fn allocation(&self, offset: u64, len: u64) -> Completion<Run> {
        if self.quirks.lock().calls_everything_a_hole {
            return Completion::ready(Ok(Run { len, content: Content::Hole }));
        }
        self.disk.allocation(offset, len)
    }

    fn knows_holes(&self) -> bool {
        !self.quirks.lock().calls_everything_a_hole && self.disk.knows_holes()
    }

    fn room(&self) -> Room {
        self.quirks.lock().room.unwrap_or_else(|| self.disk.room())
    }

    fn reserve(&self, offset: u64, len: u64) -> Completion<()> {
        assert!(self.quirks.lock().room.is_none(), "it has not offered to reserve");
        self.disk.reserve(offset, len)
    }
}
