//! The redo journal: acknowledged writes wait in memory, and reach the members in batches.
//!
//! Each member has room for one record, holding its own share of the latest batch. A batch is
//! logged and flushed, then written in place and flushed, and only then does the next begin. So at
//! any moment at most one batch is half written, and every member that it touches has its record.
//! `docs/crash-safety.md` has the whole argument.

mod cache;
mod commit;
mod fresh;
mod group;
mod incomplete;
mod keeping;
mod log;
mod records;
mod replay;
mod ring;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use cache::Ack;
pub(crate) use cache::WriteCache;
pub(crate) use keeping::Keeping;
pub(crate) use log::Space;
pub(crate) use replay::LastRun;
pub(crate) use ring::Ring;

use super::Volume;
use crate::Payload;
use crate::disk::{DiskError, Durability, Provision};
use crate::error::IoError;
use crate::fair_mutex::{FairGuard, FairMutex};
use crate::format::superblock::Side;
use crate::format::{BLOCK_BYTES, area};
use crate::member::{Member, RawWrites};
use crate::options::Access;
use crate::options::safeguard::Barrier;
use crate::overlay::{Change, Fill};
use crate::status::Health;

pub(crate) struct Journal {
    /// It outlives a suspension, and with it every acknowledged write.
    pub cache: Arc<WriteCache>,
    pub commits: AtomicU64,
    pub committed_bytes: AtomicU64,
    /// The commit log, if flushes are answered from it.
    pub log: Option<Space>,
    journal_bytes: u64,
    epoch: u64,
    /// Whether the format has records for fresh stripes, and whether the last batch was mostly those.
    has_fresh_records: bool,
    is_filling: AtomicBool,
    /// Held from a batch's first record to its last flush. Taken after any stripe lock.
    turn: FairMutex<Turn>,
}

#[derive(Default)]
pub(crate) struct Turn {
    /// Higher than that of any record on any member.
    next_sequence: u64,
    /// Whether the last batch ended in an error, and may not be durable in place.
    is_unsettled: bool,
    /// Whether recovery has had to leave that batch's records, which must go once it is.
    has_spent_records: bool,
}

impl Journal {
    pub(crate) fn new(area: &area::Area, cache: Arc<WriteCache>, log: Option<Space>) -> Self {
        Self {
            cache,
            log,
            has_fresh_records: area.plan.version >= 2,
            is_filling: AtomicBool::new(false),
            commits: AtomicU64::new(0),
            committed_bytes: AtomicU64::new(0),
            journal_bytes: area.plan.journal_bytes,
            epoch: area.epoch,
            turn: FairMutex::default(),
        }
    }

    /// What records are marked with, which tells the layout that their offsets are of.
    fn epoch_on(&self, side: Side) -> u64 {
        self.epoch.wrapping_add((side == Side::Narrow).into())
    }
}

/// Shows that no batch is under way, and that the last one is durable in place.
pub(crate) type Paused<'j> = FairGuard<'j, Turn>;

impl Volume {
    /// Hands `change` to the journal, and returns when it may be acknowledged.
    #[inline]
    pub(crate) async fn write_cached(
        &self,
        journal: &Journal,
        change: Change,
        durability: Durability,
    ) -> Result<(), IoError> {
        let members = self.members();
        if members.is_suspended() {
            return Err(IoError::Failed);
        }
        let ack = match (durability, &change.fill) {
            _ if self.may_need_lost_block(&change) => Ack::InPlace,
            (Durability::Cached, _) => Ack::Early,
            (Durability::Stable, Fill::Data(_)) => Ack::Durable,
            // The log would let any amount of work pile up behind them.
            (Durability::Stable, Fill::Zeros { .. }) => Ack::InPlace,
        };
        let is_short_of_room = || members.is_short_of_room();
        journal.cache.write(change, ack, is_short_of_room, || self.make_durable(journal)).await?;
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
    pub(crate) async fn pause_journal(&self) -> Result<Option<Paused<'_>>, IoError> {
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
        if turn.has_spent_records {
            self.wipe_records(&turn, &self.members().roster().working().collect::<Vec<_>>())
                .await?;
            turn.has_spent_records = false;
        }
        Ok(turn)
    }

    /// With no request under way: makes every write durable in place, and leaves nothing to replay.
    pub(crate) async fn empty_journal(&self) -> Result<(), IoError> {
        self.flush_in_place().await?;
        let Some(paused) = self.pause_journal().await? else { return Ok(()) };
        if self.metadata.as_ref().is_some_and(|metadata| metadata.summary().log_lap.is_some()) {
            return Err(IoError::Stalled);
        }
        self.wipe_records(&paused, &self.members().roster().working().collect::<Vec<_>>()).await
    }

    /// Makes repairs durable, and destroys the records, which may hold what has been repaired.
    pub(crate) async fn supersede_records(
        &self,
        paused: &Paused<'_>,
        barrier: Barrier,
    ) -> Result<(), IoError> {
        let roster = self.members().roster();
        let working: Vec<_> = roster.working().collect();
        self.members().write_checksums(&working).await?;
        self.flush_only(&working, barrier).await?;
        self.wipe_records(paused, &working).await
    }

    /// Durably destroys the records of `members`.
    pub(crate) async fn wipe_records(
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
