//! Giving the array another shape: checking a request, and the updates that begin and end it.
//!
//! Those two are made with no request under way, and the members are assembled afresh after each.
//! `docs/reshape.md` has the whole argument.

mod design;
mod mover;
mod source;

use std::cmp::Reverse;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use design::{Design, Part, design, wanted_member_bytes};

use super::grow::grown_bitmap;
use super::{Halt, Maintenance};
use crate::SECTOR_BYTES;
use crate::assembly::enrol::MemberFactory;
use crate::assembly::probe::Candidate;
use crate::assembly::reshape::layout_on;
use crate::consistency::Idle;
use crate::error::ManageError;
use crate::format::superblock::{Side, Superblock};
use crate::layout::{Layout, Level};
use crate::member::{Member, Roster, Seat};
use crate::metadata::{Edit, Editor, Metadata, Relabel, Stored};
use crate::options::Reshape;
use crate::status::{Health, Outline, ReshapePlan, Staging};

const LONGEST_TURN_WAIT: Duration = Duration::from_secs(2);
const NOT_READY: ManageError = ManageError::Busy(
    "only a healthy array with no resync, rebuild or replacement can be reshaped",
);

/// A change of the array's shape in its superblocks.
pub(crate) enum Turn {
    /// All that it adds are spares.
    Begin(Reshape),
    End,
}

/// The holders that a mirror of `copies` keeps, by role, and those that it lets go.
fn sift(roster: &Roster, copies: usize) -> (Vec<Option<Arc<Member>>>, Vec<Arc<Member>>) {
    let mut holders: Vec<_> = roster.seats.iter().map(|seat| seat.holder.clone()).collect();
    if copies >= holders.len() {
        return (holders, Vec::new());
    }
    holders.sort_by_key(|holder| Reverse(holder.as_ref().map(|member| member.is_complete())));
    let leaving = holders.split_off(copies).into_iter().flatten().collect();
    (holders, leaving)
}

impl Maintenance {
    fn reshapable(&self) -> Result<&Metadata, ManageError> {
        self.check_one_layout()?;
        let no_metadata = || {
            ManageError::Unreshapable("an array with no superblocks cannot be reshaped".to_owned())
        };
        self.volume.any_metadata().ok_or_else(no_metadata)
    }

    /// Refuses what a reshape under way rules out.
    pub(super) fn check_one_layout(&self) -> Result<(), ManageError> {
        self.volume.seam.as_ref().map_or(Ok(()), |_| Err(ManageError::Reshaping))
    }

    /// A mirror can let go of copies in any state that it can run in.
    fn check_ready(&self, roster: &Roster, request: &Reshape) -> Result<(), ManageError> {
        let is_plain = |seat: &Seat| seat.replacement.is_none();
        let only_shrinks = request.copies.is_some_and(|copies| copies < roster.seats.len());
        let is_ready = (roster.health() == Health::Healthy || only_shrinks)
            && roster.seats.iter().all(is_plain)
            && !self.volume.stripes.trust.needs_resync();
        if is_ready { Ok(()) } else { Err(NOT_READY) }
    }

    /// The layout over as much of each member as the new chunk needs, where they all have the room.
    fn rounded_layout(
        &self,
        stored: &Stored,
        roster: &Roster,
        request: &Reshape,
    ) -> Result<Layout, ManageError> {
        let layout = &roster.layout;
        let bytes = wanted_member_bytes(&stored.superblock, layout, request)
            .map_err(ManageError::Unreshapable)?;
        let can_grow = self.volume.metadata.is_some()
            && roster.working().all(|member| member.usable_bytes() >= bytes);
        Ok(Layout::of(layout.shape(), bytes)
            .ok()
            .filter(|_| can_grow)
            .unwrap_or_else(|| Layout::clone(layout)))
    }

    fn spares_of(
        roster: &Roster,
        request: &Reshape,
        member_bytes: u64,
    ) -> Result<Vec<Arc<Member>>, ManageError> {
        let find = |name: &String| match roster
            .spares
            .iter()
            .find(|it| it.name() == name && it.is_working())
        {
            Some(spare) if spare.usable_bytes() >= member_bytes => Ok(spare.clone()),
            Some(_) => Err(ManageError::NoRoom(name.clone())),
            None if roster.seated().any(|(_, it)| it.name() == name) => {
                Err(ManageError::AlreadyMember(name.clone()))
            }
            None => Err(ManageError::UnknownMember(name.clone())),
        };
        request.spares.iter().map(find).collect()
    }

