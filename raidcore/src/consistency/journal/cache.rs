//! Writes that have yet to be committed, and the back-pressure that bounds them.
//!
//! The committer takes everything that is cached as one *group*. A write is acknowledged early if
//! it will outlive the process and can be expected to fit. Any other waits for its group, and
//! learns its own outcome.

use std::mem::take;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use event_listener::Event;
use futures_util::future::join;
use parking_lot::Mutex;

use super::group::{Ending, Group, Outcome};
use super::keeping::{Keeping, charge_bytes};
use super::ring::Ring;
use crate::Runtime;
use crate::consistency::Losses;
use crate::error::IoError;
use crate::fair_mutex::FairMutex;
use crate::overlay::{Change, Overlay};

/// How long a write waits for company when nobody waits for it.
const GATHER_TIME: Duration = Duration::from_millis(50);
const RETRY_TIME: Duration = Duration::from_secs(1);
/// After this long with no write, the log gives back its memory.
const IDLE_TIME: Duration = Duration::from_secs(30);
/// The cache holds no more than the members can commit in this time, so that a flush is answered
/// long before a client gives up.
const BACKLOG_TIME: Duration = Duration::from_secs(4);
const LEAST_LIMIT_BYTES: u64 = 256 << 10;
const FIRST_LIMIT_BYTES: u64 = 2 << 20;
/// What a write that continues no other is charged on top, where it will cost seeks.
const SEEK_CHARGE_BYTES: u64 = 28 << 10;

/// When a write may be acknowledged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ack {
    Early,
    AfterCommit,
}

#[derive(Default)]
struct State {
    changes: Overlay,
    keeping: Keeping,
    /// The group that is being gathered: how it ends, and what of it has been acknowledged.
    ending: Ending,
    promised: Vec<Range<u64>>,
    /// Whether members were short of room when that group began.
    is_cautious: bool,
    /// How the group that is being committed ends.
    running: Option<Ending>,
    /// Charged for those two groups.
    waiting_bytes: u64,
    running_bytes: u64,
    limit_bytes: u64,
    /// The error that kept the last group from being committed. It is tried again.
    stoppage: Option<IoError>,
    /// Writes that wait for that try to end. Later ones must not pass them.
    retrying: usize,
    is_awaited: bool,
    is_closed: bool,
}

/// A write that `State::retrying` counts, until it is taken, refused or abandoned.
struct Retrying<'a>(&'a Mutex<State>);

impl Drop for Retrying<'_> {
    fn drop(&mut self) {
        self.0.lock().retrying -= 1;
    }
}

impl State {
    fn is_full(&self) -> bool {
        self.waiting_bytes + self.running_bytes > self.limit_bytes
    }

    fn is_urgent(&self) -> bool {
        let is_ripe = self.waiting_bytes >= self.limit_bytes / 2 && self.stoppage.is_none();
        is_ripe || self.is_awaited || self.is_closed
    }
}

enum Admission {
    Acknowledged,
    /// It is acknowledged once the cache has room, or its group has ended.
    WaitForRoom(Ending),
    WaitForCommit(Ending),
    NotTaken(Change),
}

pub(crate) struct WriteCache {
    state: Mutex<State>,
    /// Lets readers of an array that nobody writes skip the lock.
    has_changes: AtomicBool,
    retry_turn: FairMutex<()>,
    work_arrived: Event,
    work_done: Event,
    most_bytes: u64,
    seek_charge_bytes: u64,
}

impl WriteCache {
    pub fn new(most_bytes: usize, has_seeks: bool) -> Self {
        let most_bytes = most_bytes as u64;
        let limit_bytes = most_bytes.min(FIRST_LIMIT_BYTES);
        Self {
            state: Mutex::new(State { limit_bytes, ..State::default() }),
            has_changes: AtomicBool::new(false),
            retry_turn: FairMutex::new(()),
            work_arrived: Event::new(),
            work_done: Event::new(),
            most_bytes,
            seek_charge_bytes: if has_seeks { SEEK_CHARGE_BYTES } else { 0 },
        }
    }

