//! Taking a write into the cache, and deciding what it must wait for.

use std::ops::Range;

use futures_util::future::join;
use parking_lot::Mutex;

use super::{Ending, Keeping, State, WriteCache};
use crate::error::IoError;
use crate::overlay::Change;

/// When a write may be acknowledged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ack {
    Early,
    /// Once it is in the commit log, or in place.
    Durable,
    InPlace,
}

enum Admission {
    Acknowledged,
    /// It is acknowledged once the cache has room, or its group has ended.
    WaitForRoom(Ending),
    /// The same, after it has been added to the commit log.
    WaitForLog(Ending),
    WaitForCommit(Ending),
}

/// A write that `State::retrying` counts, until it is taken, refused or abandoned.
struct Retrying<'a>(&'a Mutex<State>);

impl Drop for Retrying<'_> {
    fn drop(&mut self) {
        self.0.lock().retrying -= 1;
    }
}

impl State {
    fn refusal(&self) -> Option<IoError> {
        self.stoppage.or(self.is_closed.then_some(IoError::Closed))
    }
}

impl WriteCache {
    /// Takes `change` at once, which fixes the order of writes. `flush` makes all writes durable.
    #[inline]
    pub(crate) async fn write<F: Future<Output = Result<(), IoError>>>(
        &self,
        change: Change,
        ack: Ack,
        is_short_of_room: impl Fn() -> bool,
        flush: impl FnOnce() -> F,
    ) -> Result<(), IoError> {
        let range = change.range();
        let admission = match self.admit(change, ack, &is_short_of_room) {
            Ok(admission) => admission,
            Err(change) => Box::pin(self.admit_in_turn(change, ack, &is_short_of_room)).await?,
        };
        match admission {
            Admission::Acknowledged => Ok(()),
            Admission::WaitForRoom(ending) => Box::pin(self.wait_for_room(ending, range)).await,
            Admission::WaitForLog(ending) => {
                Box::pin(flush()).await?;
                Box::pin(self.wait_for_room(ending, range)).await
            }
            Admission::WaitForCommit(ending) => {
                Box::pin(self.wait(|_| Some(ending.get()?.of(&range)))).await
            }
        }
    }

    async fn wait_for_room(&self, ending: Ending, range: Range<u64>) -> Result<(), IoError> {
        self.wait(|state| match (ending.get(), state.stoppage) {
            (Some(outcome), _) => Some(outcome.of(&range)),
            (None, Some(error)) => Some(Err(error)),
            (None, None) => (!state.is_full()).then_some(Ok(())),
        })
        .await
    }

    /// Hands `change` back if it must wait its turn, and counts it as retrying.
    fn admit(
        &self,
        change: Change,
        ack: Ack,
        is_short_of_room: impl Fn() -> bool,
    ) -> Result<Admission, Change> {
        let state = &mut self.state.lock();
        if state.retrying > 0 || state.refusal().is_some() {
            state.retrying += 1;
            return Err(change);
        }
        Ok(self.take(state, change, ack, is_short_of_room))
    }

    /// Gives a group that has been stopped one more try first.
    async fn admit_in_turn(
        &self,
        change: Change,
        ack: Ack,
        is_short_of_room: impl Fn() -> bool,
    ) -> Result<Admission, IoError> {
        let _place = Retrying(&self.state);
        let is_stopped = self.state.lock().stoppage.is_some();
        let retry = async { if is_stopped { self.drain().await } else { Ok(()) } };
        let (_turn, retried) = join(self.retry_turn.lock(), retry).await;
        retried?;
        let mut state = self.state.lock();
        state
            .refusal()
            .map_or_else(|| Ok(self.take(&mut state, change, ack, is_short_of_room)), Err)
    }

    fn take(
        &self,
        state: &mut State,
        change: Change,
        ack: Ack,
        is_short_of_room: impl Fn() -> bool,
    ) -> Admission {
        let (was_idle, was_urgent) = (state.waiting_bytes == 0, state.is_urgent());
        // With a commit log, a group is gathered for too long to ask only once.
        if was_idle || state.ledger.is_in_use() && !state.is_cautious {
            state.is_cautious = is_short_of_room();
        }
        let ack = match ack {
            _ if state.is_cautious => Ack::InPlace,
            Ack::Early if state.keeping.keep(&change) => Ack::Early,
            _ if !state.ledger.is_in_use() => Ack::InPlace,
            Ack::Early if matches!(state.keeping, Keeping::Nowhere) => Ack::Durable,
            // That makes room in the write log, or gives it its name.
            Ack::Early => Ack::InPlace,
            ack => ack,
        };
        match ack {
            Ack::Early => state.promised.push(change.range()),
            Ack::Durable => state.may_be_awaited = true,
            Ack::InPlace => state.is_awaited = true,
        }
        match ack {
            Ack::InPlace => state.ledger.note_unloggable(),
            _ => state.ledger.note(&change),
        }
        self.insert(state, change);
        if was_idle || state.is_urgent() && !was_urgent {
            self.work_arrived.notify(usize::MAX);
        }
        match ack {
            Ack::Early if state.is_full() => Admission::WaitForRoom(state.ending.clone()),
            Ack::Early => Admission::Acknowledged,
            Ack::Durable => Admission::WaitForLog(state.ending.clone()),
            Ack::InPlace => Admission::WaitForCommit(state.ending.clone()),
        }
    }
}