    /// Says what `request` would do, and changes nothing.
    pub(crate) async fn plan_reshape(&self, request: &Reshape) -> Result<ReshapePlan, ManageError> {
        let (metadata, members) = (self.reshapable()?, self.members());
        let (stored, roster) = {
            let editor = metadata.lock(members).await;
            (editor.stored().clone(), Roster::clone(&members.roster()))
        };
        let layout = self.rounded_layout(&stored, &roster, request)?;
        self.check_ready(&roster, request)?;
        let names: Vec<_> =
            request.disks.iter().map(|disk| &disk.info().name).chain(&request.spares).collect();
        if let Some(index) = (1..names.len()).find(|&index| names[..index].contains(&names[index]))
        {
            return Err(ManageError::Unreshapable(format!(
                "{} is given twice; give each disk once",
                names[index]
            )));
        }
        let factory = MemberFactory::new(
            &layout,
            &stored,
            &members.options,
            &members.scheduler,
            &members.runtime,
        );
        let mut labels = Vec::new();
        for disk in &request.disks {
            let disk =
                Candidate::new(disk.clone(), &members.runtime, members.options.write_deadline);
            let own = disk
                .probe()
                .await
                .ok()
                .filter(|it| it.superblock.array_uuid == stored.superblock.array_uuid);
            let uuid = own.as_ref().map(|probe| probe.superblock.device_uuid);
            if roster.everyone().any(|member| member.is_disk(disk.name(), uuid)) {
                return Err(ManageError::AlreadyMember(disk.name().to_owned()));
            } else if own.is_none() {
                disk.check_unused(request.existing).await?;
            }
            labels.push((factory.new_label(&disk, &stored.superblock, 0)?, disk.size_bytes()));
        }
        let spares = Self::spares_of(&roster, request, layout.member_bytes())?;
        let mut parts = parts(&stored, &roster, &spares);
        parts.extend(labels.iter().map(|(label, disk_bytes)| (label, *disk_bytes)));
        let design =
            design(&stored, &layout, request, &parts).map_err(ManageError::Unreshapable)?;
        self.describe(&roster, &design, request)
    }

    fn describe(
        &self,
        roster: &Roster,
        design: &Design,
        request: &Reshape,
    ) -> Result<ReshapePlan, ManageError> {
        if design.staging == Staging::NewDisk && !request.may_stage_on_new_disk {
            return Err(ManageError::Unreshapable(
                "the members have no room before their data, so the first few stripes can be kept safe only on the new \
                 disk, and a crash in those seconds that also takes that disk would lose them; accept that with --force".to_owned(),
            ));
        }
        let (from, layout) = (
            Outline::of(&roster.layout),
            layout_on(&design.superblock, Side::Wide).map_err(ManageError::Unreshapable)?,
        );
        let to = Outline::of(&layout);
        let (member_read_bytes, member_written_bytes) = match (&design.course, design.staging) {
            (Some(course), Staging::EveryWindow) => {
                (course.old.member_bytes(), 2 * layout.member_bytes())
            }
            (Some(course), _) => (course.old.member_bytes(), layout.member_bytes()),
            (None, _) if to.raid_disks > from.raid_disks => (0, layout.member_bytes()),
            (None, _) => (0, 0),
        };
        let to = if from.level == Level::Raid0 { to.without_last_role(Level::Raid0) } else { to };
        Ok(ReshapePlan {
            from,
            to,
            staging: design.staging,
            member_read_bytes,
            member_written_bytes,
            leaving: sift(roster, to.raid_disks)
                .1
                .iter()
                .map(|member| member.name().to_owned())
                .collect(),
            cancels_scrub: self.unfinished_scrub().is_some(),
        })
    }

    /// Does all that can be done beside clients, each step leaving an ordinary array.
    pub(crate) async fn prepare_reshape(
        &self,
        mut request: Reshape,
        plan: &ReshapePlan,
    ) -> Result<Turn, ManageError> {
        self.check_writable()?;
        let (metadata, members) = (self.reshapable()?, self.members());
        match self.halt_scrub(Halt::Cancel).await {
            Ok(()) | Err(ManageError::NoScrub) => {}
            Err(error) => return Err(error),
        }
        let stored = metadata.lock(members).await.stored().clone();
        let before = Roster::clone(&members.roster());
        let layout = self.rounded_layout(&stored, &before, &request)?;
        if layout.member_bytes() > before.layout.member_bytes() {
            let _turn = self.turn.lock().await;
            self.grow_to(metadata, &before, layout).await?;
        }
        for disk in std::mem::take(&mut request.disks) {
            request.spares.push(disk.info().name.clone());
            self.add_with(metadata, disk, request.existing).await?;
        }
        for name in &plan.leaving {
            self.fail(name).await?;
        }
        Ok(Turn::Begin(request))
    }

