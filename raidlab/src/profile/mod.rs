//! The black-box analysis of chapter 5 of Lee's dissertation: a [`Sweep`] saturates an array, and
//! an [`Analysis`] fits a utilisation profile to each bottleneck that it met.

mod analysis;
mod noise;
pub(crate) mod regression;
mod sweep;

pub use analysis::{Analysis, Fit, Limit, Resource};
use raidcore::layout::Geometry;
use raidcore::model::profile::{AccessMode, Transform};
pub use regression::Errors;
use serde::ser::SerializeStruct;
use serde::{Serialize, Serializer};
pub use sweep::{Direction, Sweep};

/// What is known of an array from outside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    /// Its level, disks and chunk.
    pub geometry: Geometry,
    /// How many buses the disks are spread over.
    pub buses: usize,
}

impl Serialize for Shape {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut shape = serializer.serialize_struct("Shape", 3)?;
        shape.serialize_field("disks", &self.geometry.members)?;
        shape.serialize_field("buses", &self.buses)?;
        shape.serialize_field("chunk_bytes", &self.geometry.chunk_bytes)?;
        shape.end()
    }
}

/// One kind of request on one array, measured alone and at saturation.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Point {
    /// The array.
    #[serde(flatten)]
    pub shape: Shape,
    /// How it serves the request.
    pub mode: AccessMode,
    /// The request's size.
    pub request_bytes: u64,
    /// Its overheads.
    pub transform: Transform,
    /// Its latency with no other outstanding.
    pub unloaded_s: f64,
    /// The throughput that more load would not raise.
    pub max_requests_per_s: f64,
}
