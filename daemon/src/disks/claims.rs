//! Turns for changes that share a block.
//!
//! To write 512 bytes of a 4096-byte sector directly, the whole sector is read and written back.
//! Any other change to the sector in between would be undone.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

/// The ranges that are being changed.
#[derive(Default)]
pub(super) struct Claims {
    held: Mutex<Vec<Range<u64>>>,
    released: Condvar,
}

impl Claims {
    pub(super) fn try_take(self: &Arc<Self>, range: Range<u64>) -> Option<Claim> {
        let mut held = self.held.lock();
        (!overlaps(&held, &range)).then(|| self.grant(&mut held, range))
    }

    /// Blocks. That cannot deadlock, since a command that has a claim never queues for a thread.
    pub(super) fn wait_for(self: &Arc<Self>, range: Range<u64>) -> Claim {
        let mut held = self.held.lock();
        self.released.wait_while(&mut held, |held| overlaps(held, &range));
        self.grant(&mut held, range)
    }

    fn grant(self: &Arc<Self>, held: &mut Vec<Range<u64>>, range: Range<u64>) -> Claim {
        held.push(range.clone());
        Claim(Some((self.clone(), range)))
    }
}

fn overlaps(held: &[Range<u64>], range: &Range<u64>) -> bool {
    held.iter().any(|other| other.start < range.end && range.start < other.end)
}

/// The right to change a range, until it is dropped.
pub(super) struct Claim(Option<(Arc<Claims>, Range<u64>)>);

impl Claim {
    /// For commands that need none.
    pub(super) const NONE: Self = Self(None);
}

impl Drop for Claim {
    fn drop(&mut self) {
        if let Some((claims, range)) = &self.0 {
            claims.held.lock().retain(|other| other != range);
            claims.released.notify_all();
        }
    }
}
