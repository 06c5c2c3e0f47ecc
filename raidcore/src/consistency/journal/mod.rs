//! The redo journal: acknowledged writes wait in memory, and reach the members in batches.
//!
//! Each member has room for one record, holding its own share of the latest batch. A batch is
//! logged and flushed, then written in place and flushed, and only then does the next begin. So at
//! any moment at most one batch is half written, and every member that it touches has its record.
//! `docs/crash-safety.md` has the whole argument.

mod cache;
mod commit;
mod group;
mod incomplete;
mod keeping;
mod replay;
mod ring;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

pub(crate) use cache::{Ack, WriteCache};
pub(crate) use keeping::Keeping;
pub(crate) use replay::LastRun;
pub(crate) use ring::Ring;

use super::Volume;
use crate::Payload;
use crate::disk::{DiskError, Durability, Provision};
use crate::error::IoError;
use crate::fair_mutex::{FairGuard, FairMutex};
use crate::format::{BLOCK_BYTES, area};
use crate::member::{Member, RawWrites};
use crate::options::Access;
use crate::options::safeguard::Barrier;
use crate::overlay::Change;
use crate::status::Health;

pub(crate) struct Journal {
    /// It outlives a suspension, and with it every acknowledged write.
    pub cache: Arc<WriteCache>,
    pub commits: AtomicU64,
    pub committed_bytes: AtomicU64,
    journal_bytes: u64,
    epoch: u64,
    /// Held from a batch's first read to its last flush. Taken before any stripe lock.
    turn: FairMutex<Turn>,
}

#[derive(Default)]
pub(crate) struct Turn {
    /// Higher than that of any record on any member.
    next_sequence: u64,
    /// Whether the last batch ended in an error, and may not be durable in place.
    is_unsettled: bool,
}

impl Journal {
    pub fn new(area: &area::Area, cache: Arc<WriteCache>) -> Self {
        Self {
            cache,
            commits: AtomicU64::new(0),
            committed_bytes: AtomicU64::new(0),
            journal_bytes: area.plan.journal_bytes,
            epoch: area.epoch,
            turn: FairMutex::default(),
        }
    }
}

/// Shows that no batch is under way, and that the last one is durable in place.
pub(crate) type Paused<'j> = FairGuard<'j, Turn>;

impl Volume {
    /// Hands `change` to the journal, and returns when it may be acknowledged.
    #[inline]
    pub async fn write_cached(
        &self,
        journal: &Journal,
        change: Change,
        durability: Durability,
    ) -> Result<(), IoError> {
        let members = self.members();
        if members.is_suspended() {
            return Err(IoError::Failed);
        }
        let is_early = durability == Durability::Cached && !self.may_need_lost_block(&change);
        let ack = if is_early { Ack::Early } else { Ack::AfterCommit };
        journal.cache.write(change, ack, || members.is_short_of_room()).await?;
        self.settle_losses().await
    }

    /// Part of a block can be stored only if the rest can be read.
    fn may_need_lost_block(&self, change: &Change) -> bool {
        !(change.offset | change.len()).is_multiple_of(BLOCK_BYTES) && {
            let roster = self.members().roster();
            roster.health() != Health::Healthy || roster.working().any(|m| m.has_bad_blocks())
        }
    }

    /// Holds back the next batch, once the last one is durable in place and its records spent.
    pub async fn pause_journal(&self) -> Result<Option<Paused<'_>>, IoError> {
        match &self.journal {
            Some(journal) => self.take_turn(journal).await.map(Some),
            None => Ok(None),
        }
    }

    async fn take_turn<'j>(&self, journal: &'j Journal) -> Result<Paused<'j>, IoError> {
        let mut turn = journal.turn.lock().await;
        if turn.is_unsettled {
            self.flush_members(Barrier::InPlace).await?;
            turn.is_unsettled = false;
        }
        Ok(turn)
    }

    /// Durably destroys the records of `members`.
    pub async fn wipe_records(
        &self,
        _: &Paused<'_>,
        members: &[&Arc<Member>],
    ) -> Result<(), IoError> {
        let header = area::JOURNAL_OFFSET..area::JOURNAL_OFFSET + BLOCK_BYTES;
        let zeros = Change::data(header.start, Payload::zeros(BLOCK_BYTES as usize));
        let wipes: RawWrites<'_> = members.iter().map(|&member| (member, zeros.clone())).collect();
        if self.members().options.access == Access::ReadOnly {
            return Ok(());
        }
        let durability = Barrier::Wiped.durability(&self.members().options);
        let results = self.members().try_write(&wipes, durability).await?;
        // A hole needs no room.
        let mut results = results.iter();
        let mut full = members.to_vec();
        full.retain(|_| matches!(results.next(), Some(Err(DiskError::NoSpace))));
        let hole = |&member| (member, Change::zeros(header.clone(), Provision::Release));
        self.members().write_raw(full.iter().map(hole).collect(), durability).await?;
        self.members().flush(&full).await
    }
}
