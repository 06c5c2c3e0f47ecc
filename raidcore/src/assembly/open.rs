//! Assembling members into a volume. Nothing here writes.

use std::sync::{Arc, Weak};
use std::time::UNIX_EPOCH;

use futures_util::future::join_all;
use uuid::Uuid;

use super::enrol::MemberFactory;
use super::lay_out::layout_of;
use super::probe::{Candidate, Probe};
use super::recover::{Recovery, WriteLog, inherited_log, log_name};
use super::seating::{Found, Seating};
use super::stored::{crash_risks, distrust_unproven, read_stored, trust};
use super::survey::{Subject, Survey};
use super::verdict::{self, Claim};
use super::{freshness, load_bitmap, reshape};
use crate::consistency::journal::{Journal, Space, WriteCache};
use crate::consistency::{Intent, Losses, Seam, Slots, Volume};
use crate::error::OpenError;
use crate::format::area::{self, Area};
use crate::format::space::has_room_for_log;
use crate::format::stamp::{Stamp, Vouched};
use crate::format::superblock::{SECONDS_BITS, Side};
use crate::layout::Level;
use crate::member::{Member, Members};
use crate::metadata::{Metadata, Stamps};
use crate::options::{Access, Assembly, Commit, Consistency, OpenOptions};
use crate::sched::Scheduler;
use crate::status::{MemberStatus, Risk};
use crate::stripe::Stripes;
use crate::{Disk, Runtime};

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

    let new_cache =
        || Arc::new(WriteCache::new(options.write_cache_bytes, roster.rotates(&options)));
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

fn claims<'a>(disks: &'a [Candidate], probes: &'a [Result<Probe, String>]) -> Vec<Claim<'a>> {
    let claim = |(disk, probe): (&'a Candidate, &'a Result<Probe, String>)| {
        (disk.name(), probe.as_ref().map(|probe| &probe.superblock).map_err(String::as_str))
    };
    disks.iter().zip(probes).map(claim).collect()
}
