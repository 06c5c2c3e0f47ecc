//! How long one access keeps a disk that has its bus to itself.

use super::fitted;
use super::phase::{Access, Kind, Phase};
use super::positioning::{Arm, expected_max};
use crate::Role;
use crate::model::seek::{mean, midpoints};
use crate::model::{Hardware, Setup};

/// The longest read that the pipeline takes.
const PIPELINED_BYTES_MAX: f64 = (256 << 10) as f64;

/// How a disk's waiting commands are ordered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Order {
    /// As they arrived, one at a time.
    Arrival,
    /// As they arrived, each loaded while the bus carries others.
    Pipelined,
    /// By the host's elevator, one at a time.
    Elevator,
    /// By the drive, which holds them all and takes the nearest.
    Nearest,
}

impl Order {
    pub(crate) fn sorts(self) -> bool {
        matches!(self, Self::Elevator | Self::Nearest)
    }
}

/// The present disks of an array, under one scheduler.
#[derive(Clone, Copy)]
pub(super) struct Disks<'a> {
    pub hardware: &'a Hardware,
    pub arm: &'a Arm<'a>,
    pub order: Order,
    pub count: f64,
    pub buses: f64,
    /// The share of them that is on the fullest bus.
    pub bus_share: f64,
}

impl<'a> Disks<'a> {
    pub(crate) fn new(
        hardware: &'a Hardware,
        arm: &'a Arm<'a>,
        setup: &Setup,
        order: Order,
    ) -> Self {
        let present: Vec<_> =
            (0..setup.geometry.members).map(|r| setup.is_present(Role(r))).collect();
        let on_bus = |bus: &[bool]| bus.iter().filter(|&&is_present| is_present).count() as f64;
        let (count, buses) = (on_bus(&present), present.chunks(hardware.bus.disks.max(1)));
        let bus_share = buses.clone().map(on_bus).fold(0.0, f64::max) / count;
        Self { hardware, arm, order, count, buses: buses.len() as f64, bus_share }
    }

    /// How many writes a drive can work on at once.
    pub(crate) fn write_slots(&self) -> f64 {
        (self.hardware.controller.write_segments as f64).max(1.0)
    }

    /// From the first byte under the head to the last.
    pub(crate) fn media_s(&self, access: &Access) -> f64 {
        let drive = &self.hardware.drive;
        let (gaps, splits) = ((access.commands - 1.0).max(0.0), self.splits(access));
        let gap_s = access.gap_bytes / gaps.max(f64::MIN_POSITIVE) / drive.bytes_per_s();
        let settle_s = if access.kind == Kind::Read { 0.0 } else { drive.write_settle_s };
        let pauses_s =
            |count: f64, gap_s| if count > 0.0 { count * self.pause_s(access, gap_s) } else { 0.0 };
        settle_s
            + access.bytes / drive.bytes_per_s()
            + pauses_s(gaps, gap_s)
            + pauses_s(splits, 0.0)
    }

    /// How many further commands the host makes of an access that is too long for one.
    pub(crate) fn splits(&self, access: &Access) -> f64 {
        let run_bytes = access.bytes / access.commands;
        access.commands * (run_bytes / self.hardware.bus.transfer_bytes_max).floor()
    }

    /// The arm's time between two commands whose places are `gap_s` of rotation apart.
    fn pause_s(&self, access: &Access, gap_s: f64) -> f64 {
        let Hardware { drive, controller, bus } = self.hardware;
        let is_read = access.kind == Kind::Read;
        let is_at_hand =
            if is_read { self.order == Order::Nearest } else { controller.write_segments > 1 };
        // A command that comes too late to be a hit, and too late to be decoded, misses its turn.
        let fenced_s = self.hardware.fenced_bytes(access.bytes / access.commands) / bus.bytes_per_s;
        let sent_s = bus.host_s + bus.command_s + if is_read { fenced_s } else { bus.reconnect_s };
        let from_s = if is_read && controller.reads_ahead { sent_s } else { -1.0 };
        let until_s = sent_s + if is_read { controller.read_miss_s } else { controller.write_s };
        self.across_zones(gap_s, |gap_s| {
            // The head jumps whole tracks, and waits out the rest.
            let turning_s = gap_s % drive.revolution_s;
            let is_missed = !is_at_hand && (from_s..until_s).contains(&(turning_s + 1e-6));
            turning_s + drive.revolution_s * fitted::MISSED_TURN.get() * f64::from(is_missed)
        })
    }

    /// The mean of `value` over what the zones make of a time under the head.
    fn across_zones(&self, mean_s: f64, value: impl Fn(f64) -> f64) -> f64 {
        let range = 12f64.sqrt() * self.hardware.drive.track_spread.max(0.02);
        mean(midpoints(6).map(|u| value(mean_s * (1.0 + range * (u - 0.5)).max(0.0))))
    }

