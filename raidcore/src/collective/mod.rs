//! Disk-directed I/O, after Kotz, "Disk-directed I/O for MIMD multiprocessors", 1994.
//!
//! The caller hands over everything that it wants at once, and the disks set the order. Each gets
//! its share of the blocks, sorted by position, and works through it with two buffers.
//!
//! ```
//! # use std::sync::Arc;
//! # use emudisk::{store::MemoryDisk, virtual_time::Simulation};
//! # use raidcore::layout::{Geometry, Level};
//! use raidcore::collective::{Extent, Order, Place};
//! use raidcore::{Array, ArrayOffset};
//!
//! # let simulation = Simulation::new();
//! # let disks = (0..3).map(|_| Some(Arc::new(MemoryDisk::new("disk", 1 << 20)) as _)).collect();
//! # let geometry = Geometry::new(Level::Raid5, 3, 4096);
//! # let array = Array::bare(geometry, disks, Default::default(), simulation.runtime())?;
//! # simulation.block_on(async {
//! // Write a matrix of three rows, then read each of its two columns into a buffer of its own.
//! let matrix = Extent::plain(ArrayOffset(0), 6, Place::new(0, 0));
//! array.write_collective(&[matrix], &[b"a1b2c3"], Order::Sorted).await?;
//!
//! let column = |n: usize| Extent::strided(ArrayOffset(n as u64), 1, 2, 3, Place::new(n, 0));
//! let mut columns = [[0; 3]; 2];
//! array.read_collective(&[column(0), column(1)], &mut columns, Order::Sorted).await?;
//! assert_eq!(columns, [*b"abc", *b"123"]);
//! # Ok::<(), raidcore::collective::CollectiveError>(())
//! # })?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod extent;
mod plan;
mod transfer;

pub use self::extent::{Extent, Place};
use crate::array::IoError;

/// The order in which each disk works through its blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Order {
    /// By position on the disk.
    #[default]
    Sorted,
    /// As the extents first mention them. It shows what sorting is worth.
    Listed,
}

/// Why a collective read or write failed. Only after [`Io`](Self::Io) may part of it be done.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CollectiveError {
    /// The extent with this index is not inside the array.
    #[error("extent {0} ends beyond the array")]
    OutsideArray(usize),
    /// The extent with this index names no buffer, or is not inside it.
    #[error("extent {0} does not fit in its buffer")]
    OutsideBuffer(usize),
    /// The records of the extent with this index overlap each other.
    #[error("extent {0} has a stride that is shorter than its records")]
    ShortStride(usize),
    /// The array failed.
    #[error(transparent)]
    Io(#[from] IoError),
}
