//! The redo journal: acknowledged writes wait in memory, and reach the members in batches.
//!
//! Each member has room for one record, holding its own share of the latest batch. A batch is
//! logged and flushed, then written in place and flushed, and only then does the next begin. So at
//! any moment at most one batch is half written, and every member that it touches has its record.
//! `docs/crash-safety.md` has the whole argument.

mod cache;
mod commit;
mod incomplete;
mod replay;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

pub(crate) use cache::WriteCache;

use super::{Barrier, Volume};
use crate::Payload;
use crate::array::IoError;
use crate::fair_mutex::{FairGuard, FairMutex};
use crate::format::{BLOCK_BYTES, area};
use crate::member::Member;
use crate::overlay::Change;

pub(crate) struct Journal {
    pub cache: WriteCache,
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
    pub fn new(area: &area::Area, cache: WriteCache) -> Self {
        Self {
            cache,
            commits: AtomicU64::new(0),
            committed_bytes: AtomicU64::new(0),
            journal_bytes: area.journal_bytes,
            epoch: area.epoch,
            turn: FairMutex::default(),
        }
    }
}

impl Volume {
    /// Holds back the next batch, once the last one is durable in place and its records spent.
    pub async fn pause_journal(&self) -> Result<Option<FairGuard<'_, Turn>>, IoError> {
        match &self.journal {
            Some(journal) => self.take_turn(journal).await.map(Some),
            None => Ok(None),
        }
    }

    async fn take_turn<'j>(&self, journal: &'j Journal) -> Result<FairGuard<'j, Turn>, IoError> {
        let mut turn = journal.turn.lock().await;
        if turn.is_unsettled {
            self.flush_members(Barrier::InPlace).await?;
            turn.is_unsettled = false;
        }
        Ok(turn)
    }

    /// Destroys the records of `members`. The caller has paused the journal.
    pub async fn wipe_records(&self, members: &[&Arc<Member>]) -> Result<(), IoError> {
        if self.journal.is_none() {
            return Ok(());
        }
        let wipe = || Change::data(area::JOURNAL_OFFSET, Payload::zeros(BLOCK_BYTES as usize));
        let wipes = members.iter().map(|&member| (member, wipe())).collect();
        let durability = Barrier::Wiped.durability(&self.stripes.members.options);
        self.stripes.members.write_raw(wipes, durability).await
    }
}
