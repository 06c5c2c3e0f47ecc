//! The drive's side of the bus: when it wants it, and for how long it keeps it.

use super::cache::Role;
use super::{Drive, Stage, Task};
use crate::timing::command::{Command, Op};
use crate::timing::device::Release;
use crate::timing::mechanism::Access;
use crate::timing::timeline::Activity;
use crate::timing::{NEVER, Nanos, from_ms, transfer_time};

impl Drive {
    /// Takes the bus for the command that has wanted it longest. Returns when the burst ends.
    pub(super) fn take_bus(&mut self, now: Nanos) -> Nanos {
        let longest = self.tasks.iter().position(|task| task.ready_at == self.wants_bus_at);
        let task = longest.expect("only a drive that wants the bus wins it");
        let data_at = now + from_ms(self.rig.bus.reconnect_ms);
        self.recorder.note(Activity::WaitForBus, self.wants_bus_at, now);
        self.recorder.note(Activity::Command, now, data_at);
        self.connected = Some(task);
        self.burst(task, now, data_at).unwrap_or(data_at)
    }

    /// The drive keeps the bus for as long as it has data, or room for data, at hand.
    pub(super) fn hold_or_release_bus(&mut self, now: Nanos) -> Release {
        let index = self.connected.expect("only a connected drive ends a burst");
        if let Some(until) = self.burst(index, now, now) {
            return Release::HoldUntil(until);
        }
        if let Some(until) = self.await_head(index, now).or_else(|| self.begin_ending(index, now)) {
            return Release::HoldUntil(until);
        }
        self.connected = None;
        self.tasks[index].ready_at = NEVER;
        let release = if self.is_complete(&self.tasks[index]) {
            let task = self.tasks.remove(index);
            if let Stage::Using(segment) = task.stage {
                self.cache[segment].users -= 1;
                self.cache.settle(segment);
            }
            self.commands += 1;
            Release::Complete(task.command)
        } else {
            Release::Disconnect
        };
        self.react(now);
        release
    }

    /// When a read that keeps the bus through a track switch has its next sector.
    fn await_head(&self, index: usize, now: Nanos) -> Option<Nanos> {
        let task = Some(&self.tasks[index]).filter(|_| self.rig.controller.holds_bus)?;
        let Stage::Using(segment) = task.stage else { return None };
        let is_under_way = task.command.op == Op::Read && task.next < task.command.end;
        let pass = self
            .pass_of(segment)
            .filter(|pass| is_under_way && (pass.start..pass.end).contains(&task.next))?;
        Some(pass.reaches(task.next + 1)).filter(|&at| at > now)
    }

    /// Starts the overhead of a completion, if one is due, and returns when it ends.
    fn begin_ending(&mut self, index: usize, now: Nanos) -> Option<Nanos> {
        let (task, controller) = (&self.tasks[index], &self.rig.controller);
        let ms = if task.command.op == Op::Read {
            controller.read_end_ms
        } else {
            controller.write_end_ms
        };
        if ms == 0.0 || task.is_ending || !self.is_complete(task) {
            return None;
        }
        let until = now + self.mechanism.slowed(ms);
        self.tasks[index].is_ending = true;
        self.recorder.note(Activity::Command, now, until);
        Some(until)
    }

    /// When `task` can use the bus, going by the pass that is under way.
    pub(super) fn ready_at(&self, task: &Task, now: Nanos) -> Nanos {
        let index = match task.stage {
            Stage::Decoding | Stage::Waiting => return NEVER,
            Stage::Cached => return now,
            _ if self.is_complete(task) => return now,
            Stage::Using(index) if task.next < task.command.end => index,
            _ => return NEVER,
        };
        let segment = &self.cache[index];
        // The sector that the head must have reached.
        let needed = match (task.command.op, segment.role) {
            (Op::Read, Role::Dirty { .. }) => return now,
            (Op::Read, _) => task.next + self.fence_sectors(task),
            _ => (task.next + self.refill_sectors(task)).saturating_sub(self.cache.capacity),
        };
        if needed <= segment.head {
            return match task.command.op {
                Op::Read => now,
                _ => now.max(
                    task.decoded_at + self.mechanism.slowed(self.rig.controller.write_data_ms),
                ),
            };
        }
        self.pass_of(index)
            .filter(|pass| needed <= pass.end)
            .map_or(NEVER, |pass| pass.reaches(needed))
    }

    pub(super) fn bus_time(&self, access: Access, sectors: u64) -> Nanos {
        transfer_time(sectors, self.rig.bus.mb_per_s_of(access == Access::Write))
    }

