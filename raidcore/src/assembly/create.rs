//! Writing the metadata of a new array.

use std::sync::Arc;

use super::enrol::{Outfitter, data_offset, region_bytes, slack_bytes, too_small};
use super::probe::Candidate;
use crate::array::{Consistency, CreateError, CreateOptions, IoError, OpenOptions};
use crate::consistency::State;
use crate::disk::DiskError;
use crate::format::BLOCK_BYTES;
use crate::format::area::{self, Area};
use crate::format::bitmap::{self, Bitmap};
use crate::format::superblock::{self, CLEAN, SPARE, Superblock, TABLE_ENTRIES, feature};
use crate::layout::{Layout, Level};
use crate::member::{ALL_STRIPES, Members, Roster};
use crate::sched::Scheduler;
use crate::stripe::bitmap_covered_bytes;
use crate::{Disk, Runtime, SECTOR_BYTES};

const MOST_REGIONS: u64 = 1 << 22;

/// Checks everything before it changes anything.
pub(crate) async fn create(
    disks: &[Arc<dyn Disk>],
    options: &CreateOptions,
    runtime: &Runtime,
) -> Result<(), CreateError> {
    check_options(options, disks.len())?;
    let open_options = OpenOptions::default();
    let candidate =
        |disk: &Arc<dyn Disk>| Candidate::new(disk.clone(), runtime, open_options.write_deadline);
    let disks: Vec<_> = disks.iter().map(candidate).collect();
    let mut is_blank = true;
    for disk in &disks {
        disk.check_unused(options.existing).await?;
        is_blank &= disk.is_blank().await;
    }
    let (layout, journal_bytes) = lay_out(&disks, options)?;
    let is_in_sync = is_blank || options.geometry.check_units() == 0 && journal_bytes == 0;
    let mut state = first_state(&layout, options, journal_bytes, is_in_sync, runtime)?;

    let scheduler = Scheduler::new(runtime.clone(), open_options.scheduler);
    let outfitter = Outfitter {
        layout: &layout,
        area: state.area,
        has_checksums: false,
        options: &open_options,
        scheduler: &scheduler,
        runtime,
    };
    let mut roster = Roster::vacant(layout.clone());
    for (number, disk) in disks.iter().enumerate() {
        let mut label = outfitter.new_label(disk, &state.superblock, number as u64)?;
        label.superblock.number = number as u32;
        if options.geometry.level == Level::Raid0 {
            // md stripes over all of this, and unequal amounts would make zones.
            label.superblock.data_sectors = label.superblock.used_sectors;
        }
        roster.seats[number].holder = Some(outfitter.member(disk, label));
    }

    for disk in disks.iter().filter(|_| !is_blank) {
        disk.wipe().await?;
    }
    let members = Members::new(runtime.clone(), open_options, scheduler, roster);
    let outcome = state.level(&members).await;
    for (disk, member) in disks.iter().zip(members.roster().everyone()) {
        if let Some(failure) = member.failure() {
            return Err(disk.error(std::io::Error::other(failure).into()).into());
        } else if outcome == Err(IoError::NoSpace) && member.has_held_writes() {
            return Err(disk.error(DiskError::NoSpace).into());
        }
    }
    Ok(())
}

fn check_options(options: &CreateOptions, disks: usize) -> Result<(), CreateError> {
    let geometry = &options.geometry;
    geometry.validate()?;
    let is_region =
        |bytes: u64| bytes.is_power_of_two() && (BLOCK_BYTES..=1 << 31).contains(&bytes);
    let problem = if disks != geometry.members {
        "the geometry must have as many members as there are disks"
    } else if !superblock::is_storable_chunk(geometry.chunk_bytes) {
        "md's format needs a chunk that is a power of two and at least 4 KiB, such as 64K"
    } else if options.name.len() > 32 || options.name.contains('\0') {
        "the name must be at most 32 bytes of text"
    } else if geometry.level == Level::Raid0 && options.consistency == Consistency::Journal {
        "RAID 0 has no redundancy for a journal to protect; leave --consistency out"
    } else if geometry.level != Level::Raid0
        && matches!(options.consistency, Consistency::None | Consistency::Resync)
    {
        "a redundant level needs journal or bitmap consistency"
    } else if options.journal_bytes.is_some_and(|bytes| !area::is_storable_journal(bytes)) {
        "the journal must be a multiple of 4 KiB, from 16 KiB to 256 MiB"
    } else if options.bitmap_region_bytes.is_some_and(|bytes| !is_region(bytes)) {
        "the bitmap's region must be a power of two, from 4 KiB to 2 GiB"
    } else {
        return Ok(());
    };
    Err(CreateError::Option(problem))
}

