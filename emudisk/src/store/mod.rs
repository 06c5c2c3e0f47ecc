//! Disks that take no time: where an emulated disk keeps its bytes.

mod memory;
mod null;

pub use memory::MemoryDisk;
pub use null::NullDisk;
use raidcore::SECTOR_BYTES;
use raidcore::disk::DiskInfo;

/// Holds callers to the contract of [`raidcore::Disk`], so that simulations expose a breach.
#[track_caller]
fn assert_valid_command(info: &DiskInfo, offset: u64, len: u64) {
    let is_inside = offset.checked_add(len).is_some_and(|end| end <= info.size_bytes);
    assert!(
        is_inside && len > 0 && (offset | len).is_multiple_of(SECTOR_BYTES),
        "{len} bytes at {offset} are not whole sectors of {}, which has {} bytes",
        info.name,
        info.size_bytes
    );
}

fn whole_sectors(size_bytes: u64) -> u64 {
    size_bytes - size_bytes % SECTOR_BYTES
}
