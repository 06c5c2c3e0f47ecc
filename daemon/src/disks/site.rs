//! What lies under a path: which disk, and how much room.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use super::probe::{SECTOR_BYTES, Sysfs};

pub(crate) struct Site {
    /// The disk's name in the kernel or, where none is known, the file system's number.
    pub disk: String,
    pub rotates: bool,
    /// `None` for a device.
    pub space: Option<Space>,
}

pub(crate) struct Space {
    pub file_system: u64,
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// What the file would need more if all of it were written.
    pub hole_bytes: u64,
}

impl Site {
    /// May block, as a network file system does.
    pub(crate) fn of(path: &Path) -> Option<Self> {
        let node = fs::metadata(path).ok()?;
        let is_device = node.file_type().is_block_device();
        let number = if is_device { node.rdev() } else { node.dev() };
        let device = Sysfs::of(number);
        let space = rustix::fs::statvfs(path).ok().filter(|_| !is_device).map(|space| Space {
            file_system: number,
            total_bytes: space.f_blocks.saturating_mul(space.f_frsize),
            free_bytes: space.f_bavail.saturating_mul(space.f_frsize),
            hole_bytes: node.len().saturating_sub(node.blocks() * SECTOR_BYTES as u64),
        });
        let disk = device.disk().unwrap_or_else(|| number.to_string());
        Some(Self { disk, rotates: device.rotates(), space })
    }
}
