//! The faulty disk as its users see it.

use std::future::Future;
use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use futures_channel::oneshot;
use raidcore::disk::{Completion, DiskError, DiskInfo, Durability, Provision, Room, Run};
use raidcore::{Disk, Payload, Runtime};

use super::aim::{Command, Strike};
use super::cache::{Change, Fill};
use super::commands::Drive;
use super::effects::gone;
use super::{Aim, Fault, VolatileCache};

/// A disk that passes commands on until it is given a [`Fault`].
///
/// ```
/// # use std::sync::Arc;
/// # use emudisk::{faults::{Fault, FaultyDisk}, store::MemoryDisk, virtual_time::Simulation};
/// # use raidcore::Disk;
/// let simulation = Simulation::new();
/// let disk = FaultyDisk::new(Arc::new(MemoryDisk::new("a", 1 << 20)), simulation.runtime(), 7);
/// disk.inject(Fault::Unreadable { offset: 512, len: 1 });
/// assert!(simulation.block_on(disk.read(0, 512)).is_ok());
/// assert!(simulation.block_on(disk.read(0, 1024)).is_err());
/// ```
pub struct FaultyDisk(Arc<Drive>);

impl FaultyDisk {
    /// A layer over `medium` with no cache of its own. `seed` decides all that is random.
    pub fn new(medium: Arc<dyn Disk>, runtime: Runtime, seed: u64) -> Self {
        Self(Arc::new(Drive::new(medium, runtime, seed, None)))
    }

    /// A layer that keeps up to `cache_bytes` of unflushed writes from `medium`, so that
    /// [`Fault::PowerCut`] and [`Fault::FailFlush`] can lose them. Dropping it loses them all.
    pub fn with_cache(
        medium: Arc<dyn Disk>,
        runtime: Runtime,
        seed: u64,
        cache_bytes: usize,
    ) -> Self {
        Self(Arc::new(Drive::new(medium, runtime, seed, Some(cache_bytes))))
    }

    /// Starts a fault, or with [`Fault::Clear`] ends them all.
    pub fn inject(&self, fault: Fault) {
        self.0.inject(fault);
        if fault == Fault::PowerCut {
            self.cut_power();
        }
    }

    /// Sets a fault up to start, strike and end as `aim` says. Commands count as they arrive.
    pub fn aim(&self, fault: Fault, aim: Aim) {
        if self.0.aim(fault, aim) && fault == Fault::PowerCut {
            self.cut_power();
        }
    }

    /// Forgets the unflushed writes, as a failed flush does.
    pub fn drop_cache(&self) {
        drop(self.submit(|drive| async move {
            drive.drop_cache().await;
            Ok(())
        }));
    }

    /// A copy of the unflushed writes.
    pub fn unflushed(&self) -> VolatileCache {
        self.0.unflushed()
    }

    /// The byte ranges that stay writable under [`Fault::NoSpace`] even where they are holes.
    pub fn reserved(&self) -> Vec<Range<u64>> {
        self.0.reserved()
    }

    /// A number that grows whenever the outcomes of a power cut change.
    pub fn revision(&self) -> u64 {
        self.0.revision()
    }

    fn cut_power(&self) {
        // Nobody is left to hear of an error.
        drop(self.submit(|drive| async move { drive.cut_power().await }));
    }

    fn strike(&self, command: &Command) -> Strike {
        let strike = self.0.strike(command);
        if strike.cuts_power {
            self.cut_power();
        }
        strike
    }

    fn change(&self, change: Change, durability: Durability) -> Completion<()> {
        let strike = self.strike(&match durability {
            Durability::Cached => Command::Write(change.range.clone()),
            Durability::Stable => Command::StableWrite(change.range.clone()),
        });
        self.submit(|drive| async move { drive.change(change, durability, strike).await })
    }

    /// Runs a command as far as it goes at once, and the rest in the background.
    fn submit<T, F>(&self, command: impl FnOnce(Arc<Drive>) -> F) -> Completion<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, DiskError>> + Send + 'static,
    {
        let mut command = Box::pin(command(self.0.clone()));
        if let Poll::Ready(result) = command.as_mut().poll(&mut Context::from_waker(Waker::noop()))
        {
            return Completion::ready(result);
        }
        let (sender, receiver) = oneshot::channel();
        self.0.runtime.spawn(async move { drop(sender.send(command.await)) });
        Completion::pending(async move { receiver.await.unwrap_or_else(|_| Err(gone())) })
    }
}

impl Disk for FaultyDisk {
    fn info(&self) -> &DiskInfo {
        self.0.medium.info()
    }

    fn read(&self, offset: u64, len: usize) -> Completion<Bytes> {
        if self.0.is_transparent() {
            return self.0.medium.read(offset, len);
        }
        let range = offset..offset + len as u64;
        let strike = self.strike(&Command::Read(range.clone()));
        self.submit(|drive| async move { drive.read(range, strike).await })
    }

    fn write(&self, offset: u64, data: Payload, durability: Durability) -> Completion<()> {
        if self.0.is_transparent() {
            return self.0.medium.write(offset, data, durability);
        }
        let range = offset..offset + data.len() as u64;
        self.change(Change { range, fill: Fill::Data(data.into_bytes()) }, durability)
    }

    fn zero(&self, offset: u64, len: u64, provision: Provision) -> Completion<()> {
        let change = Change { range: offset..offset + len, fill: Fill::Zeros(provision) };
        self.change(change, Durability::Cached)
    }

    fn flush(&self) -> Completion<()> {
        let strike = self.strike(&Command::Flush);
        self.submit(|drive| async move { drive.flush(strike).await })
    }

    fn prefetch(&self, offset: u64, len: usize) -> Completion<()> {
        if self.0.is_transparent() {
            return self.0.medium.prefetch(offset, len);
        }
        self.submit(|drive| async move {
            drive.admit().await?;
            drive.medium.prefetch(offset, len).await
        })
    }

    fn allocation(&self, offset: u64, len: u64) -> Completion<Run> {
        self.submit(|drive| async move {
            drive.admit().await?;
            drive.allocation(offset..offset + len).await
        })
    }

    fn knows_holes(&self) -> bool {
        self.0.medium.knows_holes()
    }

    fn room(&self) -> Room {
        if self.0.is_full() { Room::Scarce } else { self.0.medium.room() }
    }

    fn reserve(&self, offset: u64, len: u64) -> Completion<()> {
        self.submit(|drive| async move { drive.reserve(offset..offset + len).await })
    }
}
