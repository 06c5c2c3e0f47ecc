//! Random reads from disks that share a bus, one outstanding on each, after Barve et al.,
//! "Modeling and optimizing I/O throughput of multiple disks on a bus" (1999). Equation numbers
//! are theirs.
//!
//! The equations hold from about 16 KiB up, where the disks fall into rounds. Spatial locality
//! enters through [`Drive::cylinders`](super::Drive::cylinders).

use super::{Hardware, Sizes};

/// The mean time from a read's issue to its completion (1 to 4).
pub fn read_duration_s(hardware: &Hardware, disks: usize, sizes: &Sizes) -> f64 {
    sizes.mean_of(|bytes| match disks {
        0 | 1 => single_disk_s(hardware, bytes),
        _ => round_s(hardware, disks as f64, bytes),
    })
}

/// The throughput of all the disks together.
pub fn bytes_per_s(hardware: &Hardware, disks: usize, sizes: &Sizes) -> f64 {
    disks as f64 * sizes.mean_bytes() / read_duration_s(hardware, disks, sizes)
}

/// How long the bus idles at the start of a round (5, by way of 6 and 8 to 10).
pub fn min_positioning_s(hardware: &Hardware, disks: f64) -> f64 {
    let drive = &hardware.drive;
    drive.seek.expected_min_s(drive.cylinders, disks) + drive.revolution_s / 2.0
}

/// Equation 2, which is equation 1 when the fence is 0 and the bus outruns the head.
fn single_disk_s(hardware: &Hardware, bytes: f64) -> f64 {
    let Hardware { drive, bus, .. } = hardware;
    let fenced_bytes = hardware.fenced_bytes(bytes);
    let rest_s = (bytes - fenced_bytes) / drive.head_bytes_per_s();
    hardware.overhead_s()
        + drive.positioning_s()
        + fenced_bytes / drive.head_bytes_per_s()
        + drive.switching_s(bytes)
        + rest_s.max(bytes / bus.bytes_per_s)
}

/// Equations 3 and 4.
fn round_s(hardware: &Hardware, disks: f64, bytes: f64) -> f64 {
    let Hardware { drive, bus, .. } = hardware;
    let first_disk_s = if bus.fence == 0 {
        let leading_bytes = bytes.min(drive.track_bytes / 2.0);
        (leading_bytes / drive.head_bytes_per_s() - leading_bytes / bus.bytes_per_s).max(0.0)
    } else {
        hardware.fenced_bytes(bytes) / drive.head_bytes_per_s()
    };
    hardware.overhead_s()
        + min_positioning_s(hardware, disks)
        + first_disk_s
        + disks * bytes / bus.bytes_per_s
}

/// The seek curve of equation 7: `a + b sqrt(distance)` up to `e` cylinders, then
/// `c + d distance`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ThreePartSeek {
    /// The constant of short seeks, in seconds.
    pub a: f64,
    /// The seconds for each square root of a cylinder.
    pub b: f64,
    /// The constant of long seeks, in seconds.
    pub c: f64,
    /// The seconds for each cylinder.
    pub d: f64,
    /// The longest short seek, in cylinders.
    pub e: f64,
}

impl ThreePartSeek {
    /// The seconds for a distance in cylinders (7).
    pub fn at(&self, distance: f64) -> f64 {
        match distance {
            ..=0.0 => 0.0,
            _ if distance <= self.e => self.a + self.b * distance.sqrt(),
            _ => self.c + self.d * distance,
        }
    }

    /// The mean of the shortest of `disks` random seeks, in closed form (11). The series
    /// alternates, so it is for the 15 disks of a bus and not for hundreds.
    pub fn expected_min_s(&self, cylinders: f64, disks: u8) -> f64 {
        let (power, knee) = (2.0 * f64::from(disks), (self.e / cylinders).min(1.0));
        let (mut series, mut term) = (0.0, knee.sqrt());
        for i in (0..=2 * u16::from(disks)).map(f64::from) {
            series += term / (2.0 * i + 1.0);
            term *= -knee * (power - i) / (i + 1.0);
        }
        let long_s = self.d * cylinders / (power + 1.0) * (1.0 - knee).powf(power + 1.0);
        self.a + self.b * cylinders.sqrt() * series + long_s
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::hardware::tests::{SEEK, hardware};

    #[test]
    fn the_closed_form_agrees_with_the_integral() {
        let drive = hardware().drive;
        for disks in [1, 2, 4, 7, 15] {
            let integral = drive.seek.expected_min_s(drive.cylinders, f64::from(disks));
            let closed = SEEK.expected_min_s(drive.cylinders, disks);
            assert!((closed / integral - 1.0).abs() < 0.01, "{disks}: {closed} and {integral}");
        }
    }

    #[test]
    fn throughput_rises_with_disks_but_stays_below_the_bus() {
        let hardware = hardware();
        let rates = [1, 2, 4, 15].map(|disks| bytes_per_s(&hardware, disks, &Sizes::fixed(65536)));
        assert!(rates.is_sorted() && rates[3] < hardware.bus.bytes_per_s, "{rates:?}");
    }

    #[test]
    fn a_high_fence_costs_and_locality_gains() {
        let rate = |hardware: &Hardware| bytes_per_s(hardware, 4, &Sizes::fixed(65536));
        let (mut fenced, mut local) = (hardware(), hardware());
        fenced.bus.fence = 255;
        local.drive.cylinders /= 10.0;
        assert!(rate(&fenced) < rate(&hardware()) && rate(&hardware()) < rate(&local));
    }

    #[test]
    fn mixed_sizes_take_the_weighted_mean() {
        let duration = |sizes| read_duration_s(&hardware(), 4, &sizes);
        let mixed = duration(Sizes::weighted([(16384, 3.0), (131072, 1.0)]).unwrap());
        let apart = 0.75 * duration(Sizes::fixed(16384)) + 0.25 * duration(Sizes::fixed(131072));
        assert!((mixed - apart).abs() < 1e-12);
    }
}
