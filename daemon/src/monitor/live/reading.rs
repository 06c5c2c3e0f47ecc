//! An array's counters at one moment, and the stretch between two such moments.

use std::time::Duration;

use emudisk::timing::BusStats;
use raidcore::array::Status;
use raidlab::twin::Stretch;

use crate::export::Op;
use crate::monitor::Watched;
use crate::monitor::requests::{Footprint, Tally};

/// Running totals over glances at how many reads and writes are outstanding.
#[derive(Clone, Copy, Default)]
pub(crate) struct Glances {
    pub all: u64,
    /// Those that saw any.
    pub busy: u64,
    /// The sum of what they saw.
    pub in_flight: u64,
}

impl Glances {
    pub(crate) fn record(&mut self, in_flight: u64) {
        self.all += 1;
        self.busy += u64::from(in_flight > 0);
        self.in_flight += in_flight;
    }
}

pub(crate) struct Reading {
    pub at: Duration,
    pub tally: Tally,
    pub glances: Glances,
    /// What was touched since the reading before.
    pub footprint: Option<Footprint>,
    pub status: Status,
    /// Empty unless the disks are emulated.
    pub buses: Vec<BusStats>,
    /// What the twin made of the requests since the reading before.
    pub twin: Option<Stretch>,
}

impl Reading {
    pub(crate) fn take(watched: &Watched, at: Duration, glances: Glances) -> Self {
        Self {
            at,
            tally: watched.requests.totals().tally,
            glances,
            footprint: watched.requests.take_footprint(),
            status: watched.array.status(),
            buses: watched.emulator.iter().flat_map(|emulator| emulator.stats().buses).collect(),
            twin: None,
        }
    }

    /// Whether no read or write arrived, or was seen waiting, since `earlier`.
    fn was_idle_since(&self, earlier: &Self) -> bool {
        self.footprint.is_none() && self.glances.busy == earlier.glances.busy
    }
}

/// The time from one reading to a later one.
#[derive(Clone, Copy)]
pub(crate) struct Window<'a> {
    pub first: &'a Reading,
    pub last: &'a Reading,
    /// Every reading after the first.
    pub later: &'a [Reading],
}

impl<'a> Window<'a> {
    pub(crate) fn over(readings: &'a [Reading]) -> Option<Self> {
        let (first, later) = readings.split_first()?;
        Some(Self { first, last: later.last()?, later })
    }

    /// The time since the load began. Unless the load was brief, that leaves out its first interval,
    /// part of which was idle.
    pub(crate) fn under_load(readings: &'a [Reading]) -> Option<Self> {
        let is_busy = |interval: usize| {
            readings.get(interval + 1).is_some_and(|end| !end.was_idle_since(&readings[interval]))
        };
        let first = (0..readings.len()).find(|&interval| is_busy(interval))?;
        let is_lasting = first > 0 && (first..first + 3).all(is_busy);
        Self::over(&readings[first + usize::from(is_lasting)..])
    }

    pub(crate) fn seconds(self) -> f64 {
        (self.last.at - self.first.at).as_secs_f64()
    }

    /// How much a running total rose.
    pub(crate) fn rise(self, total: impl Fn(&Reading) -> u64) -> f64 {
        total(self.last).wrapping_sub(total(self.first)) as f64
    }

    /// The requests of one kind that were answered.
    pub(crate) fn requests(self, op: Op) -> f64 {
        self.rise(|reading| reading.tally.of(op).requests())
    }
}
