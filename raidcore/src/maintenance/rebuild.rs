//! Filling a new member from the others, or a replacement from the member that it replaces.

use std::ops::Range;
use std::sync::Arc;

use super::Maintenance;
use super::sweep::Job;
use crate::Role;
use crate::disk::{Durability, Provision};
use crate::error::IoError;
use crate::format::superblock::feature;
use crate::member::{ALL_STRIPES, Effort, Failure, Member, Roster, TableUpdate, Writes};
use crate::metadata::{Edit, Metadata};
use crate::options::safeguard::Barrier;
use crate::overlay::Change;
use crate::status::{Health, Task};
use crate::stripe::{Bands, Mode, Purpose, Units, first_marked};

struct Rebuild<'a> {
    maintenance: &'a Maintenance,
    metadata: &'a Metadata,
    role: Role,
    target: &'a Arc<Member>,
    /// It held this role before, and lacks only what the bitmap marks.
    is_catching_up: bool,
}

impl Maintenance {
    /// The member to fill next: one that restores redundancy before one that only replaces.
    pub(super) fn next_rebuild(&self) -> Option<(Role, Arc<Member>)> {
        let (roster, trust) = (self.members().roster(), &self.volume.stripes.trust);
        if roster.health() == Health::Failed
            || trust.suspect().is_some()
            || self.volume.seam.is_some()
        {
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
        let editor = metadata.lock(self.members()).await;
        let is_catching_up =
            editor.stored().label(target).superblock.has(feature::REBUILD_FROM_BITMAP);
        drop(editor);
        let job = Rebuild { maintenance: self, metadata, role, target, is_catching_up };
        tracing::info!(member = ?target.name(), %role, from_bitmap = is_catching_up, "rebuilding");
        if self.sweep(&job, &self.volume.stripes, target.filled_stripes()).await? {
            job.finish().await?;
        }
        Ok(())
    }
}

impl Rebuild<'_> {
    async fn write(&self, changes: Vec<Change>, table_update: TableUpdate) -> Result<(), IoError> {
        let volume = &self.maintenance.volume;
        let mut writes = Writes::default();
        changes.into_iter().for_each(|change| writes.push_to(self.target, 0, change));
        volume.members().prepare(&mut writes).await?;
        volume.members().reserve(&writes, || Effort::Ask).await?;
        volume.members().write(&writes, Durability::Cached, table_update).await?;
        volume.unlist_rewritten(&writes).await
    }

    async fn finish(&self) -> Result<(), IoError> {
        let members = self.maintenance.members();
        self.maintenance.volume.share_log_with(self.target).await?;
        self.checkpoint(members.roster().layout.stripes()).await?;
        let mut editor = self.metadata.lock(members).await;
        let holder = members.roster().seats[self.role.0].holder.clone();
        editor.apply(Edit::Filled { member: self.target, stripes: ALL_STRIPES }).await?;
        if let Some(holder) = holder.filter(|h| matches!(h.failure(), Some(Failure::Replaced))) {
            editor.bury(&holder).await;
        } else if !self.target.is_working() {
            return Ok(());
        }
        tracing::info!(member = ?self.target.name(), role = %self.role, "the rebuild is complete");
        Ok(())
    }
}

impl Job for Rebuild<'_> {
    const TASK: Task = Task::Rebuild;
    const MODE: Mode = Mode::Shared;

    fn is_wanted(&self) -> bool {
        self.maintenance.next_rebuild().is_some_and(|(_, next)| Arc::ptr_eq(&next, self.target))
    }

    async fn first_due(&self, roster: &Roster, stripes: &Range<u64>) -> Option<Range<u64>> {
        if self.is_catching_up
            && let Some(bitmap) =
                &self.metadata.lock(self.maintenance.members()).await.stored().bitmap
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
            self.write(vec![Change::zeros(range, Provision::Release)], TableUpdate::Later).await?;
        }
        Ok(stripes.end)
    }

    async fn process(&self, roster: &Roster, mut bands: Bands) -> Result<(), IoError> {
        let volume = &self.maintenance.volume;
        for band in &mut bands {
            band.wanted =
                roster.layout.unit_on(band.stripe, self.role).into_iter().collect::<Units>();
        }
        let (mut changes, mut disputed, mut lost) = (Vec::new(), Vec::new(), Vec::new());
        for band in volume.stripes.fetch(roster, bands, Purpose::Change).await? {
            for unit in band.wanted.iter() {
                let (_, range) = roster.place(band.stripe, unit, &band.rows);
                let in_doubt = band.in_doubt.as_ref().and_then(|columns| columns.get(unit));
                match band.columns.get(unit).or(in_doubt) {
                    Some(content) => changes.push(Change::data(range.start, content.clone())),
                    None => lost.push((self.target, range.clone())),
                }
                // A replacement takes over such a block with its doubt, since its holder will leave.
                disputed.extend(in_doubt.map(|content| Change::data(range.start, content.clone())));
            }
        }
        if !lost.is_empty() {
            volume.list_as_bad(&lost).await?;
        }
        self.write(changes, TableUpdate::Later).await?;
        self.write(disputed, TableUpdate::Disputed).await
    }

    fn advance(&self, stripe: u64) {
        self.target.set_filled_stripes(stripe);
    }

    async fn checkpoint(&self, stripe: u64) -> Result<(), IoError> {
        let members = self.maintenance.members();
        // A batch that was planned without the target must be in place, or durably taken back.
        drop(self.maintenance.volume.pause_journal().await?);
        members.write_checksums(&[self.target]).await?;
        self.maintenance.volume.flush_only(&[self.target], Barrier::Rebuilt).await?;
        let mut editor = self.metadata.lock(members).await;
        editor.apply(Edit::Filled { member: self.target, stripes: stripe }).await
    }
}
