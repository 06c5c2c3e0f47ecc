//! What faults add up to.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use raidcore::disk::DiskError;

use super::Fault;
use super::damage::Damage;

/// The faults in force, on a whole disk or on one command. A hang is a queue, and kept elsewhere.
#[derive(Default)]
pub(super) struct Effects {
    is_unpowered: bool,
    /// How every command fails.
    error: Option<DiskError>,
    pub(super) fails_reads: bool,
    pub(super) fails_writes: bool,
    /// Whether the next flush fails.
    pub(super) fails_flush: bool,
    pub(super) ignores_flushes: bool,
    pub(super) stray: Option<Stray>,
    pub(super) delay: Option<Range<Duration>>,
    pub(super) unreadable: Damage,
    pub(super) corrupt: Damage,
    pub(super) is_full: bool,
}

/// Where a write goes instead of its place.
#[derive(Clone, Copy)]
pub(super) enum Stray {
    Nowhere,
    Nearby,
    To(u64),
}

pub(super) fn gone() -> DiskError {
    DiskError::Gone(Arc::new(io::Error::other("injected fault")))
}

pub(super) fn io_error(what: &str) -> DiskError {
    io::Error::other(format!("{what} (injected fault)")).into()
}

impl Effects {
    pub(super) fn add(&mut self, fault: Fault) {
        match fault {
            Fault::Dead => self.error = Some(gone()),
            Fault::PowerCut => self.is_unpowered = true,
            Fault::PowerOn => self.is_unpowered = false,
            Fault::Failing => self.error = Some(io_error("I/O error")),
            Fault::Slow { delay, jitter } => self.delay = Some(delay..delay.saturating_add(jitter)),
            Fault::Hung => {}
            Fault::Unreadable { offset, len } => self.unreadable.add(offset, len),
            Fault::Corrupt { offset, len } => self.corrupt.add(offset, len),
            Fault::FailReads => self.fails_reads = true,
            Fault::FailWrites => self.fails_writes = true,
            Fault::FailFlush => self.fails_flush = true,
            Fault::IgnoreFlushes => self.ignores_flushes = true,
            Fault::LoseWrites => self.stray = Some(Stray::Nowhere),
            Fault::MisdirectWrites { to } => self.stray = Some(to.map_or(Stray::Nearby, Stray::To)),
            Fault::NoSpace => self.is_full = true,
            Fault::Clear => *self = Self::default(),
        }
    }

    /// How every command fails, if it does.
    pub(super) fn error(&self) -> Option<DiskError> {
        self.is_unpowered.then(gone).or_else(|| self.error.clone())
    }

    /// Whether reads and writes are left alone.
    pub(super) fn spares_transfers(&self) -> bool {
        let refuses = self.is_unpowered || self.fails_reads || self.fails_writes || self.is_full;
        !(refuses || self.ignores_flushes)
            && (self.error.is_none() && self.stray.is_none() && self.delay.is_none())
            && (self.unreadable.is_empty() && self.corrupt.is_empty())
    }
}
