//! The requests that the twin has been told of, each waiting for what its client waited for.
//!
//! The twin's requests do not end in the order of the array's. If each chain went its own way, some
//! would run ahead, and a sequential stream would fall apart. So like requests stand in for each
//! other: they take their offsets in turn, and their answers count in the array's order.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, VecDeque};
use std::time::Duration;

use super::listener::{Arrival, Cause, Event, Report};
use super::log::{Action, Request};
use crate::trace::Op;

/// A request that is still not sent after this many reports is left out.
const REPORTS_MAX: usize = 6;
/// Answered requests are kept for as long as a later one may name them.
const HISTORY_MIN: usize = 8192;
/// Only a twin that gets no time at all has more, and then it starts afresh.
const STEPS_MAX: usize = 65_536;

#[derive(Default)]
pub(super) struct Script {
    /// By ticket, from `first_ticket` on.
    steps: VecDeque<Step>,
    first_ticket: u64,
    /// The steps whose causes have all happened, with their times.
    ready: BinaryHeap<Reverse<(Duration, u64)>>,
    /// For each kind of request, the offsets that have yet to be sent.
    offsets: HashMap<(u64, Action, u32), VecDeque<u64>>,
    /// Those that have been sent, and not answered.
    running: Vec<u64>,
    /// How many answers the array has given.
    answers: u64,
    /// Whether writes wait for room in one cache, which makes them all alike.
    caches_writes: bool,
    /// The first tickets of the latest reports.
    reports: VecDeque<u64>,
    /// Earlier steps take no time, which keeps their chains whole.
    skipped_below: u64,
    awaited: Vec<u64>,
    horizon: Option<Cause>,
    /// Whether an awaited request has its answer here.
    is_ahead: bool,
}

struct Step {
    request: Request,
    /// Its place among the array's answers, or else the last.
    rank: u64,
    unmet_causes: usize,
    due: Duration,
    sent_at: Option<Duration>,
    answered_at: Option<Duration>,
    /// The tickets of those that wait for this one.
    followers: Vec<(Cause, u64)>,
}

impl Script {
    pub(crate) fn new(caches_writes: bool) -> Self {
        Self { caches_writes, ..Self::default() }
    }

    /// Leaves out all that has not been sent.
    pub(crate) fn skip_the_rest(&mut self) {
        self.skipped_below = self.first_ticket + self.steps.len() as u64;
    }

    pub(crate) fn extend(&mut self, report: Report, now: Duration) {
        let is_continued = report.first_ticket == self.first_ticket + self.steps.len() as u64;
        if !is_continued || self.steps.len() > STEPS_MAX {
            *self = Self { first_ticket: report.first_ticket, ..Self::new(self.caches_writes) };
        }
        while self.steps.len() > HISTORY_MIN && self.steps[0].answered_at.is_some() {
            self.steps.pop_front();
            self.first_ticket += 1;
        }
        self.reports.push_back(report.first_ticket);
        if self.reports.len() > REPORTS_MAX {
            self.reports.pop_front();
        }
        self.skipped_below = self.skipped_below.max(self.reports[0]);
        report.arrivals.into_iter().for_each(|arrival| self.add(arrival, now));
        for (rank, &ticket) in (self.answers..).zip(&report.answered) {
            self.step(ticket).into_iter().for_each(|step| step.rank = rank);
        }
        self.answers += report.answered.len() as u64;
        (self.awaited, self.horizon) = (report.awaited, report.horizon);
        // A hung disk must not stop the twin for good.
        self.awaited.retain(|&ticket| ticket >= self.reports[0]);
        let is_answered = |&ticket: &u64| self.time_of(Event::Answered(ticket), now).is_some();
        self.is_ahead = self.awaited.iter().any(is_answered);
    }

    fn add(&mut self, Arrival { request, causes }: Arrival, now: Duration) {
        let ticket = self.first_ticket + self.steps.len() as u64;
        let (mut due, mut unmet_causes) = (now, 0);
        for cause in causes {
            if let Some(at) = self.time_of(cause.event, now) {
                due = due.max(at + cause.pause);
            } else if let Some(leader) = self.step(cause.event.ticket()) {
                leader.followers.push((cause, ticket));
                unmet_causes += 1;
            }
        }
        if unmet_causes == 0 {
            self.ready.push(Reverse((due, ticket)));
        }
        self.offsets.entry(stream_of(request)).or_default().push_back(request.offset);
        let (sent_at, answered_at, followers) = Default::default();
        let rank = u64::MAX;
        let step = Step { request, rank, unmet_causes, due, sent_at, answered_at, followers };
        self.steps.push_back(step);
    }