    fn is_complete(&self, task: &Task) -> bool {
        let Stage::Using(segment) = task.stage else { return task.stage == Stage::Done };
        let Command { op, end, .. } = task.command;
        let needs_platter = op != Op::Read && !(op == Op::Write && self.rig.cache.write_back);
        task.next == end && (!needs_platter || self.cache[segment].head >= end)
    }

    /// How much of a read must be in the cache before the drive asks for the bus.
    pub(super) fn fence_sectors(&self, task: &Task) -> u64 {
        let (controller, Command { start, end, .. }) = (&self.rig.controller, task.command);
        let share = ((end - start) * u64::from(controller.fence)).div_ceil(256);
        let most = controller.fence_max_sectors.map_or(u64::MAX, u64::from);
        let fence = share.max(controller.fence_min_sectors.into()).min(most);
        fence.min(self.cache.capacity).min(end - task.next)
    }

    /// How much room a write waits for before the drive asks for the bus.
    fn refill_sectors(&self, task: &Task) -> u64 {
        (task.command.end - task.next).min(self.cache.capacity.div_ceil(2))
    }

    /// Moves what data it can from `data_at` on, and returns when that is done.
    fn burst(&mut self, index: usize, now: Nanos, data_at: Nanos) -> Option<Nanos> {
        let task = &self.tasks[index];
        if task.stage == Stage::Cached {
            let access = if task.command.op == Op::Read { Access::Read } else { Access::Write };
            let until = data_at + self.bus_time(access, task.command.sectors());
            self.recorder.note(Activity::CacheTransfer, data_at, until);
            self.tasks[index].stage = Stage::Done;
            return Some(until);
        }
        let Stage::Using(segment) = task.stage else { return None };
        if task.next == task.command.end {
            return None;
        }
        let (end, until) = match task.command.op {
            Op::Read => self.send(task, segment, now, data_at)?,
            _ => self.receive(index, segment, now, data_at)?,
        };
        if self.recorder.is_on() {
            self.record_burst(index, segment, data_at, until);
        }
        self.tasks[index].next = end;
        self.react(now);
        Some(until)
    }

    /// Sends the cached sectors at the bus's rate and, if the head is already on the track,
    /// follows it to the end of its pass. So a drive that runs dry leaves at a track boundary.
    fn send(
        &self,
        task: &Task,
        segment: usize,
        now: Nanos,
        data_at: Nanos,
    ) -> Option<(u64, Nanos)> {
        let at_bus_rate = |end: u64| data_at + self.bus_time(Access::Read, end - task.next);
        let wanted = task.command.end;
        if self.cache[segment].is_dirty() {
            return Some((wanted, at_bus_rate(wanted)));
        }
        let cached = self.filled(segment, now).min(wanted);
        if cached <= task.next {
            return None;
        }
        let follows = cached < wanted && self.rig.controller.follows_head;
        match self.pass_of(segment).filter(|pass| follows && pass.starts_at <= now) {
            Some(pass) => {
                let end = pass.end.min(wanted);
                Some((
                    end,
                    at_bus_rate(end).max(pass.reaches(end) + self.bus_time(Access::Read, 1)),
                ))
            }
            None => Some((cached, at_bus_rate(cached))),
        }
    }

    /// Takes as much of a write as the segment has room for.
    fn receive(
        &mut self,
        task: usize,
        segment: usize,
        now: Nanos,
        data_at: Nanos,
    ) -> Option<(u64, Nanos)> {
        let task = &self.tasks[task];
        let end = task.command.end.min(self.filled(segment, now) + self.cache.capacity);
        if end < task.next + self.refill_sectors(task) {
            return None;
        }
        let until = data_at + self.bus_time(Access::Write, end - task.next);
        self.cache[segment].role = Role::Dirty { received: end, received_at: until };
        Some((end, until))
    }

    /// Splits a burst at the moment when the bus catches up with the head.
    fn record_burst(&mut self, task: usize, segment: usize, data_at: Nanos, until: Nanos) {
        let task = &self.tasks[task];
        let pass = self.pass_of(segment).filter(|_| !self.cache[segment].is_dirty());
        let dry_at = pass.and_then(|pass| {
            let unsent = task.next.max(pass.start)..pass.end.min(task.command.end);
            let due = unsent
                .map(|sector| (sector, data_at + self.bus_time(Access::Read, sector - task.next)));
            due.into_iter().find(|&(sector, at)| at < pass.reaches(sector + 1)).map(|(_, at)| at)
        });
        let dry_at = dry_at.map_or(until, |at| at.min(until));
        self.recorder.note(Activity::CacheTransfer, data_at, dry_at);
        self.recorder.note(Activity::HeadTransfer, dry_at, until);
    }
}
