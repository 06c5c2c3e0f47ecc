//! The commit log: a flush is answered once the cached writes are durable in it.
//!
//! It holds clients' changes and no parity, mirrored on one member more than the array can lose.
//! The writes stay in the cache, and reach their places through the journal like any other.

mod scan;

use std::ops::Range;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use super::cache::{Append, Checkpoint};
use super::{Journal, Volume};
use crate::disk::{Durability, Room};
use crate::error::IoError;
use crate::format::BLOCK_BYTES;
use crate::format::area::derive_id;
use crate::format::log::{Entry, Place};
use crate::member::{Effort, Member, RawWrites, Roster, Seat, Writes};
use crate::metadata::{Edit, Summary};
use crate::options::safeguard::Rule;
use crate::overlay::{Change, Fill};
use crate::ranges::widen;
use crate::stripe::{Code, Mode};
use crate::{ArrayOffset, Payload};

/// Where the log lies on each member.
#[derive(Clone)]
pub(crate) struct Space(pub Range<u64>);

impl Space {
    pub(crate) fn lap_bytes(&self) -> u64 {
        (self.0.end - self.0.start) / 2 / BLOCK_BYTES * BLOCK_BYTES
    }

    fn offset_of(&self, place: Place) -> u64 {
        self.0.start + place.lap % 2 * self.lap_bytes() + place.position
    }
}

/// The members in the first roles, of which no tolerated loss takes all. In RAID 10 they are a pair.
fn holders(roster: &Roster) -> impl Iterator<Item = &Arc<Member>> {
    let seats = &roster.seats[..=roster.layout.geometry().check_units()];
    seats.iter().flat_map(Seat::members).filter(|member| member.is_working())
}

impl Volume {
    /// Returns once every write so far is durable in the log or in place, or has been refused.
    pub(in crate::consistency) async fn make_durable(
        &self,
        journal: &Journal,
    ) -> Result<(), IoError> {
        match &journal.log {
            Some(space) if self.append(journal, space).await => Ok(()),
            _ => journal.cache.drain().await,
        }
    }

    /// Whoever gets the turn logs the writes of all who wait for it. Returns whether the log would do.
    async fn append(&self, journal: &Journal, space: &Space) -> bool {
        let cache = &journal.cache;
        let last_write = cache.last_write();
        let _turn = cache.log_turn.lock().await;
        if cache.is_durable(last_write) {
            return true;
        }
        if !self.may_log() {
            return false;
        }
        let Some(append) = cache.begin_append(|| self.new_first_lap(journal)) else { return false };
        let mut pending = Pending { journal, append, is_ended: false };
        let is_stored = self.store_entry(space, &pending.append).await.is_ok();
        pending.is_ended = true;
        cache.end_append(&pending.append, is_stored)
    }

    /// A number that no entry on the members is likely to have.
    fn new_first_lap(&self, journal: &Journal) -> u64 {
        let now = self.members().runtime.wall_time().duration_since(UNIX_EPOCH).unwrap_or_default();
        let events = self.metadata.as_ref().map_or(0, |metadata| metadata.summary().events);
        let salts = [self.stamps().run(), events, now.as_nanos() as u64];
        derive_id(uuid::Uuid::from_u64_pair(journal.epoch, 0), salts)
    }

    /// What is logged has been promised, so it must be sure to find its place. And entries leave no
    /// stamp, so nothing would show that a last copy has gone back in time.
    fn may_log(&self) -> bool {
        let roster = self.members().roster();
        !self.members().is_short_of_room()
            && !roster.working().any(|member| member.has_bad_blocks())
            && holders(&roster).filter(|member| member.is_complete()).count() >= 2
    }

    async fn store_entry(&self, space: &Space, append: &Append) -> Result<(), IoError> {
        let (members, entry) = (self.members(), &append.entry);
        if members.roster().working().any(|member| member.raw_disk.room() != Room::Ample) {
            Box::pin(self.reserve_places(&entry.changes)).await?;
        }
        if append.is_first {
            Box::pin(self.name_lap(Some(entry.place.lap))).await?;
        }
        let (roster, write) =
            (members.roster(), Change::data(space.offset_of(entry.place), entry.encode()));
        let copies = if Rule::CommitLog.is_kept(&members.options) { usize::MAX } else { 1 };
        let writes: RawWrites<'_> =
            holders(&roster).take(copies).map(|m| (m, write.clone())).collect();
        self.write_entries(writes).await
    }

