//! The operator's cap on background work, in bytes of each member a second.

use std::num::NonZero;
use std::time::Duration;

use super::Maintenance;

/// A capped task does this long a share of its work at once.
const SLICE: Duration = Duration::from_millis(250);

/// One stretch of work under the cap that held when it began.
pub(super) struct Slice<'a> {
    maintenance: &'a Maintenance,
    began: Duration,
    rate: Option<NonZero<u64>>,
}

impl Maintenance {
    pub(crate) fn sync_rate(&self) -> Option<NonZero<u64>> {
        *self.sync_rate.lock()
    }

    pub(crate) fn set_sync_rate(&self, bytes_per_second: Option<NonZero<u64>>) {
        *self.sync_rate.lock() = bytes_per_second;
        self.members().changed.notify(usize::MAX);
    }

    pub(super) fn begin_slice(&self) -> Slice<'_> {
        Slice { maintenance: self, began: self.members().runtime.now(), rate: self.sync_rate() }
    }
}

impl Slice<'_> {
    /// How much of each member to deal with before resting.
    pub(crate) fn member_bytes(&self) -> u64 {
        self.rate.map_or(u64::MAX, |rate| (rate.get() as f64 * SLICE.as_secs_f64()) as u64)
    }

    /// Whether the cap has been changed, or the array is stopping.
    pub(crate) fn is_over(&self) -> bool {
        self.maintenance.sync_rate() != self.rate || self.maintenance.is_stopping()
    }

    /// Waits until the cap allows the `member_bytes` that were dealt with. Hold no stripe lock.
    pub(crate) async fn rest(self, member_bytes: u64, is_wanted: impl Fn() -> bool) {
        let Some(rate) = self.rate else { return };
        let members = self.maintenance.members();
        let due = self.began + Duration::from_secs_f64(member_bytes as f64 / rate.get() as f64);
        loop {
            let changed = members.changed.listen();
            let left = due.saturating_sub(members.runtime.now());
            if left.is_zero() || self.is_over() || !is_wanted() {
                return;
            }
            members.runtime.timeout(left, changed).await;
        }
    }
}
