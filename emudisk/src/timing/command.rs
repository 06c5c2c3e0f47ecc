//! What goes into a channel, and what comes out.

use std::time::Duration;

/// What a request asks of a drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Op {
    /// Send sectors to the host.
    Read,
    /// Take sectors from the host. A write-back cache may acknowledge them early.
    Write,
    /// Take sectors from the host, and answer once they are on the platter (FUA).
    WriteStable,
    /// Write sectors without sending them over the bus (WRITE SAME).
    Zero,
    /// Answer once the cache holds nothing unwritten.
    Flush,
    /// Load sectors into the cache: by PRE-FETCH if the drive has it, otherwise by reading the
    /// sector before them, which starts the drive's read-ahead.
    Prefetch,
    /// Forget what sectors hold (TRIM). A drive with platters only decodes it.
    Trim,
}

impl Op {
    /// Whether its sectors cross the bus.
    pub(super) fn moves_data(self) -> bool {
        matches!(self, Self::Read | Self::Write | Self::WriteStable)
    }
}

/// A request to one drive of a [`Channel`](super::Channel).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// What to do.
    pub op: Op,
    /// The first sector.
    pub sector: u64,
    /// How many sectors: at least one, except in a flush.
    pub sectors: u64,
    /// Comes back in [`Finished`].
    pub tag: u64,
}

/// A request that has completed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finished {
    /// As in its [`Request`].
    pub tag: u64,
    /// When.
    pub at: Duration,
}

/// The part of a request that goes to the drive as one command.
#[derive(Clone, Copy, Debug)]
pub(super) struct Command {
    pub request: Request,
    /// What the drive sees, which for a prefetch may be a read.
    pub op: Op,
    pub start: u64,
    pub end: u64,
}

impl Command {
    pub(crate) fn sectors(&self) -> u64 {
        self.end - self.start
    }
}
