//! A disk whose commands need no ordering, but which takes hints.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::Mutex;

use super::counters::Tally;
use super::ledger::Ledger;
use crate::disk::{Completion, DiskInfo, Durability, Provision, Run};
use crate::{Disk, Payload};

/// The page cache keeps data for longer than this, but a longer ledger would slow reads down.
const HINT_LIFETIME: u64 = 1024;

/// Passes everything straight on, and counts what becomes of hints. While none is open, that
/// costs a read one load of a flag.
pub(super) struct Direct {
    disk: Arc<dyn Disk>,
    ledger: Mutex<Ledger>,
    has_open_hints: AtomicBool,
}

impl Direct {
    pub(crate) fn new(disk: Arc<dyn Disk>, tally: Arc<Tally>) -> Self {
        let ledger = Mutex::new(Ledger::new(HINT_LIFETIME, tally));
        Self { disk, ledger, has_open_hints: AtomicBool::new(false) }
    }

    fn record(&self, entry: impl FnOnce(&mut Ledger)) {
        let mut ledger = self.ledger.lock();
        entry(&mut ledger);
        self.has_open_hints.store(!ledger.is_empty(), Relaxed);
    }
}

impl Disk for Direct {
    fn info(&self) -> &DiskInfo {
        self.disk.info()
    }

    fn read(&self, offset: u64, len: usize) -> Completion<Bytes> {
        if self.has_open_hints.load(Relaxed) {
            self.record(|ledger| ledger.read(&(offset..offset + len as u64)));
        }
        self.disk.read(offset, len)
    }

    fn write(&self, offset: u64, data: Payload, durability: Durability) -> Completion<()> {
        self.disk.write(offset, data, durability)
    }

    fn zero(&self, offset: u64, len: u64, provision: Provision) -> Completion<()> {
        self.disk.zero(offset, len, provision)
    }

    fn flush(&self) -> Completion<()> {
        self.disk.flush()
    }

    fn prefetch(&self, offset: u64, len: usize) -> Completion<()> {
        self.record(|ledger| ledger.prefetched(offset..offset + len as u64));
        self.disk.prefetch(offset, len)
    }

    fn allocation(&self, offset: u64, len: u64) -> Completion<Run> {
        self.disk.allocation(offset, len)
    }
}
