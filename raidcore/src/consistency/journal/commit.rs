//! Committing cached writes: log, flush, write in place, flush.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::StreamExt;
use futures_util::future::join;
use futures_util::stream::FuturesOrdered;

use super::group::{Group, Refusal};
use super::records::records;
use super::{Journal, Paused, Volume, WriteCache};
use crate::consistency::Unplanned;
use crate::disk::{DiskError, Durability};
use crate::error::IoError;
use crate::format::{BLOCK_BYTES, area, record};
use crate::layout::Piece;
use crate::member::{Fit, Member, RawWrites, Roster, Seat, TableUpdate};
use crate::metadata::{Stamps, confirm};
use crate::options::Assembly;
use crate::options::safeguard::Barrier;
use crate::overlay::{Change, Fill};
use crate::stripe::{Basis, Mode, Stripes, batches};
use crate::{ArrayOffset, Payload};

/// Where flushes are free, large batches gain nothing. One of this much for each member stays in
/// the processor's cache from its parity to its last copy.
const MEMORY_BATCH_BYTES: u64 = 512 << 10;
/// How many times the journal's room a batch may be, while fresh stripes are being filled.
const FRESH_BATCH_FACTOR: u64 = 4;
const BATCHES_AT_ONCE: usize = 2;

/// A batch that is durable in place.
struct Committed {
    /// Ranges of the array that did not go as asked, and why.
    refused: Vec<(Range<u64>, Refusal)>,
    /// The stamp that it left, if it did on every member that it wrote.
    stamp: Option<u64>,
}

enum Uncommitted {
    Unplanned(Unplanned),
    /// The journal, or a sparse member, has no room for so long a record. Nothing has changed.
    TooLong,
}

impl From<IoError> for Uncommitted {
    fn from(error: IoError) -> Self {
        Self::Unplanned(Unplanned::Stopped(error))
    }
}

/// The second part of a batch that did not go through. A single change is cut only for the sake of
/// its record, or to save what the commit log has promised of it.
fn split_off(
    batch: &mut Vec<Change>,
    why: &Uncommitted,
    cache: &WriteCache,
) -> Option<Vec<Change>> {
    let change = match (&mut batch[..], why) {
        (_, Uncommitted::Unplanned(Unplanned::Stopped(_))) => return None,
        ([Change { fill: Fill::Zeros { .. }, .. }], _) => return None,
        ([change], _) => change,
        _ => return Some(batch.split_off(batch.len() / 2)),
    };
    let range = change.range();
    let middle = (range.start + (range.end - range.start) / 2).next_multiple_of(BLOCK_BYTES);
    let middle = if middle < range.end { middle } else { middle - BLOCK_BYTES };
    let cut = match why {
        Uncommitted::TooLong => (middle > range.start).then_some(middle)?,
        Uncommitted::Unplanned(_) => cache.logged_edge(&range)?,
    };
    let second_part = change.clip(&(cut..range.end));
    *change = change.clip(&(range.start..cut));
    Some(vec![second_part])
}

