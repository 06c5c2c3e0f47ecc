//! Works out from a [`Log`] what made the clients send each request.
//!
//! A client that waits sends its next request soon after an answer, so each answer is matched with
//! one later arrival. The requests then form as many chains as the clients keep outstanding, and no
//! chain holds up another. What follows no answer was sent by the clock. The times stop here: the
//! twin gets only the causes, and the clients' pauses.

use std::collections::{BTreeMap, VecDeque};
use std::mem::take;
use std::time::Duration;

use super::log::{Action, Entry, Log, Request};
use crate::trace::Op;

/// A client reacts to an answer within this time, also through a kernel and a file system.
const PROMPT: Duration = Duration::from_millis(2);
/// A write cache that takes this long is full, and not merely waiting for a processor.
const STALLED: Duration = Duration::from_millis(100);
/// A pause beyond this changes nothing more in an array: its caches are written, and its bitmap swept.
const PAUSE_MAX: Duration = Duration::from_secs(20);
/// The most answers that a request waits for besides its cause.
const BARRIER_MAX: usize = 64;

/// A moment in the life of the request with this ticket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Event {
    Sent(u64),
    Answered(u64),
}

impl Event {
    pub(crate) fn ticket(self) -> u64 {
        let (Self::Sent(ticket) | Self::Answered(ticket)) = self;
        ticket
    }
}

/// A client acts `pause` after `event`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Cause {
    pub event: Event,
    pub pause: Duration,
}

/// A request, which is sent once all its causes allow.
#[derive(Clone, Debug)]
pub(super) struct Arrival {
    pub request: Request,
    pub causes: Vec<Cause>,
}

/// The clients' requests over a while. Nothing here says how long any of them took.
#[derive(Debug)]
pub struct Report {
    pub(super) first_ticket: u64,
    pub(super) arrivals: Vec<Arrival>,
    /// The tickets that got their answers, in that order.
    pub(super) answered: Vec<u64>,
    /// Those that have no answer yet, so that what follows them is not known.
    pub(super) awaited: Vec<u64>,
    /// Nothing else is sent before this.
    pub(super) horizon: Option<Cause>,
}

impl Report {
    /// Whether no request arrived.
    pub fn is_empty(&self) -> bool {
        self.arrivals.is_empty()
    }
}

#[derive(Clone, Copy, Debug)]
struct Answer {
    ticket: u64,
    at: Duration,
    is_write: bool,
}

#[derive(Debug, Default)]
struct Connection {
    outstanding: usize,
    /// Oldest first, those that no request has followed yet.
    answers: VecDeque<Answer>,
    last_event_at: Duration,
}

impl Connection {
    fn is_prompt(&self, now: Duration) -> bool {
        now.saturating_sub(self.last_event_at) < PROMPT
    }

    /// Writes that are answered at once never overlap, however deep their client would go. Then
    /// the answers that it had in hand when it last waited are all that shows its depth.
    fn holds_depth(&self, caches_writes: bool) -> bool {
        caches_writes && self.answers.iter().filter(|answer| answer.is_write).nth(1).is_some()
    }
}

/// Turns one array's logs into reports for its twin.
#[derive(Debug, Default)]
pub struct Listener {
    caches_writes: bool,
    connections: BTreeMap<u64, Connection>,
    outstanding: BTreeMap<u64, Request>,
    /// Since the last report.
    answered: Vec<u64>,
    /// Answers that their client let pass. It may have been waiting for the rest of a batch.
    passed: Vec<Answer>,
    /// The latest arrival or answer, and the latest arrival.
    last_event: Option<(Event, Duration)>,
    last_sent: Option<(Event, Duration)>,
    /// When the last log became full, if it did.
    cut_at: Option<Duration>,
    /// The time that no log covers. It is left out, so that each log continues the one before.
    unlogged: Duration,
}

impl Listener {
    /// For an array that [caches writes](raidcore::Array::caches_writes) or does not.
    pub fn new(caches_writes: bool) -> Self {
        Self { caches_writes, ..Self::default() }
    }

    /// Reports on the next log, which was taken at `now`.
    pub fn report(&mut self, log: &Log, now: Duration) -> Report {
        if let Some(cut_at) = self.cut_at.take() {
            self.unlogged = log.entries.first().map_or(now, |&(at, _)| at).saturating_sub(cut_at);
        }
        let (first_ticket, mut arrivals) = (log.tickets_before + 1, Vec::new());
        for &(at, entry) in &log.entries {
            let at = at.saturating_sub(self.unlogged);
            match entry {
                Entry::Answer { ticket } => self.answer(ticket, at),
                Entry::Arrival(request) => {
                    arrivals.push(self.arrive(first_ticket + arrivals.len() as u64, request, at));
                }
            }
        }
        let awaited: Vec<_> = self.outstanding.keys().copied().collect();
        self.cut_at = self.last_event.map(|(_, at)| at).filter(|_| log.is_full());
        let now = self.cut_at.unwrap_or(now.saturating_sub(self.unlogged));
        let horizon = self.by_the_clock(now);
        if log.is_full() {
            awaited.iter().for_each(|&ticket| self.answer(ticket, now));
        }
        self.connections.retain(|_, it| it.outstanding > 0 || now < it.last_event_at + PAUSE_MAX);
        Report { first_ticket, arrivals, answered: take(&mut self.answered), awaited, horizon }
    }

