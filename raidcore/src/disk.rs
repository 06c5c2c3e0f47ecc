//! What the array needs from a member, and what it assumes of one.

use std::future::Future;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;

use crate::Payload;
use crate::runtime::BoxFuture;

/// A file, device, remote export or emulated drive.
///
/// - Offsets and lengths are bytes, multiples of 512, not empty and inside the disk.
/// - **A call submits its command.** The command makes progress whether or not the returned
///   [`Completion`] is polled, and dropping that does not cancel it. No call waits for slow media.
/// - Commands in flight together may finish in any order.
/// - A completed write is visible to later reads, and durable once a later flush has completed.
///   Until then a power cut may keep or lose each of its sectors, but never part of a sector.
pub trait Disk: Send + Sync + 'static {
    /// Facts that do not change while the disk is open.
    fn info(&self) -> &DiskInfo;

    /// Reads exactly `len` bytes.
    fn read(&self, offset: u64, len: usize) -> Completion<Bytes>;

    /// Writes all of `data`.
    fn write(&self, offset: u64, data: Payload, durability: Durability) -> Completion<()>;

    /// Makes a range read as zeros. It becomes durable as a write does.
    fn zero(&self, offset: u64, len: u64, provision: Provision) -> Completion<()>;

    /// Makes every write that completed before this call durable.
    fn flush(&self) -> Completion<()>;

    /// Starts loading a range into the disk's cache. Used where [`DiskInfo::prefetch`] is
    /// [`Prefetch::Command`] or [`Prefetch::Advice`]. It never changes what a read returns.
    fn prefetch(&self, _offset: u64, _len: usize) -> Completion<()> {
        Completion::ready(Ok(()))
    }

    /// Describes the start of a range: a run of at least one sector and at most `len` bytes.
    /// It is only a hint, unless the disk [`knows_holes`](Self::knows_holes).
    fn allocation(&self, _offset: u64, len: u64) -> Completion<Run> {
        Completion::ready(Ok(Run { len, content: Content::Data }))
    }

    /// Whether a hole is sure to read as zeros, because one owner answers both questions: memory,
    /// or the local kernel. A server may describe one layer and read from another.
    fn knows_holes(&self) -> bool {
        false
    }

    /// Whether a write may find no room under the disk. Asked for every write, so it must be cheap.
    fn room(&self) -> Room {
        Room::Ample
    }

    /// Makes sure that writes to a range will find room, or fails with [`DiskError::NoSpace`].
    /// It never changes what a read returns. Used while room is [`Room::Scarce`].
    fn reserve(&self, _offset: u64, _len: u64) -> Completion<()> {
        Completion::ready(Ok(()))
    }
}

/// Whether a write may find no room under a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Room {
    /// Not for a good while: the disk is fully allocated, or far more is free than can be in flight.
    Ample,
    /// It may, and [`Disk::reserve`] tells.
    Scarce,
    /// Only a write can tell, as under a remote export.
    Unknown,
}

/// The fixed facts of a disk.
#[derive(Clone, Debug)]
pub struct DiskInfo {
    /// What the user calls it: a path or a URI.
    pub name: String,
    /// Capacity, a multiple of 512.
    pub size_bytes: u64,
    /// What its timing is like.
    pub medium: Medium,
    /// Disks that share a bus have the same number.
    pub bus: Option<u32>,
    /// How many commands it can usefully hold at once.
    pub queue_depth: usize,
    /// How it can be told to load data early.
    pub prefetch: Prefetch,
    /// Whether [`Disk::zero`] is much faster than writing zeros.
    pub zeroes_fast: bool,
    /// Whether a new array should leave some of it unused, so that a slightly smaller
    /// replacement fits. True of devices, false of files.
    pub wants_slack: bool,
}

impl DiskInfo {
    /// A disk in memory. Other kinds override what differs.
    pub fn in_memory(name: impl Into<String>, size_bytes: u64) -> Self {
        Self {
            name: name.into(),
            size_bytes,
            medium: Medium::Memory,
            bus: None,
            queue_depth: usize::MAX,
            prefetch: Prefetch::None,
            zeroes_fast: true,
            wants_slack: false,
        }
    }
}

