//! The service times of one phase, given how crowded the disks are.

use super::fitted;
use super::phase::{Access, Kind, Phase};
use super::service::{Disks, Order};
use super::sharing::Sharing;
use crate::format::BLOCK_BYTES;

/// A phase, and what it is for.
pub(super) struct Step {
    pub phase: Phase,
    pub purpose: Purpose,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Purpose {
    /// Part of a read, with the chance that it must fetch a checksum page as well.
    Read { page_miss: f64 },
    /// Part of a write, with the chance that no flush follows.
    Write { unflushed: f64 },
    /// Marking the bitmap before a write.
    Mark,
}

/// What else is going on at the disks.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Crowd {
    /// The clients, and the writes that drives have acknowledged but not finished.
    pub requests: f64,
    /// The share of time for which the other requests keep a disk busy.
    pub utilization: f64,
    /// The share of those that still have commands to issue.
    pub issuing: f64,
    /// The accesses that wait at a disk.
    pub waiting: f64,
    /// The disks that are busy on the fullest bus.
    pub busy_on_bus: f64,
    /// The share of reads that a drive serves from what it has read ahead.
    pub hits: f64,
    /// The shares of all accesses that are reads, and that are cached writes.
    pub reads: f64,
    pub cached_writes: f64,
    /// The commands of the mean access.
    pub commands: f64,
}

/// One step in one crowd. Each time is that of one access.
pub(super) struct Timed {
    /// How long it keeps its disk from the next.
    pub service_s: f64,
    /// The part of that for which the drive has the command, and for which data moves.
    pub busy_s: f64,
    pub media_s: f64,
    /// The bus time that it needs, and that it takes.
    pub bus_s: f64,
    pub held_s: f64,
    /// How much longer the slowest access of the step takes.
    pub join_s: f64,
    /// The most that a write cache can hide from the client, and the least that it cannot.
    pub cacheable_s: f64,
    pub acknowledged_s: f64,
}

impl Crowd {
    /// Clients that have yet to meet each other.
    pub(crate) fn new(disks: &Disks, steps: &[Step], clients: f64) -> Self {
        let total = |value: &dyn Fn(&Step) -> f64| {
            steps
                .iter()
                .map(|step| step.phase.frequency * step.phase.disks * value(step))
                .sum::<f64>()
        };
        Self {
            requests: clients,
            issuing: 1.0,
            busy_on_bus: 1.0,
            reads: total(&|step| f64::from(step.phase.access.kind == Kind::Read)) / total(&|_| 1.0),
            cached_writes: total(&|step| step.cached_share(disks)) / total(&|_| 1.0),
            commands: total(&|step| step.phase.access.commands) / total(&|_| 1.0),
            ..Self::default()
        }
    }

    pub(crate) fn halfway_to(&self, next: &Self) -> Self {
        Self {
            requests: self.requests.midpoint(next.requests),
            utilization: self.utilization.midpoint(next.utilization),
            waiting: self.waiting.midpoint(next.waiting),
            busy_on_bus: self.busy_on_bus.midpoint(next.busy_on_bus),
            hits: self.hits.midpoint(next.hits),
            ..*next
        }
    }

    /// How many accesses a drive may take instead of the oldest. It chooses among the reads that
    /// it holds and the writes in its cache, and whichever kind runs out of room holds up the other.
    fn choices(&self, disks: &Disks, waiting: f64) -> f64 {
        let controller = &disks.hardware.controller;
        let read_slots = match disks.order {
            Order::Nearest => (controller.queue_depth as f64 / self.commands).max(1.0),
            _ if controller.write_segments == 0 => return 0.0,
            _ => 1.0,
        };
        let writes = (1.0 - self.reads).max(0.0);
        let room = (read_slots / self.reads).min(disks.write_slots() / writes);
        let piles_up = disks.order == Order::Nearest && controller.write_segments > 1;
        let pile =
            if piles_up { 1.0 + fitted::WRITE_PILE.get() * self.reads * writes } else { 1.0 };
        (fitted::DRIVE_CHOICE.get() * pile * waiting)
            .min(fitted::FULL_DRIVE_CHOICE.get() * (room - 1.0))
    }

    /// The share of its overheads that a drive cannot hide behind the arm's work on another command.
    fn exposed(&self, disks: &Disks) -> f64 {
        let queued = if disks.order == Order::Nearest { self.waiting } else { 0.0 };
        (1.0 - 0.9 * self.utilization * self.cached_writes)
            .min(1.0 / (1.0 + fitted::OVERLAP.get() * queued))
    }
}

impl Step {
    pub(crate) fn is_write(&self) -> bool {
        !matches!(self.purpose, Purpose::Read { .. })
    }

