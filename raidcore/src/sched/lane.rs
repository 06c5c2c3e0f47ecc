//! One disk: what waits for it, what it holds, and what it should be given next.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::Policy;
use super::command::{Command, Op, Outcome, Request};
use super::counters::Tally;
use super::foresight::Foresight;
use super::ledger::Ledger;
use super::queue::{AtDrive, BUSY_COMMANDS, Class, Queue};
use super::tactic::Tactic;
use crate::Disk;
use crate::disk::Prefetch;

/// A drive that has kept a command this long gets no more until it has answered it. Its own
/// ordering could otherwise pass the command over again and again.
const DRIVE_DEADLINE: Duration = Duration::from_millis(500);
/// A guess is acted on only after this much quiet. A read that comes sooner would be delayed by
/// more than it gained.
const GUESS_GRACE: Duration = Duration::from_millis(1);
/// About what a drive's cache holds of one run. Nothing longer is prefetched or pipelined.
const BLOCK_BYTES_MAX: u64 = 256 << 10;
/// A drive's cache holds only a few runs.
const PREFETCH_LIFETIME: u64 = 3;

/// What the bus allows each of its disks at the moment.
#[derive(Clone, Copy)]
pub(super) struct Rules {
    pub tactic: Tactic,
    /// A drive that holds two commands gets another only if it holds less data than this.
    pub window_bytes: u64,
}

pub(super) enum Work {
    Command(Command, Class),
    Prefetch(Arc<dyn Disk>, Range<u64>),
}

/// Work on its way to the disk and back.
pub(super) struct Dispatch {
    pub work: Work,
    ticket: u64,
}

pub(super) struct Lane {
    disk: Weak<dyn Disk>,
    size_bytes: u64,
    policy: Policy,
    queue_depth: usize,
    prefetch: Prefetch,
    queue: Queue,
    /// A read that has left the queue for the pipeline.
    staged: Option<(Command, Class)>,
    /// When each piece of work at the drive was sent, by ticket.
    sent: BTreeMap<u64, Duration>,
    tickets: u64,
    at_drive: AtDrive,
    bytes_at_drive: u64,
    /// Where the drive is loading from, after the last work that it was given.
    loading: Option<u64>,
    /// When it last answered or, if later, last went from idle to busy.
    quiet_since: Duration,
    foresight: Foresight,
    ledger: Ledger,
    tally: Arc<Tally>,
}

impl Lane {
    pub(crate) fn new(disk: &Arc<dyn Disk>, policy: Policy, tally: Arc<Tally>) -> Self {
        let info = disk.info();
        // A drive that queues commands has a cache in segments, and reads ahead in each of them.
        // A guess of ours would only take a segment from another stream.
        let follows_streams_itself = info.prefetch == Prefetch::ReadAhead && info.queue_depth > 1;
        Self {
            disk: Arc::downgrade(disk),
            size_bytes: info.size_bytes,
            policy,
            queue_depth: info.queue_depth.max(1),
            prefetch: if policy.prefetches() { info.prefetch } else { Prefetch::None },
            queue: Queue::new(policy.sorts()),
            staged: None,
            sent: BTreeMap::new(),
            tickets: 0,
            at_drive: AtDrive::default(),
            bytes_at_drive: 0,
            loading: None,
            quiet_since: Duration::ZERO,
            foresight: Foresight::new(policy == Policy::Pipeline || !follows_streams_itself),
            ledger: Ledger::new(PREFETCH_LIFETIME, tally.clone()),
            tally,
        }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.sent.is_empty() && self.staged.is_none() && self.queue.is_empty()
    }

    pub(crate) fn work_at_drive(&self) -> usize {
        self.sent.len()
    }

    /// Since when the drive has had work and answered none of it.
    pub(crate) fn silent_since(&self) -> Option<Duration> {
        (!self.sent.is_empty()).then_some(self.quiet_since)
    }

    pub(crate) fn push(&mut self, request: Request, now: Duration) {
        if request.op == Op::Read && self.prefetch != Prefetch::None {
            self.foresight.read(&request.range, now);
        }
        self.queue.push(request, now);
    }

    pub(crate) fn hint(&mut self, range: Range<u64>, now: Duration) {
        if self.prefetch != Prefetch::None {
            self.foresight.hint(range, now);
        }
    }

