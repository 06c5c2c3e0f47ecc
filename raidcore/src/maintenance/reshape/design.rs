//! From what an operator asks to the superblock that begins it. Nothing here touches a disk.

use std::ops::Range;

use crate::SECTOR_BYTES;
use crate::assembly::reshape::course_of;
use crate::consistency::Slots;
use crate::format::area::DATA_ALIGNMENT_BYTES;
use crate::format::space::{gap_before_data, slot_room};
use crate::format::superblock::{
    self, PARITY_LAST, Superblock, Version, feature, is_storable_chunk,
};
use crate::layout::{Course, Layout, Level, MAX_MEMBERS, Placement};
use crate::metadata::{Label, Stored};
use crate::options::Reshape;
use crate::status::Staging;

/// What a mirror's stripes get if nobody chooses.
const DEFAULT_CHUNK_BYTES: u64 = 64 << 10;
/// A step is in memory whole, and more than once.
const MOST_STEP_BYTES: u64 = 256 << 20;
/// Layouts that draw apart soon make their own room. The others save their position after as much
/// as the data has moved down.
const GROWTH_SHIFT_BYTES: u64 = 4 << 20;
const LEVEL_SHIFT_BYTES: u64 = 64 << 20;
/// md's numbers for a RAID 5 in each layout, once it has been given a last member for Q.
const WITH_Q_LAST: [u32; 6] = [16, 17, 18, 19, 20, PARITY_LAST];

/// A member or a future one, and the size of its disk.
pub(super) type Part<'a> = (&'a Label, u64);

pub(super) struct Design {
    /// Only its shape counts.
    pub superblock: Superblock,
    /// `None` if no data moves.
    pub course: Option<Course>,
    pub staging: Staging,
}

/// The shapes before and after, the first in the terms of the second's level.
fn shapes(
    array: &Superblock,
    layout: &Layout,
    request: &Reshape,
) -> Result<(Superblock, Superblock), String> {
    let (from, added) = (*layout.geometry(), request.disks.len() + request.spares.len());
    let level = request.level.unwrap_or(from.level);
    let mut old =
        Superblock { used_sectors: layout.member_bytes() / SECTOR_BYTES, ..array.clone() };
    let (mut members, mut new_layout) = (from.members + added, array.layout);
    let mut chunk_bytes = request.chunk_bytes.unwrap_or(from.chunk_bytes);
    match (from.level, level) {
        (Level::Raid1, Level::Raid1) if request.chunk_bytes.is_some() => {
            return Err("RAID 1 has no chunk; add --level 5 to stripe it".to_owned());
        }
        (Level::Raid1, Level::Raid1) => {
            let copies = request.copies.unwrap_or(members);
            if copies > members || added > 0 && copies != members || copies == 0 {
                return Err(format!(
                    "{copies} copies cannot be made of {} and {added} more disks; use --add alone for more, and --copies alone for fewer",
                    from.members
                ));
            }
            return Ok((old.clone(), Superblock { raid_disks: copies as u32, ..old }));
        }
        _ if request.copies.is_some() => {
            return Err("only a RAID 1 that stays one can have other --copies".to_owned());
        }
        (Level::Raid1, Level::Raid5) if from.members >= 2 => {
            // Two copies are a RAID 5 in any chunk that fits.
            chunk_bytes = request.chunk_bytes.unwrap_or(DEFAULT_CHUNK_BYTES);
            let fitting_bytes = chunk_bytes.min(1 << layout.member_bytes().trailing_zeros());
            new_layout = Placement::LeftSymmetric as u32;
            (old.level, old.layout, old.raid_disks) = (5, new_layout, 2);
            old.chunk_sectors =
                (fitting_bytes.max(crate::format::BLOCK_BYTES) / SECTOR_BYTES) as u32;
        }
        (Level::Raid5, Level::Raid6) if added > 0 && from.members >= 3 => {
            (old.level, old.raid_disks) = (6, old.raid_disks + 1);
            old.layout =
                *WITH_Q_LAST.get(array.layout as usize).ok_or("that layout has no RAID 6 form")?;
            new_layout = from.placement as u32;
        }
        (Level::Raid5, Level::Raid6) if from.members >= 3 => {
            return Err(
                "RAID 6 needs one more disk for its second parity; give it with --add".to_owned()
            );
        }
        (Level::Raid1, Level::Raid5) | (Level::Raid5, Level::Raid6) => {
            return Err(format!(
                "{} on {} has too few members to become {level}; first add one with `raidd reshape --add`",
                from.level, from.members
            ));
        }
        (Level::Raid0, Level::Raid0) => {
            (old.level, old.layout, old.raid_disks) = (4, PARITY_LAST, old.raid_disks + 1);
            (members, new_layout) = (members + 1, PARITY_LAST);
        }
        // That number would make it pass for a RAID 0 once its parity member is lost.
        (Level::Raid4, Level::Raid4) => (old.layout, new_layout) = (0, 0),
        (from, to) if from == to => {}
        (from, to) => {
            return Err(format!(
                "{from} cannot become {to}; a reshape turns RAID 1 into 5 and RAID 5 into 6, so copy the data to a new array"
            ));
        }
    }
    if !is_storable_chunk(chunk_bytes) || chunk_bytes > 1 << 30 {
        return Err("the chunk must be a power of two from 4 KiB to 1 GiB, such as 64K".to_owned());
    }
    let chunk_sectors = (chunk_bytes / SECTOR_BYTES) as u32;
    let new =
        Superblock { raid_disks: members as u32, layout: new_layout, chunk_sectors, ..old.clone() };
    Ok((old, new))
}

