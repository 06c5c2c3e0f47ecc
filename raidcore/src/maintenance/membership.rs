//! Failing, removing and replacing members, and seating spares.

use std::sync::Arc;

use super::Maintenance;
use crate::Role;
use crate::error::{IoError, ManageError};
use crate::member::{Failure, Member, Roster, Seat};
use crate::metadata::{Edit, Filling};
use crate::status::Health;

fn find<'r>(roster: &'r Roster, name: &str) -> Option<&'r Arc<Member>> {
    roster.everyone().find(|member| member.name() == name)
}

fn is_outsider(roster: &Roster, name: &str) -> bool {
    roster.outsiders.iter().any(|outsider| outsider.path.as_deref() == Some(name))
}

/// A spare may have been added before the array grew.
fn is_usable_spare(roster: &Roster, spare: &Member) -> bool {
    spare.is_working() && spare.usable_bytes() >= roster.layout.member_bytes()
}

impl Maintenance {
    pub(crate) async fn fail(&self, name: &str) -> Result<(), ManageError> {
        let mut editor = self.manageable()?.lock(self.members()).await;
        let roster = self.members().roster();
        let Some(member) = find(&roster, name) else {
            return if is_outsider(&roster, name) {
                Ok(())
            } else {
                Err(ManageError::UnknownMember(name.to_owned()))
            };
        };
        let is_seated = roster.role_of(member).is_some();
        let trust = &self.volume.stripes.trust;
        let is_exposed = trust.exposed_bytes(&roster.layout) > 0 && !trust.is_forced()
            || !member.is_write_mostly
                && trust.is_left_lagging(&roster, |other| !Arc::ptr_eq(other, member));
        if is_seated
            && member.is_complete()
            && (is_exposed || !roster.survives(|other| !Arc::ptr_eq(other, member)))
        {
            return Err(ManageError::Needed(name.to_owned()));
        }
        let was_working = member.is_working();
        self.members().fail(member, Failure::Requested);
        if !is_seated {
            editor.drop_failed_spares();
            return Ok(());
        }
        editor.apply(Edit::DropLost).await?;
        if was_working {
            editor.bury(member).await;
        }
        Ok(())
    }

    /// Drops a member that is known to be gone, even if that suspends the array.
    pub(crate) async fn report_lost(&self, name: &str) -> Result<(), ManageError> {
        let roster = self.members().roster();
        match find(&roster, name) {
            Some(member) => self.members().fail(member, Failure::Disconnected),
            None if is_outsider(&roster, name) => {}
            None => return Err(ManageError::UnknownMember(name.to_owned())),
        }
        self.volume.edit_metadata().await.iter_mut().for_each(|editor| editor.drop_failed_spares());
        match self.volume.settle_losses().await {
            Err(IoError::Failed) => Ok(()),
            outcome => Ok(outcome?),
        }
    }

    pub(crate) async fn remove(&self, name: &str) -> Result<(), ManageError> {
        let metadata = self.manageable()?;
        self.volume.settle_losses().await?;
        let mut editor = metadata.lock(self.members()).await;
        let roster = self.members().roster();
        if roster.seated().any(|(_, member)| member.name() == name) {
            return Err(ManageError::StillActive(name.to_owned()));
        } else if find(&roster, name).is_none() && !is_outsider(&roster, name) {
            return Err(ManageError::UnknownMember(name.to_owned()));
        }
        editor.forget(name);
        Ok(())
    }

    pub(crate) async fn replace(&self, name: &str, spare_name: &str) -> Result<(), ManageError> {
        let mut editor = self.manageable()?.lock(self.members()).await;
        self.check_one_layout()?;
        let current = self.members().roster();
        let unknown = |name: &str| ManageError::UnknownMember(name.to_owned());
        let is_replaceable = |seat: &Seat| {
            seat.replacement.is_none()
                && seat.holder.iter().any(|h| h.name() == name && h.is_complete())
        };
        let Some(role) = current.seats.iter().position(is_replaceable) else {
            let is_known = find(&current, name).is_some() || is_outsider(&current, name);
            return Err(if is_known {
                ManageError::NotReplaceable(name.to_owned())
            } else {
                unknown(name)
            });
        };
        let spare = find(&current, spare_name).ok_or_else(|| unknown(spare_name))?;
        if !current.spares.iter().any(|other| Arc::ptr_eq(other, spare)) {
            return Err(ManageError::AlreadyMember(spare_name.to_owned()));
        } else if !is_usable_spare(&current, spare) {
            return Err(ManageError::NoRoom(spare_name.to_owned()));
        }
        Ok(editor
            .apply(Edit::Seat { spare, role: Role(role), filling: Filling::Everything })
            .await?)
    }

    /// An empty role, and a spare that can take it.
    pub(super) fn next_seating(&self) -> Option<(Role, Arc<Member>)> {
        // A rebuild would have two layouts to fill, so it waits for a reshape to end.
        self.check_one_layout().ok()?;
        let roster = self.members().roster();
        let role = roster
            .seats
            .iter()
            .position(|seat| seat.members().all(|member| !member.is_working()))?;
        let spare = roster.spares.iter().find(|spare| is_usable_spare(&roster, spare))?;
        (roster.health() != Health::Failed).then(|| (Role(role), spare.clone()))
    }

    pub(super) async fn seat_spares(&self) -> Result<(), IoError> {
        let Some(metadata) =
            self.volume.metadata.as_ref().filter(|_| self.next_seating().is_some())
        else {
            return Ok(());
        };
        let mut editor = metadata.lock(self.members()).await;
        while let Some((role, spare)) = self.next_seating() {
            if self.members().roster().seats[role.0].members().next().is_some() {
                editor.apply(Edit::DropLost).await?;
                continue;
            }
            tracing::info!(member = ?spare.name(), %role, "a spare takes over");
            editor.apply(Edit::Seat { spare: &spare, role, filling: Filling::Everything }).await?;
        }
        Ok(())
    }
}