    /// Says where writes are kept from now on, and takes over those that an earlier process left there.
    pub fn start(&self, keeping: Keeping, inherited: Vec<Change>) {
        let mut state = self.state.lock();
        state.keeping = keeping;
        for change in inherited {
            state.promised.push(change.range());
            self.insert(&mut state, change);
        }
    }

    /// Takes `change` at once, which fixes the order of writes.
    #[inline]
    pub async fn write(
        &self,
        change: Change,
        ack: Ack,
        is_short_of_room: impl Fn() -> bool,
    ) -> Result<(), IoError> {
        let range = change.range();
        let admission = match self.admit(change, ack, &is_short_of_room) {
            Admission::Acknowledged => return Ok(()),
            Admission::NotTaken(change) => {
                let _place = Retrying(&self.state);
                let is_stopped = self.state.lock().stoppage.is_some();
                let retry = async { if is_stopped { self.drain().await } else { Ok(()) } };
                let (_turn, retried) = Box::pin(join(self.retry_turn.lock(), retry)).await;
                retried?;
                let mut state = self.state.lock();
                self.take(&mut state, change, ack, &is_short_of_room)
            }
            admission => admission,
        };
        Box::pin(self.wait(move |state| match &admission {
            Admission::Acknowledged => Some(Ok(())),
            Admission::NotTaken(_) => Some(Err(state.stoppage.unwrap_or(IoError::Closed))),
            Admission::WaitForCommit(ending) => Some(ending.get()?.of(&range)),
            Admission::WaitForRoom(ending) => match (ending.get(), state.stoppage) {
                (Some(outcome), _) => Some(outcome.of(&range)),
                (None, Some(error)) => Some(Err(error)),
                (None, None) => (!state.is_full()).then_some(Ok(())),
            },
        }))
        .await
    }

    fn admit(&self, change: Change, ack: Ack, is_short_of_room: impl Fn() -> bool) -> Admission {
        let state = &mut self.state.lock();
        let admission = match state.retrying {
            0 => self.take(state, change, ack, is_short_of_room),
            _ => Admission::NotTaken(change),
        };
        state.retrying += usize::from(matches!(admission, Admission::NotTaken(_)));
        admission
    }

    fn take(
        &self,
        state: &mut State,
        change: Change,
        ack: Ack,
        is_short_of_room: impl Fn() -> bool,
    ) -> Admission {
        if state.is_closed || state.stoppage.is_some() {
            return Admission::NotTaken(change);
        }
        let (was_idle, was_urgent) = (state.waiting_bytes == 0, state.is_urgent());
        if was_idle {
            state.is_cautious = is_short_of_room();
        }
        let is_early = ack == Ack::Early && !state.is_cautious && state.keeping.keep(&change);
        if is_early {
            state.promised.push(change.range());
        }
        state.is_awaited |= !is_early;
        self.insert(state, change);
        if was_idle || state.is_urgent() && !was_urgent {
            self.work_arrived.notify(usize::MAX);
        }
        match is_early {
            true if state.is_full() => Admission::WaitForRoom(state.ending.clone()),
            true => Admission::Acknowledged,
            false => Admission::WaitForCommit(state.ending.clone()),
        }
    }

    fn insert(&self, state: &mut State, change: Change) {
        let before = change.offset.saturating_sub(1)..change.offset;
        let seeks = self.seek_charge_bytes > 0 && !state.changes.touches(&before);
        state.waiting_bytes +=
            charge_bytes(&change) + if seeks { self.seek_charge_bytes } else { 0 };
        state.changes.insert(change);
        self.has_changes.store(true, Release);
    }

    /// Returns once everything written so far is durable in place, or has been refused.
    pub async fn drain(&self) -> Result<(), IoError> {
        let ending = {
            let mut state = self.state.lock();
            if state.waiting_bytes > 0 {
                state.is_awaited = true;
                self.work_arrived.notify(usize::MAX);
                Some(state.ending.clone())
            } else {
                state.running.clone()
            }
        };
        let Some(ending) = ending else { return Ok(()) };
        self.wait(|_| Some(ending.get()?.stoppage.map_or(Ok(()), Err))).await
    }

