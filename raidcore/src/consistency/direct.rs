//! Writing straight in place, with no journal.

use std::sync::atomic::Ordering::SeqCst;

use super::{Unplanned, Volume};
use crate::Payload;
use crate::disk::Durability;
use crate::error::IoError;
use crate::member::{Fit, Roster, TableUpdate};
use crate::overlay::{Change, Fill, patch};
use crate::ranges::widen;
use crate::stripe::{Mode, batches};

/// Long runs of zeros go out this much per member at a time.
const ZERO_BATCH_BYTES: u64 = 8 << 20;

/// When a write that has its rows begins to work on them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Start {
    AtOnce,
    OnNextPoll,
}

impl Volume {
    /// Writes one change in place, with no journal.
    #[inline]
    pub async fn write_through(
        &self,
        change: Change,
        durability: Durability,
        start: Start,
    ) -> Result<(), IoError> {
        let spans = self.spans_under(&change.range());
        let _locked = self.stripes.locks.lock(Mode::Exclusive, spans).await;
        if start == Start::OnNextPoll {
            self.members().runtime.yield_now().await;
        }
        let roster = self.members().roster();
        if let Fill::Data(_) = change.fill {
            return self.write_batch(&roster, &[change], durability).await;
        }
        for batch in batches(&roster.layout, vec![change], ZERO_BATCH_BYTES, roster.zeroes_fast()) {
            Box::pin(self.write_batch(&roster, &batch, durability)).await?;
        }
        Ok(())
    }

    /// Writes sorted, disjoint changes in place as one, with the gaps between them filled in.
    pub async fn write_gathered(&self, changes: Vec<Change>) -> Result<(), IoError> {
        let (Some(first), Some(last)) = (changes.first(), changes.last()) else { return Ok(()) };
        let bytes = widen(&(first.offset..last.range().end), self.stripes.granule_bytes());
        let _locked = self.stripes.locks.lock(Mode::Exclusive, self.spans_under(&bytes)).await;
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
