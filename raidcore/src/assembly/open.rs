//! Assembling members into a volume. Nothing here writes.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::UNIX_EPOCH;

use futures_util::future::join_all;
use uuid::Uuid;

use super::enrol::MemberFactory;
use super::lay_out::{bare_layout, layout_of};
use super::load_bitmap::{self, load_bitmap};
use super::probe::{Candidate, Probe};
use super::recover::{Recovery, WriteLog, inherited_log, log_name};
use super::seating::{Found, Seating};
use super::survey::{Subject, Survey};
use super::verdict::{self, Claim};
use super::{Seal, freshness, reshape, seal, seal_of};
use crate::consistency::journal::{Journal, Space, WriteCache};
use crate::consistency::{Intent, Losses, Seam, Slots, Volume};
use crate::error::OpenError;
use crate::format::BLOCK_BYTES;
use crate::format::area::{self, Area};
use crate::format::bitmap::{Bitmap, Bits};
use crate::format::space::{has_room_for_area, has_room_for_log};
use crate::format::stamp::{Stamp, Vouched};
use crate::format::superblock::{CLEAN, SECONDS_BITS, Side, Superblock, feature, timestamp};
use crate::layout::{Course, Layout, LayoutError, Level, Shape};
use crate::member::{ALL_STRIPES, Member, Members, Roster};
use crate::metadata::{Metadata, Stamps, Stored};
use crate::options::{Access, Assembly, Commit, Consistency, OpenOptions};
use crate::sched::Scheduler;
use crate::status::{Health, MemberStatus, Risk};
use crate::stripe::{Stripes, Trust, bitmap_covered_bytes};
use crate::{Disk, Runtime, SECTOR_BYTES};

/// A volume to which nothing has been written yet.
pub(crate) struct Assembled {
    pub volume: Volume,
    pub description: Description,
    pub(super) recovery: Recovery,
}

/// What is settled when an array is assembled.
pub(crate) struct Description {
    pub name: String,
    pub uuid: Uuid,
    pub consistency: Consistency,
    pub created_unix_seconds: u64,
    pub format: Option<u32>,
    /// What forced assembly risks, or would.
    pub risks: Vec<Risk>,
    pub survey: Survey,
    /// Whether it runs as a RAID 4 with no parity member, and will be a RAID 0 again.
    pub is_raid0_in_reshape: bool,
    /// What this run's stamps are signed with.
    pub(super) run: u64,
    /// The highest stamp on the members, and the run that left it.
    pub(super) found_stamp: u64,
    pub(super) found_run: u64,
}

/// What outlives a volume when the array is suspended and goes on.
pub(super) struct Inheritance {
    pub scheduler: Arc<Scheduler>,
    pub cache: Option<Arc<WriteCache>>,
    pub losses: Arc<Losses>,
    pub run: u64,
    /// What the members had reached, even if all that come back have forgotten it.
    pub vouched: Vouched,
    pub outsiders: Vec<MemberStatus>,
    pub dropped: Vec<Weak<Member>>,
}

pub(super) fn newer_area(version: u32) -> String {
    let known = area::VERSION;
    format!(
        "its raidd area has format version {version}, and this raidd knows {known}; use a newer raidd"
    )
}

pub(crate) async fn assemble(
    disks: Vec<Arc<dyn Disk>>,
    options: OpenOptions,
    runtime: Runtime,
) -> Result<Assembled, OpenError> {
    assemble_with(disks, options, runtime, None).await
}

