//! Committing cached writes: log, flush, write in place, flush.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures_util::future::join;

use super::group::Group;
use super::{Journal, Paused, Volume};
use crate::buffer::Buffer;
use crate::consistency::Unplanned;
use crate::disk::{DiskError, Durability};
use crate::error::IoError;
use crate::format::record::{self, Entry, Kind, Record, Sums};
use crate::format::{BLOCK_BYTES, area};
use crate::layout::Piece;
use crate::member::{Fit, Member, RawWrites, Roster, Seat, TableUpdate, Write, Writes};
use crate::metadata::{Stamps, confirm};
use crate::options::safeguard::Barrier;
use crate::overlay::{Change, Fill};
use crate::stripe::{Mode, batches};
use crate::{ArrayOffset, Payload};

/// Where flushes are free, large batches gain nothing. One of this much for each member stays in
/// the processor's cache from its parity to its last copy.
const MEMORY_BATCH_BYTES: u64 = 512 << 10;

/// A batch that is durable in place.
struct Committed {
    /// Ranges of the array that did not go as asked, and why.
    refused: Vec<(Range<u64>, IoError)>,
    /// The stamp that it left, if it did on every member that it wrote.
    stamp: Option<u64>,
}

enum Uncommitted {
    Unplanned(Unplanned),
    /// The journal of a sparse member has no room for so long a record. Nothing has changed.
    TooLong,
}

impl From<IoError> for Uncommitted {
    fn from(error: IoError) -> Self {
        Self::Unplanned(Unplanned::Stopped(error))
    }
}

/// The second half of a batch. A single change is cut only for the sake of its record.
fn split_off_half(batch: &mut Vec<Change>, why: &Uncommitted) -> Option<Vec<Change>> {
    let [change] = &mut batch[..] else { return Some(batch.split_off(batch.len() / 2)) };
    let range = change.range();
    let middle = (range.start + (range.end - range.start) / 2).next_multiple_of(BLOCK_BYTES);
    let middle = if middle < range.end { middle } else { middle - BLOCK_BYTES };
    let is_data = matches!(change.fill, Fill::Data(_));
    (matches!(why, Uncommitted::TooLong) && is_data && middle > range.start).then(|| {
        let second_half = change.clip(&(middle..range.end));
        *change = change.clip(&(range.start..middle));
        vec![second_half]
    })
}

impl Volume {
    /// Commits groups until the cache is closed, or `is_relieved` says that another will.
    pub async fn run_committer(&self, is_relieved: impl Fn() -> bool) {
        let Some(journal) = &self.journal else { return };
        let runtime = &self.members().runtime;
        let mut was_stopped = false;
        while let Some(mut group) = journal.cache.next_group(runtime, &is_relieved).await {
            group.outcome.stoppage = self.commit_group(journal, &mut group).await.err();
            if let (Some(error), false) = (group.outcome.stoppage, was_stopped) {
                tracing::error!(%error, "cached writes cannot be committed; flushes fail until they are");
            }
            if let Some(error) = group.broken_promise() {
                tracing::error!(%error, "acknowledged writes could not be stored; the next flush fails");
            }
            was_stopped = group.outcome.stoppage.is_some();
            journal.cache.end_group(group, &self.losses, runtime.now());
        }
    }

    async fn commit_group(&self, journal: &Journal, group: &mut Group) -> Result<(), IoError> {
        let batches = {
            let roster = self.members().roster();
            let mut capacity_bytes = record::capacity_bytes(journal.journal_bytes);
            if roster.is_in_memory() {
                capacity_bytes = capacity_bytes.min(MEMORY_BATCH_BYTES);
            }
            let changes = std::mem::take(&mut group.changes);
            batches(&roster.layout, changes, capacity_bytes, roster.zeroes_fast())
        };
        let share = 1.0 / batches.len() as f64;
        let mut left: Vec<_> = batches.into_iter().rev().map(|batch| (batch, share)).collect();
        while let Some((mut batch, share)) = left.pop() {
            let covered = batch[0].offset..batch[batch.len() - 1].range().end;
            match self.commit_batch(journal, &batch).await {
                Ok(Committed { refused, stamp }) => {
                    group.outcome.refused.extend(refused);
                    group.stamp = stamp.or(group.stamp);
                    journal.commits.fetch_add(1, Relaxed);
                    journal.committed_bytes.fetch_add(batch.iter().map(Change::len).sum(), Relaxed);
                }
                Err(Uncommitted::Unplanned(Unplanned::Stopped(error))) => return Err(error),
                Err(why) => {
                    // A write that cannot be stored must not take others with it.
                    if let Some(second_half) = split_off_half(&mut batch, &why) {
                        left.extend([(second_half, share / 2.0), (batch, share / 2.0)]);
                        continue;
                    } else if let Uncommitted::Unplanned(Unplanned::Refused(error)) = why {
                        group.outcome.refused.insert(covered.clone(), error);
                    } else {
                        group.outcome.refused.insert(covered.clone(), IoError::NoSpace);
                        self.members().note_refusal();
                    }
                }
            }
            journal.cache.retire(group, &covered, share);
            self.members().runtime.yield_now().await;
        }
        Ok(())
    }

