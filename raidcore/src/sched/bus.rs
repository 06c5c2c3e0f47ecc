//! The disks of one bus, as a state machine that is told the time.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use super::Policy;
use super::command::{Op, Outcome, Request};
use super::lane::{Dispatch, Lane, Rules, Work};
use super::tactic::Tactic;
use super::tuner::Tuner;
use super::window::Window;

/// A drive that is silent for this long may be losing every arbitration for the bus.
const STARVED_AFTER: Duration = Duration::from_secs(1);
/// With the bus to itself, a drive that is well answers within this time.
const QUIET_BUS: Duration = Duration::from_millis(50);

/// A pipelined read keeps its turn for a seek, and for its data at 1 MB/s, which any bus beats.
fn turn_limit(bytes: u64) -> Duration {
    Duration::from_millis(40) + Duration::from_micros(bytes)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct LaneId(pub u64);

pub(super) enum Event {
    Attach(Box<Lane>),
    Request(Request),
    Hint(Range<u64>),
    Finished(Box<Dispatch>, Outcome),
    /// No more requests will come. Those that have are still served.
    Detach,
}

pub(super) struct Bus {
    policy: Policy,
    seats: BTreeMap<LaneId, Seat>,
    tuner: Tuner,
    window: Window,
    /// While nothing is sent for a starved drive's sake: when that began, or the last answer came.
    making_way_since: Option<Duration>,
}

struct Seat {
    lane: Lane,
    standing: Standing,
    /// The silence after which it counts as starved.
    patience: Duration,
    is_starved: bool,
    is_detached: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Normal,
    /// Its pipelined read has one of the bus's turns, for at most `limit` from `since`.
    HasTurn {
        since: Duration,
        limit: Duration,
    },
    /// It overran a turn of this length. It may be slow or hung, so it stays out of the pipeline
    /// until it has answered something sooner.
    Laggard(Duration),
}

impl Seat {
    fn new(lane: Lane) -> Self {
        let (standing, patience) = (Standing::Normal, STARVED_AFTER);
        Self { lane, standing, patience, is_starved: false, is_detached: false }
    }
}

impl Bus {
    pub(crate) fn new(policy: Policy) -> Self {
        let (tuner, window) = (Tuner::new(), Window::default());
        Self { policy, seats: BTreeMap::new(), tuner, window, making_way_since: None }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.seats.is_empty()
    }

    /// The fixed policy that is nearest to what it does at present.
    pub(crate) fn mode(&self) -> Policy {
        match self.policy {
            Policy::Auto if self.tactic().turns() > 0 => Policy::Pipeline,
            Policy::Auto => Policy::Sorted,
            fixed => fixed,
        }
    }

    pub(crate) fn apply(&mut self, id: LaneId, event: Event, now: Duration) {
        match event {
            Event::Attach(lane) => drop(self.seats.insert(id, Seat::new(*lane))),
            Event::Request(request) => {
                self.tuner.arrived(now);
                self.seat(id).lane.push(request, now);
            }
            Event::Hint(range) => self.seat(id).lane.hint(range, now),
            Event::Finished(dispatch, outcome) => self.finish(id, *dispatch, &outcome, now),
            Event::Detach => self.seat(id).is_detached = true,
        }
        let seat = self.seat(id);
        if seat.is_detached && seat.lane.is_idle() {
            self.seats.remove(&id);
        }
    }

    /// The next work to send. Call it until there is none.
    pub(crate) fn next(&mut self, now: Duration) -> Option<(LaneId, Dispatch)> {
        self.end_overlong_turns(now);
        if self.makes_way(now) {
            return None;
        }
        let (tactic, window_bytes) = (self.tactic(), self.window.bytes_per_drive(self.seats.len()));
        // The host prepares one command at a time, so whatever is the bottleneck is fed first:
        // the bus if loaded reads are queueing for it, and otherwise the drives.
        let loaded = self.seats.values().filter(|seat| seat.lane.loaded().is_some()).count();
        if loaded > 1
            && let Some(read) = self.give_turn(tactic, now)
        {
            return Some(read);
        }
        for (&id, seat) in &mut self.seats {
            let is_left_out = tactic.turns() > 0 && matches!(seat.standing, Standing::Laggard(_));
            let tactic = if is_left_out { Tactic::Single } else { tactic };
            if let Some(dispatch) = seat.lane.next(Rules { tactic, window_bytes }, now) {
                return Some((id, dispatch));
            }
        }
        self.give_turn(tactic, now)
    }

    /// When [`next`](Self::next) may have work although no event has come.
    pub(crate) fn next_deadline(&self, now: Duration) -> Option<Duration> {
        let deadlines = self.seats.values().filter_map(|seat| match seat.standing {
            Standing::HasTurn { since, limit } => Some(since + limit),
            _ => seat.lane.guess(now).map(|(_, due)| due),
        });
        let way_made = self.making_way_since.map(|_| now + QUIET_BUS);
        deadlines.chain(way_made).filter(|&due| due > now).min()
    }

    fn tactic(&self) -> Tactic {
        let has_choice = self.policy == Policy::Auto && self.seats.len() > 1;
        if has_choice { self.tuner.tactic() } else { Tactic::of(self.policy) }
    }

    fn seat(&mut self, id: LaneId) -> &mut Seat {
        self.seats.get_mut(&id).expect("a lane stays until it is detached and idle")
    }

    fn finish(&mut self, id: LaneId, dispatch: Dispatch, outcome: &Outcome, now: Duration) {
        if let Work::Command(command, _) = &dispatch.work
            && command.is_settled_by(outcome)
        {
            self.window.carried(command.bus_bytes(), now);
            let read_bytes = if command.op == Op::Read { command.len() } else { 0 };
            let requests = 1 + command.passengers() as u64;
            let at_drives = self.seats.values().map(|seat| seat.lane.work_at_drive()).sum();
            for _ in 0..requests {
                let bytes = command.bus_bytes() / requests;
                self.tuner.answered(bytes, read_bytes / requests, at_drives, now);
            }
        }
        self.making_way_since = self.making_way_since.and(Some(now));
        let seat = self.seat(id);
        let took = seat.lane.silent_since().map_or(Duration::ZERO, |at| now.saturating_sub(at));
        if !matches!(seat.standing, Standing::Laggard(limit) if took >= limit) {
            seat.standing = Standing::Normal;
        }
        if took < STARVED_AFTER {
            seat.patience = STARVED_AFTER;
        }
        seat.lane.finish(dispatch, outcome, now);
    }

    /// Sends the loaded read that has waited longest, if a turn is free.
    fn give_turn(&mut self, tactic: Tactic, now: Duration) -> Option<(LaneId, Dispatch)> {
        let has_turn = |seat: &&Seat| matches!(seat.standing, Standing::HasTurn { .. });
        if self.seats.values().filter(has_turn).count() >= tactic.turns() {
            return None;
        }
        let ready = self.seats.iter_mut().filter(|(_, seat)| seat.lane.loaded().is_some());
        let (&id, seat) = ready.min_by_key(|(_, seat)| seat.lane.loaded())?;
        let (_, bytes) = seat.lane.loaded()?;
        let limit = turn_limit(bytes * tactic.turns() as u64);
        seat.standing = Standing::HasTurn { since: now, limit };
        Some((id, seat.lane.release(now)?))
    }

    fn end_overlong_turns(&mut self, now: Duration) {
        for seat in self.seats.values_mut() {
            if let Standing::HasTurn { since, limit } = seat.standing
                && now >= since + limit
            {
                seat.standing = Standing::Laggard(limit);
            }
        }
    }

    /// Whether to send nothing, so that a starved drive can finish what it holds. One that stays
    /// silent on a quiet bus was not starved, and is waited for only half as often from then on.
    fn makes_way(&mut self, now: Duration) -> bool {
        let is_watched = self.policy.sorts() && self.seats.len() > 1;
        let silence = |seat: &Seat| seat.lane.silent_since().map(|at| now.saturating_sub(at));
        for seat in self.seats.values_mut() {
            let stays_or_starts = |time| seat.is_starved || time >= seat.patience;
            seat.is_starved = is_watched && silence(seat).is_some_and(stays_or_starts);
        }
        if !self.seats.values().any(|seat| seat.is_starved) {
            self.making_way_since = None;
            return false;
        }
        let is_draining = |seat: &Seat| {
            !seat.is_starved && silence(seat).is_some_and(|time| time < STARVED_AFTER)
        };
        let since = *self.making_way_since.get_or_insert(now);
        if now < since + QUIET_BUS || self.seats.values().any(is_draining) {
            return true;
        }
        for seat in self.seats.values_mut().filter(|seat| seat.is_starved) {
            (seat.is_starved, seat.patience) = (false, 2 * seat.patience);
        }
        self.making_way_since = None;
        false
    }
}
