//! Adding a disk: a former member catches up from the bitmap, and any other becomes a spare.

use std::sync::{Arc, Weak};
use std::time::Duration;

use super::Keeper;
use super::membership::start_filling;
use crate::array::{Existing, ManageError, MemberError};
use crate::assembly::enrol::Outfitter;
use crate::assembly::probe::{Candidate, Probe};
use crate::assembly::verdict::has_run_apart;
use crate::assembly::{check_fit, is_sealed};
use crate::consistency::State;
use crate::format::superblock::{Superblock, feature};
use crate::member::{ALL_STRIPES, Member, Roster};
use crate::{Disk, Role};

const POLL_PERIOD: Duration = Duration::from_millis(10);

impl Keeper {
    pub async fn add(&self, disk: Arc<dyn Disk>, existing: Existing) -> Result<(), ManageError> {
        let (metadata, members) = (self.manageable()?, self.members());
        self.volume.settle_losses().await?;
        let disk = Candidate::new(disk, &members.runtime, members.options.write_deadline);
        let array_uuid = metadata.lock().await.superblock.array_uuid;
        let mut former =
            disk.probe().await.ok().filter(|probe| probe.superblock.array_uuid == array_uuid);
        let is_same = |member: &Member| {
            let device_uuid = member.label.lock().superblock.device_uuid;
            member.name() == disk.name()
                || former.iter().any(|probe| probe.superblock.device_uuid == device_uuid)
        };
        self.wait_for_late_writes(&disk, &is_same).await?;
        if former.is_none() && !members.roster().everyone().any(|member| is_same(member)) {
            disk.check_unused(existing).await?;
        }

        // A batch in flight may name the number that the new member gets.
        let paused = self.volume.pause_journal().await?;
        let mut state = metadata.lock().await;
        let roster = Roster::clone(&members.roster());
        if roster.everyone().any(|member| is_same(member)) {
            return Err(ManageError::AlreadyMember(disk.name().to_owned()));
        } else if former.take_if(|probe| has_diverged(&probe.superblock, &state, &roster)).is_some()
            && existing == Existing::Refuse
        {
            let found = "a member of this array that took writes of its own while apart".to_owned();
            return Err(MemberError::InUse { path: disk.name().to_owned(), found }.into());
        }
        let outfitter = Outfitter {
            layout: &roster.layout,
            area: state.area,
            has_checksums: self.volume.journal.is_some(),
            options: &members.options,
            scheduler: &members.scheduler,
            runtime: &members.runtime,
        };
        let returning =
            former.and_then(|probe| Some((catch_up_role(&disk, &probe, &state, &roster)?, probe)));
        let member = match &returning {
            Some((_, probe)) => outfitter.member_as_found(&disk, probe),
            None => {
                let salt = members.runtime.now().as_nanos() as u64
                    ^ u64::from(roster.free_number(&state.superblock)) << 48;
                let label = outfitter.new_label(&disk, &state.superblock, salt)?;
                disk.wipe().await?;
                outfitter.member(&disk, label)
            }
        };
        if returning.is_none() || !roster.is_free(member.number().into()) {
            member.label.lock().superblock.number = roster.free_number(&state.superblock);
        }
        self.admit(&mut state, &member, returning.map(|(role, _)| role)).await?;
        drop((state, paused));
        match member.failure() {
            Some(failure) => Err(disk.error(std::io::Error::other(failure).into()).into()),
            None => Ok(self.seat_spares().await?),
        }
    }

    /// Makes `member` a spare, or gives it back `role` to catch up on.
    async fn admit(
        &self,
        state: &mut State,
        member: &Arc<Member>,
        role: Option<Role>,
    ) -> Result<(), ManageError> {
        let members = self.members();
        let mut roster = Roster::clone(&members.roster());
        roster.forget(member.name());
        // On the roster from the start, where deadlines look for it.
        roster.spares.push(member.clone());
        members.set_roster(roster.clone());
        let mut outcome = self.volume.wipe_records(&[member]).await;
        if role.is_none() {
            outcome = outcome.and(state.write_spare(members, member).await);
        }
        outcome.unwrap_or_else(|error| members.fail(member, error));
        match role {
            Some(role) if member.is_working() => {
                roster.seats[role.0].holder = start_filling(&mut roster, member, role);
                member.label.lock().superblock.set(feature::REBUILD_FROM_BITMAP, true);
                members.set_roster(roster);
                state.commit(members).await?;
            }
            _ => members.set_roster(roster.without_failed_spares()),
        }
        Ok(())
    }

    /// Waits until no command from this disk's earlier life as a member can still land.
    async fn wait_for_late_writes(
        &self,
        disk: &Candidate,
        is_same: &impl Fn(&Member) -> bool,
    ) -> Result<(), ManageError> {
        let members = self.members();
        let give_up_at = members.runtime.now() + members.options.write_deadline;
        while members.roster().dropped.iter().filter_map(Weak::upgrade).any(|old| is_same(&old)) {
            if members.runtime.now() >= give_up_at {
                return Err(ManageError::StillHung(disk.name().to_owned()));
            }
            members.runtime.sleep(POLL_PERIOD).await;
        }
        Ok(())
    }
}

fn has_diverged(former: &Superblock, state: &State, roster: &Roster) -> bool {
    let current: Vec<_> =
        roster.seated().map(|(role, member)| (member.number().into(), role)).collect();
    former.events > state.superblock.events || has_run_apart(former, &state.superblock, &current)
}

/// The empty role that a former member held, if the bitmap marks all that it lacks.
fn catch_up_role(disk: &Candidate, probe: &Probe, state: &State, roster: &Roster) -> Option<Role> {
    let former = &probe.superblock;
    let role = former
        .own_role()
        .filter(|role| roster.seats.get(role.0).is_some_and(|seat| seat.holder.is_none()))?;
    let was_complete =
        !former.has(feature::PARTLY_REBUILT) || former.has(feature::REBUILD_FROM_BITMAP);
    let has_checksums = || {
        is_sealed(probe, state.area)
            && probe.header.iter().any(|header| header.area.synced_stripes == ALL_STRIPES)
    };
    let can_catch_up = was_complete
        && former.events >= state.bitmap.as_ref()?.header.events_cleared
        && former.geometry().as_ref() == Ok(roster.layout.geometry())
        && (former.used_sectors, former.bitmap_offset)
            == (state.superblock.used_sectors, state.superblock.bitmap_offset)
        && check_fit(former, disk.size_bytes(), roster.layout.member_bytes()).is_ok()
        && probe.bad_blocks.is_some()
        && (!state.seals || has_checksums());
    can_catch_up.then_some(role)
}
