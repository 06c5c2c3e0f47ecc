//! Assembling an array in which a reshape is under way, or has only just begun or ended.

use std::ops::Range;

use super::probe::Probes;
use super::seating::Seating;
use crate::SECTOR_BYTES;
use crate::format::superblock::{RESHAPE_EPOCH, Side, Superblock, feature};
use crate::layout::{Course, Layout};
use crate::member::{ALL_STRIPES, Roster};
use crate::metadata::Stored;
use crate::ranges::intersection;

/// Where rows are rewritten in place, mdadm doubles its unit of backup until it reaches this, or
/// this share of a member.
const BACKUP_UNIT_BYTES: u64 = 16 << 20;
const BACKUP_UNITS_IN_A_MEMBER: u64 = 32;

/// Gives the shape of the `reference` to members that a crash has kept from the update that changed it.
pub(super) fn share_shape(probes: &mut Probes, reference: usize) {
    let array =
        probes[reference].as_ref().expect("the reference has a superblock").superblock.clone();
    let seated = probes
        .iter()
        .flatten()
        .map(|it| &it.superblock)
        .filter(|it| it.own_role().is_some() && it.events == array.events);
    let taken: Vec<_> = seated.map(|it| (it.array_uuid, it.number)).collect();
    for probe in probes.iter_mut().flatten() {
        let own = &probe.superblock;
        // An earlier spare may have had the same number. The update has stamped the one that it means.
        let is_meant = own.own_role().is_some()
            || !taken.contains(&(own.array_uuid, own.number))
                && !probe.is_stamped_before(array.events);
        if let Some(next) = with_shape_of(own, &array).filter(|_| is_meant) {
            probe.unshaped = Some(std::mem::replace(&mut probe.superblock, next));
        }
        // A header is written before its superblock, so it may be of the other side of that update.
        if let Some(header) = &mut probe.header {
            header.area = header.area.following(&header.superblock, &probe.superblock);
        }
    }
}

fn with_shape_of(member: &Superblock, array: &Superblock) -> Option<Superblock> {
    let role = array.role_of(member.number)?;
    let is_spare = member.own_role().is_none();
    let has_moved_nothing =
        array.reshape.is_some_and(|it| !it.is_backwards() && it.position_sector == 0);
    // It may have begun to write off the one that had the update, and has then written nothing else.
    let is_behind = match array.events.checked_sub(member.events) {
        Some(0) => member.role_of(array.number).is_none(),
        behind => behind == Some(1),
    };
    let has_missed_it = member.array_uuid == array.array_uuid
        && is_behind
        && !member.has_shape_of(array)
        && !member.is_retired
        && (!is_spare || has_moved_nothing);
    let mut next =
        has_missed_it.then(|| Superblock { roles: array.roles.clone(), ..member.clone() })?;
    next.take_shape_of(array);
    if is_spare && role.0 < array.on(Side::Narrow).raid_disks as usize {
        next.set(feature::PARTLY_REBUILT, true);
        next.rebuilt_sectors = 0;
    } else if array.reshape.is_none()
        && layout_on(member, Side::Wide).is_ok_and(|new| member.is_following(&new))
    {
        next.set(feature::PARTLY_REBUILT, false);
        next.rebuilt_sectors = 0;
    }
    Some(next)
}

/// The layout of one side of the reshape that `array` records.
pub(crate) fn layout_on(array: &Superblock, side: Side) -> Result<Layout, String> {
    let member_bytes = array.used_sectors.saturating_mul(SECTOR_BYTES);
    Layout::of(array.on(side).shape()?, member_bytes).map_err(|error| error.to_string())
}

/// The course of the reshape that `array` records, if any, on members with these superblocks.
pub(crate) fn course_of<'s>(
    array: &Superblock,
    members: impl Iterator<Item = &'s Superblock>,
) -> Result<Option<Course>, String> {
    let Some(reshape) = array.reshape else { return Ok(None) };
    let (wide, narrow) = (layout_on(array, Side::Wide)?, layout_on(array, Side::Narrow)?);
    let is_backwards = reshape.is_backwards();
    let is_on_both_sides = |member: &&Superblock| {
        member.own_role().is_some_and(|role| role.0 < narrow.geometry().members)
    };
    let shifts = members
        .filter(is_on_both_sides)
        .map(|it| it.reshape.map_or(0, |own| i64::from(own.shift_sectors)));
    let headroom_sectors =
        shifts.map(|shift| if is_backwards { shift } else { -shift }).min().unwrap_or(0);
    let (old, new) = if reshape.new_side() == Side::Wide { (narrow, wide) } else { (wide, narrow) };
    Ok(Some(Course {
        old,
        new,
        is_backwards,
        headroom_bytes: headroom_sectors * SECTOR_BYTES as i64,
    }))
}

