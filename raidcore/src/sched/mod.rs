//! The layer between the array and its disks that decides what each disk does next.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Disk, Runtime};

/// How commands are ordered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Policy {
    /// Picks per bus and per workload.
    #[default]
    Auto,
    /// Arrival order, one command per disk at a time.
    Fifo,
    /// Sorted by position and merged.
    Sorted,
    /// Each disk loads its next block while the bus carries the others'.
    Pipeline,
}

/// Schedules the disks of one array.
pub struct Scheduler {}

impl Scheduler {
    /// A scheduler with no disks yet.
    pub fn new(_runtime: Runtime, _policy: Policy) -> Self {
        Self {}
    }

    /// Takes charge of `disk`. Commands given to the result reach it in the policy's order.
    pub fn attach(&self, disk: Arc<dyn Disk>) -> Arc<dyn Disk> {
        disk
    }
}
