//! Whether the file system under a member is close to full.

use std::fs::File;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use raidcore::disk::Room;

use crate::clock;

/// More than the array can have accepted and not yet written, and than others write between looks.
const AMPLE_BYTES: u64 = 256 << 20;
const LOOK_EVERY_MS: u64 = 10;
/// A look that is older than this says nothing.
const LOOK_HOLDS_MS: u64 = 200;
/// How long a lack of room outweighs the free space, which knows nothing of quotas.
const LACK_HOLDS_MS: u64 = 10_000;

/// The times are those of [`clock`].
#[derive(Default)]
pub(super) struct Gauge {
    next_look_ms: AtomicU64,
    is_looking: AtomicBool,
    ample_until_ms: AtomicU64,
    lacking_until_ms: AtomicU64,
}

impl Gauge {
    /// `start_look` is called when a [`look`](Self::look) is due, and must see to one.
    pub(super) fn read(&self, start_look: impl FnOnce()) -> Room {
        let now_ms = now_ms();
        let is_before = |time_ms: &AtomicU64| now_ms < time_ms.load(Ordering::Relaxed);
        if !is_before(&self.next_look_ms) && !self.is_looking.swap(true, Ordering::Relaxed) {
            start_look();
        }
        let is_ample = is_before(&self.ample_until_ms) && !is_before(&self.lacking_until_ms);
        if is_ample { Room::Ample } else { Room::Scarce }
    }

    /// May block, as a network file system does.
    pub(super) fn look(&self, file: &File) {
        // A file system with no limit reports no blocks at all.
        let is_ample = rustix::fs::fstatvfs(file).is_ok_and(|space| {
            space.f_blocks == 0 || space.f_bavail.saturating_mul(space.f_frsize) >= AMPLE_BYTES
        });
        let now_ms = now_ms();
        self.ample_until_ms
            .store(if is_ample { now_ms + LOOK_HOLDS_MS } else { 0 }, Ordering::Relaxed);
        self.next_look_ms.store(now_ms + LOOK_EVERY_MS, Ordering::Relaxed);
        self.is_looking.store(false, Ordering::Relaxed);
    }

    pub(super) fn note_lack(&self) {
        self.lacking_until_ms.store(now_ms() + LACK_HOLDS_MS, Ordering::Relaxed);
    }
}

fn now_ms() -> u64 {
    clock::now().as_millis() as u64
}
