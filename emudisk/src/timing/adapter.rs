//! The host's side of a bus: its processor, and a queue of commands for each drive.

use std::collections::VecDeque;

use super::command::{Command, Op, Request};
use super::{NEVER, Nanos, from_ms};
use crate::rig::Rig;

#[derive(Debug)]
pub(super) struct HostAdapter {
    request_cost: Nanos,
    prefetch_cost: Nanos,
    flush_delay: Nanos,
    queues_flush: bool,
    max_transfer_sectors: u64,
    has_prefetch_command: bool,
    queue_depth: usize,
    processor_free_at: Nanos,
    queues: Vec<Queue>,
    /// Queues are served in turn, starting with this one.
    turn: usize,
    /// Follows from the queues. The bus asks for it at every event.
    wants_bus_at: Nanos,
}

#[derive(Debug, Default)]
struct Queue {
    /// Each with the time at which the processor has prepared it.
    waiting: VecDeque<(Nanos, Command)>,
    at_drive: usize,
    /// Whether the drive has a command that it must have alone.
    is_exclusive: bool,
}

impl HostAdapter {
    pub(crate) fn new(rig: &Rig) -> Self {
        Self {
            request_cost: from_ms(rig.host.request_ms),
            prefetch_cost: from_ms(rig.host.prefetch_ms),
            flush_delay: from_ms(rig.host.flush_delay_ms),
            queues_flush: rig.controller.queues_flush,
            max_transfer_sectors: rig.host.max_transfer_sectors.map_or(u64::MAX, u64::from),
            has_prefetch_command: rig.controller.prefetch_command,
            queue_depth: rig.controller.queue_depth as usize,
            processor_free_at: 0,
            queues: Vec::new(),
            turn: 0,
            wants_bus_at: NEVER,
        }
    }

    pub(crate) fn add_drive(&mut self) {
        self.queues.push(Queue::default());
    }

    pub(crate) fn submit(&mut self, now: Nanos, drive: usize, request: Request) {
        let (mut ready_at, command) = self.prepare(now, request, request.sector);
        if command.op == Op::Flush {
            ready_at += self.flush_delay;
        }
        // Only a flush that is still on its way can be overtaken.
        let waiting = &mut self.queues[drive].waiting;
        let is_behind = |(at, other): &&(Nanos, Command)| other.op == Op::Flush && *at > ready_at;
        match waiting.iter().rev().take_while(is_behind).count() {
            0 => waiting.push_back((ready_at, command)),
            overtaken => waiting.insert(waiting.len() - overtaken, (ready_at, command)),
        }
        self.wants_bus_at = self.wants_bus_at.min(self.sendable_at(&self.queues[drive]));
    }

    /// Whether `drive` has no command, here or with it.
    pub(crate) fn is_idle(&self, drive: usize) -> bool {
        self.queues[drive].waiting.is_empty() && self.queues[drive].at_drive == 0
    }

    /// When the adapter has, or will have, a command that a drive has room for.
    pub(crate) fn wants_bus_at(&self) -> Nanos {
        self.wants_bus_at
    }

    /// Takes the command to send next, with its drive.
    pub(crate) fn take(&mut self, now: Nanos) -> Option<(usize, Command)> {
        let is_sendable = |&drive: &usize| self.sendable_at(&self.queues[drive]) <= now;
        let earlier = (0..self.turn).find(is_sendable);
        let drive = (self.turn..self.queues.len()).find(is_sendable).or(earlier)?;
        self.turn = drive + 1;
        let queue = &mut self.queues[drive];
        queue.at_drive += 1;
        let (_, command) = queue.waiting.pop_front()?;
        queue.is_exclusive = !self.queues_flush && command.op == Op::Flush;
        self.review_queues();
        Some((drive, command))
    }

    /// Notes that a command has ended. Returns its request if that has no further part.
    pub(crate) fn complete(
        &mut self,
        now: Nanos,
        drive: usize,
        command: Command,
    ) -> Option<Request> {
        self.queues[drive].at_drive -= 1;
        let request = command.request;
        if request.op == Op::Prefetch || command.end == request.sector + request.sectors {
            self.wants_bus_at = self.wants_bus_at.min(self.sendable_at(&self.queues[drive]));
            return Some(request);
        }
        let rest = self.prepare(now, request, command.end);
        self.queues[drive].waiting.push_front(rest);
        self.review_queues();
        None
    }

    fn review_queues(&mut self) {
        self.wants_bus_at =
            self.queues.iter().map(|queue| self.sendable_at(queue)).min().unwrap_or(NEVER);
    }

    fn sendable_at(&self, queue: &Queue) -> Nanos {
        let Some((ready_at, next)) = queue.waiting.front() else { return NEVER };
        let is_exclusive = queue.is_exclusive || (!self.queues_flush && next.op == Op::Flush);
        let depth = if is_exclusive { 1 } else { self.queue_depth };
        if queue.at_drive < depth { *ready_at } else { NEVER }
    }

    /// Makes the command for the part of `request` from `start` on.
    fn prepare(&mut self, now: Nanos, request: Request, start: u64) -> (Nanos, Command) {
        let end = request.sector + request.sectors;
        let (op, start, end) = match request.op {
            Op::Prefetch if !self.has_prefetch_command => {
                let before = start.saturating_sub(1);
                (Op::Read, before, before + 1)
            }
            op @ (Op::Prefetch | Op::Zero | Op::Trim | Op::Flush) => (op, start, end),
            op => (op, start, end.min(start.saturating_add(self.max_transfer_sectors))),
        };
        let cost = if request.op == Op::Prefetch { self.prefetch_cost } else { self.request_cost };
        self.processor_free_at = self.processor_free_at.max(now) + cost;
        (self.processor_free_at, Command { request, op, start, end })
    }
}