    async fn write_entries(&self, writes: RawWrites<'_>) -> Result<(), IoError> {
        let results = self.members().try_write(&writes, Durability::Stable).await?;
        let mut outcomes = writes.iter().zip(&results);
        if outcomes.any(|((member, _), result)| result.is_err() && member.is_working()) {
            self.members().note_refusal();
            return Err(IoError::NoSpace);
        }
        self.settle_losses().await
    }

    /// Reserves the room that `changes` and their redundancy will need in place.
    async fn reserve_places(&self, changes: &[Change]) -> Result<(), IoError> {
        let members = self.members();
        let spans: Vec<_> =
            changes.iter().flat_map(|c| self.stripes.spans_under(&c.range())).collect();
        let _locked = self.stripes.locks.lock(Mode::Exclusive, spans).await;
        let (roster, mut writes) = (members.roster(), Writes::default());
        for change in changes {
            // Zeros that are to stay allocated learn only in place whether they can.
            let Fill::Data(_) = change.fill else { return Err(IoError::NoSpace) };
            let blocks = widen(&change.range(), BLOCK_BYTES);
            for piece in roster.layout.pieces(ArrayOffset(blocks.start), blocks.end - blocks.start)
            {
                let checks = Code::new(&roster.layout, piece.stripe).checks;
                for unit in checks.iter().chain([piece.unit]) {
                    let (role, range) = roster.place(piece.stripe, unit, &piece.rows);
                    let stand_in = Payload::zeros((range.end - range.start) as usize);
                    writes.push(&roster, role, piece.stripe, Change::data(range.start, stand_in));
                }
            }
        }
        members.prepare(&mut writes).await?;
        members.reserve(&writes, || Effort::Allocate).await
    }

    /// Durably lets go of the entries that a group has put in place. Until then, a replay could
    /// undo its later writes.
    pub(super) async fn checkpoint(
        &self,
        journal: &Journal,
        checkpoint: Checkpoint,
    ) -> Result<(), IoError> {
        if checkpoint == Checkpoint::Nothing {
            return Ok(());
        }
        let turn = journal.cache.log_turn.lock().await;
        let first_lap = journal.cache.first_lap_after(checkpoint);
        // Entries may go on being added, unless the log is about to be called empty.
        let _turn = first_lap.is_none().then_some(turn);
        self.name_lap(first_lap).await?;
        journal.cache.end_checkpoint(first_lap);
        Ok(())
    }

    async fn name_lap(&self, first_lap: Option<u64>) -> Result<(), IoError> {
        let mut editor = self.edit_metadata().await.expect("a journal has metadata");
        editor.apply(Edit::LogLap(first_lap)).await
    }

    /// Gives a member that is about to count the entries from before its time.
    pub(crate) async fn share_log_with(&self, member: &Arc<Member>) -> Result<(), IoError> {
        let (Some(journal), Some(metadata)) = (&self.journal, &self.metadata) else {
            return Ok(());
        };
        let _turn = journal.cache.log_turn.lock().await;
        let Summary { log_lap: Some(first_lap), area: Some(area), .. } = metadata.summary() else {
            return Ok(());
        };
        if !holders(&self.members().roster()).any(|holder| Arc::ptr_eq(holder, member)) {
            return Ok(());
        }
        let space = Space(area.plan.log());
        let (entries, is_whole) = self.scan_log(&space, first_lap).await?;
        if !is_whole {
            // The next checkpoint ends that.
            return Err(IoError::Stalled);
        }
        let copy =
            |entry: &Entry| (member, Change::data(space.offset_of(entry.place), entry.encode()));
        self.write_entries(entries.iter().map(copy).collect()).await
    }
}

/// Seals the log if its caller goes away, since nobody then knows whether the entry is there.
struct Pending<'j> {
    journal: &'j Journal,
    append: Append,
    is_ended: bool,
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        if !self.is_ended {
            self.journal.cache.end_append(&self.append, false);
        }
    }
}
