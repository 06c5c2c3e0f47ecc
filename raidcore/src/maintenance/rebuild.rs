//! Filling a new member from the others, or a replacement from the member that it replaces.

use std::ops::Range;
use std::sync::Arc;

use super::Keeper;
use super::sweep::Job;
use crate::Role;
use crate::array::{Health, IoError, Task};
use crate::consistency::{Barrier, Metadata};
use crate::disk::{Durability, Provision};
use crate::format::superblock::feature;
use crate::member::{ALL_STRIPES, Member, Roster, TableUpdate, Writes};
use crate::overlay::Change;
use crate::stripe::{Bands, Mode, Units, first_marked};

struct Rebuild<'a> {
    keeper: &'a Keeper,
    metadata: &'a Metadata,
    role: Role,
    target: &'a Arc<Member>,
    /// It held this role before, and lacks only what the bitmap marks.
    is_catching_up: bool,
}

impl Keeper {
    /// The member to fill next: one that restores redundancy before one that only replaces.
    pub(super) fn next_rebuild(&self) -> Option<(Role, Arc<Member>)> {
        let (roster, trust) = (self.members().roster(), &self.volume.stripes.trust);
        if roster.health() == Health::Failed || trust.suspect().is_some() {
            return None;
        }
        let seats = || roster.seats.iter().enumerate();
        let holders = seats().filter_map(|(role, seat)| Some((role, seat.holder.as_ref()?)));
        let replacements =
            seats().filter_map(|(role, seat)| Some((role, seat.replacement.as_ref()?)));
        let mut due = holders.filter(|(_, holder)| !holder.is_complete()).chain(replacements);
        due.find(|(_, member)| member.is_working())
            .map(|(role, member)| (Role(role), member.clone()))
    }

    pub(super) async fn rebuild(&self, role: Role, target: &Arc<Member>) -> Result<(), IoError> {
        let Some(metadata) = &self.volume.metadata else { return Ok(()) };
        let is_catching_up = target.label.lock().superblock.has(feature::REBUILD_FROM_BITMAP);
        let job = Rebuild { keeper: self, metadata, role, target, is_catching_up };
        tracing::info!(member = ?target.name(), %role, from_bitmap = is_catching_up, "rebuilding");
        if self.sweep(&job, target.filled_stripes()).await? {
            job.finish().await?;
        }
        Ok(())
    }
}

impl Rebuild<'_> {
    async fn write(&self, changes: Vec<Change>) -> Result<(), IoError> {
        let volume = &self.keeper.volume;
        let mut writes = Writes::default();
        changes.into_iter().for_each(|change| writes.push_to(self.target, 0, change));
        volume.stripes.members.prepare(&mut writes).await?;
        volume.stripes.members.write(&writes, Durability::Cached, TableUpdate::Later).await?;
        volume.unlist_rewritten(&writes).await
    }

    async fn finish(&self) -> Result<(), IoError> {
        let members = self.keeper.members();
        self.checkpoint(members.roster().layout.stripes()).await?;
        let mut state = self.metadata.lock().await;
        let roster = members.roster();
        if !self.target.is_working() {
            return Ok(());
        }
        self.target.label.lock().set_filled(&roster, self.role, ALL_STRIPES);
        self.target.set_filled_stripes(ALL_STRIPES);
        let holder = roster.seats[self.role.0].holder.as_ref();
        let outgoing =
            holder.filter(|holder| !Arc::ptr_eq(holder, self.target) && holder.is_working());
        if let Some(outgoing) = outgoing {
            // Its own superblock must say that it is complete before any other drops the old holder.
            self.target.label.lock().is_newcomer = true;
            members.fail(outgoing, "it has been replaced");
        }
        state.commit(members).await?;
        if let Some(outgoing) = outgoing {
            let mut roster = Roster::clone(&members.roster());
            roster.forget(outgoing.name());
            members.set_roster(roster);
        }
        tracing::info!(member = ?self.target.name(), role = %self.role, "the rebuild is complete");
        Ok(())
    }
}

impl Job for Rebuild<'_> {
    const TASK: Task = Task::Rebuild;
    const MODE: Mode = Mode::Shared;

    fn is_wanted(&self) -> bool {
        self.keeper.next_rebuild().is_some_and(|(_, next)| Arc::ptr_eq(&next, self.target))
    }

    async fn first_due(&self, roster: &Roster, stripes: &Range<u64>) -> Option<Range<u64>> {
        if self.is_catching_up
            && let Some(bitmap) = &self.metadata.lock().await.bitmap
        {
            return first_marked(&roster.layout, &bitmap.bits, stripes);
        }
        Some(stripes.clone())
    }

    async fn pass_holes(&self, roster: &Roster, stripes: Range<u64>) -> Result<u64, IoError> {
        let layout = &roster.layout;
        let most_stripes = (self.target.zero_step_bytes() / layout.geometry().chunk_bytes).max(1);
        let stripes = stripes.start..stripes.end.min(stripes.start + most_stripes);
        let range = layout.member_range(self.role, &stripes);
        if !range.is_empty() {
            self.write(vec![Change::zeros(range, Provision::Release)]).await?;
        }
        Ok(stripes.end)
    }

    async fn process(&self, roster: &Roster, mut bands: Bands) -> Result<(), IoError> {
        let volume = &self.keeper.volume;
        for band in &mut bands {
            band.wanted =
                roster.layout.unit_on(band.stripe, self.role).into_iter().collect::<Units>();
        }
        let (mut changes, mut lost) = (Vec::new(), Vec::new());
        for band in volume.stripes.fetch(roster, bands).await? {
            for unit in band.wanted.iter() {
                let (_, range) = roster.place(band.stripe, unit, &band.rows);
                match band.columns.get(unit) {
                    Some(content) => changes.push(Change::data(range.start, content.clone())),
                    None => lost.push((self.target, range)),
                }
            }
        }
        if !lost.is_empty() {
            volume.list_as_bad(&lost).await?;
        }
        self.write(changes).await
    }

    fn advance(&self, stripe: u64) {
        self.target.set_filled_stripes(stripe);
    }

    async fn checkpoint(&self, stripe: u64) -> Result<(), IoError> {
        let members = self.keeper.members();
        // A batch that was planned without the target must be in place, or durably taken back.
        drop(self.keeper.volume.pause_journal().await?);
        members.write_checksums(&[self.target]).await?;
        self.keeper.volume.flush_only(&[self.target], Barrier::Rebuilt).await?;
        let mut state = self.metadata.lock().await;
        self.target.label.lock().set_filled(&members.roster(), self.role, stripe);
        state.commit(members).await
    }
}
