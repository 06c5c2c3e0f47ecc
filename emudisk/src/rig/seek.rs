//! Seek curves.

use serde::{Deserialize, Serialize};

/// Seek time as a function of distance in cylinders.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Seek {
    /// Measured `[distance, ms]` points, joined by straight lines. The last line is extended.
    Table(Vec<(u32, f64)>),
    /// Pieces in order of distance.
    Formula(Vec<SeekPiece>),
    /// Lee's curve through the three figures of a data sheet: `a sqrt(d-1) + b (d-1) + c`.
    ThreePoint {
        /// To the next cylinder.
        single_ms: f64,
        /// Between two cylinders chosen at random.
        mean_ms: f64,
        /// From edge to edge.
        full_ms: f64,
    },
}

/// `constant_ms + sqrt_ms * sqrt(d) + linear_ms * d`, up to where the next piece starts.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SeekPiece {
    /// The shortest distance that it covers.
    pub from: u32,
    /// The fixed part.
    #[serde(default)]
    pub constant_ms: f64,
    /// The part for acceleration.
    #[serde(default)]
    pub sqrt_ms: f64,
    /// The part for coasting.
    #[serde(default)]
    pub linear_ms: f64,
}

impl Seek {
    pub(super) fn time_ms(&self, distance: f64, cylinders: u32) -> f64 {
        if distance <= 0.0 {
            return 0.0;
        }
        let distance = distance.max(1.0);
        match self {
            Self::Table(points) => interpolate(points, distance),
            Self::Formula(pieces) => {
                let piece = pieces.iter().rfind(|piece| f64::from(piece.from) <= distance);
                piece.map_or(0.0, |piece| piece.time_ms(distance))
            }
            &Self::ThreePoint { single_ms, mean_ms, full_ms } => {
                let (a, b) = three_point_terms(single_ms, mean_ms, full_ms);
                let share = (distance - 1.0) / f64::from(cylinders);
                a * share.sqrt() + b * share + single_ms
            }
        }
    }
}

impl SeekPiece {
    pub(super) fn time_ms(&self, distance: f64) -> f64 {
        self.constant_ms + self.sqrt_ms * distance.sqrt() + self.linear_ms * distance
    }
}

/// Lee's `a` and `b`, for a distance that is given as a share of the full stroke.
pub(super) fn three_point_terms(single_ms: f64, mean_ms: f64, full_ms: f64) -> (f64, f64) {
    let a = (-10.0 * single_ms + 15.0 * mean_ms - 5.0 * full_ms) / 3.0;
    let b = (7.0 * single_ms - 15.0 * mean_ms + 8.0 * full_ms) / 3.0;
    (a, b)
}

fn interpolate(points: &[(u32, f64)], distance: f64) -> f64 {
    let after = points.partition_point(|&(at, _)| f64::from(at) < distance).min(points.len() - 1);
    if after == 0 {
        return points[0].1;
    }
    let ((near, near_ms), (far, far_ms)) = (points[after - 1], points[after]);
    let slope = (far_ms - near_ms) / f64::from(far - near);
    let beyond = distance - f64::from(far);
    far_ms + beyond * if beyond > 0.0 { slope.max(0.0) } else { slope }
}
