//! Decoding commands, and finding each a segment.

use super::cache::{Role, Segment};
use super::{Drive, Stage, Task};
use crate::rig::ReadAhead;
use crate::timing::command::{Command, Op};
use crate::timing::mechanism::Access;
use crate::timing::{NEVER, Nanos};

impl Drive {
    /// Takes a command off the bus. If it is a read whose data is at hand, the drive does not
    /// disconnect, and this returns when it will have decoded it.
    pub(super) fn decode(&mut self, now: Nanos, command: Command) -> Option<Nanos> {
        let loads = matches!(command.op, Op::Read | Op::Prefetch);
        let segment = loads.then(|| self.lookup(&command, now)).flatten();
        let hit = segment.is_some() || (loads && self.is_in_write_cache(&command));
        if !hit {
            self.stop_read_ahead(now);
        }
        let overhead_ms = self.overhead_ms(&command, hit);
        self.last_was_write = matches!(command.op, Op::Write | Op::WriteStable | Op::Zero);
        let decoded_at = self.decoder_free_at.max(now) + self.mechanism.slowed(overhead_ms);
        let reads_ahead = self.would_read_ahead(&command);
        let (stage, next) = (Stage::Decoding, command.start);
        let task = Task {
            command,
            stage,
            decoded_at,
            next,
            ready_at: NEVER,
            is_ending: false,
            reads_ahead,
        };
        let stays = command.op == Op::Read
            && self.decoder_free_at <= now
            && segment
                .is_some_and(|index| self.filled(index, now) >= next + self.fence_sectors(&task));
        self.decoder_free_at = decoded_at;
        self.connected = stays.then_some(self.tasks.len());
        self.tasks.push(task);
        self.react(now);
        stays.then_some(decoded_at)
    }

    fn would_read_ahead(&self, command: &Command) -> bool {
        let cache = &self.rig.cache;
        let is_continued =
            |segment: &Segment| segment.role != Role::Empty && segment.wanted == command.start;
        command.op == Op::Read
            && cache.read_ahead != ReadAhead::Off
            && (!cache.read_ahead_if_sequential || self.cache.segments.iter().any(is_continued))
    }

    fn overhead_ms(&self, command: &Command, hit: bool) -> f64 {
        let usual = &self.rig.controller;
        let after = usual.after_write.as_ref().filter(|_| self.last_was_write);
        match command.op {
            Op::Read | Op::Prefetch if !hit => {
                after.map_or(usual.read_miss_ms, |after| after.read_miss_ms)
            }
            Op::Read | Op::Prefetch | Op::Flush | Op::Trim => {
                after.map_or(usual.read_hit_ms, |after| after.read_hit_ms)
            }
            Op::Write if self.rig.cache.write_back || self.write_back.is_some() => {
                let usual_ms = usual.cached_write_ms.unwrap_or(usual.write_ms);
                after.map_or(usual_ms, |after| after.cached_write_ms) + self.new_run_ms(command)
            }
            Op::Write | Op::WriteStable | Op::Zero => {
                after.map_or(usual.write_ms, |after| after.write_ms)
            }
        }
    }

    /// Gives a segment to every decoded command that can have one without the arm.
    pub(super) fn admit(&mut self, now: Nanos) {
        // Writes keep their order, and none passes a flush, so a flush cannot wait for ever.
        let mut writes_held = false;
        for index in 0..self.tasks.len() {
            let task = &mut self.tasks[index];
            if task.stage == Stage::Decoding && task.decoded_at <= now {
                task.stage = Stage::Waiting;
            }
            if task.stage != Stage::Waiting {
                continue;
            }
            match task.command.op {
                Op::Read | Op::Prefetch => self.admit_load(index, now),
                Op::Trim => task.stage = Stage::Done,
                _ if writes_held => {}
                Op::Flush
                    if self.cache.dirty_segments == 0
                        && self.write_back.as_ref().is_none_or(|cache| cache.is_durable()) =>
                {
                    task.stage = Stage::Done
                }
                Op::Flush => writes_held = true,
                Op::Write | Op::WriteStable | Op::Zero => {
                    writes_held = !self.admit_write(index, now)
                }
            }
        }
    }

    /// A read that misses stays where it is, until the arm chooses it.
    fn admit_load(&mut self, task: usize, now: Nanos) {
        let command = self.tasks[task].command;
        if let Some(segment) = self.lookup(&command, now) {
            self.join_load(task, segment, now);
        } else if command.op == Op::Prefetch {
            self.open_load(task, now);
        } else if self.is_in_write_cache(&command) {
            self.tasks[task].stage = Stage::Cached;
        }
    }

    fn is_in_write_cache(&self, command: &Command) -> bool {
        self.write_back
            .as_ref()
            .is_some_and(|cache| cache.backlog.holds(command.start..command.end))
    }

    /// A queued write continues a run also if the one before it is still being decoded.
    fn new_run_ms(&self, write: &Command) -> f64 {
        let Some(cache) = self.write_back.as_ref().filter(|cache| cache.takes(write)) else {
            return 0.0;
        };
        let continues = cache.backlog.holds(write.start..write.start)
            || self.tasks.iter().any(|task| task.command.end == write.start);
        if continues { 0.0 } else { cache.backlog.limits.new_run_ms }
    }