impl Volume {
    /// Commits groups until the cache is closed, or `is_relieved` says that another will.
    pub(crate) async fn run_committer(&self, is_relieved: impl Fn() -> bool) {
        let Some(journal) = &self.journal else { return };
        let runtime = &self.members().runtime;
        let mut was_stopped = false;
        while let Some(mut group) = journal.cache.next_group(self.members(), &is_relieved).await {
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

    /// Commits the batches of a group, which are disjoint. One is read and computed while the one
    /// before is written.
    async fn commit_group(&self, journal: &Journal, group: &mut Group) -> Result<(), IoError> {
        let batches =
            self.cut_into_batches(journal, &self.stripes, std::mem::take(&mut group.changes));
        let share = 1.0 / batches.len() as f64;
        let mut left: Vec<_> = batches.into_iter().rev().map(|batch| (batch, share)).collect();
        let commit = |(batch, share): (Vec<Change>, f64)| async move {
            (self.commit_batch(journal, &batch).await, batch, share)
        };
        let (mut running, mut outcome) = (FuturesOrdered::new(), Ok(()));
        loop {
            while outcome.is_ok()
                && running.len() < BATCHES_AT_ONCE
                && let Some(next) = left.pop()
            {
                running.push_back(commit(next));
            }
            let Some((committed, mut batch, share)) = running.next().await else { break };
            // A write that cannot be stored must not take others with it.
            if let Err(why) = &committed
                && let Some(second_half) = split_off(&mut batch, why, &journal.cache)
            {
                left.extend([(second_half, share / 2.0), (batch, share / 2.0)]);
                continue;
            }
            outcome = outcome.and(self.end_batch(journal, group, &batch, share, committed));
            self.members().runtime.yield_now().await;
        }
        outcome?;
        self.checkpoint(journal, group.checkpoint).await
    }

    fn cut_into_batches(
        &self,
        journal: &Journal,
        stripes: &Stripes,
        changes: Vec<Change>,
    ) -> Vec<Vec<Change>> {
        let roster = stripes.roster();
        let capacity_bytes = record::capacity_bytes(journal.journal_bytes);
        let capacity_bytes = match () {
            () if roster.is_in_memory() => capacity_bytes.min(MEMORY_BATCH_BYTES),
            // It is cut again if it proves to need more than its checksums in the journal.
            () if journal.is_filling.load(Relaxed) => capacity_bytes * FRESH_BATCH_FACTOR,
            () => capacity_bytes,
        };
        batches(&roster.layout, changes, capacity_bytes, roster.zeroes_fast())
    }

    /// Takes a batch out of the cache, unless it is to be tried again.
    fn end_batch(
        &self,
        journal: &Journal,
        group: &mut Group,
        batch: &[Change],
        share: f64,
        committed: Result<Committed, Uncommitted>,
    ) -> Result<(), IoError> {
        let (cache, covered) =
            (&journal.cache, batch[0].offset..batch[batch.len() - 1].range().end);
        match committed {
            Ok(Committed { refused, stamp }) => {
                refused.into_iter().try_for_each(|(range, why)| cache.refuse(group, range, why))?;
                group.stamp = stamp.max(group.stamp);
                journal.commits.fetch_add(1, Relaxed);
                journal.committed_bytes.fetch_add(batch.iter().map(Change::len).sum(), Relaxed);
            }
            Err(Uncommitted::Unplanned(Unplanned::Stopped(error))) => return Err(error),
            Err(Uncommitted::Unplanned(Unplanned::Refused(error))) => {
                let why =
                    if error == IoError::NoSpace { Refusal::NoRoom } else { self.unsettled() };
                cache.refuse(group, covered.clone(), why)?;
            }
            Err(Uncommitted::TooLong) => {
                self.members().note_refusal();
                cache.refuse(group, covered.clone(), Refusal::NoRoom)?;
            }
        }
        cache.retire(group, &covered, share);
        Ok(())
    }

    /// In a reshape, each layout's share is committed by itself.
    async fn commit_batch(
        &self,
        journal: &Journal,
        changes: &[Change],
    ) -> Result<Committed, Uncommitted> {
        let Some(seam) = &self.seam else {
            return self.commit_on(journal, &self.stripes, changes).await;
        };
        let ranges: Vec<_> = changes.iter().map(Change::range).collect();
        let _locked = seam.lock(Mode::Exclusive, ranges).await;
        let mut all = Committed { refused: Vec::new(), stamp: None };
        for (stripes, share) in self.share_out(seam, changes)? {
            for batch in self.cut_into_batches(journal, stripes, share) {
                let Committed { refused, stamp } =
                    Box::pin(self.commit_on(journal, stripes, &batch)).await?;
                all.refused.extend(refused);
                all.stamp = stamp.max(all.stamp);
            }
        }
        Ok(all)
    }

    async fn commit_on(
        &self,
        journal: &Journal,
        stripes: &Stripes,
        changes: &[Change],
    ) -> Result<Committed, Uncommitted> {
        let members = self.members();
        self.retry_held_writes().await?;
        let spans: Vec<_> =
            changes.iter().flat_map(|change| stripes.spans_under(&change.range())).collect();
        let locked = stripes.locks.lock(Mode::Exclusive, spans).await;
        let roster = stripes.roster();
        self.settle_losses().await?;
        let mut update = self.plan(&roster, changes).await.map_err(Uncommitted::Unplanned)?;
        // After the reads, since the bitmap lies beside the journal.
        let _marked = self.declare_intent(&roster, changes).await?;
        let fresh = self.fresh_stripes(journal, &roster, changes);
        let fresh_bytes: u64 =
            fresh.iter().map(|run| (run.end - run.start) * roster.layout.stripe_bytes()).sum();
        journal.is_filling.store(2 * fresh_bytes > changes.iter().map(Change::len).sum(), Relaxed);

        let mut turn = self.take_turn(journal).await?;
        // The journal's room may hold a slot.
        self.seam.as_ref().map_or(Ok(()), |seam| seam.check_settled())?;
        // No record may name a member that has failed: no replay must find it still counted, and
        // another disk may have its number by now.
        update.writes.0.retain(|write| write.member.is_working());
        self.settle_losses().await?;
        let records = records(
            &roster,
            &update.writes,
            &fresh,
            journal.epoch_on(stripes.side),
            turn.next_sequence,
        );
        if records.iter().any(|(_, record)| record.len() as u64 > journal.journal_bytes) {
            return Err(Uncommitted::TooLong);
        }
        let touched: Vec<_> = records.iter().map(|&(member, _)| member).collect();
        let stamped = to_stamp(&roster, &touched);
        turn.is_unsettled = true;
        turn.next_sequence += 1;
        let stamp = self.log(&turn, records, &touched, &stamped).await?;

        let writing = members.write(&update.writes, Durability::Cached, TableUpdate::Now);
        let witnesses = witnesses(&roster, &stamped, members.rotates());
        let fit = join(writing, self.stamps().publish(members, &witnesses)).await.0?;
        // A list that is full may have no room to split an entry. Those blocks then stay on it.
        let mut lost = update.unstorable.clone();
        match self.unlist_rewritten(&update.writes).await {
            Err(IoError::Unrecoverable) => lost
                .extend(unreadable(&roster, changes).into_iter().map(|range| (range, Basis::Lost))),
            outcome => outcome?,
        }
        drop(locked);
        let bystanders = witnesses.into_iter().filter(|member| !is_among(&touched, member));
        let written: Vec<_> = bystanders.chain(touched.iter().copied()).collect();
        self.flush_only(&written, Barrier::InPlace).await?;
        turn.is_unsettled = false;

        let why = |basis| if basis == Basis::Lost { Refusal::Lost } else { self.unsettled() };
        let lost = lost.into_iter().map(|(range, basis)| (range, why(basis)));
        let unallocated =
            changes.iter().filter(|change| fit == Fit::Unallocated && change.is_kept_zeros());
        let refused = lost.chain(unallocated.map(|change| (change.range(), Refusal::Unallocated)));
        Ok(Committed { refused: refused.collect(), stamp })
    }

    /// A forced start gives up even logged writes, which would otherwise stop all others for good.
    fn unsettled(&self) -> Refusal {
        let is_forced = self.members().options.assembly == Assembly::Forced;
        if is_forced { Refusal::Lost } else { Refusal::Unsettled }
    }

    pub(super) fn stamps(&self) -> &Stamps {
        &self.metadata.as_ref().expect("a journal has metadata").stamps
    }

    /// Makes a batch's records durable, each behind a new stamp. If one does not fit they are all
    /// taken back: a rebuild may go on to copy the old contents of their rows, which a replay would
    /// then contradict.
    async fn log<'m>(
        &self,
        turn: &Paused<'_>,
        records: Vec<(&'m Arc<Member>, Payload)>,
        touched: &[&'m Arc<Member>],
        stamped: &[&'m Arc<Member>],
    ) -> Result<Option<u64>, Uncommitted> {
        let members = self.members();
        let stamping = self.stamps().next(members).await;
        let place = |(member, record): (&'m Arc<Member>, Payload)| {
            let mut stored: Payload =
                is_among(stamped, member).then(|| stamping.block.clone()).into_iter().collect();
            let offset = area::JOURNAL_OFFSET - stored.len() as u64;
            stored.extend(record);
            (member, Change::data(offset, stored))
        };
        let mut records: RawWrites<'m> = records.into_iter().map(place).collect();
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

/// Who is to say that the `stamped` members all have a batch. Its records do so only until the next.
///
/// That costs a rotating disk a turn, so idle members are asked if there are enough: as many as can
/// be lost, since the member that has gone back is one of those.
fn witnesses<'r>(
    roster: &'r Roster,
    stamped: &[&'r Arc<Member>],
    rotates: bool,
) -> Vec<&'r Arc<Member>> {
    let geometry = roster.layout.geometry();
    let is_idle = |m: &&Arc<Member>| m.is_complete() && m.stamp() > 0 && !is_among(stamped, m);
    let idle: Vec<_> = roster.working().filter(is_idle).take(geometry.check_units()).collect();
    let will_do = geometry.level.has_parity() && idle.len() == geometry.check_units();
    if will_do && rotates { idle } else { stamped.to_vec() }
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
