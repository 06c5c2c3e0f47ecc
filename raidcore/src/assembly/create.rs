//! Writing the metadata of a new array.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::join_all;

use super::enrol::{MemberFactory, slack_bytes, too_small};
use super::freshness;
use super::probe::Candidate;
use super::undo::Saved;
use crate::disk::DiskError;
use crate::error::{CreateError, IoError};
use crate::format::BLOCK_BYTES;
use crate::format::area::{self, Area, Plan, Unsynced};
use crate::format::bitmap::{self, Bitmap};
use crate::format::superblock::{
    self, CLEAN, SPARE, Superblock, TABLE_ENTRIES, V1_2_SECTOR, feature,
};
use crate::layout::{Layout, Level};
use crate::member::{ALL_STRIPES, Members, Roster};
use crate::metadata::{Metadata, Stamps, Stored};
use crate::options::{Consistency, CreateOptions, OpenOptions};
use crate::sched::Scheduler;
use crate::stripe::bitmap_covered_bytes;
use crate::{Disk, Runtime, SECTOR_BYTES};

const MOST_REGIONS: u64 = 1 << 22;

/// Checks everything before it changes anything, and takes back what it has changed if it fails.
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
        is_blank &= disk.claims_blank().await;
    }
    let (layout, plan) = lay_out(&disks, options)?;
    let mut stored = first_stored(&layout, options, plan, runtime)?;
    let scheduler = Arc::new(Scheduler::new(runtime.clone(), open_options.scheduler));
    let factory = MemberFactory::new(&layout, &stored, &open_options, &scheduler, runtime);
    let mut roster = Roster::vacant(layout.clone());
    for (number, disk) in disks.iter().enumerate() {
        let mut label = factory.new_label(disk, &stored.superblock, number as u64)?;
        label.superblock.number = number as u32;
        if options.geometry.level == Level::Raid0 {
            // md stripes over all of this, and unequal amounts would make zones.
            label.superblock.data_sectors = label.superblock.used_sectors;
        }
        if let Some((role, at)) = options.partly_rebuilt.filter(|(role, _)| role.0 == number) {
            label.set_filled(&layout, role, layout.stripe_at(role, at));
        }
        roster.seats[number].holder = Some(factory.member(disk, &label, None));
        stored.labels.insert(number as u16, label);
    }

    let bitmap_end = (V1_2_SECTOR + bitmap::OFFSET_SECTORS as u64) * SECTOR_BYTES
        + stored.bitmap.as_ref().map_or(0, |bitmap| bitmap.whole().end);
    let written = |disk: &Candidate| [disk.wiped_ranges(), vec![0..bitmap_end; 1]].concat();
    let saved = join_all(disks.iter().map(|disk| Saved::read(disk, written(disk)))).await;
    let has_redundancy = options.geometry.check_units() > 0 || plan.journal_bytes > 0;
    is_blank &= saved.iter().all(Saved::is_blank);
    if is_blank && has_redundancy {
        // Zeroing cannot be taken back if a disk's claim was false, so find a broken one first.
        if disks.iter().any(|disk| !disk.disk.knows_holes()) {
            for disk in &disks {
                disk.check_writable().await?;
            }
        }
        let blanking =
            disks.iter().map(|disk| disk.make_blank(runtime, open_options.write_deadline));
        is_blank = !join_all(blanking).await.contains(&false);
    }
    if has_redundancy && !is_blank {
        needing_resync(&mut stored);
    }
    let (members, key) = Members::new(runtime.clone(), open_options, scheduler, roster);
    let stamps = Stamps::new(freshness::latest([].into_iter(), &stored.superblock, [0; _]));
    let metadata = Metadata::new(stored, stamps, &members, key);
    let outcome = write_metadata(&disks, is_blank, &metadata, &members).await;
    if outcome.is_err() {
        for (disk, is_restored) in
            disks.iter().zip(join_all(saved.iter().map(Saved::restore)).await)
        {
            if !is_restored {
                tracing::warn!(member = ?disk.name(), "could not put back all that it held");
            }
        }
    }
    outcome
}

async fn write_metadata(
    disks: &[Candidate],
    is_blank: bool,
    metadata: &Metadata,
    members: &Members,
) -> Result<(), CreateError> {
    for disk in disks.iter().filter(|_| !is_blank) {
        disk.wipe().await?;
    }
    let roster = members.roster();
    let outcome = metadata.lock(members).await.level().await;
    for (disk, member) in disks.iter().zip(roster.everyone()) {
        if let Some(failure) = member.failure() {
            return Err(disk.error(failure.as_disk_error()).into());
        } else if outcome == Err(IoError::NoSpace) && member.has_held_writes() {
            return Err(disk.error(DiskError::NoSpace).into());
        }
    }
    Ok(())
}

