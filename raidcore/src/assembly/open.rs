//! Assembling members into a volume, and what must be written before it serves anyone.

use std::sync::Arc;

use futures_util::future::join_all;

use super::enrol::Outfitter;
use super::load_bitmap::load_bitmap;
use super::probe::{Candidate, Probe};
use super::seating::{Found, Seating, layout_of};
use super::space::{has_room_for_area, room_bytes};
use super::verdict::{self, Claim};
use crate::array::{Access, Assembly, Consistency, Health, IoError, OpenError, OpenOptions, Risk};
use crate::consistency::journal::{Journal, WriteCache};
use crate::consistency::{Barrier, Metadata, State, Volume};
use crate::disk::{Durability, Medium};
use crate::format::BLOCK_BYTES;
use crate::format::area::{self, Area};
use crate::format::bitmap::{Bitmap, Bits};
use crate::format::superblock::{CLEAN, Superblock, feature, timestamp};
use crate::layout::{Geometry, Layout, LayoutError, Level};
use crate::member::{ALL_STRIPES, Label, Member, Members, Roster};
use crate::overlay::Change;
use crate::sched::Scheduler;
use crate::stripe::{Stripes, Trust, bitmap_covered_bytes};
use crate::{Disk, Payload, Runtime, SECTOR_BYTES};

/// A volume to which nothing has been written yet.
pub(crate) struct Assembled {
    pub volume: Volume,
    /// The superblock that speaks for the array.
    pub superblock: Superblock,
    pub consistency: Consistency,
    /// What forced assembly risks, or would.
    pub risks: Vec<Risk>,
    /// Whether some superblock or area header must be rewritten before any other write.
    needs_levelling: bool,
    /// Whether the journal's records are ours, and the last word on their blocks.
    is_journal_valid: bool,
    has_rescued: bool,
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
    let candidate = |disk| Candidate::new(disk, &runtime, options.write_deadline);
    let disks: Vec<_> = disks.into_iter().map(candidate).collect();
    let probes = join_all(disks.iter().map(Candidate::probe)).await;
    let verdict = verdict::judge(&claims(&disks, &probes))?;
    let layout = layout_of(&verdict, &disks, &probes)?;
    let mut seating = Seating::new(&verdict, &layout, &disks, &probes)?;
    let mut risks = seating.rescue(&layout, options.assembly);
    let has_rescued = options.assembly == Assembly::Forced && !risks.is_empty();

    let mut superblock = seating.reference.clone();
    let seated = seating.seated();
    let freshest =
        seated.iter().map(|one| &one.probe.superblock).filter(|s| s.events == superblock.events);
    superblock.resync_sector =
        freshest.map(|s| s.resync_sector).min().unwrap_or(superblock.resync_sector);
    let is_redundant = layout.geometry().level != Level::Raid0;
    if has_rescued || !is_redundant {
        superblock.resync_sector = if is_redundant { 0 } else { CLEAN };
    }
    let with_bitmaps: Vec<_> = seated.iter().map(|one| (one.disk, &one.probe.superblock)).collect();
    let bitmap = load_bitmap(&with_bitmaps, bitmap_covered_bytes(&layout)).await?;
    superblock.set(feature::BITMAP, bitmap.is_some());

    let mut area = merged_area(&seated);
    let has_journal = area.is_some_and(|area| {
        area.journal_bytes > 0 && is_redundant && all_have_room(&seated, &area, &layout)
    });
    let is_journal_valid =
        has_journal && !has_rescued && seated.iter().all(|one| is_sealed(one.probe, area));
    if let Some(area) = area.as_mut().filter(|_| !is_journal_valid) {
        let salts = [area.epoch, superblock.events, timestamp(runtime.wall_time())];
        area.epoch = area::derive_id(superblock.array_uuid, salts);
        area.synced_stripes = if has_journal { 0 } else { ALL_STRIPES };
        area.has_suspect_parity = has_journal && superblock.resync_sector != CLEAN;
    }
    let trust = trust(&layout, &superblock, bitmap.as_ref(), area.filter(|_| has_journal));

