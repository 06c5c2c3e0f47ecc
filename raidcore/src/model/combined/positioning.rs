//! How long the arm takes to reach its next access, given a choice of some.

use super::fitted;
use crate::model::Drive;
use crate::model::seek::{mean, midpoints};

/// The seeks of one drive, worked out once.
pub(super) struct Arm<'a> {
    drive: &'a Drive,
    pub seek_s: f64,
    pub seek_deviation_s: f64,
    /// The mean seek between the data and the array's own area, at the outer edge.
    pub edge_seek_s: f64,
    /// The shortest positioning time among 1, 2, 4 and so on random accesses.
    nearest_s: [f64; 10],
    /// The shortest seek among as many.
    shortest_seek_s: [f64; 10],
}

impl<'a> Arm<'a> {
    pub(crate) fn new(drive: &'a Drive) -> Self {
        let seeks = || drive.seek.quantiles_s(drive.cylinders, 2.0);
        let seek_s = mean(seeks());
        let to_edge = |share| drive.seek.at(drive.first_cylinder + share * drive.cylinders);
        let count = |power: usize| f64::from(1 << power);
        Self {
            drive,
            seek_s,
            seek_deviation_s: mean(seeks().map(|s| (s - seek_s).powi(2))).sqrt(),
            edge_seek_s: mean(midpoints(16).map(to_edge)),
            nearest_s: std::array::from_fn(|power| nearest_s(drive, drive.cylinders, count(power))),
            shortest_seek_s: std::array::from_fn(|power| {
                drive.seek.expected_min_s(drive.cylinders, count(power))
            }),
        }
    }

    /// To a random place.
    pub(crate) fn random_s(&self) -> f64 {
        self.seek_s + self.drive.revolution_s / 2.0
    }

    /// The deviation of [`random_s`](Self::random_s).
    pub(crate) fn deviation_s(&self) -> f64 {
        self.seek_deviation_s.hypot(self.rotation_deviation_s())
    }

    pub(crate) fn rotation_deviation_s(&self) -> f64 {
        self.drive.revolution_s / 12f64.sqrt()
    }

    /// To whichever of `count` random places the head can reach first.
    pub(crate) fn nearest_s(&self, count: f64) -> f64 {
        interpolate(&self.nearest_s, count) * self.random_s() / self.nearest_s[0]
    }

    /// To the next of `count` waiting places in an elevator's sweep.
    pub(crate) fn elevator_s(&self, count: f64) -> f64 {
        self.first_of_s(1.0 + fitted::ELEVATOR_CHOICE.get() * (count - 1.0))
    }

    /// The expected minimum positioning time of the bus model, for `count` disks.
    pub(crate) fn first_of_s(&self, count: f64) -> f64 {
        interpolate(&self.shortest_seek_s, count) + self.drive.revolution_s / 2.0
    }

    /// To each of `count` places in ascending order, when the drive may choose among the next
    /// `window`. The return to the start is shared out.
    pub(crate) fn sweep_s(&self, count: f64, window: f64) -> f64 {
        let (drive, count) = (self.drive, count.max(1.0));
        let gap_s = mean(drive.seek.quantiles_s(drive.cylinders, count + 1.0));
        let return_s = drive.seek.at(drive.cylinders * (count - 1.0) / (count + 1.0));
        let in_order_s = (gap_s * (count - 1.0) + return_s.max(self.seek_s)) / count;
        let in_order_s = in_order_s + drive.revolution_s / 2.0;
        // The choice dwindles as the batch runs out.
        let choices = 1.0 + fitted::BATCH_CHOICE.get() * (window.min(count) - 1.0);
        let cylinders = drive.cylinders * (window / count).min(1.0);
        if window > 1.0 { in_order_s.min(nearest_s(drive, cylinders, choices)) } else { in_order_s }
    }
}

/// Reads a table by powers of two between its entries.
fn interpolate(table: &[f64], count: f64) -> f64 {
    let power = count.log2().clamp(0.0, (table.len() - 1) as f64);
    let below = (power as usize).min(table.len() - 2);
    table[below] + (table[below + 1] - table[below]) * (power - below as f64)
}

/// The integral over time of the chance that none of `count` places has been reached yet.
fn nearest_s(drive: &Drive, cylinders: f64, count: f64) -> f64 {
    // Short seeks matter most, so distances are sampled more densely there.
    let seeks: Vec<_> = midpoints(16)
        .map(|u| (drive.seek.at(cylinders * u * u), 4.0 * u * (1.0 - u * u) / 16.0))
        .collect();
    let longest_s = drive.seek.at(cylinders) + drive.revolution_s;
    let unreached = |u: f64| {
        let turned =
            |seek_s: f64| ((longest_s * u * u - seek_s) / drive.revolution_s).clamp(0.0, 1.0);
        let reached: f64 = seeks.iter().map(|&(seek_s, share)| share * turned(seek_s)).sum();
        2.0 * u * (1.0 - reached).max(0.0).powf(count)
    };
    longest_s * mean(midpoints(24).map(unreached))
}

/// The expected largest of `count` bell-shaped draws, in deviations above their mean.
pub(super) fn expected_max(count: f64) -> f64 {
    let count = count.max(1.0);
    3f64.sqrt() * (count - 1.0) / (count + 1.0) * (1.0 + 0.03 * count.ln())
}