/// Makes the first start bring redundancy and checksums into line with whatever the disks hold.
fn needing_resync(stored: &mut Stored) {
    stored.superblock.resync_sector = 0;
    stored.bitmap = stored.bitmap.take().map(|b| Bitmap { bits: b.bits.filled(), ..b });
    if let Some(area) = stored.area.as_mut().filter(|area| area.plan.journal_bytes > 0) {
        (area.synced_stripes, area.has_suspect_parity) = (0, true);
    }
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
    } else if !(1..=area::VERSION).contains(&options.format_version) {
        "the format's version must be 1 or 2"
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

/// The layout that the smallest disk allows, and the plan of each member's area.
fn lay_out(disks: &[Candidate], options: &CreateOptions) -> Result<(Layout, Plan), CreateError> {
    let usable_bytes =
        |disk: &&Candidate| disk.size_bytes().saturating_sub(slack_bytes(&*disk.disk));
    let smallest = disks.iter().min_by_key(usable_bytes).expect("a geometry has members");
    let mut stored = Superblock::default();
    stored.set_geometry(&options.geometry);
    let geometry = stored.shape().map_or(options.geometry, |shape| shape.geometry);
    let journal_bytes = match options.consistency {
        Consistency::Journal => options.journal_bytes.unwrap_or_else(|| {
            let preferred_bytes = (smallest.size_bytes() / 64).max(2 * geometry.chunk_bytes);
            preferred_bytes.clamp(512 << 10, 16 << 20).next_multiple_of(BLOCK_BYTES)
        }),
        _ => 0,
    };
    let mut plan = Plan::new(options.format_version, journal_bytes, smallest.size_bytes());
    plan.log_bytes = options.room_mib.map_or(plan.log_bytes, |mib| u64::from(mib) << 20);
    let overhead_bytes =
        plan.roomy_data_offset(smallest.size_bytes()) + slack_bytes(&*smallest.disk);
    let member_bytes = smallest.size_bytes().saturating_sub(overhead_bytes);
    if member_bytes < geometry.chunk_bytes {
        return Err(too_small(smallest, overhead_bytes + geometry.chunk_bytes).into());
    }
    Ok((Layout::new(geometry, member_bytes / geometry.chunk_bytes * geometry.chunk_bytes)?, plan))
}

/// The metadata of an array on blank disks, with no labels yet.
fn first_stored(
    layout: &Layout,
    options: &CreateOptions,
    plan: Plan,
    runtime: &Runtime,
) -> Result<Stored, CreateError> {
    let geometry = layout.geometry();
    let roles = (0..geometry.members as u16).chain(std::iter::repeat(SPARE));
    let mut superblock = Superblock {
        array_uuid: options.uuid,
        created: superblock::timestamp(runtime.wall_time()),
        used_sectors: layout.member_bytes() / SECTOR_BYTES,
        // Linux 6.19 rewrites arrays at event 0 in a form that older kernels refuse.
        events: 1,
        resync_sector: CLEAN,
        roles: roles.take(TABLE_ENTRIES).collect(),
        ..Superblock::default()
    };
    superblock.name[..options.name.len()].copy_from_slice(options.name.as_bytes());
    superblock.set_geometry(geometry);

    let mut bitmap = None;
    if geometry.level != Level::Raid0 {
        let covered_bytes = bitmap_covered_bytes(layout);
        let region_bytes =
            options.bitmap_region_bytes.unwrap_or_else(|| bitmap::our_region_bytes(covered_bytes));
        if covered_bytes / region_bytes > MOST_REGIONS || region_bytes > 1 << 31 {
            return Err(CreateError::Option(
                "the bitmap would be too large; use larger regions or smaller members",
            ));
        }
        superblock.set(feature::BITMAP, true);
        superblock.bitmap_offset = bitmap::OFFSET_SECTORS;
        bitmap = Some(Bitmap::new(options.uuid, superblock.events, covered_bytes, region_bytes));
    }
    let area = Area {
        plan,
        epoch: area::derive_id(options.uuid, [superblock.created, 0, 0]),
        synced_stripes: ALL_STRIPES,
        has_suspect_parity: false,
        unsynced: Unsynced::Unknown,
        last_scrub: None,
        lowered_bytes: 0,
    };
    let is_sealed = plan.journal_bytes > 0;
    Ok(Stored {
        superblock,
        bitmap,
        area: Some(area),
        notes: Default::default(),
        is_sealed,
        labels: BTreeMap::new(),
    })
}
