//! Disk images as they come, and the layers that keep them unchanged.
//!
//! Each layer is a [`Disk`] over another:
//!
//! ```text
//! image -> its map's gaps -> a partition -> array -> VolumeDisk -> another array, or an overlay
//!          \------------ window -------/
//! ```

mod containers;
pub mod fuzz;
mod geometry;
mod mapfile;
mod members;
mod overlay;
mod partitions;
mod stack;
mod volume_disk;
mod window;

use std::sync::Arc;

use bytes::Bytes;
pub use geometry::StatedGeometry;
pub(crate) use mapfile::RescueMap;
pub(crate) use members::{
    Member, ShortImages, members_in, members_within_patience, refuse_container, sole_member,
};
pub(crate) use overlay::Overlay;
pub(crate) use partitions::{PARTITION_MARK, partitions};
use raidcore::Disk;
pub(crate) use stack::{FoundArray, find_arrays};
pub(crate) use volume_disk::VolumeDisk;
pub(crate) use window::Window;

pub(crate) type SharedDisk = Arc<dyn Disk>;

/// Whole sectors of `disk`, or `None` if they lie outside it or cannot be read.
pub(crate) async fn peek(disk: &SharedDisk, offset: u64, len: usize) -> Option<Bytes> {
    offset.checked_add(len as u64).filter(|&end| len > 0 && end <= disk.info().size_bytes)?;
    disk.read(offset, len).await.ok()
}

/// The little-endian number in `len` bytes at `at`.
pub(crate) fn little_endian(bytes: &[u8], at: usize, len: usize) -> u64 {
    bytes[at..at + len].iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// The big-endian number in `len` bytes at `at`.
pub(crate) fn big_endian(bytes: &[u8], at: usize, len: usize) -> u64 {
    bytes[at..at + len].iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}
