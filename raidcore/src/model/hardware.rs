//! What a prediction knows about the drives and their buses.

use super::SeekCurve;

/// Identical drives on identical buses.
#[derive(Clone, Debug, PartialEq)]
pub struct Hardware {
    /// Each drive's mechanism.
    pub drive: Drive,
    /// Each drive's electronics.
    pub controller: Controller,
    /// Each bus.
    pub bus: Bus,
}

/// The mechanism of a drive, averaged over the cylinders that a workload touches.
#[derive(Clone, Debug, PartialEq)]
pub struct Drive {
    /// Seek time by distance.
    pub seek: SeekCurve,
    /// How far from the outer edge the touched cylinders start.
    pub first_cylinder: f64,
    /// How many cylinders are touched.
    pub cylinders: f64,
    /// The time of one revolution.
    pub revolution_s: f64,
    /// The mean length of a track.
    pub track_bytes: f64,
    /// The standard deviation of that length, as a share of it.
    pub track_spread: f64,
    /// Tracks in a cylinder.
    pub heads: f64,
    /// The pause in a transfer between two tracks of a cylinder.
    pub track_switch_s: f64,
    /// The pause in a transfer between two cylinders.
    pub cylinder_switch_s: f64,
    /// Extra positioning time before a write.
    pub write_settle_s: f64,
    /// Whether all spindles turn in unison.
    pub synchronized: bool,
}

/// A drive's command handling and cache.
#[derive(Clone, Debug, PartialEq)]
pub struct Controller {
    /// The overhead of a read that starts in the cache.
    pub read_hit_s: f64,
    /// The overhead of any other read.
    pub read_miss_s: f64,
    /// The overhead of a write.
    pub write_s: f64,
    /// How many commands it holds, and serves by shortest positioning time.
    pub queue_depth: usize,
    /// How many runs of sectors the cache holds.
    pub segments: usize,
    /// The longest such run.
    pub segment_bytes: f64,
    /// Whether it reads on after a read.
    pub reads_ahead: bool,
    /// How many writes it acknowledges before they are on the platter.
    pub write_segments: usize,
}

/// A bus with its host adapter.
#[derive(Clone, Debug, PartialEq)]
pub struct Bus {
    /// The sustained rate from a drive's cache to the host.
    pub bytes_per_s: f64,
    /// How many disks share it. Further disks are on further buses.
    pub disks: usize,
    /// The host's own time for each command.
    pub host_s: f64,
    /// The same for a prefetch.
    pub prefetch_s: f64,
    /// The host splits longer requests into commands of this size.
    pub transfer_bytes_max: f64,
    /// The bus time to send a command.
    pub command_s: f64,
    /// The bus time for a drive to let go of an unfinished command, and to take it up again.
    pub reconnect_s: f64,
    /// A read asks for the bus once this many 256ths of it are in the drive's cache.
    pub fence: u8,
    /// The most that the fence waits for.
    pub fence_max_bytes: f64,
    /// Whether a read keeps the bus, at the head's rate, once it has sent all that was cached.
    pub follows_head: bool,
    /// Whether the adapter holds commands back while any disk wants the bus.
    pub forms_rounds: bool,
}

impl Hardware {
    /// What host, bus and controller add to a read from the platter.
    pub(super) fn overhead_s(&self) -> f64 {
        self.bus.host_s + self.bus.command_s + self.bus.reconnect_s + self.controller.read_miss_s
    }

    /// How much of a read is in the drive's cache when it asks for the bus.
    pub(super) fn fenced_bytes(&self, bytes: f64) -> f64 {
        (bytes * f64::from(self.bus.fence) / 256.0).min(self.bus.fence_max_bytes)
    }
}

impl Drive {
    /// The mean seek and half a revolution.
    pub fn positioning_s(&self) -> f64 {
        self.seek.mean_s(self.cylinders) + self.revolution_s / 2.0
    }

    /// The rate at which a track passes under the head.
    pub fn head_bytes_per_s(&self) -> f64 {
        self.track_bytes / self.revolution_s
    }

    /// The rate of a long transfer, with its pauses.
    pub fn bytes_per_s(&self) -> f64 {
        1.0 / (1.0 / self.head_bytes_per_s() + self.switching_s(1.0))
    }

    /// What the head could read in one positioning time. Every rule for the chunk scales with it.
    pub fn positioning_bytes(&self) -> f64 {
        self.positioning_s() * self.head_bytes_per_s()
    }

    /// The mean of the pauses in a transfer of `bytes`.
    pub(super) fn switching_s(&self, bytes: f64) -> f64 {
        let tracks = bytes / self.track_bytes;
        let cylinders = tracks / self.heads;
        self.track_switch_s * (tracks - cylinders) + self.cylinder_switch_s * cylinders
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use crate::model::bus::ThreePartSeek;

    pub(crate) const SEEK: ThreePartSeek =
        ThreePartSeek { a: 1.025e-3, b: 0.1639e-3, c: 4.214e-3, d: 1.8085e-6, e: 800.0 };

    /// Something like a Cheetah 4LP on a fast wide bus.
    pub(crate) fn hardware() -> Hardware {
        let drive = Drive {
            seek: SeekCurve::sample(6581, |distance| SEEK.at(f64::from(distance))),
            first_cylinder: 0.0,
            cylinders: 6581.0,
            revolution_s: 5.98e-3,
            track_bytes: 170.0 * 512.0,
            track_spread: 0.12,
            heads: 8.0,
            track_switch_s: 0.7e-3,
            cylinder_switch_s: 1.1e-3,
            write_settle_s: 0.0,
            synchronized: false,
        };
        let controller = Controller {
            read_hit_s: 0.2e-3,
            read_miss_s: 0.5e-3,
            write_s: 0.4e-3,
            queue_depth: 64,
            segments: 3,
            segment_bytes: 282.0 * 512.0,
            reads_ahead: true,
            write_segments: 1,
        };
        let bus = Bus {
            bytes_per_s: 18e6,
            disks: 15,
            host_s: 0.05e-3,
            prefetch_s: 0.5e-3,
            transfer_bytes_max: f64::INFINITY,
            command_s: 0.05e-3,
            reconnect_s: 0.05e-3,
            fence: 0,
            fence_max_bytes: controller.segment_bytes,
            follows_head: true,
            forms_rounds: true,
        };
        Hardware { drive, controller, bus }
    }
}