    async fn commit_batch(
        &self,
        journal: &Journal,
        changes: &[Change],
    ) -> Result<Committed, Uncommitted> {
        let members = self.members();
        let mut turn = self.take_turn(journal).await?;
        self.retry_held_writes().await?;
        let spans: Vec<_> =
            changes.iter().flat_map(|change| self.spans_under(&change.range())).collect();
        let locked = self.stripes.locks.lock(Mode::Exclusive, spans).await;
        let roster = members.roster();
        self.settle_losses().await?;
        let _marked = self.declare_intent(&roster, changes).await?;
        let update = self.plan(&roster, changes).await.map_err(Uncommitted::Unplanned)?;
        // The plan leaves out members that have failed, so no replay may find one still counted.
        self.settle_losses().await?;
        let touched = update.writes.members();
        let stamped = to_stamp(&roster, &touched);

        turn.is_unsettled = true;
        turn.next_sequence += 1;
        let stamp = self.log(journal, &turn, &update.writes, &touched, &stamped).await?;

        let writing = members.write(&update.writes, Durability::Cached, TableUpdate::Now);
        // The members say that they all have the batch. Its records do too, until the next one.
        let fit = join(writing, self.stamps().publish(members, &stamped)).await.0?;
        // A list that is full may have no room to split an entry. Those blocks then stay on it.
        let mut lost = update.unstorable.clone();
        match self.unlist_rewritten(&update.writes).await {
            Err(IoError::Unrecoverable) => lost.extend(unreadable(&roster, changes)),
            outcome => outcome?,
        }
        drop(locked);
        self.flush_only(&touched, Barrier::InPlace).await?;
        turn.is_unsettled = false;

        let lost = lost.into_iter().map(|range| (range, IoError::Unrecoverable));
        let unallocated =
            changes.iter().filter(|change| fit == Fit::Unallocated && change.is_kept_zeros());
        let refused = lost.chain(unallocated.map(|change| (change.range(), IoError::NoSpace)));
        Ok(Committed { refused: refused.collect(), stamp })
    }

    fn stamps(&self) -> &Stamps {
        &self.metadata.as_ref().expect("a journal has metadata").stamps
    }

    /// Makes a batch's records durable, each behind a new stamp. If one does not fit they are all
    /// taken back: a rebuild may go on to copy the old contents of their rows, which a replay would
    /// then contradict.
    async fn log<'m>(
        &self,
        journal: &Journal,
        turn: &Paused<'_>,
        writes: &Writes<'m>,
        touched: &[&'m Arc<Member>],
        stamped: &[&'m Arc<Member>],
    ) -> Result<Option<u64>, Uncommitted> {
        let members = self.members();
        let stamping = self.stamps().next(members).await;
        let stamp_for =
            |member: &Arc<Member>| is_among(stamped, member).then(|| stamping.block.clone());
        let mut records = records(writes, journal.epoch, turn.next_sequence - 1, stamp_for);
        let bystanders = stamped.iter().filter(|member| !is_among(touched, member));
        let stamp = || Change::data(area::STAMP_OFFSET, stamping.block.clone());
        records.extend(bystanders.map(|&member| (member, stamp())));
        let written: Vec<_> = records.iter().map(|&(member, _)| member).collect();
        let results = members.try_write(&records, Durability::Cached).await?;
        let number = stamping.end();
        let logged = match results.iter().any(|result| matches!(result, Err(DiskError::NoSpace))) {
            true => Err(IoError::NoSpace),
            false => self.flush_only(&written, Barrier::Logged).await,
        };
        if logged == Err(IoError::NoSpace) {
            self.wipe_records(turn, touched).await?;
            self.settle_losses().await?;
            return Err(Uncommitted::TooLong);
        }
        logged?;
        confirm(stamped, number);
        let is_on_all = touched.iter().all(|member| is_among(stamped, member));
        Ok((!touched.is_empty() && is_on_all).then_some(number))
    }
}

fn is_among(members: &[&Arc<Member>], member: &Arc<Member>) -> bool {
    members.iter().any(|other| Arc::ptr_eq(other, member))
}

/// Everyone in the seats of the `touched` members, since a role is vouched for only as far as its
/// replacement has come too. A member that has never taken a stamp may have no room for one.
fn to_stamp<'r>(roster: &'r Roster, touched: &[&Arc<Member>]) -> Vec<&'r Arc<Member>> {
    let seats = roster.seats.iter().filter(|seat| seat.members().any(|m| is_among(touched, m)));
    seats.flat_map(Seat::members).filter(|member| member.stamp() > 0).collect()
}

/// The parts of `changes` that are listed as bad, or rest on redundancy that is.
fn unreadable(roster: &Roster, changes: &[Change]) -> Vec<Range<u64>> {
    let layout = &roster.layout;
    let is_unreadable = |piece: &Piece| {
        let is_held = |unit: &usize| roster.reader(piece.stripe, *unit, &piece.rows).is_some();
        !is_held(&piece.unit)
            && (0..layout.units()).filter(is_held).count() < layout.geometry().data_units()
    };
    let pieces = changes.iter().flat_map(|c| layout.pieces(ArrayOffset(c.offset), c.len()));
    let unreadable = pieces.filter(is_unreadable);
    unreadable
        .map(|piece| piece.start.0..piece.start.0 + (piece.rows.end - piece.rows.start))
        .collect()
}

/// Each member's record of prepared `writes`.
fn records<'m>(
    writes: &Writes<'m>,
    epoch: u64,
    sequence: u64,
    stamp_for: impl Fn(&Arc<Member>) -> Option<Bytes>,
) -> RawWrites<'m> {
    let members: Vec<_> = writes.members().iter().map(|member| member.number).collect();
    let log = |writes: &[Write<'m>]| {
        let mut record = Record {
            epoch,
            sequence,
            members: members.clone(),
            entries: Vec::new(),
            sums: Vec::new(),
            digest: 0,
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
        record.digest = record::digest(blocks.iter().copied());
        let mut stored: Payload = stamp_for(writes[0].member).into_iter().collect();
        let offset = area::JOURNAL_OFFSET - stored.len() as u64;
        stored.push(Buffer::copy_of(&record.encode()).freeze());
        stored.extend(blocks.into_iter().cloned());
        (writes[0].member, Change::data(offset, stored))
    };
    writes.by_member().map(log).collect()
}
