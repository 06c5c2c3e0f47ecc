//! What waits for one disk, and whose turn it is.

use std::collections::VecDeque;
use std::time::Duration;

use super::command::{Command, Op, Request};
use super::elevator::Elevator;

/// Requests that follow each other this closely are one burst.
const BURST_GAP: Duration = Duration::from_micros(100);
/// A burst is bulk work from this many requests on.
const BURST_PROMPT_MAX: usize = 64;
/// The commands in a turn of bulk work, and the most that a drive holds.
const BULK_TURN: usize = 16;
/// Bulk work gets a turn at least this often.
const BULK_PATIENCE: Duration = Duration::from_millis(100);

/// A drive with this many commands has the next at hand when it ends one.
pub(super) const BUSY_COMMANDS: usize = 2;

/// Whether somebody is likely to be waiting for this very command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    Prompt,
    /// One of hundreds that came together, such as a journal's batch. Only the last one matters.
    Bulk,
}

/// The commands that the drive holds, by class.
#[derive(Clone, Copy, Default)]
pub(super) struct AtDrive {
    pub prompt: usize,
    pub bulk: usize,
    /// Those of either class that are not reads.
    pub changes: usize,
}

impl AtDrive {
    /// The counts that `command` is part of.
    pub(crate) fn counts(
        &mut self,
        command: &Command,
        class: Class,
    ) -> impl Iterator<Item = &mut usize> {
        let of_class = match class {
            Class::Prompt => &mut self.prompt,
            Class::Bulk => &mut self.bulk,
        };
        [of_class].into_iter().chain((command.op != Op::Read).then_some(&mut self.changes))
    }
}

#[derive(Default)]
pub(super) struct Queue {
    sorts: bool,
    /// Served first, in order of arrival: flushes and retries, or everything if nothing is sorted.
    in_order: VecDeque<Command>,
    prompt: Elevator,
    bulk: Elevator,
    read_burst: Burst,
    write_burst: Burst,
    bulk_turn_left: usize,
    bulk_served_at: Duration,
}

#[derive(Default)]
struct Burst {
    len: usize,
    last_at: Duration,
}

impl Burst {
    fn join(&mut self, now: Duration) -> Class {
        self.len = if now <= self.last_at + BURST_GAP { self.len + 1 } else { 1 };
        self.last_at = now;
        if self.len > BURST_PROMPT_MAX { Class::Bulk } else { Class::Prompt }
    }
}

impl Queue {
    pub(crate) fn new(sorts: bool) -> Self {
        Self { sorts, ..Self::default() }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.in_order.is_empty() && self.prompt.is_empty() && self.bulk.is_empty()
    }

    pub(crate) fn push(&mut self, request: Request, now: Duration) {
        // A flush may pass anything here, since it covers only writes that have completed.
        if !self.sorts || request.op == Op::Flush {
            return self.in_order.push_back(request.into());
        }
        let burst =
            if request.op == Op::Read { &mut self.read_burst } else { &mut self.write_burst };
        match burst.join(now) {
            Class::Prompt => self.prompt.push(request, now),
            Class::Bulk => self.bulk.push(request, now),
        }
    }

    pub(crate) fn retry(&mut self, commands: Vec<Command>) {
        self.in_order.extend(commands);
    }

    /// Bulk work goes in turns, so that the arm is not pulled away from it after every command.
    pub(crate) fn pop(&mut self, at_drive: AtDrive, now: Duration) -> Option<(Command, Class)> {
        if let Some(command) = self.in_order.pop_front() {
            return Some((command, Class::Prompt));
        }
        let is_alone = self.prompt.is_empty() && at_drive.prompt == 0;
        if self.bulk.is_empty() {
            (self.bulk_turn_left, self.bulk_served_at) = (0, now);
        } else if self.bulk_turn_left == 0
            && (is_alone || now >= self.bulk_served_at + BULK_PATIENCE)
        {
            self.bulk_turn_left = BULK_TURN;
        }
        if self.bulk_turn_left > 0 && at_drive.bulk < BULK_TURN {
            self.bulk_turn_left -= 1;
            self.bulk_served_at = now;
            return Some((self.bulk.pop(now)?, Class::Bulk));
        }
        if self.is_better_kept(self.prompt.peek()?, at_drive) {
            return None;
        }
        Some((self.prompt.pop(now)?, Class::Prompt))
    }

    /// Whether a drive that has enough to do would do worse with `next` than this queue does. It
    /// cannot merge commands, and its write cache takes writes in the order in which they come.
    fn is_better_kept(&self, next: &Request, at_drive: AtDrive) -> bool {
        let could_grow = self.prompt.is_continued_by(next) && at_drive.prompt >= BUSY_COMMANDS;
        could_grow || (next.op != Op::Read && at_drive.changes >= BUSY_COMMANDS)
    }
}
