//! What a bus asks of a drive, whatever its insides.

use std::sync::Arc;
use std::time::Duration;

use super::command::Command;
use super::timeline::Recorder;
use super::{DiskStats, Nanos};
use crate::rig::Rig;

/// A device model. The bus calls [`advance`](Self::advance) before anything else at a new time.
pub(super) trait Device {
    /// Disk number `disk` of `rig`, which holds at least `sectors`.
    fn new(rig: Arc<Rig>, sectors: u64, disk: usize) -> Self;

    /// How many sectors it has.
    fn sectors(&self) -> u64;

    /// Takes a command off the bus. If it keeps the bus, this returns until when.
    fn accept(&mut self, now: Nanos, command: Command) -> Option<Nanos>;

    /// Since or from when it wants the bus, if nothing else happens first.
    fn wants_bus_at(&self) -> Nanos;

    /// Takes the bus that it wanted. Returns when the burst ends.
    fn reconnect(&mut self, now: Nanos) -> Nanos;

    /// Says what becomes of the bus, now that the burst has ended.
    fn end_burst(&mut self, now: Nanos) -> Release;

    /// The next event that the bus could notice. A drive without commands has none: its work in
    /// the background is worked out when it is next looked at.
    fn next_event_at(&self) -> Nanos;

    /// Runs its own events up to `now`.
    fn advance(&mut self, now: Nanos);

    /// Makes everything but the bus take `factor` times as long as the rig says.
    fn set_slowdown(&mut self, factor: f64);

    /// Its totals, up to the time to which it has advanced.
    fn stats(&self, now: Nanos) -> DiskStats;

    fn recorder(&mut self) -> &mut Recorder;
}

/// What a drive does with the bus at the end of a burst.
pub(super) enum Release {
    HoldUntil(Nanos),
    Disconnect,
    Complete(Command),
}

/// Adds up the time for which something is busy.
#[derive(Debug, Default)]
pub(super) struct BusyTime {
    since: Option<Nanos>,
    before: Nanos,
}

impl BusyTime {
    pub(crate) fn note(&mut self, now: Nanos, is_busy: bool) {
        if is_busy {
            self.since.get_or_insert(now);
        } else if let Some(since) = self.since.take() {
            self.before += now - since;
        }
    }

    pub(crate) fn total(&self, now: Nanos) -> Duration {
        Duration::from_nanos(self.before + self.since.map_or(0, |since| now - since))
    }
}
