//! What is known of a member's health.
//!
//! ```text
//! working <-> late (a command is out past its deadline) -> failed
//! working <-> deaf (every read fails)                   -> failed
//! working -> failed
//! ```
//!
//! Failed is final. The disk comes back as a new member, by `add` or `resume`.

use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::time::Duration;

use parking_lot::Mutex;

use crate::disk::DiskError;
use crate::status::Cause;

/// Why a member was dropped.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("{0}")]
    Read(DiskError),
    #[error("a write failed: {0}")]
    Write(DiskError),
    #[error("a flush failed: {0}")]
    Flush(DiskError),
    #[error("the connection to it was lost")]
    Disconnected,
    #[error("it has more bad blocks than its list can hold")]
    TooManyBadBlocks,
    #[error("it has gone back to an earlier state")]
    RolledBack,
    #[error("its share of the reshape's last window is damaged")]
    DamagedSlot,
    #[error("it was failed on request")]
    Requested,
    #[error("it has been replaced")]
    Replaced,
}

impl Failure {
    pub(crate) fn cause(&self) -> Cause {
        let or = |error: &DiskError, otherwise| match error {
            DiskError::Gone(_) => Cause::Disconnected,
            DiskError::TimedOut => Cause::TimedOut,
            _ => otherwise,
        };
        match self {
            Self::Read(error) => or(error, Cause::Unreadable),
            Self::Write(error) => or(error, Cause::WriteFailed),
            Self::Flush(error) => or(error, Cause::FlushFailed),
            Self::Disconnected => Cause::Disconnected,
            Self::TooManyBadBlocks => Cause::TooManyBadBlocks,
            Self::RolledBack => Cause::RolledBack,
            Self::DamagedSlot => Cause::Unreadable,
            Self::Requested => Cause::Requested,
            Self::Replaced => Cause::Replaced,
        }
    }

    /// The same as an error of the disk.
    pub(crate) fn as_disk_error(&self) -> DiskError {
        DiskError::Io(std::io::Error::other(self.clone()).into())
    }
}

#[derive(Default)]
pub(super) struct Condition {
    failure: OnceLock<Failure>,
    late_commands: AtomicUsize,
    /// When it was first and last found deaf.
    deaf: Mutex<Option<(Duration, Duration)>>,
}

impl Condition {
    pub(crate) fn failure(&self) -> Option<&Failure> {
        self.failure.get()
    }

    /// Returns whether this is its first failure, the one that is kept.
    pub(crate) fn fail(&self, failure: Failure) -> bool {
        self.failure.set(failure).is_ok()
    }

    pub(crate) fn is_late(&self) -> bool {
        self.late_commands.load(Acquire) > 0
    }

    /// Returns whether it was on time until now.
    pub(crate) fn begin_late_command(&self) -> bool {
        self.late_commands.fetch_add(1, AcqRel) == 0
    }

    pub(crate) fn end_late_command(&self) {
        self.late_commands.fetch_sub(1, AcqRel);
    }

    pub(crate) fn is_deaf(&self) -> bool {
        self.deaf.lock().is_some()
    }

    /// Returns for how long it has been deaf. Findings more than `gap` apart do not add up.
    pub(crate) fn note_deaf(&self, now: Duration, gap: Duration) -> Duration {
        let mut deaf = self.deaf.lock();
        let since = deaf.filter(|&(_, last)| now <= last + gap).map_or(now, |(since, _)| since);
        *deaf = Some((since, now));
        now.saturating_sub(since)
    }

    pub(crate) fn note_heard(&self) {
        *self.deaf.lock() = None;
    }
}
