//! Storing an edit in the superblocks of all seated members.

use std::sync::Arc;

use super::edit::Draft;
use super::{Edit, Editor, Label, Stored};
use crate::Role;
use crate::error::IoError;
use crate::format::superblock::{FAULTY, SPARE, feature, timestamp};
use crate::member::{Member, RawWrites, Roster};
use crate::options::Access;
use crate::options::safeguard::Barrier;

impl Editor<'_> {
    /// Stores `edit`, and then lets it take effect. If too few members would remain it writes
    /// nothing, so that the array can go on once they are back.
    pub(crate) async fn apply(&mut self, edit: Edit<'_>) -> Result<(), IoError> {
        let members = self.members;
        let mut draft = Draft::new(self.stored(), members, edit)?;
        // A dropped member must end up two behind, or it would still be accepted. One that has been
        // absent since the start may be one ahead.
        let mut owed_updates = if self.state.has_unlisted_vacancy { 3 } else { 1 };
        let mut is_first = true;
        while owed_updates > 0 || draft.roster.has_unrecorded_loss() {
            let listed = draft.listed_roster();
            if listed.seated().count() < draft.roster.seated().count() {
                owed_updates = owed_updates.max(2);
            }
            self.check_survival(&draft.stored, &listed)?;
            if members.options.access == Access::ReadOnly {
                draft.roster = listed;
                break;
            }
            let successor = draft.successor();
            draft.stored.superblock.events += 1;
            draft.stored.list_roles(&listed);
            self.store(&mut draft.stored, &listed, successor.as_ref()).await?;
            if std::mem::take(&mut is_first) {
                // Those who are dropped keep their seats until the last update, which holds back
                // every acknowledgement.
                draft.take_effect(members);
                members.set_roster(&mut self.state.key, draft.roster);
            }
            (draft.roster, owed_updates) = (listed, owed_updates - 1);
        }
        self.state.has_unlisted_vacancy = false;
        members.set_roster(&mut self.state.key, draft.roster);
        if members.is_suspended() { Err(IoError::Failed) } else { Ok(()) }
    }

    /// Makes all seated members agree, with no new event. A member that is one behind must catch up
    /// like this first, or an interrupted update would leave it two behind.
    pub(crate) async fn level(&mut self) -> Result<(), IoError> {
        self.store(&mut self.stored().clone(), &self.members.roster(), None).await
    }

    /// The same, after forced assembly has seated members that the table had given up.
    pub(crate) async fn level_as_seated(&mut self) -> Result<(), IoError> {
        let (mut stored, roster) = (self.stored().clone(), self.members.roster());
        stored.list_roles(&roster);
        self.store(&mut stored, &roster, None).await
    }

    fn check_survival(&self, stored: &Stored, listed: &Roster) -> Result<(), IoError> {
        let labels = |role: Role| {
            listed.seats[role.0].members().filter(|m| m.is_working()).map(|m| stored.label(m))
        };
        let is_held = |role| labels(role).any(Label::is_complete);
        let survives = listed
            .layout
            .survives(|role| is_held(role) || labels(role).any(|label| label.is_following))
            && listed.narrow_layout.as_ref().is_none_or(|narrow| narrow.survives(is_held));
        if survives && !self.members.is_suspended() { Ok(()) } else { Err(IoError::Failed) }
    }

    /// One update of every seated member. Members that fail it are marked so.
    async fn store(
        &mut self,
        next: &mut Stored,
        listed: &Roster,
        successor: Option<&Arc<Member>>,
    ) -> Result<(), IoError> {
        let (members, stamps) = (self.members, &self.metadata.stamps);
        let events = next.superblock.events;
        next.superblock.updated = timestamp(members.runtime.wall_time());
        next.bitmap.iter_mut().for_each(|bitmap| bitmap.header.events = events);
        let is_new_event = events > self.stored().superblock.events;

        // What a superblock refers to goes first. Then members that have only just been given a
        // role: the others' tables must not name one whose own superblock does not say how little
        // it holds. But those that a reshape adds come last: none must be alone in saying that it has begun.
        let [mut supports, mut newcomers, mut others, mut latecomers] =
            [(); 4].map(|()| RawWrites::new());
        let mut stamped = Vec::new();
        for (role, member) in listed.seated() {
            let mut label = next.label(member).clone();
            let is_holder = listed.seats[role.0].holder.iter().any(|h| Arc::ptr_eq(h, member));
            label.superblock.set(feature::REPLACEMENT, !is_holder);
            let step = match label.superblock.own_role() {
                _ if label.is_newcomer => &mut newcomers,
                Some(_) => &mut others,
                None => &mut latecomers,
            };
            let gets_stamp = is_new_event && label.has_area;
            let writes = label.update(next, gets_stamp || member.stamp() > 0);
            stamped.extend(gets_stamp.then_some(member));
            supports.extend(writes.supports.into_iter().map(|write| (member, write)));
            step.push((member, writes.superblock));
            *next.label_mut(member) = label;
        }

        self.state.is_unfinished = true;
        self.state.stored.labels.values_mut().for_each(|label| label.has_current_bitmap = false);
        let durability = Barrier::Superblock.durability(&members.options);
        let may_vouch = !self.state.has_unlisted_vacancy;
        let stamping = stamps.stamp_update(members, &stamped, events, may_vouch);
        let (outcome, ()) =
            futures_util::future::join(members.write_raw(supports, durability), stamping).await;
        outcome?;
        for step in
            [newcomers, others].into_iter().chain(Some(latecomers).filter(|it| !it.is_empty()))
        {
            self.check_survival(next, listed)?;
            // The holder stays if the one that was to displace it fails first.
            if successor.is_some_and(|successor| !successor.is_working()) {
                return Err(IoError::Stalled);
            }
            members.write_raw(step, durability).await?;
        }

        for (_, member) in listed.seated() {
            if let Some(list) = next.label_mut(member).unwritten_bad_blocks.take() {
                member
                    .on_both_sides()
                    .for_each(|member| member.edit_bad_blocks(|old| old.clone_from(&list)));
            }
        }
        (self.state.stored, self.state.is_unfinished) = (next.clone(), false);
        *self.metadata.summary.lock() = next.summary();
        Ok(())
    }
}

impl Stored {
    fn list_roles(&mut self, roster: &Roster) {
        let table = &mut self.superblock.roles;
        let is_role = |entry: &&mut u16| usize::from(**entry) < roster.seats.len();
        table.iter_mut().filter(is_role).for_each(|entry| *entry = FAULTY);
        let seated = roster.seated().map(|(role, member)| (member, role.0 as u16));
        for (member, entry) in seated.chain(roster.spares.iter().map(|spare| (spare, SPARE))) {
            let number = usize::from(member.number);
            table.resize(table.len().max(number + 1), SPARE);
            table[number] = entry;
        }
    }
}
