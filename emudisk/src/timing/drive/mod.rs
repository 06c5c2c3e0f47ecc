//! One drive: a controller, an arm and a bus port that work at once, joined by the cache.
//!
//! A command is decoded, waits for a segment of the cache, and then moves its data between that
//! segment and the bus. The arm knows nothing of commands that have a segment: it fills segments
//! that want sectors and empties those that hold unwritten ones. A large write cache takes writes
//! in their place, and hands its runs to segments one at a time.

mod arm;
mod backlog;
mod cache;
mod controller;
mod port;
mod write_back;

use std::sync::Arc;
use std::time::Duration;

use self::arm::{Job, Stroke};
use self::cache::Cache;
use self::write_back::WriteBack;
use super::command::Command;
use super::device::{BusyTime, Device, Release};
use super::mechanism::Mechanism;
use super::timeline::Recorder;
use super::{DiskStats, NEVER, Nanos};
use crate::rig::Rig;

#[derive(Debug)]
pub(super) struct Drive {
    rig: Arc<Rig>,
    mechanism: Mechanism,
    cache: Cache,
    write_back: Option<Box<WriteBack>>,
    /// In order of arrival.
    tasks: Vec<Task>,
    decoder_free_at: Nanos,
    last_was_write: bool,
    job: Job,
    /// What the arm is doing for `job`.
    stroke: Option<Stroke>,
    arm_free_at: Nanos,
    /// The task that holds the bus.
    connected: Option<usize>,
    /// Both follow from the fields above; [`Drive::react`] keeps them current.
    wants_bus_at: Nanos,
    next_event_at: Nanos,
    busy: BusyTime,
    arm_busy: Nanos,
    commands: u64,
    recorder: Recorder,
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
    /// Whether the overhead of its completion has begun.
    is_ending: bool,
    reads_ahead: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Decoding,
    /// For a segment, for the arm or, if it is a flush, for a clean cache.
    Waiting,
    /// Moving data through this segment.
    Using(usize),
    /// Moving data to or from the large write cache.
    Cached,
    /// Only its status is left to send.
    Done,
}

impl Device for Drive {
    fn new(rig: Arc<Rig>, sectors: u64, disk: usize) -> Self {
        // Multiples of the golden ratio spread any number of spindles evenly round the circle.
        let scattered = (disk as f64 * 0.618_033_988_749_895).fract();
        let lead_share = if rig.drive.synchronized { 0.0 } else { scattered };
        Self {
            mechanism: Mechanism::new(rig.clone(), sectors, lead_share),
            cache: Cache::new(&rig.cache),
            write_back: rig.write_cache.as_ref().map(|limits| Box::new(WriteBack::new(limits))),
            rig,
            tasks: Vec::new(),
            decoder_free_at: 0,
            last_was_write: false,
            job: Job::default(),
            stroke: None,
            arm_free_at: 0,
            connected: None,
            wants_bus_at: NEVER,
            next_event_at: NEVER,
            busy: BusyTime::default(),
            arm_busy: 0,
            commands: 0,
            recorder: Recorder::default(),
        }
    }

    fn sectors(&self) -> u64 {
        self.mechanism.geometry.sectors
    }

    #[inline]
    fn accept(&mut self, now: Nanos, command: Command) -> Option<Nanos> {
        self.decode(now, command)
    }

    #[inline]
    fn reconnect(&mut self, now: Nanos) -> Nanos {
        self.take_bus(now)
    }

    #[inline]
    fn end_burst(&mut self, now: Nanos) -> Release {
        self.hold_or_release_bus(now)
    }

    fn set_slowdown(&mut self, factor: f64) {
        self.mechanism.set_slowdown(factor);
    }

    fn wants_bus_at(&self) -> Nanos {
        self.wants_bus_at
    }

    fn next_event_at(&self) -> Nanos {
        if self.tasks.is_empty() { NEVER } else { self.next_event_at }
    }

    #[inline]
    fn advance(&mut self, now: Nanos) {
        while self.next_event_at <= now {
            self.step();
        }
    }

    fn stats(&self, now: Nanos) -> DiskStats {
        let moving = self.stroke.as_ref().map_or(0, |stroke| now.saturating_sub(stroke.began_at));
        DiskStats {
            busy: self.busy.total(now),
            arm_busy: Duration::from_nanos(self.arm_busy + moving),
            commands: self.commands,
            ..DiskStats::default()
        }
    }

    fn recorder(&mut self) -> &mut Recorder {
        &mut self.recorder
    }
}

impl Drive {
    fn step(&mut self) {
        let now = self.next_event_at;
        if self.stroke.as_ref().is_some_and(|stroke| stroke.pass.ends_at <= now) {
            self.end_stroke();
        }
        self.react(now);
    }

    /// Starts whatever the last change has made possible.
    fn react(&mut self, now: Nanos) {
        self.tend_write_cache(now);
        if self.tasks.iter().any(|task| matches!(task.stage, Stage::Decoding | Stage::Waiting)) {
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
        let mut is_busy = !self.tasks.is_empty() || self.cache.dirty_segments > 0;
        if let Some(write_back) = &self.write_back {
            self.next_event_at = self.next_event_at.min(write_back.next_event_at(now));
            is_busy |= !write_back.backlog.is_empty();
        }
        self.busy.note(now, is_busy);
    }
}
