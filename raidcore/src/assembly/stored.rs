//! What the seated members together say of the array, and how far that can be trusted.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::load_bitmap::load_bitmap;
use super::recover::{Recovery, WriteLog};
use super::seating::{Found, Seating};
use super::{Seal, reshape, seal, seal_of};
use crate::format::BLOCK_BYTES;
use crate::format::area::Area;
use crate::format::bitmap::{Bitmap, Bits};
use crate::format::space::has_room_for_area;
use crate::format::superblock::{CLEAN, Superblock, feature, timestamp};
use crate::layout::{Course, Layout, Level};
use crate::member::{ALL_STRIPES, Member, Roster};
use crate::metadata::Stored;
use crate::status::{Health, Risk};
use crate::stripe::{Trust, bitmap_covered_bytes};
use crate::{Runtime, SECTOR_BYTES};

/// The metadata that counts, with no labels yet, and what a start must do about it.
pub(super) async fn read_stored(
    seating: &Seating<'_>,
    layout: &Layout,
    course: Option<&Course>,
    has_rescued: bool,
    runtime: &Runtime,
) -> (Stored, Recovery) {
    let (mut superblock, seated) = (seating.reference.clone(), seating.seated());
    superblock.is_retired = false;
    // So that a flagged member that is left out is written off like any other.
    superblock.unflag_roles();
    let superblocks = || seated.iter().map(|one| &one.probe.superblock);
    let freshest = superblocks().filter(|one| one.events == superblock.events);
    superblock.resync_sector =
        freshest.map(|one| one.resync_sector).min().unwrap_or(superblock.resync_sector);
    let is_redundant = layout.geometry().level != Level::Raid0 && !superblock.is_raid0_in_reshape();
    // In a reshape nothing says which layout the resync's place is in.
    let is_dirty_in_reshape = course.is_some() && superblock.resync_sector != CLEAN;
    if has_rescued || !is_redundant || is_dirty_in_reshape {
        superblock.resync_sector = if is_redundant { 0 } else { CLEAN };
    }
    let with_bitmaps: Vec<_> = seated.iter().map(|one| (one.disk, &one.probe.superblock)).collect();
    let layouts = course.iter().flat_map(|course| [&course.old, &course.new]).chain([layout]);
    let covered_bytes = layouts.map(bitmap_covered_bytes).max().unwrap_or(0);
    let mut bitmap = load_bitmap(&with_bitmaps, covered_bytes).await;
    if is_dirty_in_reshape && !reshape::is_ours(seating) {
        // Linux marks what it moves in neither layout's addresses alone.
        bitmap.iter_mut().for_each(|bitmap| bitmap.bits = bitmap.bits.clone().filled());
    }
    superblock.set(feature::BITMAP, bitmap.is_some());

    let mut area = seal::merged_area(seated.iter().map(|one| one.probe));
    let has_journal = area.is_some_and(|area| {
        area.plan.journal_bytes > 0 && is_redundant && all_have_room(&seated, &area, layout)
    });
    let seals: Vec<_> = seated.iter().map(|one| seal_of(one.probe, area)).collect();
    let is_journal_valid = has_journal && !has_rescued && seal::is_untouched(&seals);
    // Checksums that have not kept up with a reshape are made anew once it has ended.
    let is_synced = area.is_some_and(|area| area.synced_stripes == ALL_STRIPES);
    let is_journal_valid = is_journal_valid && (course.is_none() || is_synced);
    let has_journal = has_journal && (course.is_none() || is_journal_valid);
    if !is_journal_valid {
        let (seals, now) = (has_journal.then_some(&seals[..]), timestamp(runtime.wall_time()));
        area = area.map(|area| seal::voided(area, &superblock, seals, now));
    }
    let recovery = Recovery {
        is_dirty: superblock.resync_sector != CLEAN,
        needs_levelling: superblocks().any(|one| {
            (one.events, one.place_in_reshape())
                != (superblock.events, superblock.place_in_reshape())
        }) || seated.iter().any(|one| one.probe.unshaped.is_some())
            || seals.contains(&Seal::Restored)
            || has_journal && !is_journal_valid,
        has_rescued,
        is_journal_valid,
        is_in_slots: superblock.reshape.is_some_and(|it| it.is_in_slots),
        write_log: WriteLog::Unneeded,
        logged: None,
    };
    let header = seated.iter().find_map(|one| one.probe.header.as_ref());
    let notes = header.map(|header| header.notes.clone()).unwrap_or_default();
    (
        Stored { superblock, bitmap, area, notes, is_sealed: has_journal, labels: BTreeMap::new() },
        recovery,
    )
}