/// The layout that the smallest disk allows, and the size of each member's journal.
fn lay_out(disks: &[Candidate], options: &CreateOptions) -> Result<(Layout, u64), CreateError> {
    let usable_bytes =
        |disk: &&Candidate| disk.size_bytes().saturating_sub(slack_bytes(&*disk.disk));
    let smallest = disks.iter().min_by_key(usable_bytes).expect("a geometry has members");
    let mut stored = Superblock::default();
    stored.set_geometry(&options.geometry);
    let geometry = stored.geometry().unwrap_or(options.geometry);
    let journal_bytes = match options.consistency {
        Consistency::Journal => options.journal_bytes.unwrap_or_else(|| {
            let preferred_bytes = (smallest.size_bytes() / 64).max(2 * geometry.chunk_bytes);
            preferred_bytes.clamp(512 << 10, 16 << 20).next_multiple_of(BLOCK_BYTES)
        }),
        _ => 0,
    };
    let overhead_bytes =
        data_offset(journal_bytes, smallest.size_bytes()) + slack_bytes(&*smallest.disk);
    let member_bytes = smallest.size_bytes().saturating_sub(overhead_bytes);
    if member_bytes < geometry.chunk_bytes {
        return Err(too_small(smallest, overhead_bytes + geometry.chunk_bytes).into());
    }
    Ok((
        Layout::new(geometry, member_bytes / geometry.chunk_bytes * geometry.chunk_bytes)?,
        journal_bytes,
    ))
}

fn first_state(
    layout: &Layout,
    options: &CreateOptions,
    journal_bytes: u64,
    is_in_sync: bool,
    runtime: &Runtime,
) -> Result<State, CreateError> {
    let geometry = layout.geometry();
    let roles = (0..geometry.members as u16).chain(std::iter::repeat(SPARE));
    let mut superblock = Superblock {
        array_uuid: options.uuid,
        created: superblock::timestamp(runtime.wall_time()),
        used_sectors: layout.member_bytes() / SECTOR_BYTES,
        // Linux 6.19 rewrites arrays at event 0 in a form that older kernels refuse.
        events: 1,
        resync_sector: if is_in_sync { CLEAN } else { 0 },
        roles: roles.take(TABLE_ENTRIES).collect(),
        ..Superblock::default()
    };
    superblock.name[..options.name.len()].copy_from_slice(options.name.as_bytes());
    superblock.set_geometry(geometry);

    let mut bitmap = None;
    if geometry.level != Level::Raid0 {
        let covered_bytes = bitmap_covered_bytes(layout);
        let region_bytes =
            options.bitmap_region_bytes.unwrap_or_else(|| region_bytes(covered_bytes));
        if covered_bytes / region_bytes > MOST_REGIONS || region_bytes > 1 << 31 {
            return Err(CreateError::Option(
                "the bitmap would be too large; use larger regions or smaller members",
            ));
        }
        superblock.set(feature::BITMAP, true);
        superblock.bitmap_offset = bitmap::OFFSET_SECTORS;
        let blank = Bitmap::new(options.uuid, superblock.events, covered_bytes, region_bytes);
        bitmap =
            Some(if is_in_sync { blank } else { Bitmap { bits: blank.bits.filled(), ..blank } });
    }
    let is_area_pending = journal_bytes > 0 && !is_in_sync;
    let area = Area {
        journal_bytes,
        epoch: area::derive_id(options.uuid, [superblock.created, 0, 0]),
        synced_stripes: if is_area_pending { 0 } else { ALL_STRIPES },
        has_suspect_parity: is_area_pending,
        last_scrub: None,
    };
    Ok(State::new(superblock, bitmap, Some(area), journal_bytes > 0))
}
