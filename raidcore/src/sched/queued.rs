//! A disk whose commands go through its bus's task.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures_channel::oneshot;

use super::bus::{Event, LaneId};
use super::command::{Op, Request};
use super::driver::Driver;
use crate::disk::{Completion, DiskError, DiskInfo, Durability, Provision, Run};
use crate::{Disk, Payload};

pub(super) struct Queued {
    pub disk: Arc<dyn Disk>,
    pub driver: Arc<Driver>,
    pub lane: LaneId,
}

impl Queued {
    fn submit<T: 'static>(
        &self,
        (op, data): (Op, Payload),
        offset: u64,
        len: u64,
        value: fn(Bytes) -> T,
    ) -> Completion<T> {
        let (reply, outcome) = oneshot::channel();
        let (range, disk) = (offset..offset + len, self.disk.clone());
        self.driver.send(self.lane, Event::Request(Request { op, range, data, disk, reply }));
        let stopped = |_| DiskError::Gone(Arc::new(io::Error::other("its runtime has stopped")));
        Completion::pending(async move { outcome.await.map_err(stopped)?.map(value) })
    }
}

impl Disk for Queued {
    fn info(&self) -> &DiskInfo {
        self.disk.info()
    }

    fn read(&self, offset: u64, len: usize) -> Completion<Bytes> {
        self.submit((Op::Read, Payload::default()), offset, len as u64, |bytes| bytes)
    }

    fn write(&self, offset: u64, data: Payload, durability: Durability) -> Completion<()> {
        let len = data.len() as u64;
        self.submit((Op::Write(durability), data), offset, len, drop)
    }

    fn zero(&self, offset: u64, len: u64, provision: Provision) -> Completion<()> {
        self.submit((Op::Zero(provision), Payload::default()), offset, len, drop)
    }

    fn flush(&self) -> Completion<()> {
        self.submit((Op::Flush, Payload::default()), 0, 0, drop)
    }

    /// Only a hint: the scheduler chooses whether and when to act on it.
    fn prefetch(&self, offset: u64, len: usize) -> Completion<()> {
        self.driver.send(self.lane, Event::Hint(offset..offset + len as u64));
        Completion::ready(Ok(()))
    }

    /// The answer comes from a map, not from the medium, so it does not queue.
    fn allocation(&self, offset: u64, len: u64) -> Completion<Run> {
        self.disk.allocation(offset, len)
    }
}

impl Drop for Queued {
    fn drop(&mut self) {
        self.driver.detach(self.lane);
    }
}
