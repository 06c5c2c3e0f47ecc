//! A disk that holds its data in another, and answers when the model says so.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use raidcore::disk::{Completion, DiskError, DiskInfo, Durability, Prefetch, Provision, Room};
use raidcore::{Disk, Payload, SECTOR_BYTES};

use super::Op;
use super::driver::Driver;
use super::lag::LagMeter;

/// Each command goes to the backing disk at once, so that a real file's own time overlaps the
/// emulated time. It completes when both have.
///
/// It reports no holes, as a drive does not: sectors that were never written take
/// their time like any others.
pub(super) struct TimedDisk {
    pub info: DiskInfo,
    pub backing: Arc<dyn Disk>,
    pub driver: Arc<Driver>,
    pub drive: usize,
    pub lag: Option<Arc<LagMeter>>,
}

impl TimedDisk {
    fn timed<T: Send + 'static>(
        &self,
        op: Op,
        offset: u64,
        len: u64,
        data: Completion<T>,
    ) -> Completion<T> {
        let outside = len == 0 || offset.saturating_add(len) > self.info.size_bytes;
        if op != Op::Flush && outside {
            return data;
        }
        // A disk that is gone never gets as far as its mechanism.
        let data = match data.try_now() {
            Ok(Err(gone @ DiskError::Gone(_))) => return Completion::ready(Err(gone)),
            Ok(result) => Completion::ready(result),
            Err(pending) => pending,
        };
        let lag = self.lag.clone().map(|meter| (meter.runtime.now(), meter));
        let moment =
            self.driver.submit(self.drive, op, offset / SECTOR_BYTES, len.div_ceil(SECTOR_BYTES));
        Completion::pending(async move {
            let stopped =
                |_| DiskError::Gone(Arc::new(io::Error::other("the emulator has stopped")));
            let due_at = moment.await.map_err(stopped)?;
            let result = data.await;
            if let Some((began_at, meter)) = lag {
                meter.observe(began_at, due_at);
            }
            result
        })
    }
}

impl Disk for TimedDisk {
    fn info(&self) -> &DiskInfo {
        &self.info
    }

    fn read(&self, offset: u64, len: usize) -> Completion<Bytes> {
        self.timed(Op::Read, offset, len as u64, self.backing.read(offset, len))
    }

    fn write(&self, offset: u64, data: Payload, durability: Durability) -> Completion<()> {
        let op = match durability {
            Durability::Cached => Op::Write,
            Durability::Stable => Op::WriteStable,
        };
        self.timed(op, offset, data.len() as u64, self.backing.write(offset, data, durability))
    }

    fn zero(&self, offset: u64, len: u64, provision: Provision) -> Completion<()> {
        self.timed(Op::Zero, offset, len, self.backing.zero(offset, len, provision))
    }

    fn flush(&self) -> Completion<()> {
        self.timed(Op::Flush, 0, 0, self.backing.flush())
    }

    fn room(&self) -> Room {
        self.backing.room()
    }

    fn reserve(&self, offset: u64, len: u64) -> Completion<()> {
        self.backing.reserve(offset, len)
    }

    fn prefetch(&self, offset: u64, len: usize) -> Completion<()> {
        let nothing = Completion::ready(Ok(()));
        match self.info.prefetch {
            Prefetch::None => nothing,
            _ => self.timed(Op::Prefetch, offset, len as u64, nothing),
        }
    }
}
