//! Failing, removing and replacing members, and seating spares.

use std::sync::Arc;

use super::Keeper;
use crate::Role;
use crate::array::{Health, IoError, ManageError};
use crate::assembly::capacity_bytes;
use crate::member::{Member, Roster};

fn find<'r>(roster: &'r Roster, name: &str) -> Option<&'r Arc<Member>> {
    roster.everyone().find(|member| member.name() == name)
}

fn is_outsider(roster: &Roster, name: &str) -> bool {
    roster.outsiders.iter().any(|outsider| outsider.path.as_deref() == Some(name))
}

/// A spare may have been added before the array grew.
fn is_usable_spare(roster: &Roster, spare: &Member) -> bool {
    let capacity_bytes =
        capacity_bytes(&spare.label.lock().superblock, spare.disk().info().size_bytes);
    let checked_bytes = spare.checksums.as_ref().map_or(u64::MAX, |table| table.covered_bytes());
    spare.is_working() && capacity_bytes.min(checked_bytes) >= roster.layout.member_bytes()
}

/// Takes `member` off the spares and marks it as holding nothing yet of `role`.
pub(super) fn start_filling(
    roster: &mut Roster,
    member: &Arc<Member>,
    role: Role,
) -> Option<Arc<Member>> {
    roster.spares.retain(|spare| !Arc::ptr_eq(spare, member));
    member.set_filled_stripes(0);
    let mut label = member.label.lock();
    label.set_filled(roster, role, 0);
    label.is_newcomer = true;
    label.has_current_bitmap = false;
    Some(member.clone())
}

impl Keeper {
    pub async fn fail(&self, name: &str) -> Result<(), ManageError> {
        let metadata = self.manageable()?;
        let mut state = metadata.lock().await;
        let roster = self.members().roster();
        let Some(member) = find(&roster, name) else {
            return if is_outsider(&roster, name) {
                Ok(())
            } else {
                Err(ManageError::UnknownMember(name.to_owned()))
            };
        };
        let is_seated = roster.seated().any(|(_, seated)| Arc::ptr_eq(seated, member));
        let trust = &self.volume.stripes.trust;
        let is_exposed = trust.exposed_bytes(&roster.layout) > 0 && !trust.is_forced();
        if is_seated
            && member.is_complete()
            && (is_exposed || !roster.survives(|other| !Arc::ptr_eq(other, member)))
        {
            return Err(ManageError::Needed(name.to_owned()));
        }
        self.members().fail(member, "it was failed on request");
        if is_seated {
            state.commit(self.members()).await?;
        } else {
            self.members().set_roster(roster.without_failed_spares());
        }
        Ok(())
    }

    pub async fn remove(&self, name: &str) -> Result<(), ManageError> {
        let metadata = self.manageable()?;
        self.volume.settle_losses().await?;
        let _state = metadata.lock().await;
        let mut roster = Roster::clone(&self.members().roster());
        if roster.seated().any(|(_, member)| member.name() == name) {
            return Err(ManageError::StillActive(name.to_owned()));
        } else if find(&roster, name).is_none() && !is_outsider(&roster, name) {
            return Err(ManageError::UnknownMember(name.to_owned()));
        }
        roster.forget(name);
        self.members().set_roster(roster);
        Ok(())
    }

    pub async fn replace(&self, name: &str, spare_name: &str) -> Result<(), ManageError> {
        let mut state = self.manageable()?.lock().await;
        let current = self.members().roster();
        let unknown = |name: &str| ManageError::UnknownMember(name.to_owned());
        let is_replaceable = |seat: &crate::member::Seat| {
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
        let mut roster = Roster::clone(&current);
        roster.seats[role].replacement = start_filling(&mut roster, spare, Role(role));
        self.members().set_roster(roster);
        Ok(state.commit(self.members()).await?)
    }

    /// An empty role, and a spare that can take it.
    pub(super) fn next_seating(&self) -> Option<(Role, Arc<Member>)> {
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
        let mut state = metadata.lock().await;
        while let Some((role, spare)) = self.next_seating() {
            let mut roster = Roster::clone(&self.members().roster());
            if roster.seats[role.0].members().next().is_none() {
                tracing::info!(member = ?spare.name(), %role, "a spare takes over");
                roster.seats[role.0].holder = start_filling(&mut roster, &spare, role);
                self.members().set_roster(roster);
            }
            state.commit(self.members()).await?;
        }
        Ok(())
    }
}
