//! Whether the parts of a member fit on its disk and clear of each other.

use std::ops::Range;

use super::BLOCK_BYTES;
use super::area::{self, Plan};
use super::superblock::{SPACE_BYTES, Superblock, V1_2_SECTOR, feature};
use crate::SECTOR_BYTES;
use crate::ranges::overlap;

fn data_offset(superblock: &Superblock) -> u64 {
    superblock.data_sector.saturating_mul(SECTOR_BYTES)
}

/// Where the bad block log lies, if there is one.
pub(crate) fn bad_log(superblock: &Superblock) -> Option<Range<u64>> {
    let start = superblock
        .offset_of(superblock.bad_log_offset)
        .filter(|_| superblock.bad_log_offset != 0)?;
    Some(start..start.saturating_add(u64::from(superblock.bad_log_sectors) * SECTOR_BYTES))
}

/// The most data that a member has room for.
pub(crate) fn capacity_bytes(superblock: &Superblock, disk_bytes: u64) -> u64 {
    let is_before_superblock = superblock.data_sector < superblock.own_sector;
    let listed_bytes = superblock.data_sectors.saturating_mul(SECTOR_BYTES);
    let room_bytes = disk_bytes.saturating_sub(data_offset(superblock));
    if is_before_superblock { room_bytes.min(listed_bytes) } else { room_bytes }
}

/// Says what is wrong if a member cannot hold `member_bytes` of data where its superblock says.
pub(crate) fn check_fit(
    superblock: &Superblock,
    disk_bytes: u64,
    member_bytes: u64,
) -> Result<(), String> {
    let data = data_offset(superblock)..data_offset(superblock).saturating_add(member_bytes);
    if member_bytes > capacity_bytes(superblock, disk_bytes) {
        return Err(format!("it has {disk_bytes} bytes, but its data ends at byte {}", data.end));
    }
    let own = superblock.own_sector * SECTOR_BYTES;
    let own = own..own + superblock.stored_bytes();
    let is_misplaced =
        |log: Range<u64>| log.end > disk_bytes || overlap(&log, &data) || overlap(&log, &own);
    if overlap(&own, &data) || bad_log(superblock).is_some_and(is_misplaced) {
        return Err("its superblock places metadata over its data".to_owned());
    }
    Ok(())
}

/// The bytes from `offset` to whatever comes next on the member.
pub(crate) fn room_bytes(superblock: &Superblock, disk_bytes: u64, offset: u64) -> u64 {
    let own = superblock.own_sector * SECTOR_BYTES;
    let data_end = data_offset(superblock).saturating_add(capacity_bytes(superblock, disk_bytes));
    let taken = [
        own..own + superblock.stored_bytes(),
        data_offset(superblock)..data_end,
        disk_bytes..u64::MAX,
    ];
    let later = taken.into_iter().chain(bad_log(superblock)).filter(|part| part.end > offset);
    later.map(|part| part.start.saturating_sub(offset)).min().unwrap_or(0)
}

/// The room for a bitmap, up to what we are willing to keep in memory.
pub(crate) fn bitmap_room_bytes(superblock: &Superblock, disk_bytes: u64) -> u64 {
    const MOST_BYTES: u64 = 1 << 20;
    let room = |offset| room_bytes(superblock, disk_bytes, offset).min(MOST_BYTES);
    superblock.offset_of(superblock.bitmap_offset).map_or(0, room)
}

/// Whether md leaves the space for our area alone on this member.
pub(crate) fn has_room_for_area(
    superblock: &Superblock,
    disk_bytes: u64,
    plan: Plan,
    member_bytes: u64,
) -> bool {
    let start = area::HEADER_OFFSETS[0];
    let bitmap =
        superblock.offset_of(superblock.bitmap_offset).filter(|_| superblock.has(feature::BITMAP));
    superblock.own_sector == V1_2_SECTOR
        && bitmap.is_none_or(|offset| {
            offset + bitmap_room_bytes(superblock, disk_bytes) + SPACE_BYTES <= start
        })
        && room_bytes(superblock, disk_bytes, start) >= plan.end_offset(member_bytes) - start
}

/// Whether md leaves the commit log alone too, on a member that has room for our area.
pub(crate) fn has_room_for_log(superblock: &Superblock, disk_bytes: u64, plan: Plan) -> bool {
    let log = plan.log();
    let bitmap = superblock.offset_of(superblock.bitmap_offset).unwrap_or(0);
    bitmap + bitmap_room_bytes(superblock, disk_bytes) <= log.start
        && room_bytes(superblock, disk_bytes, log.start) >= log.end - log.start
}

/// What nothing uses before the data of a member that has no area of ours.
pub(crate) fn gap_before_data(superblock: &Superblock, bitmap_bytes: u64) -> Range<u64> {
    /// Linux lets no data come nearer to the start of a superblock.
    const CLEARANCE_BYTES: u64 = 36 << 10;
    let data = data_offset(superblock);
    let bitmap =
        superblock.offset_of(superblock.bitmap_offset).filter(|_| superblock.has(feature::BITMAP));
    let own = superblock.own_sector * SECTOR_BYTES;
    let taken = [
        Some(own..own + CLEARANCE_BYTES),
        bitmap.map(|at| at..at.saturating_add(bitmap_bytes)),
        bad_log(superblock),
    ];
    let ends =
        taken.into_iter().flatten().filter(|part| part.start < data).map(|part| part.end.min(data));
    ends.max().unwrap_or(0).next_multiple_of(BLOCK_BYTES).min(data)..data
}

/// The room on a member for a reshape's slot: the commit log's or the journal's, if it has our area.
pub(crate) fn slot_room(
    superblock: &Superblock,
    disk_bytes: u64,
    plan: Option<Plan>,
    bitmap_bytes: u64,
) -> Range<u64> {
    let superblock = superblock.on_lower_side();
    let Some(plan) = plan else { return gap_before_data(&superblock, bitmap_bytes) };
    // Not its first block, where a client's data could pass for a record.
    let journal = area::JOURNAL_OFFSET + BLOCK_BYTES
        ..area::JOURNAL_OFFSET + plan.journal_bytes.max(BLOCK_BYTES);
    let log = Some(plan.log()).filter(|_| has_room_for_log(&superblock, disk_bytes, plan));
    log.filter(|log| log.end - log.start >= journal.end - journal.start).unwrap_or(journal)
}
