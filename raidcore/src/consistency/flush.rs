//! Flushing members, and the check that every acknowledgement passes.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::{Client, Volume};
use crate::disk::Durability;
use crate::error::IoError;
use crate::member::Member;
use crate::metadata::{Edit, confirm};
use crate::options::safeguard::Barrier;

impl Volume {
    /// Tells `client` of any write of its concern that has been lost.
    pub(crate) fn report_loss(&self, client: &Client) -> Result<(), IoError> {
        self.losses.report_to(client).inspect_err(|_| {
            self.journal.iter().for_each(|journal| journal.cache.note_reported(&self.losses));
        })
    }

    /// The same as [`flush`](Self::flush), and in place whatever the way of committing.
    pub(crate) async fn flush_in_place(&self) -> Result<(), IoError> {
        let Some(journal) = &self.journal else { return self.flush().await };
        journal.cache.drain().await?;
        self.settle_losses().await
    }

    /// Makes every write that has completed durable, unless it has been lost.
    pub(crate) async fn flush(&self) -> Result<(), IoError> {
        if let Some(journal) = &self.journal {
            self.make_durable(journal).await?;
            return self.settle_losses().await;
        }
        self.flushes_under_way.fetch_add(1, SeqCst);
        let was_unflushed = self.is_unflushed.swap(false, SeqCst);
        let stamps = self.metadata.as_ref().map(|metadata| &metadata.stamps);
        let outcome = if was_unflushed && stamps.is_some_and(|s| s.grants_one(self.members())) {
            self.flush_stamped(Barrier::Client).await
        } else {
            self.flush_members(Barrier::Client).await
        };
        self.is_unflushed.fetch_or(was_unflushed && outcome.is_err(), SeqCst);
        self.flushes_under_way.fetch_sub(1, SeqCst);
        outcome
    }

    /// Whether acknowledged writes may be in the members' volatile caches, and nowhere else.
    pub(crate) fn is_unflushed(&self) -> bool {
        self.flushes_under_way.load(SeqCst) > 0 || self.is_unflushed.load(SeqCst)
    }

    /// Flushes every working member, and has each vouch that the others have come this far.
    pub(super) async fn flush_stamped(&self, barrier: Barrier) -> Result<(), IoError> {
        let (members, roster) = (self.members(), self.members().roster());
        let targets: Vec<_> = roster.working().filter(|member| member.stamp() > 0).collect();
        let Some(metadata) = self.metadata.as_ref().filter(|_| !targets.is_empty()) else {
            return self.flush_members(barrier).await;
        };
        let stamping = metadata.stamps.next(members).await;
        let written = stamping.write(members, &targets, Durability::Cached).await;
        let number = stamping.end();
        self.flush_members(barrier).await?;
        confirm(&written, number);
        metadata.stamps.publish(members, &written).await;
        self.settle_losses().await
    }

    /// Tries again the writes that found no room. Until they fit, none to the same place can.
    #[inline]
    pub(crate) async fn retry_held_writes(&self) -> Result<(), IoError> {
        if self.members().has_held_writes() {
            Box::pin(self.flush_members(Barrier::Client)).await?;
        }
        Ok(())
    }

    /// Flushes every working member.
    pub(crate) async fn flush_members(&self, barrier: Barrier) -> Result<(), IoError> {
        let roster = self.members().roster();
        self.flush_only(&roster.working().collect::<Vec<_>>(), barrier).await
    }

    /// Flushes `members`, and records the loss of any member so far.
    pub(crate) async fn flush_only(
        &self,
        members: &[&Arc<Member>],
        barrier: Barrier,
    ) -> Result<(), IoError> {
        if barrier.is_kept(&self.members().options) {
            self.members().flush(members).await?;
        }
        self.settle_losses().await
    }

    /// Returns once the metadata counts on no failed member. Every acknowledgement passes here.
    #[inline]
    pub(crate) async fn settle_losses(&self) -> Result<(), IoError> {
        let members = self.members();
        if !members.has_unrecorded_loss() {
            return Ok(());
        }
        Box::pin(async {
            match self.edit_metadata().await {
                Some(mut editor) if members.has_unrecorded_loss() => {
                    editor.apply(Edit::DropLost).await
                }
                _ if members.is_suspended() => Err(IoError::Failed),
                _ => Ok(()),
            }
        })
        .await
    }
}