    /// The share of random reads that find their data cached, when a drive has `idle_s` to read
    /// ahead after each miss. It matters where the members are not much larger than the cache.
    pub(crate) fn hit_share(&self, idle_s: f64) -> f64 {
        let Hardware { drive, controller, .. } = self.hardware;
        let ahead_bytes = if controller.reads_ahead { idle_s * drive.bytes_per_s() } else { 0.0 };
        let run_bytes = 1.0 / (1.0 / ahead_bytes + 1.0 / controller.segment_bytes);
        let touched_bytes = drive.cylinders * drive.heads * drive.track_bytes;
        -(-(controller.segments as f64) * run_bytes / touched_bytes).exp_m1() * 0.99
    }

    /// What the electronics and a bus of its own add to the arm's time.
    pub(crate) fn overhead_s(&self, access: &Access) -> f64 {
        let Hardware { bus, controller, .. } = self.hardware;
        let (media_s, wire_s) = (self.media_s(access), access.bytes / bus.bytes_per_s);
        let command_s = bus.host_s + bus.command_s;
        let further_s = (access.commands - 1.0) * (command_s + controller.read_hit_s);
        if access.kind != Kind::Read {
            // The data arrives while the arm moves.
            let late_s = wire_s - media_s - fitted::SEEK_COVER.get() * self.arm.seek_s;
            return command_s + bus.reconnect_s + controller.write_s + late_s.max(0.0);
        }
        let fenced_s = self.hardware.fenced_bytes(access.bytes / access.commands);
        let fenced_s = fenced_s / self.hardware.drive.head_bytes_per_s();
        let tail_s = (fenced_s.min(media_s) + wire_s + further_s - media_s).max(0.0);
        // With a high fence, the last burst is sent after the head has finished.
        let burst_s = wire_s * fenced_s / media_s * f64::from(bus.fence) / 256.0;
        let staging_s = match self.pipelines(access) {
            true => bus.prefetch_s + bus.command_s + controller.read_hit_s + bus.host_s,
            false => 0.0,
        };
        command_s + bus.reconnect_s + controller.read_miss_s + tail_s.max(burst_s) + staging_s
    }

    /// Whether the access is loaded before it is asked for.
    pub(crate) fn pipelines(&self, access: &Access) -> bool {
        self.order == Order::Pipelined
            && self.hardware.controller.reads_ahead
            && access.kind == Kind::Read
            && access.bytes <= PIPELINED_BYTES_MAX
    }

    /// How much later than the average the last access of a phase ends.
    pub(crate) fn join_s(&self, phase: &Phase) -> f64 {
        let drive = &self.hardware.drive;
        let spindles = if drive.synchronized { 1.0 } else { phase.disks };
        let seeks_s =
            fitted::SHARED_TARGET.get() * self.arm.seek_deviation_s * expected_max(phase.arms);
        let rotations_s = self.arm.rotation_deviation_s() * expected_max(spindles);
        // Some disks lose turns between their commands, and some do not.
        let passing_s = (phase.access.bytes + phase.access.gap_bytes) / drive.bytes_per_s();
        let media_s = self.media_s(&phase.access);
        let lost_s = (media_s - passing_s).max(0.0);
        let missed_s = 0.5 * (lost_s * drive.revolution_s).sqrt() * expected_max(spindles);
        // Some have more data, or more gaps, of which the head may jump most.
        let gaps_s = phase.access.gap_bytes / drive.bytes_per_s();
        let passed =
            if gaps_s > 0.0 { (1.0 - (passing_s - media_s) / gaps_s).clamp(0.0, 1.0) } else { 1.0 };
        let [data_bytes, extent_bytes] = phase.excess_bytes;
        let excess_s = (data_bytes + passed * (extent_bytes - data_bytes)) / drive.bytes_per_s();
        // The host prepares one command at a time.
        let issuing_s =
            (phase.on_one_bus - 1.0).max(0.0) * self.hardware.bus.host_s * fitted::ISSUING.get();
        [rotations_s, missed_s, excess_s, issuing_s].into_iter().fold(seeks_s, f64::hypot)
    }

    /// The wait for the place just read to come round: its mean, and the longest of a phase.
    pub(crate) fn rewrite_s(&self, phase: &Phase) -> (f64, f64) {
        let (drive, access) = (&self.hardware.drive, &phase.access);
        let gone_s = self.media_s(access) + self.overhead_s(access);
        let slowest_s =
            self.across_zones(gone_s, |gone_s| drive.revolution_s - gone_s % drive.revolution_s);
        if drive.synchronized || phase.disks <= 1.0 {
            return (slowest_s, slowest_s);
        }
        // The disks that finished reading earlier are at any angle.
        let others = phase.disks - 1.0;
        let (other_s, share) = (drive.revolution_s / 2.0, slowest_s / drive.revolution_s);
        let last_s = drive.revolution_s * (others + share.powf(phase.disks)) / phase.disks;
        ((slowest_s + others * other_s) / phase.disks, last_s)
    }
}
