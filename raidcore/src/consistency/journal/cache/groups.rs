//! The committer's side of the cache: when a group is due, what it takes, and how it ends.

use std::mem::take;
use std::ops::Range;
use std::time::Duration;

use super::super::group::{Group, Outcome, Refusal};
use super::super::ring::Ring;
use super::{Keeping, State, WriteCache, charge_bytes};
use crate::consistency::Losses;
use crate::error::IoError;
use crate::member::Members;
use crate::overlay::Change;
use crate::ranges::{gaps, joined};

/// How long a write waits for company when nobody waits for it.
const GATHER_TIME: Duration = Duration::from_millis(50);
/// The same where a flush does not wait for the group, which is the cheaper the larger it is.
const LAZY_GATHER_TIME: Duration = Duration::from_secs(5);
const RETRY_TIME: Duration = Duration::from_secs(1);
/// After this long with no write, the write log gives back its memory.
const IDLE_TIME: Duration = Duration::from_secs(30);
/// The cache holds no more than the members can commit in this time, so that a flush is answered
/// long before a client gives up.
const BACKLOG_TIME: Duration = Duration::from_secs(4);
const LEAST_LIMIT_BYTES: u64 = 256 << 10;

impl State {
    fn gather_time(&self) -> Duration {
        match self.stoppage {
            Some(_) => RETRY_TIME,
            None if self.ledger.is_in_use() => LAZY_GATHER_TIME,
            None => GATHER_TIME,
        }
    }

    /// Whether the next group is due only for its size, so that nobody misses a part of it.
    fn may_hold_back(&self) -> bool {
        let is_wanted_whole = self.is_awaited || self.may_be_awaited || self.is_closed;
        self.is_ripe() && !is_wanted_whole && self.ledger.is_log_empty()
    }
}

impl WriteCache {
    /// Waits until a group is due. `None` means that there will be no more, for this committer.
    pub(crate) async fn next_group(
        &self,
        members: &Members,
        is_relieved: impl Fn() -> bool,
    ) -> Option<Group> {
        let runtime = &members.runtime;
        let mut due: Option<Duration> = None;
        loop {
            let (listener, is_shrinkable) = {
                let state = &mut *self.state.lock();
                let now = runtime.now();
                if is_relieved() {
                    return None;
                } else if state.is_closed && (state.waiting_bytes == 0 || state.stoppage.is_some())
                {
                    self.finish(state);
                    return None;
                } else if state.waiting_bytes > 0
                    && (now >= *due.get_or_insert(now + state.gather_time()) || state.is_urgent())
                {
                    return Some(self.begin_group(state, members));
                }
                (self.work_arrived.listen(), state.keeping.ring().is_some_and(|r| r.can_shrink()))
            };
            match due {
                Some(due) => _ = runtime.timeout(due.saturating_sub(runtime.now()), listener).await,
                None if !is_shrinkable => listener.await,
                None if runtime.timeout(IDLE_TIME, listener).await.is_some() => {}
                None => self.state.lock().keeping.ring().into_iter().for_each(Ring::shrink),
            }
        }
    }

    fn begin_group(&self, state: &mut State, members: &Members) -> Group {
        let (may_hold_back, layout) = (state.may_hold_back(), &members.roster().layout);
        let (changes, version) = state.changes.snapshot();
        assert!(state.running.replace(take(&mut state.ending)).is_none(), "one group at a time");
        state.running_bytes = take(&mut state.waiting_bytes);
        (state.is_awaited, state.may_be_awaited) = (false, false);
        let mut group = Group {
            changes,
            version,
            promised: take(&mut state.promised),
            mark: state.keeping.ring().map(|ring| ring.mark()).unwrap_or_default(),
            checkpoint: state.ledger.begin_group(),
            last_write: Some(state.ledger.last_write()),
            charge_bytes: state.running_bytes,
            started: members.runtime.now(),
            stamp: None,
            outcome: Outcome::default(),
        };
        if may_hold_back && layout.geometry().level.has_parity() {
            self.hold_back_ragged_ends(state, &mut group, layout.stripe_bytes());
        }
        group
    }