fn check_kind(array: &Superblock, layout: &Layout) -> Result<(), String> {
    let is_even =
        Layout::of(layout.shape(), layout.member_bytes()).is_ok_and(|even| even == *layout);
    Err(if array.version != Version::V1 {
        "it has 0.90 metadata, which only Linux md can update"
    } else if array.has(feature::PARTIAL_PARITY_LOG) {
        "md allows no reshape beside a partial parity log; remove that with `mdadm --grow --consistency-policy=resync`"
    } else if !is_even || !is_storable_chunk(layout.geometry().chunk_bytes) {
        "md's format cannot describe a reshape of a linear array, or of a RAID 0 with unequal members or an odd chunk; copy the data to a new array"
    } else {
        return Ok(());
    }
    .to_owned())
}

/// What each member must hold for the array to be whole chunks of the new size.
pub(super) fn wanted_member_bytes(
    array: &Superblock,
    layout: &Layout,
    request: &Reshape,
) -> Result<u64, String> {
    check_kind(array, layout)?;
    let (_, new) = shapes(array, layout, request)?;
    let chunk_bytes = u64::from(new.chunk_sectors.max(1)) * SECTOR_BYTES;
    // The copies of a last chunk may otherwise not all fit.
    let is_uneven = new.level == 10
        && new.raid_disks == array.raid_disks
        && !(new.raid_disks as usize).is_multiple_of(layout.units());
    Ok(layout
        .member_bytes()
        .next_multiple_of(chunk_bytes * if is_uneven { layout.units() as u64 } else { 1 }))
}

