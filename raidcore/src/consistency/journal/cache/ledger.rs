//! Which of the cached writes the commit log holds, and where its next entry goes.
//!
//! A new lap begins with each group, so the lap before holds nothing that is newer than the group.
//! Once the group is in place, a *checkpoint* lets go of that lap. An entry has every write that is
//! not durable yet, so a replay never puts an older write over one that a flush has covered.

use std::collections::VecDeque;
use std::ops::Range;

use rangemap::RangeSet;

use super::super::ring::Mark;
use super::WriteCache;
use crate::format::BLOCK_BYTES;
use crate::format::log::{Entry, MOST_ENTRY_BYTES, Place, change_bytes, entry_bytes};
use crate::overlay::Change;
use crate::ranges::widen;

#[derive(Clone, Copy, Default)]
enum Tape {
    /// The superblocks name no lap.
    #[default]
    Empty,
    Open {
        next: Place,
        /// The length of the lap before, until its checkpoint.
        previous_lap_bytes: Option<u64>,
    },
    /// It may hold entries, and takes no more until a whole group has made them needless.
    Sealed,
}

/// What the commit log can let go of once a group is in place.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Checkpoint {
    Nothing,
    LapsBefore(u64),
    Everything,
}

/// An entry that is being added.
pub(crate) struct Append {
    pub entry: Entry,
    /// Whether the superblocks have yet to name its lap.
    pub is_first: bool,
    last_write: u64,
    refusals: u64,
    mark: Mark,
}

/// Writes are known by their numbers, which count up from 1.
#[derive(Default)]
pub(super) struct Ledger {
    /// 0 while flushes are answered in place.
    lap_bytes: u64,
    tape: Tape,
    last_write: u64,
    /// Every write up to this one is in the log, in place or refused.
    last_durable: u64,
    /// The last write that cannot be logged, and all since then that are not durable.
    last_unloggable: u64,
    unlogged: VecDeque<(u64, Change)>,
    unlogged_bytes: u64,
    /// What the lap before has made durable, and the present one.
    logged: [RangeSet<u64>; 2],
    refusals: u64,
}

impl Ledger {
    pub(crate) fn is_in_use(&self) -> bool {
        self.lap_bytes > 0
    }

    pub(crate) fn is_log_empty(&self) -> bool {
        matches!(self.tape, Tape::Empty)
    }

    pub(crate) fn needs_checkpoint(&self) -> bool {
        match self.tape {
            Tape::Empty => false,
            Tape::Open { next, .. } => next.position >= self.lap_bytes / 4 * 3,
            Tape::Sealed => true,
        }
    }

    pub(crate) fn last_write(&self) -> u64 {
        self.last_write
    }

    pub(crate) fn note(&mut self, change: &Change) {
        let bytes = self.unlogged_bytes + change_bytes(change);
        if entry_bytes(bytes) > self.lap_bytes.min(MOST_ENTRY_BYTES) {
            return self.note_unloggable();
        }
        self.last_write += 1;
        self.unlogged.push_back((self.last_write, change.clone()));
        self.unlogged_bytes = bytes;
    }

    pub(crate) fn note_unloggable(&mut self) {
        self.last_write += 1;
        self.forget_unlogged();
    }

    /// Until the writes so far are in place, a flush must wait for that.
    fn forget_unlogged(&mut self) {
        self.unlogged.clear();
        (self.last_unloggable, self.unlogged_bytes) = (self.last_write, 0);
    }

    /// Keeps a write that is about to be dropped out of the log. Returns whether that is too late.
    pub(crate) fn note_refusal(&mut self, range: &Range<u64>) -> bool {
        self.refusals += 1;
        self.forget_unlogged();
        self.logged.iter().any(|logged| logged.overlaps(range))
    }

    pub(crate) fn note_durable(&mut self, write: u64) {
        self.last_durable = self.last_durable.max(write);
        let count = self.unlogged.partition_point(|&(number, _)| number <= write);
        let durable = self.unlogged.drain(..count);
        self.unlogged_bytes -= durable.map(|(_, change)| change_bytes(&change)).sum::<u64>();
    }

    /// The next group will not begin with a lap of its own.
    pub(crate) fn note_stoppage(&mut self) {
        if !self.is_log_empty() {
            self.tape = Tape::Sealed;
        }
    }

    pub(crate) fn begin_group(&mut self) -> Checkpoint {
        match self.tape {
            Tape::Empty => Checkpoint::Nothing,
            Tape::Sealed => Checkpoint::Everything,
            Tape::Open { next, previous_lap_bytes } => {
                assert!(previous_lap_bytes.is_none(), "the other half of the log is free");
                let (lap, previous_lap_bytes) = (next.lap.wrapping_add(1), Some(next.position));
                self.tape = Tape::Open { next: Place { lap, position: 0 }, previous_lap_bytes };
                self.logged.swap(0, 1);
                Checkpoint::LapsBefore(lap)
            }
        }
    }