    pub(crate) fn time(&self, disks: &Disks, crowd: &Crowd) -> Timed {
        let (phase, access, bus) = (&self.phase, &self.phase.access, &disks.hardware.bus);
        let (positioning_s, join_s) = self.position(disks, crowd);
        let (media_s, overhead_s, bus_s) =
            (disks.media_s(access), disks.overhead_s(access), disks.bus_s(access));
        let alone_s = positioning_s + media_s + crowd.exposed(disks) * overhead_s;
        let busy = crowd.busy_on_bus.max(phase.on_one_bus).max(1.0);
        let sharing =
            Sharing { busy, arms: busy * phase.arms / phase.disks, waiting: crowd.waiting };
        let service_s = disks.shared_s(access, alone_s, sharing);
        let stretch_s = fitted::EXPOSED.get() * (service_s - alone_s);
        // The drive is idle while its command waits at the adapter.
        let unsent_s = crowd.exposed(disks) * (bus.host_s + bus.command_s)
            + stretch_s.min((busy - 1.0) * bus_s / 2.0);

        let acknowledged_s = overhead_s + fitted::WRITE_BUS_WAITS.get() * busy * bus_s;
        let cached = disks
            .write_slots()
            .min(1.0 + fitted::CACHED_PER_CHOICE.get() * crowd.choices(disks, f64::MAX));
        let cacheable_s = (cached * service_s + join_s / 3.0 - acknowledged_s).max(0.0);
        let fits = (disks.hardware.controller.segment_bytes / access.bytes).min(1.0);
        Timed {
            service_s,
            busy_s: service_s - unsent_s,
            media_s,
            bus_s,
            held_s: disks.held_s(access, busy, service_s),
            join_s: (join_s - stretch_s).max(0.0),
            cacheable_s: self.cached_share(disks) * fits * cacheable_s,
            acknowledged_s,
        }
    }

    /// The chance that a drive acknowledges the step before it has done it.
    fn cached_share(&self, disks: &Disks) -> f64 {
        let is_cached =
            self.phase.access.kind != Kind::Read && disks.hardware.controller.write_segments > 0;
        match self.purpose {
            Purpose::Write { unflushed } if is_cached => unflushed,
            _ => 0.0,
        }
    }

    /// The mean time to reach an access, and by how much the slowest of the step takes longer.
    fn position(&self, disks: &Disks, crowd: &Crowd) -> (f64, f64) {
        let (phase, arm) = (&self.phase, disks.arm);
        let mean_s = match (self.purpose, disks.order) {
            (Purpose::Mark, _) => {
                arm.random_s() * (1.0 + fitted::MARK_BEHIND_CACHE.get() * disks.write_slots().ln())
                    + fitted::MARK_DETOUR.get() * (arm.edge_seek_s - arm.seek_s)
            }
            (_, Order::Elevator) => arm.elevator_s(1.0 + crowd.waiting),
            _ => arm.nearest_s(1.0 + crowd.choices(disks, crowd.waiting)),
        };
        // The host sorts the writes that a drive's cache has no room for.
        let is_held_back = disks.order == Order::Nearest
            && matches!(self.purpose, Purpose::Write { .. })
            && phase.access.kind != Kind::Read;
        let held_back = (crowd.waiting * (1.0 - crowd.reads) - disks.write_slots()).max(0.0);
        let mean_s =
            if is_held_back { mean_s.min(arm.elevator_s(1.0 + held_back)) } else { mean_s };
        let join_s = disks.join_s(phase) * (mean_s / arm.random_s()).min(1.0);
        let (mean_s, last_s) = match phase.access.kind {
            Kind::Read => {
                let (misses, any_miss) = (1.0 - crowd.hits, 1.0 - crowd.hits.powf(phase.arms));
                let page_s = self.page_s(disks, crowd);
                (mean_s * misses + page_s, (mean_s + join_s) * any_miss + page_s)
            }
            Kind::Write => (mean_s, mean_s + join_s),
            Kind::Rewrite => {
                // Unless another request has taken the arm, it is still on the track.
                let stayed =
                    (1.0 - crowd.utilization * crowd.issuing).powf(fitted::STAY_POWER.get());
                let all_stayed = stayed.powf(phase.arms.powf(fitted::ALL_STAY_POWER.get()));
                let ((turn_s, last_turn_s), last_s) = (disks.rewrite_s(phase), mean_s + join_s);
                (mean_s + stayed * (turn_s - mean_s), last_s + all_stayed * (last_turn_s - last_s))
            }
        };
        (mean_s, (last_s - mean_s).max(0.0))
    }

    /// What detours to checksum pages, at the outer edge, add to the mean access.
    fn page_s(&self, disks: &Disks, crowd: &Crowd) -> f64 {
        let Purpose::Read { page_miss } = self.purpose else { return 0.0 };
        let page = Access::plain(Kind::Read, BLOCK_BYTES as f64);
        // A sorted queue fetches all its pages in one trip.
        let together = if disks.order.sorts() { 1.0 + 2.0 * crowd.waiting } else { 1.0 };
        let turns = if disks.order == Order::Nearest { together.sqrt() } else { 1.0 };
        let seek_s = (2.0 * disks.arm.edge_seek_s - disks.arm.seek_s) / together;
        let rotation_s = disks.hardware.drive.revolution_s / 2.0 / turns;
        page_miss * (seek_s + rotation_s + disks.media_s(&page) + disks.overhead_s(&page))
    }
}