    /// Starts a new run for a read or a prefetch, if a segment is free.
    pub(super) fn open_load(&mut self, task: usize, now: Nanos) -> Option<usize> {
        let segment = self.claim_segment(Access::Read, now)?;
        self.cache.open(segment, Role::Clean { ahead_to: 0 }, self.tasks[task].command.start, now);
        self.join_load(task, segment, now);
        Some(segment)
    }

    fn join_load(&mut self, task: usize, index: usize, now: Nanos) {
        let (task, capacity) = (&mut self.tasks[task], self.cache.capacity);
        let segment = &mut self.cache[index];
        let end = if task.command.op == Op::Prefetch {
            task.stage = Stage::Done;
            task.command.end.min(task.command.start + capacity)
        } else {
            task.stage = Stage::Using(index);
            segment.users += 1;
            task.command.end
        };
        if !segment.is_behind() {
            segment.waiting_since = now;
        }
        segment.used_at = now;
        self.cache.want(index, end);
        let segment = &mut self.cache[index];
        let under_head = self.stroke.as_ref().is_some_and(|stroke| stroke.segment == index);
        if let Role::Clean { ahead_to } = &mut segment.role
            && task.reads_ahead
            && (under_head || end > segment.head || self.rig.cache.resume_on_hit)
        {
            let cache = &self.rig.cache;
            let room_to = capacity + if cache.keeps_request { task.command.start } else { end };
            let most = cache.read_ahead_sectors.map_or(capacity, u64::from);
            *ahead_to = room_to.min(end + most).min(self.mechanism.geometry.sectors);
            if cache.read_ahead_within_track {
                *ahead_to = self.mechanism.geometry.locate(end - 1).track_end.min(*ahead_to);
            }
        }
    }

    fn admit_write(&mut self, task: usize, now: Nanos) -> bool {
        let command @ Command { op, start, end, .. } = self.tasks[task].command;
        if let Some(cache) = self.write_back.as_mut().filter(|cache| cache.takes(&command)) {
            let has_room = cache.backlog.has_room(end - start);
            if has_room {
                cache.backlog.insert(start..end);
                self.tasks[task].stage = Stage::Cached;
                self.cache.invalidate(start, end);
            }
            return has_room;
        }
        let Some(index) = self.continued_run(start).or_else(|| self.open_write(start, now)) else {
            return false;
        };
        self.tasks[task].stage = Stage::Using(index);
        self.cache.want(index, end);
        let segment = &mut self.cache[index];
        segment.used_at = now;
        segment.users += 1;
        if op == Op::Zero {
            segment.role = Role::Dirty { received: end, received_at: 0 };
            self.tasks[task].next = end;
        }
        self.stop_read_ahead(now);
        self.cache.invalidate(start, end);
        true
    }

    /// The dirty segment, if any, that has all its data and ends at `start`.
    fn continued_run(&self, start: u64) -> Option<usize> {
        self.cache.segments.iter().position(|segment| {
            matches!(segment.role, Role::Dirty { received, .. } if received == start)
                && segment.wanted == start
        })
    }

    fn open_write(&mut self, start: u64, now: Nanos) -> Option<usize> {
        if self.cache.dirty_segments >= self.rig.cache.write_segments {
            return None;
        }
        let segment = self.claim_segment(Access::Write, now)?;
        self.cache.open(segment, Role::Dirty { received: start, received_at: now }, start, now);
        Some(segment)
    }

    /// A free segment that the head is not filling.
    fn claim_segment(&mut self, access: Access, now: Nanos) -> Option<usize> {
        self.stop_read_ahead(now);
        let victim = self.cache.victim(access)?;
        self.stroke.as_ref().is_none_or(|stroke| stroke.segment != victim).then_some(victim)
    }

    /// The segment that holds the first sector of `command`, or is about to read it.
    fn lookup(&self, command: &Command, now: Nanos) -> Option<usize> {
        if !self.cache.retains {
            return None;
        }
        let holds = |end: u64, start: u64| {
            start.max(end.saturating_sub(self.cache.capacity)) <= command.start
        };
        // One comparison, which nearly always fails, rules out most segments.
        let under_head = self.stroke.as_ref().map(|stroke| stroke.segment);
        let is_near = |&(index, segment): &(usize, &Segment)| {
            command.start.wrapping_sub(segment.start)
                <= segment.head.max(segment.wanted) - segment.start
                || under_head == Some(index)
        };
        let mut near = self.cache.segments.iter().enumerate().filter(is_near);
        let found = near.find(|&(index, segment)| match segment.role {
            Role::Empty => false,
            Role::Dirty { received, .. } => {
                self.rig.cache.hits_written
                    && command.end <= received
                    && holds(received, segment.start)
            }
            Role::Clean { .. } => {
                let filled = self.filled(index, now);
                let coming = under_head == Some(index) || filled < segment.wanted;
                let end = if coming { filled.max(segment.wanted) + 1 } else { filled };
                command.start < end && holds(filled, segment.start)
            }
        });
        found.map(|(index, _)| index)
    }
}