    fn step(&mut self, ticket: u64) -> Option<&mut Step> {
        self.steps.get_mut(ticket.checked_sub(self.first_ticket)? as usize)
    }

    /// When `event` happened, if it has. One that is forgotten counts as just now.
    fn time_of(&self, event: Event, now: Duration) -> Option<Duration> {
        let ticket = event.ticket();
        let Some(index) = ticket.checked_sub(self.first_ticket) else { return Some(now) };
        let step = self.steps.get(index as usize)?;
        if event == Event::Sent(ticket) { step.sent_at } else { step.answered_at }
    }

    /// When time must stand still, because what the clients do then is not known yet.
    pub(crate) fn end(&self, now: Duration) -> Option<Duration> {
        let Cause { event, pause } = self.horizon?;
        if self.is_ahead || event.ticket() < self.first_ticket {
            return Some(now);
        }
        Some(self.time_of(event, now)? + pause)
    }

    /// When the next request is to be sent, unless all wait for answers.
    pub(crate) fn next_due(&mut self, now: Duration) -> Option<Duration> {
        loop {
            let &Reverse((due, ticket)) = self.ready.peek()?;
            if ticket >= self.skipped_below {
                return Some(due);
            }
            self.send(now);
            self.running.pop();
            self.note_answer(ticket, now);
        }
    }

    /// Takes the request that is due.
    pub(crate) fn send(&mut self, now: Duration) -> Request {
        let Reverse((_, ticket)) = self.ready.pop().expect("a request is due");
        let step = self.step(ticket).expect("it is kept until it is answered");
        step.sent_at = Some(now);
        let request = step.request;
        let offsets = self.offsets.get_mut(&stream_of(request)).expect("it has an offset");
        let offset = offsets.pop_front().expect("an empty stream is removed");
        if offsets.is_empty() {
            self.offsets.remove(&stream_of(request));
        }
        self.release(Event::Sent(ticket), now);
        self.running.push(ticket);
        Request { offset, ..request }
    }

    /// Notes that the twin has answered `request`.
    pub(crate) fn answer(&mut self, request: Request, now: Duration) {
        let is_cached = self.caches_writes && request.action == Action::Traced(Op::Write);
        let rank_if_alike = |(index, ticket): (usize, &u64)| {
            let Step { request: other, rank, .. } =
                &self.steps[(ticket - self.first_ticket) as usize];
            let is_alike = stream_of(*other) == stream_of(request)
                || is_cached && other.action == request.action;
            is_alike.then_some((*rank, index))
        };
        if let Some((_, index)) = self.running.iter().enumerate().filter_map(rank_if_alike).min() {
            let ticket = self.running.remove(index);
            self.note_answer(ticket, now);
        }
    }

    fn note_answer(&mut self, ticket: u64, now: Duration) {
        let Some(step) = self.step(ticket) else { return };
        step.answered_at = Some(now);
        self.is_ahead |= self.awaited.contains(&ticket);
        self.release(Event::Answered(ticket), now);
    }

    fn release(&mut self, event: Event, now: Duration) {
        let Some(leader) = self.step(event.ticket()) else { return };
        let released = leader.followers.extract_if(.., |(cause, _)| cause.event == event);
        for (cause, ticket) in released.collect::<Vec<_>>() {
            let pause = if ticket < self.skipped_below { Duration::ZERO } else { cause.pause };
            let step = self.step(ticket).expect("it is younger than its cause");
            (step.due, step.unmet_causes) = (step.due.max(now + pause), step.unmet_causes - 1);
            if let (0, due) = (step.unmet_causes, step.due) {
                self.ready.push(Reverse((due, ticket)));
            }
        }
    }
}

fn stream_of(request: Request) -> (u64, Action, u32) {
    (request.connection, request.action, request.len)
}
