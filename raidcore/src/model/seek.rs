//! Seek time as a function of distance, and its means over random requests.

/// A seek curve, sampled densely enough to interpolate.
#[derive(Clone, Debug, PartialEq)]
pub struct SeekCurve {
    /// Distances in cylinders, ascending from 0, each with its seconds.
    points: Vec<(f64, f64)>,
}

impl SeekCurve {
    /// Samples `seek_s`, the seconds for a distance in cylinders, on a drive of `cylinders`.
    pub fn sample(cylinders: u32, seek_s: impl Fn(u32) -> f64) -> Self {
        let longest = cylinders.saturating_sub(1).max(1);
        let next = |&d: &u32| (d < longest).then(|| d.saturating_add(1 + d / 8).min(longest));
        let samples = std::iter::successors(Some(1), next).map(|d| (f64::from(d), seek_s(d)));
        Self { points: std::iter::once((0.0, 0.0)).chain(samples).collect() }
    }

    /// The seconds for a distance in cylinders. A fraction of a cylinder stands for the chance of
    /// having to move at all.
    pub fn at(&self, distance: f64) -> f64 {
        let above = self.points.partition_point(|&(d, _)| d < distance);
        let above = above.clamp(1, self.points.len() - 1);
        let ((d0, s0), (d1, s1)) = (self.points[above - 1], self.points[above]);
        s0 + (s1 - s0) * ((distance - d0) / (d1 - d0)).clamp(0.0, 1.0)
    }

    /// The mean seek between two random places among `cylinders`.
    pub fn mean_s(&self, cylinders: f64) -> f64 {
        self.expected_min_s(cylinders, 1.0)
    }

    /// The mean of the shortest of `count` independent random seeks among `cylinders`.
    pub fn expected_min_s(&self, cylinders: f64, count: f64) -> f64 {
        mean(self.quantiles_s(cylinders, 2.0 * count))
    }

    /// Equally likely seeks, shortest first, when a distance exceeds a share `x` of `cylinders`
    /// with probability `(1 - x)^power`.
    pub(super) fn quantiles_s(&self, cylinders: f64, power: f64) -> impl Iterator<Item = f64> {
        midpoints(32).map(move |u| self.at(cylinders * (1.0 - (1.0 - u).powf(1.0 / power))))
    }
}

/// The middles of `count` equal parts of `0..1`.
pub(super) fn midpoints(count: usize) -> impl Iterator<Item = f64> + Clone {
    (0..count).map(move |part| (part as f64 + 0.5) / count as f64)
}

pub(super) fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / count
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_linear_curve_has_the_textbook_means() {
        let curve = SeekCurve::sample(3001, f64::from);
        assert!((curve.mean_s(3000.0) / 1000.0 - 1.0).abs() < 0.01);
        assert!((curve.expected_min_s(3000.0, 2.0) / 600.0 - 1.0).abs() < 0.01);
    }

    #[test]
    fn distances_off_the_curve_are_clamped() {
        let curve = SeekCurve::sample(1, |_| 2.0);
        assert_eq!([0.0, 0.5, 9.0].map(|distance| curve.at(distance)), [0.0, 1.0, 2.0]);
    }
}