    /// Leaves the last part of each stream for the next group, by when its stripe will be full.
    /// It is written again, as it were, and so gets a new entry in the write log.
    fn hold_back_ragged_ends(&self, state: &mut State, group: &mut Group, stripe_bytes: u64) {
        let mut held = Vec::new();
        for run in joined(group.changes.iter().map(Change::range)) {
            let end = run.end / stripe_bytes * stripe_bytes..run.end;
            if end.is_empty() || end.start < run.start + stripe_bytes {
                continue;
            }
            let parts = state.changes.within(&end);
            if parts.iter().all(|part| state.keeping.keep(part)) {
                state.promised.push(end.clone());
                parts.into_iter().for_each(|part| self.insert(state, part));
                held.push(end);
            }
        }
        if !held.is_empty() {
            let rest: Vec<_> = gaps(0..u64::MAX, &held).collect();
            group.changes = rest.iter().flat_map(|part| state.changes.within(part)).collect();
            group.last_write = None;
        }
    }

    /// Whoever still waits, or comes to, gets the last outcome.
    fn finish(&self, state: &mut State) {
        let _ = state.ending.set(Outcome { stoppage: state.stoppage, ..Outcome::default() });
        if let Keeping::Log { ring, .. } = std::mem::replace(&mut state.keeping, Keeping::Nowhere) {
            ring.close();
        }
        self.work_done.notify(usize::MAX);
    }

    /// Gives up what `group` holds for `range`. If the commit log has made any of it durable, and the
    /// old bytes could be read instead, it stays, and the error stops the group.
    pub(crate) fn refuse(
        &self,
        group: &mut Group,
        range: Range<u64>,
        refusal: Refusal,
    ) -> Result<(), IoError> {
        let is_logged = self.state.lock().ledger.note_refusal(&range);
        match refusal {
            Refusal::NoRoom | Refusal::Unsettled if is_logged => return Err(refusal.into()),
            Refusal::Lost if is_logged => group.promised.push(range.clone()),
            _ => {}
        }
        group.outcome.refused.insert(range, refusal.into());
        Ok(())
    }

    /// Forgets what `group` held for `range`, which is in place or refused, and frees `share` of its charge.
    pub(crate) fn retire(&self, group: &Group, range: &Range<u64>, share: f64) {
        let mut state = self.state.lock();
        state.changes.remove(range, group.version);
        self.has_changes.store(!state.changes.is_empty(), std::sync::atomic::Ordering::Release);
        state.running_bytes =
            state.running_bytes.saturating_sub((group.charge_bytes as f64 * share) as u64);
        self.work_done.notify(usize::MAX);
    }

    /// After a stoppage, what is left of the group waits for the next.
    pub(crate) fn end_group(&self, mut group: Group, losses: &Losses, now: Duration) {
        let loss = group.broken_promise();
        let state = &mut *self.state.lock();
        loss.into_iter().for_each(|error| losses.record(error));
        state.stoppage = group.outcome.stoppage;
        if state.stoppage.is_some() {
            let left: u64 = state.changes.snapshot().0.iter().map(charge_bytes).sum();
            state.waiting_bytes = left.max(1);
            state.promised.append(&mut group.promised);
            state.ledger.note_stoppage();
        } else {
            state.limit_bytes = self.next_limit_bytes(state.limit_bytes, &group, now);
            group.last_write.into_iter().for_each(|write| state.ledger.note_durable(write));
            if let Keeping::Log { ring, is_named, .. } = &mut state.keeping {
                *is_named |= group.stamp.inspect(|&stamp| ring.set_floor(stamp)).is_some();
                ring.trim(group.mark, losses.unreported().is_some());
            }
        }
        state.running_bytes = 0;
        let ending = state.running.take().expect("a group is running");
        let _ = ending.set(group.outcome);
        self.work_done.notify(usize::MAX);
    }

    /// The limit that suits the speed of a group that has just ended.
    fn next_limit_bytes(&self, limit_bytes: u64, group: &Group, now: Duration) -> u64 {
        if group.charge_bytes < limit_bytes / 4 {
            // Small groups are mostly overhead, and say little about the members' speed.
            return limit_bytes;
        }
        let elapsed = now.saturating_sub(group.started).as_secs_f64();
        let backlog_bytes = group.charge_bytes as f64 * BACKLOG_TIME.as_secs_f64() / elapsed;
        let most_bytes = self.most_bytes.min(limit_bytes.saturating_mul(2));
        (backlog_bytes as u64).max(LEAST_LIMIT_BYTES).min(most_bytes)
    }
}
