//! The models of `raidcore` applied to a rig, and the making of a rig from a real disk.

pub mod calibration;
mod chart;
mod chunk;
mod reshape;
mod traced;
mod trial;
mod what_if;

pub use chunk::{Candidate, ChunkComparison};
use emudisk::rig::Rig;
use raidcore::model::{Setup, Workload};
pub use reshape::reshape_time;
pub use traced::TraceSummary;
pub use trial::Trial;
pub use what_if::WhatIf;

pub use crate::modelled::{hardware, hardware_under, is_in_range, predict};

/// The chunk, of those that `create` takes, of which the combined model expects most.
pub fn recommend_chunk(rig: &Rig, setup: &Setup, workload: &Workload) -> Option<u64> {
    let comparison = ChunkComparison::new(rig, setup, std::slice::from_ref(workload))?;
    Some(comparison.recommended().chunk_bytes)
}
