//! Keeping redundancy right across crashes: md's metadata and bitmap, and our journal.

mod bad_blocks;
mod barrier;
mod intent;
pub(crate) mod journal;
mod metadata;
mod regions;

use std::ops::Range;
use std::sync::Arc;

pub use barrier::Barrier;
use journal::Journal;
pub(crate) use metadata::{Metadata, State};
pub(crate) use regions::{Idle, Regions};

use crate::Payload;
use crate::array::{Health, IoError};
use crate::disk::Durability;
use crate::member::{Member, Roster, TableUpdate};
use crate::overlay::{Change, Fill, patch, widen};
use crate::stripe::{Mode, Span, Stripes, Update, batches};

/// Without a journal, long runs of zeros go out this much per member at a time.
const ZERO_BATCH_BYTES: u64 = 8 << 20;

/// When a write that has its rows begins to work on them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Start {
    AtOnce,
    OnNextPoll,
}

/// The stripes of an array, with whatever keeps them consistent.
pub(crate) struct Volume {
    pub stripes: Stripes,
    /// `None` where nothing is ever recorded: in RAID 0 and in a bare array.
    pub metadata: Option<Metadata>,
    pub journal: Option<Journal>,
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
            self.stripes.members.runtime.yield_now().await;
        }
        let roster = self.stripes.members.roster();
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
        let roster = self.stripes.members.roster();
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

    fn spans_under(&self, bytes: &Range<u64>) -> impl Iterator<Item = Span> + use<> {
        let bytes = widen(bytes, self.stripes.granule_bytes());
        Span::under(&self.stripes.members.roster().layout, bytes)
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
        let _intent = self.declare_intent(roster, changes).await?;
        let update = self.plan(roster, changes).await?;
        self.stripes.members.write(&update.writes, durability, TableUpdate::Now).await?;
        self.unlist_rewritten(&update.writes).await?;
        self.settle_losses().await?;
        if update.unstorable.is_empty() { Ok(()) } else { Err(IoError::Unrecoverable) }
    }

    /// Plans locked changes, and records what has to be on disk before they are.
    #[inline]
    async fn plan<'r>(
        &self,
        roster: &'r Roster,
        changes: &[Change],
    ) -> Result<Update<'r>, IoError> {
        let update = self.stripes.plan(roster, changes).await?;
        if !update.void_parity.is_empty() {
            Box::pin(self.list_as_bad(&update.void_parity)).await?;
        }
        Ok(update)
    }

    /// Makes every write that has completed durable, in place.
    pub async fn flush(&self) -> Result<(), IoError> {
        match &self.journal {
            Some(journal) => {
                journal.cache.drain().await?;
                self.settle_losses().await
            }
            None => self.flush_members(Barrier::Client).await,
        }
    }

    /// Tries again the writes that found no room. Until they fit, none to the same place can.
    #[inline]
    pub async fn retry_held_writes(&self) -> Result<(), IoError> {
        if self.stripes.members.has_held_writes() {
            Box::pin(self.flush_members(Barrier::Client)).await?;
        }
        Ok(())
    }

    /// Flushes every working member.
    pub async fn flush_members(&self, barrier: Barrier) -> Result<(), IoError> {
        let roster = self.stripes.members.roster();
        self.flush_only(&roster.working().collect::<Vec<_>>(), barrier).await
    }

    /// Flushes `members`, and records the loss of any member so far.
    pub async fn flush_only(
        &self,
        members: &[&Arc<Member>],
        barrier: Barrier,
    ) -> Result<(), IoError> {
        if barrier.is_kept(&self.stripes.members.options) {
            self.stripes.members.flush(members).await?;
        }
        self.settle_losses().await
    }

    /// Returns once the metadata counts on no failed member. Every acknowledgement passes here.
    #[inline]
    pub async fn settle_losses(&self) -> Result<(), IoError> {
        if !self.stripes.members.has_unrecorded_loss() {
            return Ok(());
        }
        Box::pin(async {
            let Some(metadata) = &self.metadata else {
                let is_failed = self.stripes.members.roster().health() == Health::Failed;
                return if is_failed { Err(IoError::Failed) } else { Ok(()) };
            };
            let mut state = metadata.lock().await;
            if self.stripes.members.has_unrecorded_loss() {
                state.commit(&self.stripes.members).await?;
            }
            Ok(())
        })
        .await
    }
}
