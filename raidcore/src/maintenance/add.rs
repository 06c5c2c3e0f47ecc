//! Adding a disk: a former member catches up from the bitmap, and any other becomes a spare.

use std::sync::{Arc, Weak};
use std::time::Duration;

use super::Maintenance;
use crate::assembly::enrol::MemberFactory;
use crate::assembly::probe::{Candidate, Probe};
use crate::assembly::verdict::has_run_apart;
use crate::assembly::{Seal, seal_of};
use crate::error::{ManageError, MemberError};
use crate::format::space::check_fit;
use crate::format::stamp::Vouched;
use crate::format::superblock::{Superblock, feature};
use crate::member::{ALL_STRIPES, Failure, Member, Roster};
use crate::metadata::{Edit, Filling, Metadata, Stored, free_number};
use crate::options::Existing;
use crate::options::safeguard::Rule;
use crate::{Disk, Role};

const POLL_PERIOD: Duration = Duration::from_millis(10);

impl Maintenance {
    pub(crate) async fn add(
        &self,
        disk: Arc<dyn Disk>,
        existing: Existing,
    ) -> Result<(), ManageError> {
        self.add_with(self.manageable()?, disk, existing).await
    }

    pub(super) async fn add_with(
        &self,
        metadata: &Metadata,
        disk: Arc<dyn Disk>,
        existing: Existing,
    ) -> Result<(), ManageError> {
        let members = self.members();
        self.volume.settle_losses().await?;
        let disk = Candidate::new(disk, &members.runtime, members.options.write_deadline);
        let array_uuid = metadata.lock(members).await.stored().superblock.array_uuid;
        let mut former =
            disk.probe().await.ok().filter(|probe| probe.superblock.array_uuid == array_uuid);
        let uuid = former.as_ref().map(|probe| probe.superblock.device_uuid);
        let is_same = |member: &Member| member.is_disk(disk.name(), uuid);
        self.wait_for_late_writes(&disk, &is_same).await?;
        if former.is_none() && !members.roster().everyone().any(|member| is_same(member)) {
            disk.check_unused(existing).await?;
        }

        // A batch in flight may name the number that the new member gets.
        let paused = self.volume.pause_journal().await?;
        let mut editor = metadata.lock(members).await;
        let (roster, stored) = (members.roster(), editor.stored());
        if roster.everyone().any(|member| is_same(member)) {
            return Err(ManageError::AlreadyMember(disk.name().to_owned()));
        } else if former.take_if(|probe| has_diverged(&probe.superblock, stored, &roster)).is_some()
            && existing == Existing::Refuse
        {
            let found = "a member of this array that took writes of its own while apart".to_owned();
            return Err(MemberError::InUse { path: disk.name().to_owned(), found }.into());
        }
        let factory = MemberFactory::new(
            &roster.layout,
            stored,
            &members.options,
            &members.scheduler,
            &members.runtime,
        );
        let vouched = Rule::Freshness.is_kept(&members.options).then(|| metadata.stamps.vouched());
        let role =
            former.as_ref().and_then(|probe| catch_up_role(&disk, probe, stored, vouched, &roster));
        let former = former.filter(|_| role.is_some());
        let number = free_number(
            &roster,
            &stored.superblock,
            former.as_ref().map(|probe| probe.superblock.number),
        );
        let mut label = match &former {
            Some(probe) => factory.found_label(&disk, probe),
            None => {
                let salt = members.runtime.now().as_nanos() as u64 ^ u64::from(number) << 48;
                let label = factory.new_label(&disk, &stored.superblock, salt)?;
                self.wiped.lock().push(Arc::downgrade(&disk.life));
                disk.wipe().await?;
                label
            }
        };
        label.superblock.number = number;
        let spare =
            factory.member(&disk, &label, former.as_ref().and_then(|p| p.bad_blocks.as_ref()));
        editor.admit(&spare, label);

        let mut outcome = Ok(());
        if let Some(paused) = &paused {
            outcome = self.volume.wipe_records(paused, &[&spare]).await;
        }
        if role.is_none() {
            outcome = outcome.and(editor.store_spare(&spare).await);
        }
        if outcome.is_err() && !members.is_suspended() {
            members.fail(&spare, Failure::Write(crate::disk::DiskError::NoSpace));
        }
        match role {
            Some(role) if spare.is_working() => {
                editor
                    .apply(Edit::Seat { spare: &spare, role, filling: Filling::MarkedRegions })
                    .await?;
            }
            _ => editor.drop_failed_spares(),
        }
        drop((editor, paused));
        match spare.failure() {
            Some(failure) => Err(disk.error(failure.as_disk_error()).into()),
            None => Ok(outcome.and(self.seat_spares().await)?),
        }
    }

    /// Waits until no command from this disk's earlier life, or an earlier try to add it, can still land.
    async fn wait_for_late_writes(
        &self,
        disk: &Candidate,
        is_same: &impl Fn(&Member) -> bool,
    ) -> Result<(), ManageError> {
        let members = self.members();
        let give_up_at = members.runtime.now() + members.options.write_deadline;
        let is_being_wiped = || {
            let mut wiped = self.wiped.lock();
            wiped.retain(|name| name.strong_count() > 0);
            wiped.iter().filter_map(Weak::upgrade).any(|name| *name == *disk.name())
        };
        while is_being_wiped()
            || members.roster().dropped.iter().filter_map(Weak::upgrade).any(|old| is_same(&old))
        {
            if members.runtime.now() >= give_up_at {
                return Err(ManageError::StillHung(disk.name().to_owned()));
            }
            members.runtime.sleep(POLL_PERIOD).await;
        }
        Ok(())
    }
}

fn has_diverged(former: &Superblock, stored: &Stored, roster: &Roster) -> bool {
    let current: Vec<_> =
        roster.seated().map(|(role, member)| (member.number.into(), role)).collect();
    former.events > stored.superblock.events || has_run_apart(former, &stored.superblock, &current)
}

/// The empty role that a former member held, if the bitmap marks all that it lacks.
fn catch_up_role(
    disk: &Candidate,
    probe: &Probe,
    stored: &Stored,
    vouched: Option<Vouched>,
    roster: &Roster,
) -> Option<Role> {
    let former = &probe.superblock;
    let role = former
        .own_role()
        .filter(|role| roster.seats.get(role.0).is_some_and(|seat| seat.holder.is_none()))?;
    let was_complete =
        !former.has(feature::PARTLY_REBUILT) || former.has(feature::REBUILD_FROM_BITMAP);
    let has_checksums = || {
        seal_of(probe, stored.area) == Seal::Intact
            && probe.header.iter().any(|header| header.area.synced_stripes == ALL_STRIPES)
    };
    let can_catch_up = was_complete
        && former.events >= stored.bitmap.as_ref()?.header.events_cleared
        && vouched
            .is_none_or(|all| probe.has_reached(all[role.0]) && !probe.is_ahead_of(role, &all))
        && former.reshape.or(stored.superblock.reshape).is_none()
        && !probe.is_restored()
        && former.shape() == Ok(roster.layout.shape())
        && (former.used_sectors, former.bitmap_offset)
            == (stored.superblock.used_sectors, stored.superblock.bitmap_offset)
        && check_fit(former, disk.size_bytes(), roster.layout.member_bytes()).is_ok()
        && probe.bad_blocks.is_some()
        && (!stored.is_sealed || has_checksums());
    can_catch_up.then_some(role)
}
