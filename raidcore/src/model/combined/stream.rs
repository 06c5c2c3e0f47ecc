//! One sequential stream, which needs no seeks and meets no chance queues.

use super::Cost;
use super::phase::{Demand, Kind};
use super::service::{Disks, Order};
use crate::layout::{Geometry, Level};
use crate::model::Workload;

/// Reads or writes that each continue the one before.
pub(super) struct Stream<'a> {
    disks: &'a Disks<'a>,
    geometry: &'a Geometry,
    demand: &'a Demand,
    workload: &'a Workload,
    /// The disks that one request reaches.
    width: f64,
}

impl<'a> Stream<'a> {
    pub(crate) fn new(
        disks: &'a Disks<'a>,
        geometry: &'a Geometry,
        demand: &'a Demand,
        workload: &'a Workload,
    ) -> Self {
        let steps: f64 = demand.phases.iter().map(|phase| phase.frequency).sum();
        Self { disks, geometry, demand, workload, width: demand.total(|_| 1.0) / steps }
    }

    /// The share of accesses that need no seek. A run must still seek on each disk that it reaches.
    pub(crate) fn spared_share(&self) -> f64 {
        let starts = (1.0 - self.workload.sequential_share).max(1e-9);
        let reached = self.disks_under((1.0 / starts - 1.0) * self.workload.mean_bytes());
        (1.0 - starts * reached / self.width).max(0.0)
    }

    /// The cost of one request: that of the arms, the bus or the clients, whichever is slowest.
    pub(crate) fn cost(&self) -> Cost {
        let (disks, demand) = (self.disks, self.demand);
        let (bytes, clients) = (self.workload.mean_bytes(), self.workload.concurrency.max(1.0));
        let (accesses, access) = demand.mean_access(Kind::Read, |_| true);
        let media_s = demand.total(|access| disks.media_s(access));
        let bus_s = demand.total(|access| disks.bus_s(access));
        let asked = self.disks_under((clients - 1.0) * bytes);
        let at_once = if disks.order == Order::Nearest { clients } else { asked / self.width };
        let on_bus = (self.width * disks.bus_share).max(1.0) * accesses / self.width;
        let alone_s = disks.hardware.bus.host_s + on_bus * disks.cached_s(&access);
        let elapsed_s = self.arms_s(asked).max(bus_s * disks.bus_share).max(alone_s / at_once);
        Cost { elapsed_s, accesses, busy_s: elapsed_s * asked, media_s, bus_s, held_s: bus_s }
    }

    /// The disks under one request and `window_bytes` more.
    fn disks_under(&self, window_bytes: f64) -> f64 {
        match self.geometry.level {
            Level::Raid1 => self.width,
            _ => {
                (self.width + window_bytes / self.geometry.chunk_bytes as f64).min(self.disks.count)
            }
        }
    }

    /// The arms' share of a request, when `asked` disks have commands.
    fn arms_s(&self, asked: f64) -> f64 {
        let (disks, demand, geometry) = (self.disks, self.demand, self.geometry);
        let (drive, controller) = (&disks.hardware.drive, &disks.hardware.controller);
        let (bytes, chunk_bytes) = (self.workload.mean_bytes(), geometry.chunk_bytes as f64);
        let (accesses, access) = demand.mean_access(Kind::Read, |_| true);
        let reads = demand.total(|access| f64::from(access.kind == Kind::Read));
        let media_s = demand.total(|access| disks.media_s(access));
        if reads > 0.0 && reads < accesses {
            // Writes to the same stripe take turns, and each waits for the platter twice.
            let stripes =
                (asked * chunk_bytes / (chunk_bytes * geometry.data_units() as f64)).max(1.0);
            return (media_s + 0.75 * accesses * drive.revolution_s)
                / (self.width * stripes).min(asked);
        }
        // A reader's head passes over parity and over the other copy, or jumps them.
        let checks =
            if geometry.level == Level::Raid1 { 0.0 } else { geometry.check_units() as f64 };
        let gap_s = (checks * chunk_bytes / drive.bytes_per_s()).min(drive.revolution_s * 0.75);
        let gaps =
            if reads > 0.0 { bytes / chunk_bytes / geometry.data_units() as f64 } else { 0.0 };
        let media_s = media_s.max(bytes / drive.bytes_per_s() + gaps * gap_s);
        if if reads > 0.0 { controller.reads_ahead } else { controller.write_segments > 0 } {
            // Every cache works ahead, as far as it has room.
            let ahead = disks.count * (controller.segment_bytes / chunk_bytes).min(1.0);
            return media_s / asked.max(ahead);
        }
        let lost_turns = match disks.overhead_s(&access) > 1e-5 {
            true => accesses,
            false if asked >= disks.count => 0.0,
            false => (bytes / chunk_bytes).min(self.width) / 2.0,
        };
        (media_s + lost_turns * drive.revolution_s) / asked
    }
}
