//! Whether the file system under a member is close to full.

use std::fs::File;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use raidcore::disk::Room;

use crate::clock;

/// More than the array can have accepted and not yet written, and than others write between looks.
const AMPLE_BYTES: u64 = 256 << 20;
const LOOK_EVERY_MS: u64 = 10;
/// A look holds for as long as the room that it found would last at this rate, within these limits.
const FASTEST_BYTES_PER_MS: u64 = 2 << 20;
const LOOK_HOLDS_MS: RangeInclusive<u64> = 200..=10_000;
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
        let free_bytes = rustix::fs::fstatvfs(file).map_or(0, |space| match space.f_blocks {
            0 => u64::MAX,
            _ => space.f_bavail.saturating_mul(space.f_frsize),
        });
        let now_ms = now_ms();
        let ample_until_ms = free_bytes.checked_sub(AMPLE_BYTES).map_or(0, |spare_bytes| {
            now_ms
                + (spare_bytes / FASTEST_BYTES_PER_MS)
                    .clamp(*LOOK_HOLDS_MS.start(), *LOOK_HOLDS_MS.end())
        });
        self.ample_until_ms.store(ample_until_ms, Ordering::Relaxed);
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