pub(super) async fn assemble_with(
    disks: Vec<Arc<dyn Disk>>,
    options: OpenOptions,
    runtime: Runtime,
    inheritance: Option<Inheritance>,
) -> Result<Assembled, OpenError> {
    let candidate = |disk| Candidate::new(disk, &runtime, options.write_deadline);
    let disks: Vec<_> = disks.into_iter().map(candidate).collect();
    let mut probes = join_all(disks.iter().map(Candidate::probe)).await;
    let restored: Vec<_> =
        probes.iter().map(|probe| probe.as_ref().is_ok_and(Probe::is_restored)).collect();
    let is_restored = |index: usize| restored[index];
    let reference = verdict::reference(&claims(&disks, &probes), is_restored)?;
    reshape::share_shape(&mut probes, reference);
    let verdict = verdict::judge(&claims(&disks, &probes), is_restored)?;
    let unsupported = |reason| OpenError::Unsupported {
        path: disks[verdict.reference].name().to_owned(),
        reason,
    };
    let layout = layout_of(&verdict, &disks, &probes, options.zone_order)?;
    let vouched = inheritance.as_ref().map_or([0; _], |old| old.vouched);
    let mut seating = Seating::new(&verdict, &layout, &disks, &probes, vouched, &options)?;
    let mut risks = seating.rescue(&layout, &options);
    let has_rescued = seating.has_rescued(options.access);
    let superblocks = seating.seated().into_iter().map(|one| &one.probe.superblock);
    let course = reshape::course_of(seating.reference, superblocks).map_err(unsupported)?;
    let (mut stored, mut recovery) =
        read_stored(&seating, &layout, course.as_ref(), has_rescued, &runtime).await;
    if has_rescued && options.access == Access::ReadWrite {
        // The stale member may lack writes whose bits are long gone, so none that returns can catch up.
        stored.bitmap.iter_mut().for_each(|bitmap| bitmap.bits = bitmap.bits.clone().filled());
    }
    let foreign_bitmap = stored.bitmap.as_ref().and_then(load_bitmap::read_only_reason);
    let read_only_reason = seating.reference.read_only_reason(&verdict.shape).or(foreign_bitmap);
    if let Some(reason) = read_only_reason.filter(|_| options.access == Access::ReadWrite) {
        return Err(unsupported(format!(
            "{reason}; use --read-only to read it, or --overlay to try writes"
        )));
    }
    let journal_area = stored.area.filter(|_| stored.is_sealed);
    let has_write_behind =
        stored.bitmap.as_ref().is_some_and(|bitmap| bitmap.header.write_behind > 0);
    let mut trust = trust(&layout, &stored.superblock, stored.bitmap.as_ref(), journal_area)
        .with_write_behind(has_write_behind);

    let scheduler = inheritance.as_ref().map(|old| old.scheduler.clone());
    let scheduler =
        scheduler.unwrap_or_else(|| Scheduler::new(runtime.clone(), options.scheduler).into());
    let factory = MemberFactory::new(&layout, &stored, &options, &scheduler, &runtime);
    let (mut roster, labels) = seating.roster(&factory);
    stored.labels = labels;
    roster.narrow_layout = seating.narrow_layout().map(Arc::new);
    if course.is_some() {
        reshape::weigh_partial_members(&mut stored, &roster);
    }
    recovery.needs_levelling |= distrust_unproven(&mut stored, &roster, &seating, &trust);
    risks.extend(crash_risks(&roster, &trust).or_else(|| crash_risks(&roster.narrowed()?, &trust)));
    let backup_window = course.as_ref().and_then(|course| reshape::backup_window(course, &seating));
    if options.assembly == Assembly::Forced && !risks.is_empty() || options.is_salvage() {
        trust = trust.forced();
    }

    let seated = seating.seated();
    let is_area_unread = !seated.is_empty() && seated.iter().all(|one| one.probe.has_unread_area);
    risks.extend(is_area_unread.then_some(Risk::UnreadableArea));
    let found =
        freshness::latest(seated.iter().map(|one| one.probe), &stored.superblock, seating.vouched);
    let mut stamp = Stamp { run: new_run(&found, &runtime), ..found.clone() };
    if let Some(old) = &inheritance {
        stamp.run = old.run;
        roster.inherit(&old.outsiders, &old.dropped);
    }
    let is_resumed = inheritance.as_ref().is_some_and(|old| old.cache.is_some());
    if let Some(area) = journal_area.as_ref().filter(|_| !is_resumed) {
        let inherited = inherited_log(&options, area, &found)?;
        stamp.run = if inherited.is_some() { found.run } else { stamp.run };
        recovery.write_log =
            inherited.map_or(WriteLog::New(log_name(area, &stamp)), WriteLog::Inherited);
    }
    let (cache, losses) = inheritance.map(|old| (old.cache, old.losses)).unwrap_or_default();

    let new_cache = || Arc::new(WriteCache::new(options.write_cache_bytes, roster.rotates()));
    let log = journal_area
        .filter(|_| layout.variant().is_none() && course.is_none())
        .and_then(|area| log_space(&seated, &area, &options));
    let journal =
        journal_area.map(|area| Journal::new(&area, cache.unwrap_or_else(new_cache), log));
    let first_lap = stored.superblock.log_lap;

    let is_redundant = layout.geometry().level != Level::Raid0;
    let is_raid0_in_reshape = stored.superblock.is_raid0_in_reshape();
    let mut description = Description {
        name: stored.superblock.name(),
        uuid: stored.superblock.array_uuid,
        consistency: match () {
            () if !is_redundant || is_raid0_in_reshape => Consistency::None,
            () if stored.is_sealed => Consistency::Journal,
            () if stored.bitmap.is_some() => Consistency::Bitmap,
            () => Consistency::Resync,
        },
        created_unix_seconds: stored.superblock.created % (1 << SECONDS_BITS),
        format: stored.area.map(|area| area.plan.version),
        risks,
        is_raid0_in_reshape,
        survey: Survey::default(),
        run: stamp.run,
        found_stamp: found.number,
        found_run: found.run,
    };
    let intent = Intent::new(stored.bitmap.as_ref().map(|bitmap| &bitmap.bits));
    let slots = course.as_ref().map(|course| Slots::new(&stored, &roster, course));
    let is_forced = options.assembly == Assembly::Forced;
    let (members, key) = Members::new(runtime, options, scheduler, roster);
    let members = Arc::new(members);
    let seam =
        course.zip(slots).zip(stored.superblock.reshape).map(|((course, slots), reshape)| {
            let narrow = Stripes::new(members.clone(), Side::Narrow, trust.duplicate());
            let mut seam =
                Seam::new(course, narrow, reshape.new_side(), reshape.position_sector, slots);
            seam.withheld = backup_window.clone().filter(|_| !is_forced);
            Box::new(seam)
        });
    let metadata = Metadata::new(stored, Stamps::new(stamp), &members, key);
    let stripes = Stripes::new(members, Side::Wide, trust);
    let mut volume = Volume::new(stripes, Some(metadata), intent, journal, losses);
    volume.seam = seam;
    let subject = Subject {
        seating: &seating,
        volume: &volume,
        backup_window,
        read_only_reason,
        has_foreign_bitmap: foreign_bitmap.is_some(),
    };
    description.survey = Box::pin(Survey::take(subject, &mut description.risks)).await;
    if let Some(first_lap) = first_lap {
        let (entries, is_whole) = match journal_area {
            // A cache that has outlived a suspension has all that is not in place.
            _ if is_resumed => (Vec::new(), true),
            Some(area) => Box::pin(volume.scan_log(&Space(area.plan.log()), first_lap)).await?,
            None => (Vec::new(), false),
        };
        description.risks.extend((!is_whole).then_some(Risk::DamagedLog));
        recovery.logged = Some(entries.into_iter().flat_map(|entry| entry.changes).collect());
    }
    Ok(Assembled { volume, description, recovery })
}