    async fn wait<T>(&self, outcome: impl Fn(&State) -> Option<T>) -> T {
        loop {
            let listener = {
                let state = self.state.lock();
                match outcome(&state) {
                    Some(outcome) => return outcome,
                    None => self.work_done.listen(),
                }
            };
            listener.await;
        }
    }

    /// What is cached for a range of the array, in order.
    pub fn within(&self, range: &Range<u64>) -> Vec<Change> {
        if self.has_changes.load(Acquire) {
            self.state.lock().changes.within(range)
        } else {
            Vec::new()
        }
    }

    pub fn cached_bytes(&self) -> u64 {
        let state = self.state.lock();
        state.waiting_bytes + state.running_bytes
    }

    /// Stops the log from telling the next process of losses that a client has now been told of.
    pub fn note_reported(&self, losses: &Losses) {
        if let Some(ring) =
            self.state.lock().keeping.ring().filter(|_| losses.unreported().is_none())
        {
            ring.clear_loss();
        }
    }

    /// Takes no more writes. The committer ends after one more group.
    pub fn close(&self) {
        self.state.lock().is_closed = true;
        self.wake_committer();
    }

    pub fn wake_committer(&self) {
        let _state = self.state.lock();
        self.work_arrived.notify(usize::MAX);
    }

    /// Waits until a group is due. `None` means that there will be no more, for this committer.
    pub(super) async fn next_group(
        &self,
        runtime: &Runtime,
        is_relieved: impl Fn() -> bool,
    ) -> Option<Group> {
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
                } else if state.waiting_bytes > 0 {
                    let latest =
                        now + if state.stoppage.is_some() { RETRY_TIME } else { GATHER_TIME };
                    if now >= *due.get_or_insert(latest) || state.is_urgent() {
                        return Some(begin_group(state, now));
                    }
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

    /// Whoever still waits, or comes to, gets the last outcome.
    fn finish(&self, state: &mut State) {
        let _ = state.ending.set(Outcome { stoppage: state.stoppage, ..Outcome::default() });
        if let Keeping::Log { ring, .. } = std::mem::replace(&mut state.keeping, Keeping::Nowhere) {
            ring.close();
        }
        self.work_done.notify(usize::MAX);
    }

    /// Forgets what `group` held for `range`, which is in place or refused, and frees `share` of its charge.
    pub(super) fn retire(&self, group: &Group, range: &Range<u64>, share: f64) {
        let mut state = self.state.lock();
        state.changes.remove(range, group.version);
        self.has_changes.store(!state.changes.is_empty(), Release);
        state.running_bytes =
            state.running_bytes.saturating_sub((group.charge_bytes as f64 * share) as u64);
        self.work_done.notify(usize::MAX);
    }

    /// After a stoppage, what is left of the group waits for the next.
    pub(super) fn end_group(&self, mut group: Group, losses: &Losses, now: Duration) {
        let loss = group.broken_promise();
        let state = &mut *self.state.lock();
        loss.into_iter().for_each(|error| losses.record(error));
        state.stoppage = group.outcome.stoppage;
        if state.stoppage.is_some() {
            let left: u64 = state.changes.snapshot().0.iter().map(charge_bytes).sum();
            state.waiting_bytes = left.max(1);
            state.promised.append(&mut group.promised);
        } else {
            state.limit_bytes = self.next_limit_bytes(state.limit_bytes, &group, now);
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

fn begin_group(state: &mut State, now: Duration) -> Group {
    let (changes, version) = state.changes.snapshot();
    assert!(state.running.replace(take(&mut state.ending)).is_none(), "one group at a time");
    (state.running_bytes, state.is_awaited) = (take(&mut state.waiting_bytes), false);
    Group {
        changes,
        version,
        promised: take(&mut state.promised),
        mark: state.keeping.ring().map(|ring| ring.mark()).unwrap_or_default(),
        charge_bytes: state.running_bytes,
        started: now,
        stamp: None,
        outcome: Outcome::default(),
    }
}
