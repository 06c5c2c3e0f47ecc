//! Acknowledged writes that have yet to be committed, and the back-pressure that bounds them.
//!
//! The committer works in rounds. A round takes everything that is cached when it starts, so a
//! flush is done when the first round that started after it has ended.

use std::mem::take;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use event_listener::Event;
use parking_lot::Mutex;

use crate::Runtime;
use crate::array::IoError;
use crate::format::BLOCK_BYTES;
use crate::overlay::{Change, Fill, Overlay, Version, widen};

/// How long a write waits for company when nobody asks for a flush.
const GATHER_TIME: Duration = Duration::from_millis(50);
const RETRY_TIME: Duration = Duration::from_secs(1);
/// The cache holds no more than the members can commit in this time, so that a flush is answered
/// long before a client gives up.
const BACKLOG_TIME: Duration = Duration::from_secs(4);
const LEAST_LIMIT_BYTES: u64 = 256 << 10;
const FIRST_LIMIT_BYTES: u64 = 2 << 20;
/// What a write that continues no other is charged on top, where it will cost seeks.
const SEEK_CHARGE_BYTES: u64 = 28 << 10;

/// What the committer is to write.
pub(super) struct Round {
    pub changes: Vec<Change>,
    /// The charge for those of them that had to be left out.
    pub stuck_bytes: u64,
    version: Version,
    charge_bytes: u64,
    started: Duration,
}

#[derive(Default)]
struct State {
    changes: Overlay,
    /// Charged for writes that no round has taken yet, and for the rest of the running round.
    waiting_bytes: u64,
    running_bytes: u64,
    /// Charged for writes that build on lost blocks, until the next round tries them again.
    stuck_bytes: u64,
    /// Whether those alone were over the limit when the last round ended.
    is_clogged: bool,
    limit_bytes: u64,
    rounds_started: u64,
    rounds_ended: u64,
    last_error: Option<IoError>,
    is_flush_wanted: bool,
    is_closed: bool,
}

impl State {
    fn is_full(&self) -> bool {
        self.waiting_bytes + self.running_bytes > self.limit_bytes
    }

    fn needs_round(&self) -> bool {
        self.waiting_bytes + self.stuck_bytes > 0
    }

    fn is_urgent(&self) -> bool {
        let is_ripe = self.waiting_bytes >= self.limit_bytes / 2 && self.stoppage().is_none();
        is_ripe || self.is_flush_wanted || self.is_closed
    }

    /// The error that keeps every write from being committed. Lost blocks hold up only their own.
    fn stoppage(&self) -> Option<IoError> {
        self.last_error.filter(|&error| error != IoError::Unrecoverable)
    }

    /// A clogged cache takes only what may cure one of its writes: a change to the same stripe.
    fn accepts(&self, change: &Change, stripe_bytes: u64) -> bool {
        !self.is_closed
            && self.stoppage().is_none()
            && (!self.is_clogged || self.changes.touches(&widen(&change.range(), stripe_bytes)))
    }
}

pub(crate) struct WriteCache {
    state: Mutex<State>,
    /// Lets readers of an array that nobody writes skip the lock.
    has_changes: AtomicBool,
    work_arrived: Event,
    work_done: Event,
    most_bytes: u64,
    stripe_bytes: u64,
    seek_charge_bytes: u64,
}

impl WriteCache {
    pub fn new(most_bytes: usize, stripe_bytes: u64, has_seeks: bool) -> Self {
        let most_bytes = most_bytes as u64;
        Self {
            state: Mutex::new(State {
                limit_bytes: most_bytes.min(FIRST_LIMIT_BYTES),
                ..State::default()
            }),
            has_changes: AtomicBool::new(false),
            work_arrived: Event::new(),
            work_done: Event::new(),
            most_bytes,
            stripe_bytes,
            seek_charge_bytes: if has_seeks { SEEK_CHARGE_BYTES } else { 0 },
        }
    }

    /// Takes `change` at once, which fixes the order of writes, and returns when there is room.
    #[inline]
    pub async fn write(&self, change: Change) -> Result<(), IoError> {
        let (round, is_full, refusal) = self.admit(change);
        match refusal {
            Some(change) => Box::pin(self.write_after_error(change)).await,
            None if is_full => Box::pin(self.wait_for_room(round)).await,
            None => Ok(()),
        }
    }

    /// Returns the round that will take `change` and whether the cache is full, or gives it back.
    fn admit(&self, change: Change) -> (u64, bool, Option<Change>) {
        let mut state = self.state.lock();
        if !state.accepts(&change, self.stripe_bytes) {
            return (0, true, Some(change));
        }
        let (was_idle, was_urgent) = (state.waiting_bytes == 0, state.is_urgent());
        let before = change.offset.saturating_sub(1)..change.offset;
        let seeks = self.seek_charge_bytes > 0 && !state.changes.touches(&before);
        state.waiting_bytes +=
            charge_bytes(&change) + if seeks { self.seek_charge_bytes } else { 0 };
        state.changes.insert(change);
        self.has_changes.store(true, Release);
        if was_idle || state.is_urgent() && !was_urgent {
            self.work_arrived.notify(1);
        }
        (state.rounds_started + 1, state.is_full(), None)
    }