/// Has members filled again whose contents nothing can check. Returns whether there are any:
/// their superblocks must say so before any other forgets the crash.
pub(super) fn distrust_unproven(
    stored: &mut Stored,
    roster: &Roster,
    seating: &Seating<'_>,
    trust: &Trust,
) -> bool {
    // Whatever destroyed a superblock may have destroyed data too.
    let is_restored = |member: &Arc<Member>| {
        seating
            .seated()
            .iter()
            .any(|one| one.probe.superblock.device_uuid == member.uuid && one.probe.is_restored())
    };
    let rebuilds_restored = !stored.is_sealed
        && trust.exposed_bytes(&roster.layout) == 0
        && roster.survives(|member| !is_restored(member) && !member.has_bad_blocks());
    if !stored.is_sealed && !rebuilds_restored && roster.working().any(is_restored) {
        tracing::warn!(
            "a restored member cannot be rebuilt, and may be damaged; run `raidd scrub`"
        );
    }
    let mut has_any = false;
    for (role, member) in roster.seated() {
        // A crash may have left a replacement unlike the member that it copies, and a resync reads
        // only that member.
        let is_replacement =
            roster.seats[role.0].replacement.iter().any(|r| Arc::ptr_eq(r, member));
        let is_replacement =
            is_replacement && seating.found_as(member).is_none_or(|it| it.rescued_from.is_none());
        if is_replacement && trust.suspect().is_some() || rebuilds_restored && is_restored(member) {
            member.set_filled_stripes(0);
            let label = stored.label_mut(member);
            label.set_filled(&roster.layout, role, 0);
            label.superblock.set(feature::REBUILD_FROM_BITMAP, false);
            has_any = true;
        }
    }
    has_any
}

/// What a crash and a missing member together put at risk.
pub(super) fn crash_risks(roster: &Roster, trust: &Trust) -> Option<Risk> {
    let suspect_bytes = trust.exposed_bytes(&roster.layout);
    let has_lagged = trust.is_left_lagging(roster, |_| true);
    match roster.health() {
        Health::Healthy => None,
        _ if suspect_bytes > 0 => Some(Risk::WriteHole { suspect_bytes }),
        health => (health == Health::Degraded && has_lagged).then_some(Risk::WriteBehind),
    }
}

fn all_have_room(seated: &[&Found<'_>], area: &Area, layout: &Layout) -> bool {
    let has_room = |one: &&Found<'_>| {
        has_room_for_area(
            &one.probe.superblock.on_lower_side(),
            one.disk.size_bytes(),
            area.plan,
            layout.member_bytes(),
        )
    };
    let has_room = seated.iter().all(has_room) && layout.member_bytes().is_multiple_of(BLOCK_BYTES);
    if !has_room {
        tracing::warn!(
            "Linux has left no room for the journal on some member; using the bitmap alone"
        );
    }
    has_room
}

pub(super) fn trust(
    layout: &Layout,
    superblock: &Superblock,
    bitmap: Option<&Bitmap>,
    journal_area: Option<Area>,
) -> Trust {
    let marked = || bitmap.map_or_else(Bits::everything, |bitmap| bitmap.bits.clone());
    match journal_area {
        _ if bitmap.is_some_and(|it| !it.header.is_supported() && it.bits.is_any_set()) => {
            Trust::new(journal_area.map(|area| area.unsynced), 0, Some(marked()))
        }
        // After a crash the journal makes every stripe consistent, whatever the bitmap says.
        Some(area) => Trust::new(
            Some(area.unsynced),
            area.synced_stripes,
            area.has_suspect_parity.then(marked),
        ),
        None if superblock.resync_sector == CLEAN => Trust::new(None, ALL_STRIPES, None),
        None => {
            let stripes = superblock.resync_sector / (layout.geometry().chunk_bytes / SECTOR_BYTES);
            Trust::new(None, stripes.min(layout.stripes()), Some(marked()))
        }
    }
}
