//! Giving the array another shape: checking a request, and making ready for it.
//!
//! `docs/reshape.md` has the whole argument.

mod design;
mod mover;
mod source;
mod turn;
mod window;

use std::cmp::Reverse;
use std::sync::Arc;

use design::{Design, Part, design, wanted_member_bytes};
pub(crate) use turn::Turn;

use super::{Halt, Maintenance};
use crate::assembly::enrol::MemberFactory;
use crate::assembly::probe::Candidate;
use crate::assembly::reshape::layout_on;
use crate::error::ManageError;
use crate::format::superblock::Side;
use crate::layout::{Layout, Level};
use crate::member::{Member, Roster, Seat};
use crate::metadata::{Metadata, Stored};
use crate::options::Reshape;
use crate::status::{Health, Outline, ReshapePlan, Staging};

const NOT_READY: ManageError = ManageError::Busy(
    "only a healthy array with no resync, rebuild or replacement can be reshaped",
);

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
}

fn parts<'a>(stored: &'a Stored, roster: &Roster, spares: &[Arc<Member>]) -> Vec<Part<'a>> {
    let members = roster.seated().map(|(_, member)| member).chain(spares);
    members.map(|member| (stored.label(member), member.disk().info().size_bytes)).collect()
}