/// Works out what each partly filled member holds of the two layouts.
///
/// Its own mark counts in the new layout of a reshape that runs forwards. If that has kept up with
/// the position, the reshape goes on filling it.
pub(super) fn weigh_partial_members(stored: &mut Stored, roster: &Roster) {
    let position_sector = stored.superblock.reshape.map_or(0, |reshape| reshape.position_sector);
    let moved_stripes =
        position_sector.saturating_mul(SECTOR_BYTES).div_ceil(roster.layout.stripe_bytes());
    for (role, member) in roster.seated().filter(|(_, member)| !member.is_complete()) {
        let label = stored.label_mut(member);
        member.twin.iter().for_each(|twin| twin.set_filled_stripes(0));
        label.is_following = label.superblock.is_following(&roster.layout);
        if label.is_following {
            member.set_filled_stripes(ALL_STRIPES);
            // It may have missed the last update, but not the flush before that.
            label.set_filled(&roster.layout, role, moved_stripes);
        } else if label.superblock.reshape.is_none_or(|reshape| reshape.is_backwards()) {
            member.set_filled_stripes(0);
            label.set_filled(&roster.layout, role, 0);
        }
        label.superblock.set(feature::REBUILD_FROM_BITMAP, false);
    }
}

/// Whether Linux has made no update since our last.
pub(super) fn is_ours(seating: &Seating<'_>) -> bool {
    let seated = seating.seated();
    let epochs = || {
        seated
            .iter()
            .flat_map(|one| &one.probe.header)
            .map(|it| it.area.epoch)
            .chain([RESHAPE_EPOCH])
    };
    let freshest =
        || seated.iter().filter(|one| one.probe.superblock.events == seating.reference.events);
    // The only member that has the last update may be unfit for a seat.
    epochs().any(|epoch| {
        seating.reference.is_sealed(epoch) || freshest().any(|one| one.probe.is_sealed(epoch))
    })
}

/// The bytes that count as not yet moved, but whose old place Linux may have overwritten. It leaves
/// it to mdadm to keep a copy of those.
pub(super) fn backup_window(course: &Course, seating: &Seating<'_>) -> Option<Range<u64>> {
    let (old, new) = (course.old.geometry(), course.new.geometry());
    let chunk_bytes = old.chunk_bytes.max(new.chunk_bytes);
    if is_ours(seating) || course.headroom_bytes >= chunk_bytes as i64 {
        return None;
    }
    let (old_units, new_units) = (old.data_units() as u64, new.data_units() as u64);
    let position = seating.reference.reshape?.position_sector.saturating_mul(SECTOR_BYTES);
    // Whole stripes of both layouts. Beyond the first such, unequal layouts have drawn apart.
    let mut unit_bytes = chunk_bytes * old_units;
    while !unit_bytes.is_multiple_of(chunk_bytes * new_units) {
        unit_bytes += chunk_bytes * old_units;
    }
    let window = if old_units == new_units {
        let enough_bytes = course.old.member_bytes() / BACKUP_UNITS_IN_A_MEMBER;
        while unit_bytes < BACKUP_UNIT_BYTES.min(enough_bytes) {
            unit_bytes *= 2;
        }
        // The backup file holds two units.
        let reach = 2 * unit_bytes;
        match course.is_backwards {
            true => position.saturating_sub(reach)..position,
            false => position..position.saturating_add(reach),
        }
    } else if course.is_backwards {
        0..if position <= unit_bytes { position } else { 0 }
    } else {
        position..unit_bytes
    };
    Some(intersection(&window, &(0..course.size_bytes()))).filter(|window| !window.is_empty())
}