    /// Stores `turn`. No request may be under way. If it writes anything of the new shape, it leaves
    /// the members suspended.
    pub(crate) async fn take_turn(&self, turn: &Turn) -> Result<(), ManageError> {
        let (volume, members) = (&self.volume, self.members());
        let metadata = volume.any_metadata().expect("the plan has found metadata");
        if matches!(turn, Turn::Begin(_)) && self.next_rebuild().is_some() {
            return Err(NOT_READY);
        }
        // Clients are waiting, and a scrub may have begun since the last was cancelled.
        let no_sweep = members.runtime.timeout(LONGEST_TURN_WAIT, pin!(self.turn.lock())).await;
        let _no_sweep = no_sweep.ok_or(ManageError::Busy("other work has begun meanwhile"))?;
        self.check_writable()?;
        volume.seam.as_ref().map_or(Ok(()), |seam| seam.check_settled())?;
        volume.empty_journal().await?;
        volume.sweep_intent(Idle::Now).await?;
        let _no_intent_sweep = volume.intent.hold_sweeps().await;
        let mut editor = metadata.lock(members).await;
        if editor.has_unlisted_loss() {
            editor.apply(Edit::DropLost).await?;
        }
        let roster = Roster::clone(&members.roster());
        let relabel = match turn {
            Turn::Begin(request) => self.beginning(&mut editor, &roster, request).await?,
            Turn::End => ending(editor.stored(), &roster)?,
        };
        let outcome = editor.apply(Edit::Relabel(Box::new(relabel))).await;
        for spare in members.roster().spares.iter().filter(|_| outcome.is_ok()) {
            // Only mdadm minds a spare of the old shape.
            let _ = editor.store_spare(spare).await;
        }
        members.suspend();
        Ok(outcome?)
    }

    async fn beginning(
        &self,
        editor: &mut Editor<'_>,
        roster: &Roster,
        request: &Reshape,
    ) -> Result<Relabel, ManageError> {
        self.check_ready(roster, request)?;
        let spares = Self::spares_of(roster, request, roster.layout.member_bytes())?;
        for spare in &spares {
            // Then it is only one event behind, should a crash keep the update from it.
            editor.store_spare(spare).await?;
        }
        let stored = editor.stored();
        let design = design(stored, &roster.layout, request, &parts(stored, roster, &spares))
            .map_err(ManageError::Unreshapable)?;
        let plan = self.describe(roster, &design, request)?;
        if !plan.leaving.is_empty() || roster.everyone().any(|member| !member.is_working()) {
            return Err(NOT_READY);
        }
        let Design { superblock, course, .. } = design;
        let layout = layout_on(&superblock, Side::Wide).map_err(ManageError::Unreshapable)?;
        let (mut holders, _) = sift(roster, layout.geometry().members);
        holders.extend(spares.into_iter().map(Some));
        holders.resize(layout.geometry().members, None);
        let bitmap = match &course {
            _ if superblock.level == 1 => stored.bitmap.clone(),
            Some(course)
                if course.old.member_bytes() > layout.member_bytes()
                    && layout.geometry().level.has_parity() =>
            {
                grown_bitmap(stored, roster, &course.old)?
            }
            _ => grown_bitmap(stored, roster, &layout)?,
        };
        let former_roles =
            course.as_ref().map_or(holders.len(), |course| course.old.geometry().members);
        Ok(Relabel { superblock, layout, holders, former_roles, bitmap })
    }
}

fn parts<'a>(stored: &'a Stored, roster: &Roster, spares: &[Arc<Member>]) -> Vec<Part<'a>> {
    let members = roster.seated().map(|(_, member)| member).chain(spares);
    members.map(|member| (stored.label(member), member.disk().info().size_bytes)).collect()
}

fn ending(stored: &Stored, roster: &Roster) -> Result<Relabel, ManageError> {
    let array = &stored.superblock;
    let mut superblock = array.on(array.reshape.expect("a reshape is under way").new_side());
    if array.is_raid0_in_reshape() {
        superblock =
            Superblock { level: 0, layout: 0, raid_disks: superblock.raid_disks - 1, ..superblock };
    }
    let layout = layout_on(&superblock, Side::Wide).map_err(ManageError::Unreshapable)?;
    superblock.used_sectors = layout.member_bytes() / SECTOR_BYTES;
    let holders =
        roster.seats[..layout.geometry().members].iter().map(|seat| seat.holder.clone()).collect();
    Ok(Relabel { superblock, layout, holders, former_roles: 0, bitmap: stored.bitmap.clone() })
}
