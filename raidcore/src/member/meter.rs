//! Counts and times the commands that reach a disk, below the scheduler.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::disk::{Completion, DiskError, DiskInfo, Durability, Provision, Run};
use crate::status::MemberCounters;
use crate::{Disk, Payload, Runtime};

#[derive(Default)]
struct Traffic {
    commands: AtomicU64,
    bytes: AtomicU64,
    errors: AtomicU64,
}

#[derive(Clone, Copy)]
enum Op {
    Read,
    Write,
    Flush,
    /// Timed, but not counted.
    Hint,
}

/// The commands at the disk, oldest first.
#[derive(Default)]
struct Outstanding {
    /// When each started; `None` once it has finished.
    started: VecDeque<Option<Duration>>,
    first_ticket: usize,
    busy_since: Duration,
    busy_before: Duration,
    /// The times of those that have finished, added up.
    spent: Duration,
}

pub(crate) struct Meter {
    pub checksum_errors: AtomicU64,
    pub timeouts: AtomicU64,
    runtime: Runtime,
    traffic: [Traffic; 4],
    outstanding: Mutex<Outstanding>,
    depth: AtomicUsize,
}

impl Meter {
    pub(super) fn new(runtime: Runtime) -> Self {
        Self {
            checksum_errors: AtomicU64::new(0),
            timeouts: AtomicU64::new(0),
            runtime,
            traffic: Default::default(),
            outstanding: Mutex::default(),
            depth: AtomicUsize::new(0),
        }
    }

    /// The number of commands at the disk.
    pub(crate) fn depth(&self) -> usize {
        self.depth.load(Relaxed)
    }

    /// The number of commands that have ended.
    pub(crate) fn commands(&self) -> u64 {
        self.traffic.iter().map(|traffic| traffic.commands.load(Relaxed)).sum()
    }

    /// Whether the disk has had one command for `limit`. Time in the scheduler does not count.
    pub(crate) fn is_overdue(&self, limit: Duration) -> bool {
        let oldest = self.outstanding.lock().started.front().copied().flatten();
        oldest.is_some_and(|started| self.runtime.now().saturating_sub(started) >= limit)
    }

    pub(crate) fn counters(&self) -> MemberCounters {
        let [reads, writes, flushes, _] = &self.traffic;
        let outstanding = self.outstanding.lock();
        let mut busy = outstanding.busy_before;
        if !outstanding.started.is_empty() {
            busy += self.runtime.now().saturating_sub(outstanding.busy_since);
        }
        MemberCounters {
            reads: reads.commands.load(Relaxed),
            writes: writes.commands.load(Relaxed),
            flushes: flushes.commands.load(Relaxed),
            read_bytes: reads.bytes.load(Relaxed),
            written_bytes: writes.bytes.load(Relaxed),
            read_errors: reads.errors.load(Relaxed),
            write_errors: writes.errors.load(Relaxed) + flushes.errors.load(Relaxed),
            checksum_errors: self.checksum_errors.load(Relaxed),
            timeouts: self.timeouts.load(Relaxed),
            busy_seconds: busy.as_secs_f64(),
            command_seconds: outstanding.spent.as_secs_f64(),
        }
    }

    fn count<T>(&self, op: Op, bytes: u64, result: Result<T, DiskError>) -> Result<T, DiskError> {
        let traffic = &self.traffic[op as usize];
        traffic.commands.fetch_add(1, Relaxed);
        match &result {
            Ok(_) => traffic.bytes.fetch_add(bytes, Relaxed),
            Err(DiskError::NoSpace) => 0,
            Err(_) => traffic.errors.fetch_add(1, Relaxed),
        };
        result
    }

    /// Lets the deadlines see a command that does not pass the scheduler.
    pub(super) fn time(self: &Arc<Self>, command: Completion<()>) -> Completion<()> {
        self.watch(Op::Hint, 0, command)
    }

    fn watch<T: Send + 'static>(
        self: &Arc<Self>,
        op: Op,
        bytes: u64,
        command: Completion<T>,
    ) -> Completion<T> {
        match command.try_now() {
            Ok(result) => Completion::ready(self.count(op, bytes, result)),
            Err(pending) => {
                let ticket = Ticket::new(self.clone());
                pending.then(move |result| ticket.meter.count(op, bytes, result))
            }
        }
    }
}

/// Stands for one outstanding command until it is dropped.
struct Ticket {
    meter: Arc<Meter>,
    number: usize,
}

impl Ticket {
    fn new(meter: Arc<Meter>) -> Self {
        let now = meter.runtime.now();
        let mut outstanding = meter.outstanding.lock();
        if outstanding.started.is_empty() {
            outstanding.busy_since = now;
        }
        let number = outstanding.first_ticket + outstanding.started.len();
        outstanding.started.push_back(Some(now));
        drop(outstanding);
        meter.depth.fetch_add(1, Relaxed);
        Self { meter, number }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.meter.depth.fetch_sub(1, Relaxed);
        let now = self.meter.runtime.now();
        let outstanding = &mut *self.meter.outstanding.lock();
        let started = outstanding.started[self.number - outstanding.first_ticket].take();
        outstanding.spent += now.saturating_sub(started.unwrap_or(now));
        while outstanding.started.front() == Some(&None) {
            outstanding.started.pop_front();
            outstanding.first_ticket += 1;
        }
        if outstanding.started.is_empty() {
            outstanding.busy_before += now.saturating_sub(outstanding.busy_since);
        }
    }
}

pub(super) struct Metered {
    disk: Arc<dyn Disk>,
    meter: Arc<Meter>,
}

impl Metered {
    pub(crate) fn new(disk: Arc<dyn Disk>, meter: Arc<Meter>) -> Self {
        Self { disk, meter }
    }
}

impl Disk for Metered {
    fn info(&self) -> &DiskInfo {
        self.disk.info()
    }

    fn read(&self, offset: u64, len: usize) -> Completion<Bytes> {
        self.meter.watch(Op::Read, len as u64, self.disk.read(offset, len))
    }

    fn write(&self, offset: u64, data: Payload, durability: Durability) -> Completion<()> {
        self.meter.watch(Op::Write, data.len() as u64, self.disk.write(offset, data, durability))
    }

    fn zero(&self, offset: u64, len: u64, provision: Provision) -> Completion<()> {
        self.meter.watch(Op::Write, 0, self.disk.zero(offset, len, provision))
    }

    fn flush(&self) -> Completion<()> {
        self.meter.watch(Op::Flush, 0, self.disk.flush())
    }

    fn prefetch(&self, offset: u64, len: usize) -> Completion<()> {
        self.meter.watch(Op::Hint, 0, self.disk.prefetch(offset, len))
    }

    fn allocation(&self, offset: u64, len: u64) -> Completion<Run> {
        self.meter.watch(Op::Hint, 0, self.disk.allocation(offset, len))
    }
}