/// `parts` are all members that the array will have.
pub(super) fn design(
    stored: &Stored,
    layout: &Layout,
    request: &Reshape,
    parts: &[Part<'_>],
) -> Result<Design, String> {
    let array = &stored.superblock;
    let (old, mut new) = shapes(array, layout, request)?;
    if new.raid_disks as usize > MAX_MEMBERS {
        let most = MAX_MEMBERS - usize::from(array.level == 0);
        return Err(format!("a reshape takes at most {most} members; add fewer"));
    } else if new.has_shape_of(&old) && (old.level == array.level || array.level == 0) {
        return Err(
            "the array has that shape already; give --add, --level, --chunk or --copies".to_owned()
        );
    } else if new.has_shape_of(&old) || new.level == 1 {
        return Ok(Design { superblock: new, course: None, staging: Staging::Unneeded });
    }
    let mut reshape = superblock::Reshape {
        new_level: new.level,
        added_disks: (new.raid_disks - old.raid_disks) as i32,
        narrow_layout: old.layout,
        narrow_chunk_sectors: old.chunk_sectors,
        ..Default::default()
    };
    new.reshape = Some(reshape);
    let mut course = course_of(&new, [].into_iter())?.expect("it has a reshape");
    if course.new.size_bytes() < layout.size_bytes()
        || course.old.size_bytes() < layout.size_bytes()
    {
        let lacking_kib =
            (wanted_member_bytes(array, layout, request)? - layout.member_bytes()).div_ceil(1024);
        let fitting_kib = (1_u64 << layout.member_bytes().trailing_zeros()) >> 10;
        return Err(format!(
            "the members do not hold a whole number of such chunks, and have no room to make one up; use a chunk of at most {fitting_kib}K, or make each member {lacking_kib}K larger"
        ));
    } else if course.step_bytes() > MOST_STEP_BYTES {
        return Err(format!(
            "a reshape takes stripes of at most {} MiB; use a smaller chunk or fewer members",
            MOST_STEP_BYTES >> 20
        ));
    }
    let shift_bytes = shift_bytes(stored, &course, parts);
    course.headroom_bytes = shift_bytes as i64;
    reshape.shift_sectors = -((shift_bytes / SECTOR_BYTES) as i32);
    new.reshape = Some(reshape);
    let staging =
        if shift_bytes > 0 { Staging::Headroom } else { staging_in_place(stored, &course, parts)? };
    Ok(Design { superblock: new, course: Some(course), staging })
}

fn bitmap_bytes(stored: &Stored) -> u64 {
    stored.bitmap.as_ref().map_or(0, |bitmap| bitmap.whole().end)
}

/// How far the data is to move down, if there is room: by half of it, so that some is left for next time.
fn shift_bytes(stored: &Stored, course: &Course, parts: &[Part<'_>]) -> u64 {
    let length = |range: Range<u64>| range.end.saturating_sub(range.start);
    let room = |(label, disk_bytes): &Part<'_>| match stored.area.filter(|_| label.has_area) {
        Some(area) => length(
            area.plan.least_data_offset(*disk_bytes)..label.superblock.data_sector * SECTOR_BYTES,
        ),
        // A bitmap may have to grow.
        None => length(gap_before_data(&label.superblock, 2 * bitmap_bytes(stored))),
    };
    let table_room = stored.area.filter(|_| stored.is_sealed).map(|area| area.lowerable_bytes());
    let room_bytes = parts.iter().map(room).chain(table_room).min().unwrap_or(0);
    let unit_bytes = course.least_room_bytes().next_multiple_of(if stored.area.is_some() {
        DATA_ALIGNMENT_BYTES
    } else {
        1
    });
    let wanted_bytes = if course.draws_apart() { GROWTH_SHIFT_BYTES } else { LEVEL_SHIFT_BYTES };
    let bytes = (wanted_bytes.min(room_bytes / 2) / unit_bytes).max(1) * unit_bytes;
    if bytes <= room_bytes { bytes } else { 0 }
}

fn staging_in_place(
    stored: &Stored,
    course: &Course,
    parts: &[Part<'_>],
) -> Result<Staging, String> {
    let has_slot = |(label, disk_bytes): &Part<'_>| {
        let plan = stored.area.filter(|_| label.has_area).map(|area| area.plan);
        Slots::suffices(
            &slot_room(&label.superblock, *disk_bytes, plan, bitmap_bytes(stored)),
            course,
        )
    };
    match (parts.iter().all(has_slot), course.draws_apart()) {
        (true, true) => Ok(Staging::FirstWindows),
        (true, false) => Ok(Staging::EveryWindow),
        (false, true) if Slots::fit_on_new_disk(course) => Ok(Staging::NewDisk),
        (false, _) => Err(format!(
            "each member needs {} KiB free before its data to keep a chunk safe while it is overwritten, and some have less; use a smaller chunk, add a disk in the same reshape, or copy the data to a new array",
            course.least_room_bytes() >> 10
        )),
    }
}
