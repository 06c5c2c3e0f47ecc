//! A solid-state drive: commands become reads of pages, or pass through a buffer into programs.
//!
//! Data crosses the bus a page at a time, so the bus and the dies work on one command together.

mod buffer;
mod dies;
mod space;
mod unmapped;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::Arc;

use self::buffer::Buffer;
use self::dies::{Dies, Program};
use self::space::Space;
use super::command::{Command, Op};
use super::device::{BusyTime, Device, Release};
use super::timeline::{Activity, Recorder};
use super::{DiskStats, NEVER, Nanos, from_ms, transfer_time};
use crate::rig::{Flash, Rig};

#[derive(Debug)]
pub(super) struct FlashDrive {
    rig: Arc<Rig>,
    flash: Flash,
    dies: Dies,
    space: Space,
    buffer: Buffer,
    tasks: Vec<Task>,
    free_tasks: Vec<usize>,
    decoder_free_at: Nanos,
    events: BinaryHeap<Reverse<(Nanos, Event)>>,
    /// Each with the time from which it can cross the bus.
    bursts: BinaryHeap<Reverse<(Nanos, Burst)>>,
    connected: Option<Burst>,
    /// Writes in order of arrival, each with the sectors that have no room in the buffer yet.
    awaiting_room: VecDeque<(usize, u64)>,
    /// Flushes and FUA writes, each with how much of the buffer's intake must be durable.
    awaiting_durability: VecDeque<(usize, u64)>,
    busy: BusyTime,
    dies_busy: BusyTime,
    commands: u64,
    recorder: Recorder,
}

#[derive(Debug)]
struct Task {
    command: Command,
    /// The sectors that have yet to cross the bus.
    left: u64,
}

/// Sectors of a task or, with none, its status.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Burst {
    task: usize,
    sectors: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Decoded {
        task: usize,
    },
    Sensed {
        die: usize,
        burst: Burst,
    },
    /// Reads may have put it off since.
    ProgramDue {
        die: usize,
    },
}

impl Device for FlashDrive {
    fn new(rig: Arc<Rig>, sectors: u64, disk: usize) -> Self {
        let flash = rig.flash.clone().expect("the channel chose this model for a rig with flash");
        Self {
            dies: Dies::new(&flash, disk),
            space: Space::new(&flash, sectors.max(flash.sectors)),
            buffer: Buffer::new(&flash),
            rig,
            flash,
            tasks: Vec::new(),
            free_tasks: Vec::new(),
            decoder_free_at: 0,
            events: BinaryHeap::new(),
            bursts: BinaryHeap::new(),
            connected: None,
            awaiting_room: VecDeque::new(),
            awaiting_durability: VecDeque::new(),
            busy: BusyTime::default(),
            dies_busy: BusyTime::default(),
            commands: 0,
            recorder: Recorder::default(),
        }
    }

    fn sectors(&self) -> u64 {
        self.space.sectors
    }

    fn accept(&mut self, now: Nanos, command: Command) -> Option<Nanos> {
        let controller = &self.rig.controller;
        let overhead_ms = match command.op {
            Op::Read => controller.read_miss_ms,
            Op::Write | Op::WriteStable => controller.write_ms,
            Op::Zero | Op::Trim => controller.write_ms + self.flash.trim_ms,
            Op::Flush | Op::Prefetch => controller.read_hit_ms,
        };
        self.decoder_free_at = self.decoder_free_at.max(now) + self.dies.slowed(overhead_ms);
        let new =
            Task { command, left: if command.op.moves_data() { command.sectors() } else { 0 } };
        let task = self.free_tasks.pop().unwrap_or(self.tasks.len());
        match self.tasks.get_mut(task) {
            Some(free) => *free = new,
            None => self.tasks.push(new),
        }
        let decoded_at = self.decoder_free_at + self.dies.slowed(self.flash.latency_ms);
        self.events.push(Reverse((decoded_at, Event::Decoded { task })));
        self.busy.note(now, true);
        None
    }

    fn wants_bus_at(&self) -> Nanos {
        self.bursts.peek().map_or(NEVER, |Reverse((at, _))| *at)
    }

    fn reconnect(&mut self, now: Nanos) -> Nanos {
        let Reverse((since, burst)) = self.bursts.pop().expect("it won the bus for a burst");
        self.connected = Some(burst);
        let data_at = now + from_ms(self.rig.bus.reconnect_ms);
        let mb_per_s = self.rig.bus.mb_per_s_of(self.tasks[burst.task].command.op != Op::Read);
        let until = data_at + transfer_time(burst.sectors, mb_per_s);
        self.recorder.note(Activity::WaitForBus, since, now);
        self.recorder.note(Activity::Command, now, data_at);
        self.recorder.note(Activity::CacheTransfer, data_at, until);
        until
    }

