//! One opening of the file, which is to the export what a connection is under NBD.

use std::time::Instant;

use bytes::Bytes;
use raidcore::array::IoError;
use raidcore::disk::{Content, Durability, Provision};
use raidcore::{ArrayOffset, Payload};
use rustix::io::Errno;

use crate::export::{self, ConnectionObserver, Export, Op, Outcome, RequestRecord};

/// Observers take lengths of 32 bits.
const ZERO_STEP_BYTES: u64 = 1 << 30;

pub(crate) struct Client {
    export: Export,
    observer: Option<Box<dyn ConnectionObserver>>,
    /// An observer's calls must not overlap.
    observing: parking_lot::Mutex<()>,
}

impl Client {
    pub(crate) fn new(export: &Export) -> Self {
        let observer = export.observer.as_ref().map(|observer| observer.connect());
        Self { export: export.for_client(), observer, observing: Default::default() }
    }

    /// How much of a range lies inside the file.
    fn inside(&self, offset: u64, len: u64) -> u64 {
        len.min(self.export.array.size_bytes().saturating_sub(offset))
    }

    pub(crate) async fn read(&self, offset: u64, len: u32) -> Result<Payload, Errno> {
        let len = self.inside(offset, len.into());
        if len == 0 {
            return Ok(Payload::default());
        }
        let read = self.export.array.read(ArrayOffset(offset), len as usize);
        self.observed(Op::Read, offset, len, Durability::Cached, read).await
    }

    /// Returns how much of `data` has fitted.
    pub(crate) async fn write(
        &self,
        offset: u64,
        data: Bytes,
        asked: Durability,
    ) -> Result<u32, Errno> {
        let len = self.inside(offset, data.len() as u64);
        if len == 0 {
            return Err(Errno::NOSPC);
        }
        let write = self.export.write(ArrayOffset(offset), data.slice(..len as usize), asked);
        self.observed(Op::Write, offset, len, self.export.durability(asked), write).await?;
        Ok(len as u32)
    }

    /// Unlike a trim, a punched hole must read as zeros.
    pub(crate) async fn zero(
        &self,
        offset: u64,
        len: u64,
        provision: Provision,
    ) -> Result<(), Errno> {
        let op = match provision {
            Provision::Release => Op::Trim,
            Provision::Keep => Op::WriteZeroes,
        };
        let end = offset + self.inside(offset, len);
        let durability = self.export.durability(Durability::Cached);
        for start in (offset..end).step_by(ZERO_STEP_BYTES as usize) {
            let len = ZERO_STEP_BYTES.min(end - start);
            let zero = self.export.write_zeroes(ArrayOffset(start), len, provision, durability);
            self.observed(op, start, len, durability, zero).await?;
        }
        Ok(())
    }

    pub(crate) async fn flush(&self) -> Result<(), Errno> {
        self.observed(Op::Flush, 0, 0, Durability::Cached, self.export.array.flush()).await
    }

    /// Where the first run of `content` starts, from `offset` on. The file ends in a hole.
    pub(crate) async fn seek(&self, mut offset: u64, content: Content) -> Result<u64, Errno> {
        let end = self.export.array.size_bytes();
        if offset >= end {
            return Err(Errno::NXIO);
        }
        while offset < end {
            let runs = self.export.array.allocation(ArrayOffset(offset), end - offset).await;
            for run in runs.map_err(export::errno)? {
                if run.content == content {
                    return Ok(offset);
                }
                offset += run.len;
            }
        }
        if content == Content::Hole { Ok(end) } else { Err(Errno::NXIO) }
    }

    async fn observed<T>(
        &self,
        op: Op,
        offset: u64,
        len: u64,
        durability: Durability,
        request: impl Future<Output = Result<T, IoError>>,
    ) -> Result<T, Errno> {
        let (len, received_at) = (len as u32, Instant::now());
        if !self.export.admits(op, offset, len) {
            return Err(Errno::IO);
        }
        let ticket = self.tell(|observer| observer.began(op, offset, len, durability));
        let result = request.await;
        let outcome = if result.is_ok() { Outcome::Done } else { Outcome::Failed };
        let record = RequestRecord { op, len, elapsed: received_at.elapsed(), outcome };
        self.tell(|observer| observer.ended(ticket, &record));
        result.map_err(export::errno)
    }

    fn tell<T>(&self, call: impl FnOnce(&dyn ConnectionObserver) -> T) -> Option<T> {
        let _observing = self.observing.lock();
        self.observer.as_deref().map(call)
    }
}
