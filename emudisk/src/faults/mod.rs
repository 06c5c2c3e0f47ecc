//! Seeded faults, as a layer over any disk.

mod aim;
mod cache;
mod commands;
mod damage;
mod disk;
mod effects;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use aim::{Aim, Operation};
pub use cache::VolatileCache;
pub use disk::FaultyDisk;
use serde::{Deserialize, Serialize};

/// Something that goes wrong with a [`FaultyDisk`]. Faults add up, and last until
/// [`Clear`](Self::Clear) unless they say otherwise or are given an [`Aim`].
///
/// Ranges are in bytes from the start of the disk, and are widened to whole sectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Fault {
    /// Every command, hung ones included, finds the disk gone.
    Dead,
    /// Every command fails with an I/O error, as behind a loose cable.
    Failing,
    /// Every command is held up before it starts.
    Slow {
        /// The least that it waits.
        delay: Duration,
        /// The most that it waits beyond that, at random. Commands then overtake each other.
        jitter: Duration,
    },
    /// Commands get no answer. When the fault is cleared they are carried out, late.
    Hung,
    /// Reads that touch the range fail. Writing a sector heals it.
    Unreadable {
        /// The first byte.
        offset: u64,
        /// The number of bytes.
        len: u64,
    },
    /// Each sector of the range reads with one wrong byte, and no error. Writing a sector heals
    /// it. The disk underneath keeps the right bytes.
    Corrupt {
        /// The first byte.
        offset: u64,
        /// The number of bytes.
        len: u64,
    },
    /// Writes fail and change nothing.
    FailWrites,
    /// The next flush fails and drops the volatile cache. Later ones succeed.
    FailFlush,
    /// A write stops at the first hole, as on a sparse file whose file system is full, and a
    /// reservation fails where a write would. Room that was reserved earlier, or zeroed and kept,
    /// can still be written.
    NoSpace,
    /// Only a random part of the volatile cache reaches the medium. Then the disk is dead.
    PowerCut,
    /// Ends every fault.
    Clear,
    /// Reads fail.
    FailReads,
    /// Writes succeed and change nothing.
    LoseWrites,
    /// Writes succeed, but land in the wrong place and leave the right one as it was.
    MisdirectWrites {
        /// Where they land. With `None`, a random distance of up to 1 MiB further on.
        to: Option<u64>,
    },
    /// Flushes and FUA succeed, but leave the writes in the volatile cache.
    IgnoreFlushes,
    /// Ends a [`PowerCut`](Self::PowerCut), and no other fault.
    PowerOn,
}