    fn end_burst(&mut self, now: Nanos) -> Release {
        let Burst { task, sectors } = self.connected.take().expect("it holds the bus");
        self.tasks[task].left -= sectors;
        let Task { command, left } = self.tasks[task];
        if command.op != Op::Read {
            self.buffer.receive(sectors);
        }
        let release = if left > 0 {
            Release::Disconnect
        } else if command.op == Op::WriteStable && sectors > 0 {
            self.make_durable(task, now);
            Release::Disconnect
        } else {
            self.free_tasks.push(task);
            self.commands += 1;
            Release::Complete(command)
        };
        self.react(now);
        release
    }

    fn next_event_at(&self) -> Nanos {
        let next = self.events.peek().filter(|_| self.has_tasks());
        next.map_or(NEVER, |Reverse((at, _))| *at)
    }

    fn advance(&mut self, now: Nanos) {
        while let Some(&Reverse((at, event))) = self.events.peek().filter(|next| next.0.0 <= now) {
            self.events.pop();
            match event {
                Event::Decoded { task } => self.begin(task, at),
                Event::Sensed { die, burst } => {
                    let ready_at = self.dies.read_out(die, burst.sectors, at);
                    self.bursts.push(Reverse((ready_at, burst)));
                }
                Event::ProgramDue { die } => match self.dies.end_program(die, at) {
                    Ok(program) => self.buffer.programmed(program),
                    Err(later) => self.events.push(Reverse((later, event))),
                },
            }
            self.react(at);
        }
    }

    fn set_slowdown(&mut self, factor: f64) {
        self.dies.slowdown = factor;
    }

    fn stats(&self, now: Nanos) -> DiskStats {
        let (busy, arm_busy) = (self.busy.total(now), self.dies_busy.total(now));
        DiskStats { busy, arm_busy, commands: self.commands, ..DiskStats::default() }
    }

    fn recorder(&mut self) -> &mut Recorder {
        &mut self.recorder
    }
}

impl FlashDrive {
    fn has_tasks(&self) -> bool {
        self.free_tasks.len() < self.tasks.len()
    }

    fn begin(&mut self, task: usize, now: Nanos) {
        let Command { op, start, end, .. } = self.tasks[task].command;
        match op {
            Op::Read => self.read(task, now),
            Op::Write | Op::WriteStable => {
                self.space.write(start..end);
                self.awaiting_room.push_back((task, end - start));
            }
            Op::Flush => self.make_durable(task, now),
            // An unmapped sector reads as zeros.
            Op::Zero | Op::Trim => {
                self.space.trim(start..end);
                self.answer(task, now);
            }
            Op::Prefetch => self.answer(task, now),
        }
    }

    fn read(&mut self, task: usize, now: Nanos) {
        let Command { mut start, end, .. } = self.tasks[task].command;
        while start < end {
            let (page, page_end) = self.space.locate(start);
            let burst = Burst { task, sectors: page_end.min(end) - start };
            start += burst.sectors;
            let Some(page) = page else {
                self.bursts.push(Reverse((now, burst)));
                continue;
            };
            let (die, sensing) = self.dies.sense(page, now);
            self.recorder.note(Activity::Media, sensing.start, sensing.end);
            self.events.push(Reverse((sensing.end, Event::Sensed { die, burst })));
        }
    }

    fn make_durable(&mut self, task: usize, now: Nanos) {
        if self.flash.power_loss_protection {
            self.answer(task, now);
        } else {
            self.awaiting_durability.push_back((task, self.buffer.demand_durability()));
        }
    }

    fn answer(&mut self, task: usize, now: Nanos) {
        self.bursts.push(Reverse((now, Burst { task, sectors: 0 })));
    }

    /// Starts whatever the last change has made possible.
    fn react(&mut self, now: Nanos) {
        while let Some((task, left)) = self.awaiting_room.front_mut()
            && let Some(sectors) = self.buffer.reserve(*left)
        {
            self.bursts.push(Reverse((now, Burst { task: *task, sectors })));
            *left -= sectors;
            if *left == 0 {
                self.awaiting_room.pop_front();
            }
        }
        while let Some(&(task, intake)) = self.awaiting_durability.front()
            && self.buffer.is_durable(intake)
        {
            self.awaiting_durability.pop_front();
            self.answer(task, now);
        }
        while self.dies.can_program()
            && let Some(program) = self.next_program()
        {
            let (die, ends_at) = self.dies.program(program, now);
            self.events.push(Reverse((ends_at, Event::ProgramDue { die })));
        }
        self.dies_busy.note(now, self.dies.is_busy());
        self.busy.note(now, self.has_tasks() || self.dies.is_busy());
    }

    /// Garbage collection comes first: it makes the room that the buffer's pages need.
    fn next_program(&mut self) -> Option<Program> {
        if self.space.take_page_to_move() {
            return Some(Program::Move);
        }
        let program = self.buffer.next_program(!self.awaiting_room.is_empty())?;
        self.space.claim_page();
        Some(program)
    }
}
