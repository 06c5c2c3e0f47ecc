//! One connection's requests, in order, each waiting for what its client waited for.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Arrival, Outstanding, PAUSE_MAX, Report};

pub(super) struct Stream {
    waiting: VecDeque<Arrival>,
    /// How many of those came with the latest report.
    latest: usize,
    outstanding: Outstanding,
    /// When the client's present pause began, as far as is known.
    paused_at: Duration,
    /// Whether the client is about to send more.
    is_active: bool,
}

impl Stream {
    pub fn new(now: Duration) -> Self {
        let (waiting, outstanding) = Default::default();
        Self { waiting, latest: 0, outstanding, paused_at: now, is_active: false }
    }

    /// Forgets all but the last report's requests, so that a twin which cannot keep up stays in the
    /// present. The stream is idle until it is told otherwise.
    pub fn age(&mut self) {
        self.waiting.drain(..self.waiting.len().saturating_sub(self.latest));
        (self.latest, self.is_active) = (0, false);
    }

    pub fn extend(&mut self, report: Report) {
        (self.latest, self.is_active) = (report.arrivals.len(), report.is_active);
        self.waiting.extend(report.arrivals);
    }

    /// Whether time must stand still, because the next request is not known yet.
    pub fn is_starved(&self) -> bool {
        self.is_active && self.waiting.is_empty()
    }

    pub fn is_finished(&self) -> bool {
        !self.is_active && self.waiting.is_empty() && self.outstanding == Outstanding::default()
    }

    /// Whether any further pause would be over by `now`.
    pub fn is_forgotten(&self, now: Duration) -> bool {
        self.is_finished() && now >= self.paused_at + PAUSE_MAX
    }

    /// When the next request is sent, unless it waits for a completion.
    pub fn due(&self) -> Option<Duration> {
        let next = self.waiting.front()?;
        self.outstanding.is_within(next.outstanding).then(|| self.paused_at + next.pause)
    }

    pub fn issue(&mut self, now: Duration) -> Arrival {
        let next = self.waiting.pop_front().expect("a request is due");
        self.outstanding.start(next.action);
        self.paused_at = now;
        next
    }

    pub fn complete(&mut self, arrival: &Arrival, now: Duration) {
        if self.due().is_none() {
            self.paused_at = now;
        }
        self.outstanding.finish(arrival.action);
    }
}
