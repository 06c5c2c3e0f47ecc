//! One drive: a controller, an arm and a bus port that work at once, joined by the cache.
//!
//! A command is decoded, waits for a segment of the cache, and then moves its data between that
//! segment and the bus. The arm knows nothing of commands that have a segment: it fills segments
//! that want sectors and empties those that hold unwritten ones.

mod arm;
mod cache;
mod controller;
mod port;

use std::sync::Arc;
use std::time::Duration;

use self::arm::{Job, Stroke};
use self::cache::Cache;
pub(super) use self::port::Release;
use super::command::{Command, Op, Request};
use super::mechanism::Mechanism;
use super::timeline::Recorder;
use super::{DiskStats, NEVER, Nanos};
use crate::rig::Rig;

#[derive(Debug)]
pub(super) struct Drive {
    rig: Arc<Rig>,
    mechanism: Mechanism,
    cache: Cache,
    /// In order of arrival.
    tasks: Vec<Task>,
    decoder_free_at: Nanos,
    job: Job,
    /// What the arm is doing for `job`.
    stroke: Option<Stroke>,
    arm_free_at: Nanos,
    /// The task that holds the bus.
    connected: Option<usize>,
    /// Both follow from the fields above; [`Drive::react`] keeps them current.
    wants_bus_at: Nanos,
    next_event_at: Nanos,
    busy_since: Option<Nanos>,
    busy: Nanos,
    arm_busy: Nanos,
    commands: u64,
    pub recorder: Recorder,
}

/// A command at the drive.
#[derive(Debug)]
struct Task {
    command: Command,
    stage: Stage,
    decoded_at: Nanos,
    /// The first sector that has not been over the bus, nor is on its way.
    next: u64,
    /// Since or from when it wants the bus.
    ready_at: Nanos,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Decoding,
    /// For a segment, for the arm or, if it is a flush, for a clean cache.
    Waiting,
    /// Moving data through this segment.
    Using(usize),
    /// Only its status is left to send.
    Done,
}

impl Drive {
    pub fn new(rig: Arc<Rig>, sectors: u64, lead_share: f64) -> Self {
        Self {
            mechanism: Mechanism::new(rig.clone(), sectors, lead_share),
            cache: Cache::new(&rig.cache),
            rig,
            tasks: Vec::new(),
            decoder_free_at: 0,
            job: Job::default(),
            stroke: None,
            arm_free_at: 0,
            connected: None,
            wants_bus_at: NEVER,
            next_event_at: NEVER,
            busy_since: None,
            busy: 0,
            arm_busy: 0,
            commands: 0,
            recorder: Recorder::default(),
        }
    }

    pub fn holds(&self, request: &Request) -> bool {
        let end = request.sector.saturating_add(request.sectors);
        request.op == Op::Flush || (request.sectors > 0 && end <= self.mechanism.geometry.sectors)
    }

    pub fn set_slowdown(&mut self, factor: f64) {
        self.mechanism.set_slowdown(factor);
    }

    /// Since or from when the drive wants the bus, if nothing else happens first.
    pub fn wants_bus_at(&self) -> Nanos {
        self.wants_bus_at
    }

    /// The next event that the bus could notice. A drive without commands has none: its
    /// read-ahead and write-back are worked out when it is next looked at.
    pub fn next_event_at(&self) -> Nanos {
        if self.tasks.is_empty() { NEVER } else { self.next_event_at }
    }

    /// Runs the drive's own events up to `now`.
    pub fn advance(&mut self, now: Nanos) {
        while self.next_event_at <= now {
            let at = self.next_event_at;
            if self.stroke.as_ref().is_some_and(|stroke| stroke.pass.ends_at <= at) {
                self.end_stroke();
            }
            self.react(at);
        }
    }

    pub fn stats(&mut self, now: Nanos) -> DiskStats {
        self.advance(now);
        let busy = self.busy + self.busy_since.map_or(0, |since| now - since);
        let moving = self.stroke.as_ref().map_or(0, |stroke| now.saturating_sub(stroke.began_at));
        DiskStats {
            busy: Duration::from_nanos(busy),
            arm_busy: Duration::from_nanos(self.arm_busy + moving),
            commands: self.commands,
            ..DiskStats::default()
        }
    }

    /// Starts whatever the last change has made possible.
    fn react(&mut self, now: Nanos) {
        if !self.tasks.is_empty() {
            self.admit(now);
        }
        self.direct_arm(now);
        self.wants_bus_at = NEVER;
        self.next_event_at = self.stroke.as_ref().map_or(NEVER, |stroke| stroke.pass.ends_at);
        for index in 0..self.tasks.len() {
            let ready_at = self.ready_at(&self.tasks[index], now);
            let task = &mut self.tasks[index];
            task.ready_at = if ready_at <= now { task.ready_at.min(now) } else { ready_at };
            self.wants_bus_at = self.wants_bus_at.min(task.ready_at);
            if task.stage == Stage::Decoding {
                self.next_event_at = self.next_event_at.min(task.decoded_at);
            }
        }
        if !self.tasks.is_empty() || self.cache.dirty_segments > 0 {
            self.busy_since.get_or_insert(now);
        } else if let Some(since) = self.busy_since.take() {
            self.busy += now - since;
        }
    }
}
