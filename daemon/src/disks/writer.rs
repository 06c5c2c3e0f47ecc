//! The thread that writes into one member's page cache.
//!
//! Such a write can stall on write-back, so the caller must not make it. File systems run them one
//! at a time, so more threads would only contend. io_uring would pass them to a thread of its own,
//! at the cost of two more hand-overs.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use raidcore::Payload;
use raidcore::disk::{Completion, Durability};

use super::backing::Backing;
use super::page_cache;
use super::pool::Pool;

/// Left to itself the kernel lets gigabytes gather, and the next flush then misses its deadline.
const WRITE_BACK_EVERY_BYTES: usize = 64 << 20;

pub(super) struct Writer {
    writes: Pool,
    write_back: Pool,
    written_bytes: AtomicUsize,
}

impl Writer {
    pub(super) fn new() -> Self {
        Self {
            writes: Pool::new("raidd-writer", 1),
            write_back: Pool::new("raidd-writeback", 1),
            written_bytes: AtomicUsize::new(0),
        }
    }

    pub(super) fn write(
        &self,
        backing: &Arc<Backing>,
        offset: u64,
        data: Payload,
    ) -> Completion<()> {
        let before = self.written_bytes.fetch_add(data.len(), Ordering::Relaxed);
        if before % WRITE_BACK_EVERY_BYTES + data.len() >= WRITE_BACK_EVERY_BYTES {
            drop(self.write_back.run(backing, |backing| {
                page_cache::start_write_back(backing.file());
                Ok(())
            }));
        }
        self.writes.run(backing, move |backing| backing.write(offset, &data, Durability::Cached))
    }
}
