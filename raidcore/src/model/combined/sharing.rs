//! What sharing a bus adds to an access.

use super::fitted;
use super::phase::{Access, Kind};
use super::service::{Disks, Order};
use crate::model::Hardware;

/// Who shares a bus.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sharing {
    /// The disks that have work.
    pub busy: f64,
    /// How many of them seek independently.
    pub arms: f64,
    /// The further accesses that wait for each.
    pub waiting: f64,
}

impl Disks<'_> {
    /// The least time for which an access holds the bus.
    pub(crate) fn bus_s(&self, access: &Access) -> f64 {
        let (bus, commands) = (&self.hardware.bus, access.commands + self.splits(access));
        commands * bus.command_s + bus.reconnect_s + access.bytes / bus.bytes_per_s
    }

    /// The same for an access that the drive's cache answers.
    pub(crate) fn cached_s(&self, access: &Access) -> f64 {
        let Hardware { bus, controller, .. } = self.hardware;
        access.commands * (bus.command_s + controller.read_hit_s) + access.bytes / bus.bytes_per_s
    }

    /// The time for which it holds a bus that is free, where a read may follow the head.
    fn free_bus_s(&self, access: &Access) -> f64 {
        let follows = access.kind == Kind::Read && self.hardware.bus.follows_head;
        let bytes =
            if follows { access.bytes - self.hardware.fenced_bytes(access.bytes) } else { 0.0 };
        self.bus_s(access).max(bytes / self.hardware.drive.head_bytes_per_s())
    }

    /// The time for which it holds the bus among `busy` disks that each take `service_s`.
    pub(crate) fn held_s(&self, access: &Access, busy: f64, service_s: f64) -> f64 {
        let (least_s, most_s) = (self.bus_s(access), self.free_bus_s(access));
        let finds_free = 1.0 - ((busy - 1.0).max(0.0) * least_s / service_s).min(1.0);
        (least_s + finds_free * (most_s - least_s)).min(service_s / busy.max(1.0))
    }

    /// The time between one disk's accesses, if it is `alone_s` without the others: that and its
    /// chance waits for the bus, or a whole round, whichever is longer.
    pub(crate) fn shared_s(&self, access: &Access, alone_s: f64, sharing: Sharing) -> f64 {
        let Hardware { drive, bus, controller } = self.hardware;
        let (others, bus_s) = ((sharing.busy - 1.0).max(0.0), self.bus_s(access));
        if self.pipelines(access) {
            let turn_s = bus_s + bus.host_s + controller.read_hit_s + bus.prefetch_s / 2.0;
            let taken = (others * turn_s / alone_s).min(1.0);
            return (alone_s + fitted::PIPELINE_WAITS.get() * taken * turn_s)
                .max(sharing.busy * turn_s);
        }
        // A drive that holds further commands works on while its data waits.
        let queued = if self.order == Order::Nearest { sharing.waiting } else { 0.0 };
        let overlap = 1.0 + fitted::OVERLAP.get() * queued;
        let hold_s = self.free_bus_s(access);
        let taken = (others * hold_s / alone_s).min(1.0);
        let waits =
            if bus.forms_rounds { fitted::POLITE_WAITS.get() } else { fitted::EAGER_WAITS.get() };
        // A long transfer lets go of the bus between tracks.
        let waiting_s = waits * taken * (1.0 + taken / 2.0) * hold_s.min(2.0 * drive.revolution_s);
        let idle_s = self.round_idle_s(access, sharing.arms) * others.min(1.0);
        (alone_s + waiting_s / overlap).max(sharing.busy * bus_s + idle_s / overlap)
    }

    /// What equations 3 and 4 of the bus model add to the transfers of a round.
    fn round_idle_s(&self, access: &Access, arms: f64) -> f64 {
        let (hardware, drive) = (self.hardware, &self.hardware.drive);
        if !hardware.bus.forms_rounds {
            return 0.0;
        } else if access.kind != Kind::Read {
            return fitted::WRITE_ROUND_IDLE.get() * self.arm.random_s();
        }
        let leading = (drive.track_bytes / 2.0 / access.bytes).min(1.0);
        fitted::ROUND_IDLE.get() * (hardware.overhead_s() + self.arm.first_of_s(arms))
            + leading * (self.free_bus_s(access) - self.bus_s(access))
            + hardware.fenced_bytes(access.bytes) / drive.head_bytes_per_s()
    }
}
