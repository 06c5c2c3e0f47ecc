//! A disk as the array sees it: a faulty one, with faults that pass and hints that are false.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use emudisk::faults::{Fault, FaultyDisk};
use futures_channel::oneshot;
use parking_lot::Mutex;
use raidcore::disk::{Completion, Content, DiskInfo, Durability, Provision, Room, Run};
use raidcore::{Disk, Payload, Runtime};

const SLOW_ZERO_BYTES_PER_SECOND: f64 = (1 << 20) as f64;
const READ_ERROR_DELAY: Duration = Duration::from_millis(1);

/// What a disk says of its room before it runs out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Warning {
    /// Room is scarce from the start, and can be reserved.
    Early,
    /// Room is ample until the moment that there is none.
    #[default]
    Late,
    /// Room is ample even then.
    Never,
    /// It cannot tell, and reserves only by zeroing.
    Unknown,
}

/// How all the disks of a scenario differ from plain ones.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Quirks {
    pub warning: Warning,
    /// They call everything a hole, and do not vouch for it.
    pub has_false_holes: bool,
    /// They zero slowly, whatever they claim.
    pub zeroes_slowly: bool,
}

pub(super) struct Drive {
    pub faulty: Arc<FaultyDisk>,
    quirks: Quirks,
    runtime: Runtime,
    /// Its usual delays, which outlast every fault.
    pace: Option<Fault>,
    /// The bytes that cannot be read, and until when.
    hiccup: Mutex<(Range<u64>, Duration)>,
    zeroing_until: Mutex<Duration>,
}

impl Drive {
    pub(crate) fn new(
        faulty: FaultyDisk,
        quirks: Quirks,
        pace: Option<Fault>,
        runtime: Runtime,
    ) -> Self {
        pace.into_iter().for_each(|slow| faulty.inject(slow));
        let (hiccup, zeroing_until) = Default::default();
        Self { faulty: Arc::new(faulty), quirks, runtime, pace, hiccup, zeroing_until }
    }

    /// Fails the reads that touch `bytes` for a while. Writing does not help.
    pub(crate) fn hiccup(&self, bytes: Range<u64>, duration: Duration) {
        *self.hiccup.lock() = (bytes, self.runtime.now() + duration);
    }

    pub(crate) fn is_full(&self) -> bool {
        self.faulty.room() == Room::Scarce
    }

    /// Ends every fault.
    pub(crate) fn calm(&self) {
        *self.hiccup.lock() = Default::default();
        [Fault::Clear].into_iter().chain(self.pace).for_each(|fault| self.faulty.inject(fault));
    }

    fn zero_slowly(&self, offset: u64, len: u64, provision: Provision) -> Completion<()> {
        let mut until = self.zeroing_until.lock();
        *until = self.runtime.now().max(*until)
            + Duration::from_secs_f64(len as f64 / SLOW_ZERO_BYTES_PER_SECOND);
        let (wait, disk) = (self.runtime.sleep_until(*until), self.faulty.clone());
        let (reply, outcome) = oneshot::channel();
        self.runtime.spawn(async move {
            wait.await;
            drop(reply.send(disk.zero(offset, len, provision).await));
        });
        Completion::pending(async move { outcome.await.map_err(io::Error::other)? })
    }
}

impl Disk for Drive {
    fn info(&self) -> &DiskInfo {
        self.faulty.info()
    }

    fn read(&self, offset: u64, len: usize) -> Completion<Bytes> {
        let (bad, until) = self.hiccup.lock().clone();
        if offset < bad.end && bad.start < offset + len as u64 && self.runtime.now() < until {
            let wait = self.runtime.sleep(READ_ERROR_DELAY);
            return Completion::pending(async move {
                wait.await;
                Err(io::Error::other("a read error that will pass").into())
            });
        }
        self.faulty.read(offset, len)
    }

    fn write(&self, offset: u64, data: Payload, durability: Durability) -> Completion<()> {
        self.faulty.write(offset, data, durability)
    }

    fn zero(&self, offset: u64, len: u64, provision: Provision) -> Completion<()> {
        if self.quirks.zeroes_slowly {
            return self.zero_slowly(offset, len, provision);
        }
        self.faulty.zero(offset, len, provision)
    }

    fn flush(&self) -> Completion<()> {
        self.faulty.flush()
    }

    fn allocation(&self, offset: u64, len: u64) -> Completion<Run> {
        if self.quirks.has_false_holes {
            return Completion::ready(Ok(Run { len, content: Content::Hole }));
        }
        self.faulty.allocation(offset, len)
    }

    fn knows_holes(&self) -> bool {
        !self.quirks.has_false_holes
    }

    fn room(&self) -> Room {
        match self.quirks.warning {
            Warning::Early => Room::Scarce,
            Warning::Late => self.faulty.room(),
            Warning::Never => Room::Ample,
            Warning::Unknown => Room::Unknown,
        }
    }

    fn reserve(&self, offset: u64, len: u64) -> Completion<()> {
        match self.quirks.warning {
            Warning::Early | Warning::Late => self.faulty.reserve(offset, len),
            Warning::Never | Warning::Unknown => Completion::ready(Ok(())),
        }
    }
}