/// The commit log, if it is wanted and every member has room for it.
fn log_space(seated: &[&Found<'_>], area: &Area, options: &OpenOptions) -> Option<Space> {
    let is_wanted = options.commit == Commit::Log && options.access == Access::ReadWrite;
    let has_room = |one: &&Found<'_>| {
        has_room_for_log(&one.probe.superblock, one.disk.size_bytes(), area.plan)
    };
    let has_room = seated.iter().all(has_room);
    if is_wanted && !has_room {
        tracing::warn!(
            "Linux has left no room for the commit log on some member; committing in place"
        );
    }
    (is_wanted && has_room).then(|| Space(area.plan.log()))
}

fn new_run(latest: &Stamp, runtime: &Runtime) -> u64 {
    let now = runtime.wall_time().duration_since(UNIX_EPOCH).unwrap_or_default();
    area::derive_id(latest.array_uuid, [latest.run, latest.number, now.as_nanos() as u64])
}

/// What the seated members together say of the array, with no labels yet.
async fn read_stored(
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
fn distrust_unproven(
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
fn crash_risks(roster: &Roster, trust: &Trust) -> Option<Risk> {
    let suspect_bytes = trust.exposed_bytes(&roster.layout);
    let has_lagged = trust.is_left_lagging(roster, |_| true);
    match roster.health() {
        Health::Healthy => None,
        _ if suspect_bytes > 0 => Some(Risk::WriteHole { suspect_bytes }),
        health => (health == Health::Degraded && has_lagged).then_some(Risk::WriteBehind),
    }
}

fn claims<'a>(disks: &'a [Candidate], probes: &'a [Result<Probe, String>]) -> Vec<Claim<'a>> {
    let claim = |(disk, probe): (&'a Candidate, &'a Result<Probe, String>)| {
        (disk.name(), probe.as_ref().map(|probe| &probe.superblock).map_err(String::as_str))
    };
    disks.iter().zip(probes).map(claim).collect()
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

fn trust(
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

/// A volume over `disks` in role order, with no metadata.
pub(crate) fn bare(
    shape: Shape,
    disks: Vec<Option<Arc<dyn Disk>>>,
    mut options: OpenOptions,
    runtime: Runtime,
) -> Result<(Volume, Description), LayoutError> {
    let geometry = shape.geometry;
    if disks.len() != geometry.members {
        return Err(LayoutError::MemberCount(geometry.level, disks.len()));
    }
    let mut roster = Roster::vacant(bare_layout(shape, &disks)?);
    if shape.is_scattered() {
        options.access = Access::ReadOnly;
    }
    let scheduler = Arc::new(Scheduler::new(runtime.clone(), options.scheduler));
    for (seat, disk) in roster.seats.iter_mut().zip(disks) {
        let member = |disk| Member::new(disk, &Superblock::default(), None, &scheduler, &runtime);
        seat.holder = disk.map(member).map(Arc::new);
    }
    let (members, _) = Members::new(runtime, options, scheduler, roster);
    let stripes = Stripes::new(Arc::new(members), Side::Wide, Trust::new(None, ALL_STRIPES, None));
    let description = Description {
        name: String::new(),
        uuid: Uuid::nil(),
        consistency: Consistency::None,
        created_unix_seconds: 0,
        format: None,
        risks: Vec::new(),
        is_raid0_in_reshape: false,
        survey: Survey::default(),
        run: 0,
        found_stamp: 0,
        found_run: 0,
    };
    Ok((Volume::new(stripes, None, Intent::new(None), None, Arc::default()), description))
}