    fn answer(&mut self, ticket: u64, at: Duration) {
        let Some(request) = self.outstanding.remove(&ticket) else { return };
        let own = self.connections.entry(request.connection).or_default();
        let is_cached = self.caches_writes && request.action == Action::Traced(Op::Write);
        let is_patient = is_cached || own.holds_depth(self.caches_writes);
        let patience = if is_patient { STALLED } else { PROMPT };
        if at.saturating_sub(own.last_event_at) >= patience {
            self.passed.extend(own.answers.drain(..));
        }
        own.answers.push_back(Answer { ticket, at, is_write: request.action.is_write() });
        (own.outstanding, own.last_event_at) = (own.outstanding - 1, at);
        self.last_event = Some((Event::Answered(ticket), at));
        self.answered.push(ticket);
    }

    fn arrive(&mut self, ticket: u64, request: Request, at: Duration) -> Arrival {
        let own_answer = self.own_answer(request.connection, at);
        let answer = own_answer.or_else(|| self.foreign_answer(at));
        let cause = answer.map(|it| cause((Event::Answered(it.ticket), it.at), at));
        let cause = cause.or_else(|| self.by_the_clock(at));
        let pause = cause.map_or(Duration::ZERO, |cause| cause.pause.min(PROMPT));
        let barrier = self.barrier(request, own_answer.is_none() && answer.is_some(), at);
        let barrier = barrier.iter().map(|it| Cause { event: Event::Answered(it.ticket), pause });
        let causes = cause.into_iter().chain(barrier).collect();

        let own = self.connections.entry(request.connection).or_default();
        (own.outstanding, own.last_event_at) = (own.outstanding + 1, at);
        self.outstanding.insert(ticket, request);
        self.last_sent = Some((Event::Sent(ticket), at));
        self.last_event = self.last_sent;
        Arrival { request, causes }
    }

    /// The answer on the same connection that a request follows, at once or after some thought.
    fn own_answer(&mut self, connection: u64, now: Duration) -> Option<Answer> {
        let latest = self.latest_unfollowed();
        let own = self.connections.get_mut(&connection)?;
        let was_thinking = own.outstanding == 0
            && (latest == Some(connection) || own.holds_depth(self.caches_writes));
        if !own.is_prompt(now) && !was_thinking {
            self.passed.extend(own.answers.drain(..));
        }
        own.answers.pop_front()
    }

    /// A kernel spreads one program's requests over its connections.
    fn foreign_answer(&mut self, now: Duration) -> Option<Answer> {
        let other = self.connections.get_mut(&self.latest_unfollowed()?)?;
        let is_cause = self.outstanding.is_empty() || other.is_prompt(now);
        (is_cause && !other.holds_depth(self.caches_writes)).then(|| other.answers.pop_back())?
    }

    /// The connection with the latest answer that nothing has followed.
    fn latest_unfollowed(&self) -> Option<u64> {
        let latest = |(&number, it): (&u64, &Connection)| Some((it.answers.back()?.at, number));
        self.connections.iter().filter_map(latest).max().map(|(_, number)| number)
    }

    /// The cause of a request that follows no answer in particular.
    fn by_the_clock(&self, now: Duration) -> Option<Cause> {
        let since = if self.outstanding.is_empty() { self.last_event } else { self.last_sent };
        since.map(|since| cause(since, now))
    }

    /// The further answers that a request has waited for: a flush for the writes before it, and a
    /// request that finds the array idle for whatever led to nothing else.
    fn barrier(&mut self, request: Request, is_spread: bool, now: Duration) -> Vec<Answer> {
        let is_flush = request.action == Action::Traced(Op::Flush);
        let is_idle = self.outstanding.is_empty();
        if is_flush || is_idle {
            for (&number, it) in &mut self.connections {
                let is_own = number == request.connection;
                let has_stopped = !it.is_prompt(now) && !it.holds_depth(self.caches_writes);
                if is_flush && (is_own || is_spread) {
                    self.passed.extend(it.answers.iter().filter(|answer| answer.is_write));
                    it.answers.retain(|answer| !answer.is_write);
                } else if has_stopped && !is_own {
                    self.passed.extend(it.answers.drain(..));
                }
            }
        }
        self.passed.drain(..self.passed.len().saturating_sub(BARRIER_MAX));
        self.passed.extract_if(.., |answer| is_idle || is_flush && answer.is_write).collect()
    }
}

fn cause((event, at): (Event, Duration), now: Duration) -> Cause {
    Cause { event, pause: now.saturating_sub(at).min(PAUSE_MAX) }
}