    async fn write_after_error(&self, change: Change) -> Result<(), IoError> {
        let outcome = self.drain().await;
        match self.admit(change) {
            (_, _, Some(_)) => outcome.and(Err(IoError::Closed)),
            (round, ..) => self.wait_for_room(round).await,
        }
    }

    async fn wait_for_room(&self, round: u64) -> Result<(), IoError> {
        self.wait(|state| match state.stoppage() {
            Some(error) => Some(Err(error)),
            None => (!state.is_full() || state.rounds_ended >= round).then_some(Ok(())),
        })
        .await
    }

    /// Returns once everything written so far is durable in place.
    pub async fn drain(&self) -> Result<(), IoError> {
        let round = {
            let mut state = self.state.lock();
            if state.needs_round() {
                state.is_flush_wanted = true;
                self.work_arrived.notify(1);
            }
            state.rounds_started + u64::from(state.needs_round())
        };
        self.wait(|state| {
            let is_over = state.rounds_ended >= round;
            is_over.then_some(state.last_error.map_or(Ok(()), Err))
        })
        .await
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
        state.waiting_bytes + state.running_bytes + state.stuck_bytes
    }

    /// Takes no more writes. The committer ends after one more round.
    pub fn close(&self) {
        self.state.lock().is_closed = true;
        self.work_arrived.notify(1);
    }

    /// Waits until a round is due. `None` means that there will be no more.
    pub(super) async fn next_round(&self, runtime: &Runtime) -> Option<Round> {
        let mut due: Option<Duration> = None;
        loop {
            let listener = {
                let mut state = self.state.lock();
                let now = runtime.now();
                if state.is_closed && (state.waiting_bytes == 0 || state.last_error.is_some()) {
                    // Whoever still waits, or comes to, gets the last outcome.
                    state.rounds_ended = u64::MAX;
                    self.work_done.notify(usize::MAX);
                    return None;
                } else if state.needs_round() {
                    let is_retry = state.stoppage().is_some() || state.waiting_bytes == 0;
                    let latest = now + if is_retry { RETRY_TIME } else { GATHER_TIME };
                    let due = *due.insert(due.map_or(latest, |due| due.min(latest)));
                    if state.is_urgent() || now >= due {
                        let (changes, version) = state.changes.snapshot();
                        state.running_bytes =
                            take(&mut state.waiting_bytes) + take(&mut state.stuck_bytes);
                        state.rounds_started += 1;
                        state.is_flush_wanted = false;
                        return Some(Round {
                            changes,
                            stuck_bytes: 0,
                            version,
                            charge_bytes: state.running_bytes,
                            started: now,
                        });
                    }
                }
                self.work_arrived.listen()
            };
            match due {
                Some(due) => {
                    runtime.timeout(due.saturating_sub(runtime.now()), listener).await;
                }
                None => listener.await,
            }
        }
    }

    /// Forgets what `round` held for `ranges`, now in place, and frees `share` of its charge.
    pub(super) fn retire(
        &self,
        round: &Round,
        ranges: impl Iterator<Item = Range<u64>>,
        share: f64,
    ) {
        let mut state = self.state.lock();
        ranges.for_each(|range| state.changes.remove(&range, round.version));
        self.has_changes.store(!state.changes.is_empty(), Release);
        state.running_bytes =
            state.running_bytes.saturating_sub((round.charge_bytes as f64 * share) as u64);
        self.work_done.notify(usize::MAX);
    }

    /// After an error, what is left of the round waits for the next.
    pub(super) fn end_round(&self, round: &Round, outcome: Result<(), IoError>, now: Duration) {
        let mut state = self.state.lock();
        state.last_error = outcome.err();
        if state.stoppage().is_some() {
            let left: u64 = state.changes.within(&(0..u64::MAX)).iter().map(charge_bytes).sum();
            state.waiting_bytes = left.max(1);
        } else {
            if round.stuck_bytes > 0 {
                state.changes.compact(round.version);
            }
            state.stuck_bytes = round.stuck_bytes;
            state.limit_bytes = self.next_limit_bytes(state.limit_bytes, round, now);
        }
        state.is_clogged = state.stuck_bytes > state.limit_bytes;
        state.running_bytes = 0;
        state.rounds_ended += 1;
        self.work_done.notify(usize::MAX);
    }

    /// The limit that suits the speed of a round that has just ended.
    fn next_limit_bytes(&self, limit_bytes: u64, round: &Round, now: Duration) -> u64 {
        let committed_bytes = round.charge_bytes.saturating_sub(round.stuck_bytes);
        if committed_bytes < limit_bytes / 4 {
            // Small rounds are mostly overhead, and say little about the members' speed.
            return limit_bytes;
        }
        let elapsed = now.saturating_sub(round.started).as_secs_f64();
        let backlog_bytes = committed_bytes as f64 * BACKLOG_TIME.as_secs_f64() / elapsed;
        let most_bytes = self.most_bytes.min(limit_bytes.saturating_mul(2));
        (backlog_bytes as u64).max(LEAST_LIMIT_BYTES).min(most_bytes)
    }
}

/// The memory that a change keeps alive. No buffer is smaller than a block.
fn charge_bytes(change: &Change) -> u64 {
    match change.fill {
        Fill::Data(_) => change.len().max(BLOCK_BYTES),
        Fill::Zeros { .. } => BLOCK_BYTES,
    }
}