/// What a disk's timing is like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Medium {
    /// Memory: nothing ever waits, not even a flush.
    Memory,
    /// The page cache, which orders what leaves it. Flushes wait for the disk behind it.
    PageCache,
    /// Position does not matter: flash, or a server that schedules for itself.
    Flash,
    /// Seeks and rotation dominate.
    Rotating,
}

/// How a disk can be told to load data early.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prefetch {
    /// It cannot.
    None,
    /// It reads ahead after any read.
    ReadAhead,
    /// It has SCSI's PRE-FETCH.
    Command,
    /// The operating system, or a server, takes advice.
    Advice,
}

/// When a write counts as done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    /// Once later reads see it.
    Cached,
    /// Once it would survive a power cut (FUA).
    Stable,
}

/// What happens to the space under a zeroed range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Provision {
    /// It may be given back.
    Release,
    /// It stays allocated.
    Keep,
}

/// A stretch of bytes with one kind of content.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    /// Its length in bytes.
    pub len: u64,
    /// What it holds.
    pub content: Content,
}

/// What a [`Run`] holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// Anything. Always a safe answer.
    Data,
    /// Nothing: it reads as zeros.
    Hole,
}

/// Why a command failed. The kind decides what the array does next.
#[derive(Clone, Debug, thiserror::Error)]
pub enum DiskError {
    /// The range could not be read or written. The rest of the disk may be fine.
    #[error("{0}")]
    Io(Arc<io::Error>),
    /// A write found no room under a sparse disk, and may be partly done. The disk is not at fault.
    #[error("no space left under the member")]
    NoSpace,
    /// The disk is dead or disconnected, and may have lost its unflushed writes.
    #[error("the disk is gone: {0}")]
    Gone(Arc<io::Error>),
    /// The disk did not answer before its deadline.
    #[error("no answer before the deadline")]
    TimedOut,
}

impl From<io::Error> for DiskError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::NoSpace,
            _ => Self::Io(Arc::new(error)),
        }
    }
}

/// The result of a submitted command. One that finished at once costs no allocation.
#[must_use = "the command runs anyway, but its error would be lost"]
pub struct Completion<T>(State<T>);

enum State<T> {
    Ready(Option<Result<T, DiskError>>),
    Pending(BoxFuture<'static, Result<T, DiskError>>),
}

impl<T> Completion<T> {
    /// A command that has already finished.
    pub fn ready(result: Result<T, DiskError>) -> Self {
        Self(State::Ready(Some(result)))
    }

    /// A command under way. `outcome` only waits for it: it must not be what drives it.
    pub fn pending(outcome: impl Future<Output = Result<T, DiskError>> + Send + 'static) -> Self {
        Self(State::Pending(Box::pin(outcome)))
    }

    /// The result, if the command finished within the call that submitted it.
    pub fn try_now(self) -> Result<Result<T, DiskError>, Self> {
        match self.0 {
            State::Ready(Some(result)) => Ok(result),
            state => Err(Self(state)),
        }
    }

    /// Passes the result through `step`, at once if it is known, otherwise when it is awaited.
    pub fn then<U>(
        self,
        step: impl FnOnce(Result<T, DiskError>) -> Result<U, DiskError> + Send + 'static,
    ) -> Completion<U>
    where
        T: Send + 'static,
    {
        match self.try_now() {
            Ok(result) => Completion::ready(step(result)),
            Err(pending) => Completion::pending(async move { step(pending.await) }),
        }
    }
}

// The result is moved out, never pinned.
impl<T> Unpin for Completion<T> {}

impl<T> Future for Completion<T> {
    type Output = Result<T, DiskError>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        match &mut self.0 {
            State::Ready(result) => Poll::Ready(result.take().expect("polled after completion")),
            State::Pending(outcome) => outcome.as_mut().poll(cx),
        }
    }
}
