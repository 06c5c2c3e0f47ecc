//! When a large write cache gets the arm: to write a run in place, or to log what a flush needs.

use super::backlog::Backlog;
use super::cache::Role;
use super::{Drive, Stage, Task};
use crate::rig::WriteCache;
use crate::timing::command::{Command, Op};
use crate::timing::mechanism::Access;
use crate::timing::timeline::Activity;
use crate::timing::{NEVER, Nanos, from_ms};

#[derive(Debug)]
pub(super) struct WriteBack {
    pub backlog: Backlog,
    /// When the drive last held a command.
    active_at: Nanos,
    /// When the arm comes back from the log, if it is there.
    logged_at: Option<Nanos>,
    /// The end of the last run that was written in place.
    written_to: u64,
    /// While writes wait for room, write-back gets as much of the arm's time as commands do.
    turn: Turn,
}

#[derive(Clone, Copy, Debug)]
enum Turn {
    Commands { since: Nanos },
    WriteBack { until: Nanos },
}

impl WriteBack {
    pub(crate) fn new(limits: &WriteCache) -> Self {
        let (backlog, turn) = (Backlog::new(limits), Turn::WriteBack { until: 0 });
        Self { backlog, active_at: 0, logged_at: None, written_to: 0, turn }
    }

    /// Whether it takes `command`. The rest go through segments, straight to their place.
    pub(crate) fn takes(&self, command: &Command) -> bool {
        command.op == Op::Write && command.sectors() <= self.backlog.limits.sectors.into()
    }

    pub(crate) fn is_durable(&self) -> bool {
        self.logged_at.is_none() && self.backlog.is_durable()
    }

    /// The next time after `now` at which it may act of itself.
    pub(crate) fn next_event_at(&self, now: Nanos) -> Nanos {
        let idle_at = Some(self.idle_at()).filter(|&at| at > now && !self.backlog.is_empty());
        self.logged_at.or(idle_at).unwrap_or(NEVER)
    }

    /// Notes that the arm turns to a command at `sector`.
    pub(crate) fn give_way(&mut self, sector: u64, now: Nanos) {
        self.backlog.sweep_from(sector);
        self.turn = Turn::Commands { since: now };
    }

    fn idle_at(&self) -> Nanos {
        self.active_at + from_ms(self.backlog.limits.idle_ms)
    }

    fn has_turn(&mut self, now: Nanos) -> bool {
        let until = match self.turn {
            Turn::Commands { since } => now + (now - since),
            Turn::WriteBack { until } => until,
        };
        self.turn = Turn::WriteBack { until };
        now < until
    }
}

impl Drive {
    /// Brings the write cache up to `now`.
    pub(super) fn tend_write_cache(&mut self, now: Nanos) {
        let Some(write_back) = &mut self.write_back else { return };
        write_back.logged_at.take_if(|at| *at <= now);
        if !self.tasks.is_empty() {
            write_back.active_at = now;
        }
    }

    pub(super) fn is_at_log(&self) -> bool {
        self.write_back.as_ref().is_some_and(|write_back| write_back.logged_at.is_some())
    }

    /// Whether the write cache has work that comes before reading ahead.
    pub(super) fn write_cache_wants_arm(&self) -> bool {
        self.write_back.as_ref().is_some_and(|write_back| {
            let backlog = &write_back.backlog;
            backlog.is_high() || backlog.streams().next().is_some()
        })
    }

    /// Gives the arm to the write cache if a command waits for that. Returns whether it did.
    pub(super) fn write_back_on_demand(&mut self, now: Nanos) -> bool {
        let Some(write_back) = &mut self.write_back else { return false };
        let waiting = || self.tasks.iter().filter(|task| task.stage == Stage::Waiting);
        let is_write_held = waiting().any(|task| write_back.takes(&task.command));
        let is_flush = |task: &Task| task.command.op == Op::Flush;
        if waiting().any(is_flush) && !write_back.backlog.is_durable() {
            let has_stream = write_back.backlog.streams().next().is_some();
            return if has_stream { self.write_run(Among::Streams, now) } else { self.log(now) };
        }
        is_write_held && write_back.has_turn(now) && self.write_run(Among::All, now)
    }

    /// Gives the arm, which no command wants, to the write cache. Returns whether it took it.
    pub(super) fn write_back_unasked(&mut self, now: Nanos) -> bool {
        let Some(write_back) = &self.write_back else { return false };
        let is_held = |task: &Task| task.stage == Stage::Waiting && write_back.takes(&task.command);
        let is_due = write_back.backlog.is_high()
            || write_back.idle_at() <= now
            || self.tasks.iter().any(is_held);
        self.write_run(if is_due { Among::All } else { Among::Streams }, now)
    }

    /// Logs are spread over the platters, so the arm ends up about where it was.
    fn log(&mut self, now: Nanos) -> bool {
        let Some(write_back) = &mut self.write_back else { return false };
        let unlogged = write_back.backlog.log();
        let limits = &write_back.backlog.limits;
        let place = self.mechanism.geometry.locate(self.cache[self.job.segment].start);
        let overhead_ms = limits.log_ms + limits.log_run_ms * unlogged.runs as f64;
        let time =
            self.mechanism.slowed(overhead_ms) + self.mechanism.sweep(&place, unlogged.sectors);
        write_back.logged_at = Some(now + time);
        self.recorder.note(Activity::Media, now, now + time);
        self.arm_busy += time;
        self.arm_free_at = now + time;
        true
    }

    /// Moves the run that the head can reach first into a segment, and starts to write it.
    fn write_run(&mut self, among: Among, now: Nanos) -> bool {
        let Some(write_back) = &mut self.write_back else { return false };
        let (mechanism, written_to) = (&self.mechanism, write_back.written_to);
        let backlog = &mut write_back.backlog;
        let turnaround = mechanism.slowed(backlog.limits.turnaround_ms);
        let ready_at = |start| if start == written_to { now } else { now + turnaround };
        let arrival = |&start: &u64| {
            let place = mechanism.geometry.locate(start);
            let on_track_at = now + mechanism.travel(&place, Access::Write);
            mechanism.arrival(&place, on_track_at.max(ready_at(start)))
        };
        let start = match among {
            _ if backlog.streams().any(|start| start == written_to) => Some(written_to),
            Among::Streams => backlog.streams().min_by_key(arrival),
            Among::All => backlog.window().iter().copied().min_by_key(arrival),
        };
        let Some(start) = start else { return false };
        let Some(segment) = self.cache.victim(Access::Write) else { return false };
        let end = backlog.take(start, self.cache.capacity);
        write_back.written_to = end;
        self.cache.open(segment, Role::Dirty { received: end, received_at: 0 }, start, now);
        self.cache.want(segment, end);
        self.take_job(segment, now, ready_at(start));
        // There is room now for a write that waits.
        self.admit(now);
        true
    }
}

#[derive(Clone, Copy)]
enum Among {
    All,
    Streams,
}
