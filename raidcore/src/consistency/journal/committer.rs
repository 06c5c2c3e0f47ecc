//! The committer: it takes groups from the cache, and keeps their batches following one another.

use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;

use futures_channel::oneshot;
use futures_util::StreamExt;
use futures_util::future::{Either, select};
use futures_util::stream::FuturesOrdered;

use super::commit::{Committed, Uncommitted};
use super::group::{Group, Refusal};
use super::{Journal, Volume, WriteCache};
use crate::consistency::Unplanned;
use crate::error::IoError;
use crate::format::BLOCK_BYTES;
use crate::overlay::{Change, Fill};
use crate::runtime::BoxFuture;

const BATCHES_AT_ONCE: usize = 2;

/// A group that is being committed.
struct Work {
    group: Group,
    /// The batches that are yet to begin, last first, each with its share of the group.
    left: Vec<(Vec<Change>, f64)>,
    running: usize,
    /// Tells when the batch that began last has been logged.
    logged: Option<oneshot::Receiver<()>>,
}

impl Work {
    fn may_begin_batch(&self) -> bool {
        let has_room = self.running < BATCHES_AT_ONCE;
        has_room && !self.left.is_empty() && self.group.outcome.stoppage.is_none()
    }
}

/// Batches that have begun, in order. Each gives its outcome, its changes and its share.
type Running<'v> =
    FuturesOrdered<BoxFuture<'v, (Result<Committed, Uncommitted>, Vec<Change>, f64)>>;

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
        let (members, mut running) = (self.members(), Running::new());
        let (mut follower, mut was_stopped) = (None, false);
        loop {
            let mut work = match follower.take() {
                Some(work) => work,
                None => match journal.cache.next_group(members, &is_relieved).await {
                    Some(group) => self.work_on(journal, group),
                    None => return,
                },
            };
            follower = self.commit_group(journal, &mut work, &mut running).await;
            let (group, now) = (work.group, members.runtime.now());
            if let (Some(error), false) = (group.outcome.stoppage, was_stopped) {
                tracing::error!(%error, "cached writes cannot be committed; flushes fail until they are");
            }
            if let Some(error) = group.broken_promise() {
                tracing::error!(%error, "acknowledged writes could not be stored; the next flush fails");
            }
            was_stopped = group.outcome.stoppage.is_some();
            follower.iter_mut().for_each(|next| next.group.succeed(&group, now));
            journal.cache.end_group(group, &self.losses, now);
        }
    }

    /// Commits the batches of a group, which are disjoint. One is read and computed while the one
    /// before is written, and so may be the first of the next group, which is then returned.
    async fn commit_group<'v>(
        &'v self,
        journal: &'v Journal,
        work: &mut Work,
        running: &mut Running<'v>,
    ) -> Option<Work> {
        // After a stoppage the cache holds older writes, which retiring a batch would drop.
        let is_void = work.group.outcome.stoppage.is_some();
        let mut follower = None;
        loop {
            while work.may_begin_batch() {
                self.begin_batch(journal, work, running);
            }
            if work.running == 0 {
                break;
            }
            let next = match select(running.next(), pin!(self.follower(journal, work))).await {
                Either::Left((attempt, _)) => Either::Left(attempt),
                Either::Right((group, _)) => Either::Right(group),
            };
            let (committed, mut batch, share) = match next {
                Either::Left(attempt) => attempt.expect("a batch is running"),
                Either::Right(group) => {
                    let next = follower.insert(self.work_on(journal, group));
                    self.begin_batch(journal, next, running);
                    continue;
                }
            };
            work.running -= 1;
            // A write that cannot be stored must not take others with it.
            if let Err(why) = &committed
                && let Some(second_half) = split_off(&mut batch, why, &journal.cache)
            {
                work.left.extend([(second_half, share / 2.0), (batch, share / 2.0)]);
            } else if !is_void {
                let ended = self.end_batch(journal, &mut work.group, &batch, share, committed);
                work.group.outcome.stoppage = work.group.outcome.stoppage.or(ended.err());
                self.members().runtime.yield_now().await;
            }
        }
        let group = &mut work.group;
        if group.outcome.stoppage.is_none() {
            group.outcome.stoppage = self.checkpoint(journal, group.checkpoint).await.err();
        }
        follower
    }

    fn begin_batch<'v>(&'v self, journal: &'v Journal, work: &mut Work, running: &mut Running<'v>) {
        let Some((batch, share)) = work.left.pop() else { return };
        let (on_logged, logged) = oneshot::channel();
        (work.running, work.logged) = (work.running + 1, Some(logged));
        running.push_back(Box::pin(async move {
            (self.commit_batch(journal, &batch, on_logged).await, batch, share)
        }));
    }

    /// The next group, once all that remains of `work` is one batch that has been logged. Until then
    /// a batch may be tried again in parts, and would overwrite newer data.
    ///
    /// Only a stream over fresh stripes gets one. Elsewhere a batch is long beside its planning, and
    /// the smaller groups cost more than the head start gains.
    async fn follower(&self, journal: &Journal, work: &mut Work) -> Group {
        let is_last = work.running == 1 && work.left.is_empty();
        if let Some(logged) = work.logged.take_if(|_| is_last)
            && work.group.outcome.stoppage.is_none()
            && logged.await.is_ok()
            && journal.is_filling.load(Relaxed)
        {
            return journal.cache.follower(self.members(), work.group.version).await;
        }
        std::future::pending().await
    }

    /// Cuts `group` into batches.
    fn work_on(&self, journal: &Journal, mut group: Group) -> Work {
        let changes = std::mem::take(&mut group.changes);
        let batches = self.cut_into_batches(journal, &self.stripes, changes);
        let share = 1.0 / batches.len() as f64;
        let left = batches.into_iter().rev().map(|batch| (batch, share)).collect();
        Work { group, left, running: 0, logged: None }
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
}
