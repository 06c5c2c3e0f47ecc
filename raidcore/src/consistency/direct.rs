//! Writing straight in place, with no journal.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::streams::{Shares, Streams};
use super::{Unplanned, Volume};
use crate::Payload;
use crate::disk::{Durability, Room};
use crate::error::IoError;
use crate::member::{Fit, Member, Roster, TableUpdate};
use crate::overlay::{Change, Fill, patch};
use crate::ranges::widen;
use crate::stripe::{Mode, Stripes, batches};

/// Long runs of zeros go out this much per member at a time.
const ZERO_BATCH_BYTES: u64 = 8 << 20;
/// How long a write waits for the rest of its stripe: about what reading that would take.
const LONGEST_JOIN_WAIT: Duration = Duration::from_millis(8);

/// When a write that has its rows begins to work on them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Start {
    AtOnce,
    OnNextPoll,
}

impl Volume {
    /// Writes one change in place, with no journal.
    #[inline]
    pub(crate) async fn write_through(
        &self,
        change: Change,
        durability: Durability,
        start: Start,
    ) -> Result<(), IoError> {
        match &self.streams {
            Some(streams) if durability == Durability::Cached && self.may_join(&change) => {
                return Box::pin(self.write_in_stream(streams, change)).await;
            }
            streams => streams.iter().for_each(|streams| streams.note_other(&change.range())),
        }
        self.write_on(&self.stripes, change, durability, start).await
    }

    #[inline]
    pub(super) async fn write_on(
        &self,
        stripes: &Stripes,
        change: Change,
        durability: Durability,
        start: Start,
    ) -> Result<(), IoError> {
        let _locked =
            stripes.locks.lock(Mode::Exclusive, stripes.spans_under(&change.range())).await;
        if start == Start::OnNextPoll {
            self.members().runtime.yield_now().await;
        }
        let roster = stripes.roster();
        if let Fill::Data(_) = change.fill {
            return self.write_batch(&roster, &[change], durability).await;
        }
        for batch in batches(&roster.layout, vec![change], ZERO_BATCH_BYTES, roster.zeroes_fast()) {
            Box::pin(self.write_batch(&roster, &batch, durability)).await?;
        }
        Ok(())
    }

    /// Writes that go together fail together, so none may while one could be refused alone.
    fn may_join(&self, change: &Change) -> bool {
        let members = self.members();
        let is_plain = |member: &Arc<Member>| {
            !member.has_bad_blocks() && member.raw_disk.room() == Room::Ample
        };
        matches!(change.fill, Fill::Data(_))
            && !members.has_held_writes()
            && members.roster().working().all(is_plain)
    }

    async fn write_in_stream(&self, streams: &Streams, change: Change) -> Result<(), IoError> {
        let stripe_bytes = self.members().roster().layout.stripe_bytes();
        let (_entered, Shares { handed_over, rest, lead }) = streams.enter(change, stripe_bytes);
        let mut outcome = Ok(());
        if let Some(rest) = rest {
            let end = lead.as_ref().map_or(rest.range().end, |lead| lead.stripe_end);
            let _locked = self
                .stripes
                .locks
                .lock(Mode::Exclusive, self.stripes.spans_under(&(rest.offset..end)))
                .await;
            let (mut changes, mut followers) = (vec![rest], Vec::new());
            if let Some(mut lead) = lead {
                self.members().runtime.timeout(LONGEST_JOIN_WAIT, &mut lead.waiting).await;
                let parts;
                (parts, followers) = streams.collect(lead);
                changes.extend(parts);
            }
            outcome =
                self.write_batch(&self.members().roster(), &changes, Durability::Cached).await;
            followers.into_iter().for_each(|follower| _ = follower.send(outcome));
        }
        match handed_over {
            Some(start) => start.await.unwrap_or(Err(IoError::Closed)).and(outcome),
            None => outcome,
        }
    }

    /// Writes sorted, disjoint changes in place as one, with the gaps between them filled in.
    pub(crate) async fn write_gathered(&self, changes: Vec<Change>) -> Result<(), IoError> {
        let (Some(first), Some(last)) = (changes.first(), changes.last()) else { return Ok(()) };
        let bytes = widen(&(first.offset..last.range().end), self.stripes.granule_bytes());
        self.streams.iter().for_each(|streams| streams.note_other(&bytes));
        let _locked =
            self.stripes.locks.lock(Mode::Exclusive, self.stripes.spans_under(&bytes)).await;
        let roster = self.members().roster();
        let len = bytes.end - bytes.start;
        let has_gaps = changes.iter().map(Change::len).sum::<u64>() < len;
        let base = if has_gaps {
            self.stripes.read_locked(&roster, &bytes).await?
        } else {
            Payload::zeros(len as usize)
        };
        let whole = Change::data(bytes.start, patch(&base, bytes.start, changes));
        self.write_batch(&roster, &[whole], Durability::Cached).await
    }

    #[inline]
    async fn write_batch(
        &self,
        roster: &Roster,
        changes: &[Change],
        durability: Durability,
    ) -> Result<(), IoError> {
        self.retry_held_writes().await?;
        self.settle_losses().await?;
        let _marked = self.declare_intent(roster, changes).await?;
        let update = match self.plan(roster, changes).await {
            Ok(update) => update,
            Err(Unplanned::Refused(error) | Unplanned::Stopped(error)) => return Err(error),
        };
        let fit = self.members().write(&update.writes, durability, TableUpdate::Now).await?;
        if durability == Durability::Cached && !self.is_unflushed.load(SeqCst) {
            self.is_unflushed.store(true, SeqCst);
        }
        self.unlist_rewritten(&update.writes).await?;
        self.settle_losses().await?;
        match fit {
            _ if !update.unstorable.is_empty() => Err(IoError::Unrecoverable),
            Fit::Unallocated => Err(IoError::NoSpace),
            Fit::Whole => Ok(()),
        }
    }
}
