//! Writes that have yet to be committed, and the back-pressure that bounds them.
//!
//! The committer takes everything that is cached as one *group*. A write is acknowledged early if
//! it will outlive the process and can be expected to fit. Any other waits for the commit log or
//! for its group, and learns its own outcome.

mod admit;
mod groups;
mod ledger;

use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

pub(super) use admit::Ack;
use event_listener::Event;
use ledger::Ledger;
pub(super) use ledger::{Append, Checkpoint};
use parking_lot::Mutex;

use super::group::Ending;
use super::keeping::{Keeping, charge_bytes};
use crate::consistency::Losses;
use crate::error::IoError;
use crate::fair_mutex::FairMutex;
use crate::overlay::{Change, Overlay};

const FIRST_LIMIT_BYTES: u64 = 2 << 20;
/// What a write that continues no other is charged on top, where it will cost seeks.
const SEEK_CHARGE_BYTES: u64 = 28 << 10;

#[derive(Default)]
struct State {
    changes: Overlay,
    keeping: Keeping,
    ledger: Ledger,
    /// The group that is being gathered: how it ends, and what of it has been acknowledged.
    ending: Ending,
    promised: Vec<Range<u64>>,
    /// Whether members have been short of room since that group began.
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
    /// Whether a write of the group may come to wait for it, should the commit log fail it.
    may_be_awaited: bool,
    is_closed: bool,
}

impl State {
    fn is_full(&self) -> bool {
        self.waiting_bytes + self.running_bytes > self.limit_bytes
    }

    fn is_ripe(&self) -> bool {
        self.stoppage.is_none()
            && (self.waiting_bytes >= self.limit_bytes / 2 || self.ledger.needs_checkpoint())
    }

    fn is_urgent(&self) -> bool {
        self.is_ripe() || self.is_awaited || self.is_closed
    }
}

pub(crate) struct WriteCache {
    /// Held while an entry is added to the commit log, or that is closed.
    pub(super) log_turn: FairMutex<()>,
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
    pub(crate) fn new(most_bytes: usize, has_seeks: bool) -> Self {
        let most_bytes = most_bytes as u64;
        let limit_bytes = most_bytes.min(FIRST_LIMIT_BYTES);
        Self {
            log_turn: FairMutex::new(()),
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
    pub(crate) fn start(&self, keeping: Keeping, inherited: Vec<Change>) {
        let mut state = self.state.lock();
        state.keeping = keeping;
        for change in inherited {
            state.promised.push(change.range());
            state.ledger.note_unloggable();
            self.insert(&mut state, change);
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

    /// Has the committer take another group, even with nothing cached.
    fn call_for_group(&self, state: &mut State) {
        let is_news = state.waiting_bytes == 0 || state.is_urgent();
        state.waiting_bytes = state.waiting_bytes.max(1);
        if is_news {
            self.work_arrived.notify(usize::MAX);
        }
    }

    /// Returns once everything written so far is durable in place, or has been refused.
    pub(crate) async fn drain(&self) -> Result<(), IoError> {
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
    pub(crate) fn within(&self, range: &Range<u64>) -> Vec<Change> {
        if self.has_changes.load(Acquire) {
            self.state.lock().changes.within(range)
        } else {
            Vec::new()
        }
    }

    pub(crate) fn cached_bytes(&self) -> u64 {
        let state = self.state.lock();
        state.waiting_bytes + state.running_bytes
    }

    /// Stops the write log from telling the next process of losses that a client has now been told of.
    pub(crate) fn note_reported(&self, losses: &Losses) {
        if let Some(ring) =
            self.state.lock().keeping.ring().filter(|_| losses.unreported().is_none())
        {
            ring.clear_loss();
        }
    }

    /// Takes no more writes. The committer ends after one more group.
    pub(crate) fn close(&self) {
        self.state.lock().is_closed = true;
        self.wake_committer();
    }

    pub(crate) fn wake_committer(&self) {
        let _state = self.state.lock();
        self.work_arrived.notify(usize::MAX);
    }
}
