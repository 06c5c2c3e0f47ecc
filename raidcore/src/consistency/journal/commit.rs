//! Committing cached writes: log, flush, write in place, flush.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::cache::Round;
use super::{Barrier, Journal, Volume};
use crate::Payload;
use crate::array::IoError;
use crate::buffer::Buffer;
use crate::disk::{Durability, Medium};
use crate::format::record::{self, Entry, Kind, Record, Sums};
use crate::format::{BLOCK_BYTES, area};
use crate::member::{Member, RawWrites, TableUpdate, Write, Writes};
use crate::overlay::{Change, Fill};
use crate::stripe::{Mode, batches};

/// Where flushes are free, large batches gain nothing. One of this much for each member stays in
/// the processor's cache from its parity to its last copy.
const MEMORY_BATCH_BYTES: u64 = 512 << 10;

impl Volume {
    /// Commits rounds until the cache is closed.
    pub async fn run_committer(&self) {
        let Some(journal) = &self.journal else { return };
        let runtime = &self.stripes.members.runtime;
        let mut was_failing = false;
        while let Some(mut round) = journal.cache.next_round(runtime).await {
            let outcome = self.commit_round(journal, &mut round).await;
            if let (Err(error), false) = (outcome, was_failing) {
                tracing::error!(%error, "cached writes cannot be committed; flushes fail until they are");
            }
            was_failing = outcome.is_err();
            journal.cache.end_round(&round, outcome, runtime.now());
        }
    }

    async fn commit_round(&self, journal: &Journal, round: &mut Round) -> Result<(), IoError> {
        let batches = {
            let roster = self.stripes.members.roster();
            let mut capacity_bytes = record::capacity_bytes(journal.journal_bytes);
            if roster.working().all(|member| member.disk().info().medium == Medium::Memory) {
                capacity_bytes = capacity_bytes.min(MEMORY_BATCH_BYTES);
            }
            batches(
                &roster.layout,
                std::mem::take(&mut round.changes),
                capacity_bytes,
                roster.zeroes_fast(),
            )
        };
        let share = 1.0 / batches.len() as f64;
        let mut outcome = Ok(());
        for batch in batches {
            let mut unstorable = self.commit_batch(journal, &batch).await?;
            for range in &unstorable {
                round.stuck_bytes += (range.end - range.start).max(BLOCK_BYTES);
                outcome = Err(IoError::Unrecoverable);
            }
            unstorable.sort_unstable_by_key(|range| range.start);
            let covered = batch[0].offset..batch[batch.len() - 1].range().end;
            journal.cache.retire(round, without(covered, &unstorable), share);
            journal.commits.fetch_add(1, Relaxed);
            journal.committed_bytes.fetch_add(batch.iter().map(Change::len).sum(), Relaxed);
            self.stripes.members.runtime.yield_now().await;
        }
        outcome
    }

    /// Returns the ranges of the array that it had to leave out.
    async fn commit_batch(
        &self,
        journal: &Journal,
        changes: &[Change],
    ) -> Result<Vec<Range<u64>>, IoError> {
        let members = &self.stripes.members;
        let mut turn = self.take_turn(journal).await?;
        self.retry_held_writes().await?;
        let spans: Vec<_> =
            changes.iter().flat_map(|change| self.spans_under(&change.range())).collect();
        let locked = self.stripes.locks.lock(Mode::Exclusive, spans).await;
        let roster = members.roster();
        self.settle_losses().await?;
        let _intent = self.declare_intent(&roster, changes).await?;
        let update = self.plan(&roster, changes).await?;
        // The plan leaves out members that have failed, so no replay may find one still counted.
        self.settle_losses().await?;
        let touched = update.writes.members();

        turn.is_unsettled = true;
        turn.next_sequence += 1;
        let records = records(&update.writes, journal.epoch, turn.next_sequence - 1);
        self.log(records, &touched).await?;

        members.write(&update.writes, Durability::Cached, TableUpdate::Now).await?;
        self.unlist_rewritten(&update.writes).await?;
        drop(locked);
        self.flush_only(&touched, Barrier::InPlace).await?;
        turn.is_unsettled = false;
        Ok(update.unstorable)
    }

    /// Makes a batch's records durable, or takes them back: a rebuild may go on to copy the old
    /// contents of their rows, which a replay would then contradict.
    async fn log(&self, records: RawWrites<'_>, touched: &[&Arc<Member>]) -> Result<(), IoError> {
        let logging = async {
            self.stripes.members.write_raw(records, Durability::Cached).await?;
            self.flush_only(touched, Barrier::Logged).await
        };
        let outcome = logging.await;
        if outcome == Err(IoError::NoSpace) {
            // A wipe that finds no room either is held, and the next turn waits for it.
            let _ = self.wipe_records(touched).await;
        }
        outcome
    }
}

/// The parts of `range` outside sorted `holes`.
fn without(range: Range<u64>, holes: &[Range<u64>]) -> impl Iterator<Item = Range<u64>> {
    let starts =
        [range.start].into_iter().chain(holes.iter().map(move |hole| hole.end.max(range.start)));
    let ends = holes.iter().map(move |hole| hole.start.min(range.end)).chain([range.end]);
    starts.zip(ends).map(|(start, end)| start..end).filter(|part| !part.is_empty())
}

/// Each member's record of prepared `writes`.
fn records<'m>(writes: &Writes<'m>, epoch: u64, sequence: u64) -> RawWrites<'m> {
    let members: Vec<_> = writes.members().iter().map(|member| member.number()).collect();
    let log = |writes: &[Write<'m>]| {
        let mut record = Record {
            epoch,
            sequence,
            members: members.clone(),
            entries: Vec::new(),
            sums: Vec::new(),
        };
        let mut blocks = Vec::new();
        for Write { change, sums, pins, .. } in writes {
            let kind = match &change.fill {
                Fill::Zeros { provision, .. } => Kind::Zeros(*provision),
                Fill::Data(data) => {
                    blocks.extend(data.segments());
                    let old =
                        change.range().step_by(BLOCK_BYTES as usize).map(|at| pins[0].1.get(at));
                    record.sums.extend(old.zip(sums).map(|(old, &new)| Sums { old, new }));
                    Kind::Data
                }
            };
            record.entries.push(Entry { range: change.range(), kind });
        }
        let mut stored = Payload::from(Buffer::copy_of(&record.encode()).freeze());
        stored.extend(blocks.into_iter().cloned());
        (writes[0].member, Change::data(area::JOURNAL_OFFSET, stored))
    };
    writes.by_member().map(log).collect()
}