    /// The next entry, and whether it is the first.
    fn next_entry(&mut self, first_lap: impl FnOnce() -> u64) -> Option<(Entry, bool)> {
        let (place, previous_lap_bytes) = match self.tape {
            _ if self.last_unloggable > self.last_durable => return None,
            Tape::Empty => (Place { lap: first_lap(), position: 0 }, None),
            Tape::Open { next, previous_lap_bytes } => (next, previous_lap_bytes),
            Tape::Sealed => return None,
        };
        let end = place.position + entry_bytes(self.unlogged_bytes);
        (end <= self.lap_bytes).then_some(())?;
        let is_first = self.is_log_empty();
        self.tape = Tape::Open { next: Place { position: end, ..place }, previous_lap_bytes };
        let changes = self.unlogged.iter().map(|(_, change)| change.clone()).collect();
        let previous_lap_bytes = previous_lap_bytes.unwrap_or(0);
        Some((Entry { place, previous_lap_bytes, changes }, is_first))
    }

    fn note_logged(&mut self, entry: &Entry) {
        let is_of_lap_before =
            matches!(self.tape, Tape::Open { next, .. } if next.lap != entry.place.lap);
        let logged = &mut self.logged[usize::from(!is_of_lap_before)];
        logged.extend(entry.changes.iter().map(Change::range));
    }
}

impl WriteCache {
    /// Has flushes answered from a commit log with halves of `lap_bytes`, or in place if that is 0.
    pub(crate) fn use_log(&self, lap_bytes: u64) {
        self.state.lock().ledger.lap_bytes = lap_bytes;
    }

    /// Takes over a commit log that is not empty, with those of its `changes` that are not cached.
    /// Some may be on too few members, so no flush counts on them.
    pub(crate) fn inherit_log(&self, changes: Vec<Change>) {
        let state = &mut *self.state.lock();
        state.ledger.tape = Tape::Sealed;
        state.ledger.note_unloggable();
        for change in changes {
            state.ledger.logged[0].insert(change.range());
            self.insert(state, change);
        }
        self.call_for_group(state);
    }

    pub(crate) fn last_write(&self) -> u64 {
        self.state.lock().ledger.last_write
    }

    /// A place inside `range` where the blocks that the log has made durable begin or end.
    pub(crate) fn logged_edge(&self, range: &Range<u64>) -> Option<u64> {
        let state = self.state.lock();
        let logged = state.ledger.logged.iter().flat_map(|logged| logged.overlapping(range));
        let mut edges =
            logged.map(|run| widen(run, BLOCK_BYTES)).flat_map(|run| [run.start, run.end]);
        edges.find(|&edge| range.start < edge && edge < range.end)
    }

    pub(crate) fn is_durable(&self, write: u64) -> bool {
        self.state.lock().ledger.last_durable >= write
    }

    /// An entry of every write that is not durable, if the log can take one. An empty log starts at
    /// `first_lap`. The caller holds the log's turn until [`end_append`](Self::end_append).
    pub(crate) fn begin_append(&self, first_lap: impl FnOnce() -> u64) -> Option<Append> {
        let state = &mut *self.state.lock();
        (state.stoppage.is_none() && !state.is_closed).then_some(())?;
        let (entry, is_first) = state.ledger.next_entry(first_lap)?;
        self.call_for_group(state);
        let mark = state.keeping.ring().map(|ring| ring.mark()).unwrap_or_default();
        let Ledger { last_write, refusals, .. } = state.ledger;
        Some(Append { entry, is_first, last_write, refusals, mark })
    }

    /// Returns whether its writes now count as durable. No place in a lap is written twice.
    pub(crate) fn end_append(&self, append: &Append, is_stored: bool) -> bool {
        let state = &mut *self.state.lock();
        if !is_stored || state.ledger.refusals != append.refusals {
            state.ledger.tape = Tape::Sealed;
            self.call_for_group(state);
            return false;
        }
        state.ledger.note_logged(&append.entry);
        state.ledger.note_durable(append.last_write);
        // The write log is replayed after the commit log, so it must hold nothing older.
        state.keeping.ring().into_iter().for_each(|ring| ring.trim(append.mark, false));
        true
    }

    /// The first lap that is still needed after a checkpoint, if any is.
    pub(crate) fn first_lap_after(&self, checkpoint: Checkpoint) -> Option<u64> {
        match (checkpoint, self.state.lock().ledger.tape) {
            (_, Tape::Open { next: Place { position: 0, .. }, .. }) => None,
            (Checkpoint::LapsBefore(lap), _) => Some(lap),
            _ => None,
        }
    }

    /// Notes that the superblocks name `first_lap`.
    pub(crate) fn end_checkpoint(&self, first_lap: Option<u64>) {
        let ledger = &mut self.state.lock().ledger;
        ledger.logged[0].clear();
        match (first_lap, &mut ledger.tape) {
            (None, _) => (ledger.tape, ledger.logged) = Default::default(),
            (Some(_), Tape::Open { previous_lap_bytes, .. }) => *previous_lap_bytes = None,
            (Some(_), _) => {}
        }
    }
}
