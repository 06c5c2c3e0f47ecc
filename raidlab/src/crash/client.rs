//! The clients' requests, and when one may fail.

use std::cell::Cell;
use std::ops::Range;
use std::time::Duration;

use raidcore::array::IoError;
use raidcore::disk::{Durability, Medium, Provision};
use raidcore::{Array, ArrayOffset};
use rand::Rng;

use super::machine::{Machine, Phase};
use super::oracle::{Demand, SECTOR};
use super::report::Violation;
use super::scenario::{Scenario, pick};

/// Long enough for the array to clear its bitmap and mark itself clean.
pub(super) const LONG_PAUSE: Duration = Duration::from_secs(20);
/// Under the bitmap, this many flushes in a row are sure to stamp the members as fresh.
const STAMP_BURST: u32 = 15;

#[derive(Debug)]
pub(super) enum Request {
    Write(Range<usize>, Durability),
    Zero(Range<usize>, Provision),
    Trim(Range<usize>),
    Read(Range<usize>),
    Flush,
    Close,
    Pause(Duration),
}

impl Request {
    pub(crate) fn random(scenario: &Scenario, rng: &mut impl Rng) -> Self {
        let sectors = random_sectors(scenario, rng);
        match rng.random_range(0..20) {
            0..8 => Self::Write(sectors, Durability::Cached),
            8..11 => Self::Write(sectors, Durability::Stable),
            11 => Self::Zero(sectors, pick(rng, &[Provision::Release, Provision::Keep])),
            12 => Self::Trim(sectors),
            13 => Self::Read(sectors),
            14..18 => Self::Flush,
            18 => Self::Pause(Duration::from_millis(rng.random_range(1..300))),
            _ => Self::Pause(LONG_PAUSE.mul_f64(rng.random())),
        }
    }

    /// Writes that follow each other to the end of the array, perhaps after a trim of it all.
    pub(crate) fn stream(scenario: &Scenario, rng: &mut impl Rng) -> Vec<Self> {
        let [all, stripe] = [scenario.layout.size_bytes(), scenario.layout.stripe_bytes()]
            .map(|b| b as usize / SECTOR);
        let (first, len) = (rng.random_range(0..stripe), rng.random_range(stripe / 2..2 * stripe));
        let write = |start| Self::Write(start..all.min(start + len), Durability::Cached);
        // The pauses fill the queue, so that the trim has ended when the writes begin.
        let pause = || Self::Pause(Duration::from_millis(300));
        let emptying =
            rng.random_bool(0.5).then(|| [Self::Trim(0..all), pause(), pause(), pause()]);
        emptying.into_iter().flatten().chain((first..all).step_by(len).map(write)).collect()
    }

    fn changed_sectors(&self) -> Option<&Range<usize>> {
        match self {
            Self::Write(sectors, _) | Self::Zero(sectors, _) | Self::Trim(sectors) => Some(sectors),
            _ => None,
        }
    }
}

pub(super) fn random_sectors(scenario: &Scenario, rng: &mut impl Rng) -> Range<usize> {
    let layout = &scenario.grown_layout;
    let [all, stripe] = [layout.size_bytes(), layout.stripe_bytes()].map(|b| b as usize / SECTOR);
    let step = pick(rng, &[1, 1, 8, 8, stripe]);
    let start = rng.random_range(0..all / step) * step;
    let longest = pick(rng, &[8, 8, stripe, 3 * stripe]);
    start..all.min(start + rng.random_range(1..=longest).next_multiple_of(step))
}

/// Which requests a fault allows to fail, besides a flush that reports a dropped write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Excuse {
    /// A change to stripes that are not all allocated, for lack of room.
    NoRoomForNewData,
    /// Any change, for lack of room.
    NoRoomForChanges,
    /// Anything but a read, for lack of room.
    NoRoom,
    Anything,
}

#[derive(Default)]
struct Tally {
    begun: Cell<u32>,
    ended: Cell<u32>,
}

/// Sends requests to a running array, and keeps the oracle informed.
pub(super) struct Client<'a> {
    pub scenario: &'a Scenario,
    pub array: &'a Array,
    pub machine: &'a Machine,
    /// It holds for requests that start by this time.
    excuse: Cell<Option<(Excuse, Duration)>>,
    changes: Tally,
    flushes: Tally,
    failed_flushes: Cell<u32>,
    /// How many changes the last stamp covers. The next flush makes it durable.
    stamped_changes: Cell<u32>,
}

impl<'a> Client<'a> {
    pub(crate) fn new(scenario: &'a Scenario, array: &'a Array, machine: &'a Machine) -> Self {
        let (excuse, changes, flushes, failed_flushes, stamped_changes) = Default::default();
        Self { scenario, array, machine, excuse, changes, flushes, failed_flushes, stamped_changes }
    }

    pub(crate) fn grant(&self, excuse: Excuse) {
        self.excuse.set(Some((excuse, Duration::MAX)));
    }

    /// Requests that start from now on must succeed.
    pub(crate) async fn withdraw_excuse(&self) {
        let runtime = self.machine.runtime();
        self.excuse
            .set(self.excuse.get().map(|(excuse, until)| (excuse, until.min(runtime.now()))));
        runtime.sleep(Duration::from_nanos(1)).await;
    }

