//! Moving one window so that a crash at any point loses nothing.
//!
//! A window is locked, copied and flushed, and then the superblocks take the position beyond it.
//! No place is overwritten that the stored position still needs, except from the slots.

use std::ops::Range;
use std::sync::Arc;

use super::mover::Mover;
use super::source::Load;
use crate::ArrayOffset;
use crate::consistency::journal::Paused;
use crate::disk::{Durability, Provision};
use crate::error::IoError;
use crate::maintenance::RETRY_PERIOD;
use crate::member::{Effort, Member, Places, Roster, TableUpdate, Writes};
use crate::options::safeguard::{Barrier, Rule};
use crate::overlay::Change;
use crate::ranges::{cut, joined};
use crate::stripe::{Code, Locked, Mode, batches};

/// How a window is kept from destroying what a crash would need.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Way {
    /// Its new place is clear.
    Straight,
    /// It seems to hold only zeros, which harm nothing where they land on their own source.
    Blank,
    ThroughSlots,
}

/// What a window changes in the bad block lists.
#[derive(Default)]
struct Relisting<'r> {
    rewritten: Vec<(&'r Arc<Member>, Range<u64>)>,
    lost: Vec<(&'r Arc<Member>, Range<u64>)>,
}

impl<'a> Mover<'a> {
    /// Returns false, with nothing done, if a window that seemed blank is not.
    pub(super) async fn move_window(&self, window: &Range<u64>, way: Way) -> Result<bool, IoError> {
        let (course, members) = (&self.seam.course, self.volume.members());
        let locked = self.seam.lock(Mode::Exclusive, [window.clone()]).await;
        let (roster, mut relisting) = (self.new.roster(), Relisting::default());
        let mut staged = None;
        match way {
            Way::Blank if self.source.holes(window).await != [window.clone()] => return Ok(false),
            Way::Blank => {
                let zeros = vec![Change::zeros(window.clone(), Provision::Release)];
                for changes in
                    batches(&roster.layout, zeros, self.slice_member_bytes(), roster.zeroes_fast())
                {
                    let writes = self
                        .plan(&roster, Load { changes, lost: Vec::new() }, &mut relisting)
                        .await?;
                    members.write(&writes, Durability::Cached, TableUpdate::Later).await?;
                }
            }
            Way::Straight => {
                let steps =
                    (course.bytes_filling(self.slice_member_bytes()) / course.step_bytes()).max(1);
                let base = window.start / course.step_bytes() * course.step_bytes();
                for slice in
                    cut(window.start - base..window.end - base, steps * course.step_bytes())
                {
                    let load = self.source.load(&(base + slice.start..base + slice.end)).await?;
                    let writes = self.plan(&roster, load, &mut relisting).await?;
                    members.write(&writes, Durability::Cached, TableUpdate::Later).await?;
                }
            }
            Way::ThroughSlots => {
                staged =
                    Some(self.plan(&roster, self.source.load(window).await?, &mut relisting).await?)
            }
        }
        self.publish(window, locked, &roster, staged, relisting).await.map(|()| true)
    }

    /// The writes that put `load` in the new layout, with their room reserved.
    async fn plan<'r>(
        &self,
        roster: &'r Roster,
        load: Load,
        relisting: &mut Relisting<'r>,
    ) -> Result<Writes<'r>, IoError> {
        let writes = self.new.plan(roster, &load.changes).await?.writes;
        self.volume.members().reserve(&writes, || Effort::Allocate).await?;
        let written = writes.0.iter().map(|write| (write.member, write.change.range()));
        relisting.rewritten.extend(written.filter(|(member, range)| member.lists_as_bad(range)));
        let pieces = joined(load.lost)
            .into_iter()
            .flat_map(|lost| roster.layout.pieces(ArrayOffset(lost.start), lost.end - lost.start));
        for piece in pieces {
            // Its redundancy would yield the zeros that stand in for it.
            for unit in Code::new(&roster.layout, piece.stripe).checks.iter().chain([piece.unit]) {
                let (role, range) = roster.place(piece.stripe, unit, &piece.rows);
                relisting.lost.extend(
                    roster.writers(role, piece.stripe).map(|member| (member, range.clone())),
                );
            }
        }
        Ok(writes)
    }

    /// Wipes the journal's records, whose places are about to be given up, and holds back the next.
    async fn spend_records(&self) -> Result<Option<Paused<'a>>, IoError> {
        let (members, paused) = (self.volume.members(), self.volume.pause_journal().await?);
        if let Some(paused) =
            paused.as_ref().filter(|_| Rule::SpentRecords.is_kept(&members.options))
        {
            self.volume
                .wipe_records(paused, &members.roster().working().collect::<Vec<_>>())
                .await?;
        }
        Ok(paused)
    }

    /// Makes a window durable, and stores the position beyond it. `staged` writes go by the slots.
    async fn publish(
        &self,
        window: &Range<u64>,
        locked: Locked<'_>,
        roster: &Roster,
        staged: Option<Writes<'_>>,
        relisting: Relisting<'_>,
    ) -> Result<(), IoError> {
        let (volume, members) = (self.volume, self.volume.members());
        let (position, Relisting { rewritten, lost }) =
            (self.seam.course.beyond(window), &relisting);
        if !rewritten.is_empty() || !lost.is_empty() {
            // Later there is no way back, and a member whose list is full would be dropped.
            volume
                .edit_metadata()
                .await
                .expect("a reshape has metadata")
                .check_lists(rewritten, lost)?;
        }
        // The slots may lie in the journal's room.
        let mut paused = None;
        match &staged {
            Some(writes) => {
                paused = self.spend_records().await?;
                volume.fill_slots(self.seam, roster, writes, lost, position).await?;
            }
            None => members.write_checksums(&roster.working().collect::<Vec<_>>()).await?,
        }
        if Rule::MovedFirst.is_kept(&members.options) {
            volume.flush_members(Barrier::InPlace).await?;
        }
        if staged.is_none() {
            // In updates of their own, since a member can take the position from another's superblock.
            if !rewritten.is_empty() {
                volume.unlist(rewritten).await?;
            }
            if !lost.is_empty() {
                volume.list_as_bad(lost).await?;
            }
            drop(self.spend_records().await?);
        }
        let mut outcome = self.store(window, staged.as_ref(), lost).await;
        drop((locked, paused));
        while outcome.is_err() && !members.is_suspended() && !self.maintenance.is_stopping() {
            *self.maintenance.reshape_error.lock() = outcome.err();
            members.runtime.timeout(RETRY_PERIOD, members.changed.listen()).await;
            if volume.retry_held_writes().await.is_ok() {
                let _locked = self.seam.lock(Mode::Exclusive, [window.clone()]).await;
                outcome = self.store(window, staged.as_ref(), lost).await;
            }
        }
        outcome
    }

    /// Takes a locked window over to the new layout. After an error it can be repeated.
    async fn store(
        &self,
        window: &Range<u64>,
        staged: Option<&Writes<'_>>,
        lost: &Places<'_>,
    ) -> Result<(), IoError> {
        let position = self.seam.course.beyond(window);
        let mut outcome = self.volume.store_position(position, staged.is_some()).await;
        if outcome.is_ok() {
            self.seam.pass(window);
            if let Some(writes) = staged {
                outcome = self.volume.empty_slots(writes, lost, position).await;
            }
        }
        self.seam.end_window(outcome);
        outcome
    }
}