    let scheduler = Scheduler::new(runtime.clone(), options.scheduler);
    let outfitter = Outfitter {
        layout: &layout,
        area,
        has_checksums: has_journal,
        options: &options,
        scheduler: &scheduler,
        runtime: &runtime,
    };
    let roster = seating.roster(&outfitter);
    if trust.suspect().is_some() {
        restart_replacements(&roster);
    }
    let exposed_bytes = trust.exposed_bytes(&layout);
    if exposed_bytes > 0 && roster.health() != Health::Healthy {
        risks.push(Risk::WriteHole { suspect_bytes: exposed_bytes });
    }
    if options.assembly == Assembly::Forced && !risks.is_empty() {
        trust.force();
    }

    let consistency = match () {
        () if !is_redundant => Consistency::None,
        () if has_journal => Consistency::Journal,
        () if bitmap.is_some() => Consistency::Bitmap,
        () => Consistency::Resync,
    };
    let has_seeks = seated.iter().any(|one| one.disk.disk.info().medium == Medium::Rotating);
    let cache =
        || WriteCache::new(options.write_cache_bytes, roster.layout.stripe_bytes(), has_seeks);
    let journal = area.filter(|_| has_journal).map(|area| Journal::new(&area, cache()));
    let mut state = State::new(superblock.clone(), bitmap, area, has_journal);
    // An absent replacement leaves no seat empty, but must be written off all the same.
    let listed = superblock.roles.iter().filter(|&&entry| usize::from(entry) < roster.seats.len());
    state.is_unlisted_vacancy = listed.count() > roster.seated().count()
        || roster.seats.iter().any(|seat| seat.holder.is_none());
    let is_lagging = seated.iter().any(|one| one.probe.superblock.events != superblock.events);
    let volume = Volume {
        metadata: is_redundant.then(|| Metadata::new(state)),
        stripes: Stripes::new(Members::new(runtime, options, scheduler, roster), trust),
        journal,
    };
    let needs_levelling = is_lagging || has_journal && !is_journal_valid;
    Ok(Assembled {
        volume,
        superblock,
        consistency,
        risks,
        needs_levelling,
        is_journal_valid,
        has_rescued,
    })
}

/// A crash may have left a replacement unlike the member that it copies, and a resync reads only
/// that member.
fn restart_replacements(roster: &Roster) {
    for (role, seat) in roster.seats.iter().enumerate() {
        if let Some(replacement) = &seat.replacement {
            replacement.set_filled_stripes(0);
            replacement.label.lock().set_filled(roster, crate::Role(role), 0);
        }
    }
}

fn claims<'a>(disks: &'a [Candidate], probes: &'a [Result<Probe, String>]) -> Vec<Claim<'a>> {
    let claim = |(disk, probe): (&'a Candidate, &'a Result<Probe, String>)| {
        (disk.name(), probe.as_ref().map(|probe| &probe.superblock).map_err(String::as_str))
    };
    disks.iter().zip(probes).map(claim).collect()
}