    /// Work that need not wait for a turn on the bus.
    pub(crate) fn next(&mut self, rules: Rules, now: Duration) -> Option<Dispatch> {
        if self.staged.is_none() && self.has_room(rules, now) {
            self.staged = self.queue.pop(self.at_drive, now);
        }
        let Some((command, _)) = &self.staged else {
            let (range, _) = self.guess(now).filter(|(_, due)| *due <= now)?;
            return self.load(range, now);
        };
        let suits = command.op == Op::Read && command.len() <= BLOCK_BYTES_MAX;
        if rules.tactic.turns() == 0 || !suits || self.prefetch == Prefetch::None {
            // The tactic may have changed since the command was staged, with a prefetch under way.
            return if self.has_room(rules, now) { self.release(now) } else { None };
        }
        if self.sent.is_empty() && self.loading != Some(command.range.start) {
            return self.load(command.range.clone(), now).or_else(|| self.release(now));
        }
        None
    }

    /// Since when a loaded read has waited for its turn, and its length.
    pub(crate) fn loaded(&self) -> Option<(Duration, u64)> {
        let (command, _) = self.staged.as_ref().filter(|_| self.sent.is_empty())?;
        (self.loading == Some(command.range.start)).then(|| (self.quiet_since, command.len()))
    }

    /// Sends the staged command.
    pub(crate) fn release(&mut self, now: Duration) -> Option<Dispatch> {
        let (command, class) = self.staged.take()?;
        self.tally.merged_requests.add(command.passengers());
        self.at_drive.counts(&command, class).for_each(|count| *count += 1);
        self.bytes_at_drive += command.bus_bytes();
        self.loading = None;
        if command.op == Op::Read {
            self.ledger.read(&command.range);
            self.loading = (self.prefetch == Prefetch::ReadAhead).then_some(command.range.end);
        }
        Some(self.send(Work::Command(command, class), now))
    }

    pub(crate) fn finish(&mut self, dispatch: Dispatch, outcome: &Outcome, now: Duration) {
        self.sent.remove(&dispatch.ticket);
        self.quiet_since = now;
        // A prefetch that failed is no news: the read will meet the fault, if it is in its range.
        if let Work::Command(command, class) = dispatch.work {
            self.at_drive.counts(&command, class).for_each(|count| *count -= 1);
            self.bytes_at_drive -= command.bus_bytes();
            self.queue.retry(command.finish(outcome));
        }
    }

    /// What an idle drive should load on spec, and when.
    pub(crate) fn guess(&self, now: Duration) -> Option<(Range<u64>, Duration)> {
        let guess = self.is_idle().then(|| self.foresight.next(now)).flatten()?;
        let start = guess.range.start;
        let range = start..guess.range.end.min(start + BLOCK_BYTES_MAX).min(self.size_bytes);
        let grace = if self.policy == Policy::Pipeline { Duration::ZERO } else { GUESS_GRACE };
        let due = guess.made_at.max(self.quiet_since) + grace;
        (!range.is_empty() && self.loading != Some(start)).then_some((range, due))
    }

    fn has_room(&self, rules: Rules, now: Duration) -> bool {
        let is_overdue = self.sent.values().next().is_some_and(|&at| now >= at + DRIVE_DEADLINE);
        let fits = self.sent.len() < BUSY_COMMANDS || self.bytes_at_drive < rules.window_bytes;
        let depth = if rules.tactic == Tactic::Queued { self.queue_depth } else { 1 };
        self.sent.len() < depth && fits && !is_overdue
    }

    fn load(&mut self, range: Range<u64>, now: Duration) -> Option<Dispatch> {
        let disk = self.disk.upgrade()?;
        self.loading = Some(range.start);
        self.foresight.loaded(range.start);
        self.ledger.prefetched(range.clone());
        Some(self.send(Work::Prefetch(disk, range), now))
    }

    fn send(&mut self, work: Work, now: Duration) -> Dispatch {
        if self.sent.is_empty() {
            self.quiet_since = now;
        }
        self.tickets += 1;
        self.sent.insert(self.tickets, now);
        Dispatch { work, ticket: self.tickets }
    }
}
