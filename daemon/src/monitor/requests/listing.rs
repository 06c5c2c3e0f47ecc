//! Lists requests for the twin.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use raidlab::twin::{Action, Log};

use super::Clock;

/// One log for all connections, since a request on one may follow an answer on another. Under a
/// heavy load it is full for most of each second, and then it costs a request one load of a flag.
pub(crate) struct Listing {
    clock: Clock,
    is_full: AtomicBool,
    log: Mutex<Log>,
}

impl Listing {
    pub(crate) fn new(clock: Clock) -> Self {
        Self { clock, is_full: AtomicBool::new(false), log: Mutex::default() }
    }

    /// Returns the request's ticket.
    #[inline]
    pub(crate) fn arrived(&self, connection: u64, action: Action, offset: u64, len: u32) -> u64 {
        if self.is_full.load(Relaxed) {
            return 0;
        }
        let mut log = self.log.lock();
        let ticket = log.arrived((self.clock)(), connection, action, offset, len);
        self.is_full.store(log.is_full(), Relaxed);
        ticket
    }

    #[inline]
    pub(crate) fn answered(&self, ticket: u64) {
        if ticket != 0 {
            self.log.lock().answered((self.clock)(), ticket);
        }
    }

    /// What has happened since the last call, and the time now.
    pub(crate) fn take(&self) -> (Log, Duration) {
        let mut log = self.log.lock();
        self.is_full.store(false, Relaxed);
        (log.take(), (self.clock)())
    }
}