/// The most cautious reading of the members' area headers. The freshest member comes first.
fn merged_area(seated: &[&Found<'_>]) -> Option<Area> {
    let areas = seated.iter().filter_map(|one| Some(one.probe.header.as_ref()?.area));
    areas.reduce(|all, one| Area {
        synced_stripes: all.synced_stripes.min(one.synced_stripes),
        has_suspect_parity: all.has_suspect_parity || one.has_suspect_parity,
        ..all
    })
}

fn all_have_room(seated: &[&Found<'_>], area: &Area, layout: &Layout) -> bool {
    let has_room = |one: &&Found<'_>| {
        has_room_for_area(
            &one.probe.superblock,
            one.disk.size_bytes(),
            area.journal_bytes,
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

/// Whether nobody else has updated a member since we did, in the same epoch as the others.
pub(crate) fn is_sealed(probe: &Probe, area: Option<Area>) -> bool {
    let is_headed_like = |area: Area| {
        probe
            .header
            .iter()
            .all(|own| (own.area.epoch, own.area.journal_bytes) == (area.epoch, area.journal_bytes))
    };
    area.is_some_and(|area| is_headed_like(area) && probe.superblock.is_sealed(area.epoch))
}

fn trust(
    layout: &Layout,
    superblock: &Superblock,
    bitmap: Option<&Bitmap>,
    journal_area: Option<Area>,
) -> Trust {
    let marked = || bitmap.map_or_else(Bits::everything, |bitmap| bitmap.bits.clone());
    match journal_area {
        // After a crash the journal makes every stripe consistent, whatever the bitmap says.
        Some(area) => Trust::new(true, area.synced_stripes, area.has_suspect_parity.then(marked)),
        None if superblock.resync_sector == CLEAN => Trust::new(false, ALL_STRIPES, None),
        None => {
            let stripes = superblock.resync_sector / (layout.geometry().chunk_bytes / SECTOR_BYTES);
            Trust::new(false, stripes.min(layout.stripes()), Some(marked()))
        }
    }
}

impl Assembled {
    /// Refuses an array that cannot be served, or only at a risk that has not been accepted.
    pub fn check(&self) -> Result<(), OpenError> {
        let members = &self.volume.stripes.members;
        let roster = members.roster();
        let is_rescuable = self.risks.iter().any(|risk| matches!(risk, Risk::StaleMember { .. }));
        if roster.health() == Health::Failed && !is_rescuable {
            let is_complete =
                |role: &usize| roster.seats[*role].members().any(|member| member.is_complete());
            let missing = (0..roster.seats.len())
                .filter(|role| !is_complete(role))
                .map(crate::Role)
                .collect();
            let explain = |o: &crate::array::MemberStatus| {
                Some(format!("{}: {}", o.path.as_ref()?, o.reason.as_ref()?))
            };
            let left_out = roster.outsiders.iter().filter_map(explain).collect();
            return Err(OpenError::TooFewMembers { missing, left_out });
        } else if !self.risks.is_empty() && members.options.assembly == Assembly::Safe {
            return Err(OpenError::NeedsForce(self.risks.clone()));
        }
        Ok(())
    }

    /// Brings the metadata into line and replays the journal.
    pub async fn recover(&self) -> Result<(), IoError> {
        let members = &self.volume.stripes.members;
        let is_dirty = self.superblock.resync_sector != CLEAN;
        if let Some(metadata) =
            self.volume.metadata.as_ref().filter(|_| members.options.access == Access::ReadWrite)
        {
            let mut state = metadata.lock().await;
            if Barrier::Inherited.is_kept(&members.options) {
                members.flush(&members.roster().working().collect::<Vec<_>>()).await?;
            }
            if self.has_rescued {
                state.list_roles(&members.roster());
            }
            if self.needs_levelling {
                state.level(members).await?;
            }
            // Recovery writes, so whoever is absent becomes stale now and not at the first write.
            if state.is_unlisted_vacancy && (is_dirty || self.volume.stripes.trust.needs_resync()) {
                state.commit(members).await?;
            }
            drop(state);
            void_partial_parity_logs(members).await?;
        }
        self.volume.recover_journal(is_dirty && self.is_journal_valid).await?;
        self.volume.settle_losses().await
    }
}

/// We do not keep md's partial parity log, so Linux must not replay an old one after our crash.
async fn void_partial_parity_logs(members: &Members) -> Result<(), IoError> {
    let roster = members.roster();
    let void = |member: &Arc<Member>| {
        let superblock = member.label.lock().superblock.clone();
        let offset = superblock.offset_of((superblock.bitmap_offset as i16).into())?;
        let has_log = superblock.has(feature::PARTIAL_PARITY_LOG)
            && room_bytes(&superblock, member.disk().info().size_bytes, offset) >= BLOCK_BYTES;
        has_log.then(|| Change::data(offset, Payload::zeros(BLOCK_BYTES as usize)))
    };
    let writes = roster.working().filter_map(|member| Some((member, void(member)?))).collect();
    members.write_raw(writes, Durability::Stable).await
}

/// A volume over `disks` in role order, with no metadata.
pub(crate) fn bare(
    geometry: Geometry,
    disks: Vec<Option<Arc<dyn Disk>>>,
    options: OpenOptions,
    runtime: Runtime,
) -> Result<Volume, LayoutError> {
    if disks.len() != geometry.members {
        return Err(LayoutError::MemberCount(geometry.level, disks.len()));
    }
    let member_bytes = disks.iter().flatten().map(|disk| disk.info().size_bytes).min().unwrap_or(0);
    let mut roster = Roster::vacant(Layout::new(geometry, member_bytes)?);
    let scheduler = Scheduler::new(runtime.clone(), options.scheduler);
    for (seat, disk) in roster.seats.iter_mut().zip(disks) {
        seat.holder = disk
            .map(|disk| Arc::new(Member::new(disk, Label::default(), None, &scheduler, &runtime)));
    }
    let members = Members::new(runtime, options, scheduler, roster);
    Ok(Volume {
        stripes: Stripes::new(members, Trust::new(false, ALL_STRIPES, None)),
        metadata: None,
        journal: None,
    })
}