    pub(crate) fn all_sectors(&self) -> Range<usize> {
        0..self.array.size_bytes() as usize / SECTOR
    }

    /// A failure that has an excuse is no violation. A change that fails stays a version that its
    /// sectors may hold.
    pub(crate) async fn send(&self, request: &Request) -> Result<(), Violation> {
        let started = self.machine.runtime().now();
        let is_change = request.changed_sectors().is_some();
        if is_change {
            self.changes.begun.update(|count| count + 1);
            let is_exact = self.scenario.has_journal();
            self.machine.note(|facts| facts.has_unstamped_writes = !is_exact);
        }
        let outcome = self.try_to_send(request).await;
        self.changes.ended.update(|count| count + u32::from(is_change));
        match outcome {
            Err(Violation::Io(error)) if self.is_excused(request, error, started) => {
                let mut oracle = self.machine.oracle.borrow_mut();
                if matches!(request, Request::Flush) && oracle.is_in_doubt() {
                    self.failed_flushes.update(|count| count + 1);
                    oracle.write_off(None);
                }
                Ok(())
            }
            Err(Violation::Io(error)) => {
                Err(Violation::Request(format!("{request:?}, sent at {started:?},"), error))
            }
            outcome => outcome,
        }
    }

    fn is_excused(&self, request: &Request, error: IoError, started: Duration) -> bool {
        let stripe = self.scenario.layout.stripe_bytes() as usize / SECTOR;
        let oracle = self.machine.oracle.borrow();
        let is_new = |sectors| !oracle.is_allocated(sectors, stripe);
        // Each write that was dropped is reported once.
        let may_report_loss =
            oracle.is_in_doubt() && self.failed_flushes.get() < self.changes.begun.get();
        match self.excuse.get().filter(|&(_, until)| started <= until).map(|(excuse, _)| excuse) {
            None => false,
            Some(Excuse::Anything) => true,
            Some(_) if error != IoError::NoSpace => false,
            Some(Excuse::NoRoom) => !matches!(request, Request::Read(_)),
            Some(_) if matches!(request, Request::Flush | Request::Close) => may_report_loss,
            Some(Excuse::NoRoomForChanges) => request.changed_sectors().is_some(),
            Some(Excuse::NoRoomForNewData) => request.changed_sectors().is_some_and(is_new),
        }
    }

    async fn try_to_send(&self, request: &Request) -> Result<(), Violation> {
        let Self { array, machine, .. } = self;
        let oracle = &machine.oracle;
        let offset = |sectors: &Range<usize>| ArrayOffset((sectors.start * SECTOR) as u64);
        let len = |sectors: &Range<usize>| (sectors.len() * SECTOR) as u64;
        let (start, changes_ended) = (oracle.borrow().now(), self.changes.ended.get());
        match request {
            // The array has yet to grow that far.
            Request::Write(sectors, _)
            | Request::Zero(sectors, _)
            | Request::Trim(sectors)
            | Request::Read(sectors)
                if sectors.end > self.all_sectors().end => {}
            Request::Write(sectors, durability) => {
                let (write, data) = oracle.borrow_mut().begin_write(sectors.clone());
                array.write(offset(sectors), data, *durability).await?;
                oracle.borrow_mut().acknowledge(write);
                if *durability == Durability::Stable {
                    oracle.borrow_mut().harden(write);
                }
            }
            Request::Zero(sectors, provision) => {
                let write = oracle.borrow_mut().begin_zeroing(sectors.clone());
                array.write_zeroes(offset(sectors), len(sectors), *provision).await?;
                oracle.borrow_mut().acknowledge(write);
            }
            Request::Trim(sectors) => {
                oracle.borrow_mut().begin_zeroing(sectors.clone());
                array.trim(offset(sectors), len(sectors)).await?;
            }
            Request::Read(sectors) => {
                let bytes = array.read(offset(sectors), len(sectors) as usize).await?.into_bytes();
                oracle.borrow().check(sectors.start, &bytes, Demand::AcknowledgedBy(start))?;
            }
            Request::Flush => {
                let (Tally { begun, ended }, covered) = (&self.flushes, self.stamped_changes.get());
                begun.update(|count| count + 1);
                let outcome = array.flush().await;
                ended.update(|count| count + 1);
                outcome?;
                oracle.borrow_mut().flushed(start);
                self.stamped(covered);
                let stamps = begun.get() <= STAMP_BURST && self.scenario.medium != Medium::Rotating;
                if stamps && begun == ended {
                    self.stamped_changes.set(changes_ended);
                }
            }
            Request::Close => {
                array.close().await?;
                oracle.borrow_mut().flushed(start);
                self.stamped(changes_ended);
                machine.note(|facts| facts.phase = Phase::Closed);
            }
            Request::Pause(duration) => {
                machine.runtime().sleep(*duration).await;
                if *duration >= LONG_PAUSE {
                    self.stamped(changes_ended);
                }
            }
        }
        Ok(())
    }

    /// Notes that the members' durable stamps cover this many changes.
    fn stamped(&self, changes: u32) {
        if changes == self.changes.begun.get() {
            self.machine.note(|facts| facts.has_unstamped_writes = false);
        }
    }
}
