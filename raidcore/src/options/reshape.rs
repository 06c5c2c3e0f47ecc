//! What an operator can ask a reshape to change.

use std::sync::Arc;

use super::Existing;
use crate::Disk;
use crate::layout::Level;

/// Another shape for an array. Whatever is left out stays as it is.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Reshape {
    /// Disks that become further members.
    pub disks: Vec<Arc<dyn Disk>>,
    /// The names of spares that do.
    pub spares: Vec<String>,
    /// RAID 5 for a RAID 1, or RAID 6 for a RAID 5.
    pub level: Option<Level>,
    /// Another chunk.
    pub chunk_bytes: Option<u64>,
    /// Fewer copies for a RAID 1. Empty roles go first, and then the last members.
    pub copies: Option<usize>,
    /// What to do about disks that hold something.
    pub existing: Existing,
    /// Whether [`Staging::NewDisk`](crate::array::Staging::NewDisk) is good enough.
    pub may_stage_on_new_disk: bool,
}
