//! The experiment of Barve et al.: one reader per disk, all on one bus.

mod readers;
mod rounds;

use std::str::FromStr;
use std::time::Duration;

use emudisk::rig::{BadValue, Rig, Unsuited};
use emudisk::timing::Span;
use raidcore::SECTOR_BYTES;
use raidcore::disk::DiskError;
use raidcore::model::{self, Sizes};
use serde::Serialize;

pub use self::rounds::{Deltas, Moments};
use crate::advice;

const MAX_READ_BYTES: u64 = 32 << 20;
const MIB: f64 = (1 << 20) as f64;

/// What the readers do. Each issues its next read as soon as the last has completed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Experiment {
    /// How many disks share the bus, whatever the rig's `disks_per_bus`.
    pub disks: u32,
    /// The size of each read.
    pub size_bytes: u64,
    /// How the reads are scheduled.
    pub method: Method,
    /// Where they go.
    pub pattern: Pattern,
    /// How many are measured, over all disks, after a warm-up.
    pub requests: usize,
    /// Seeds their addresses.
    pub seed: u64,
    /// What separates large deltas from small. By default, the middle between their two clusters.
    pub threshold: Option<Duration>,
    /// How many rounds' worth of reads go into [`Report::timeline`].
    pub timeline_rounds: usize,
}

/// How reads are scheduled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    /// Each goes to its disk as it comes.
    Naive,
    /// Each disk loads its next block while the bus serves the others.
    Pipeline,
}

/// Where a reader's blocks lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Pattern {
    /// Anywhere on the disk.
    Random,
    /// One after another, from a random start.
    Sequential,
}

impl FromStr for Method {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "naive" => Ok(Self::Naive),
            "pipeline" => Ok(Self::Pipeline),
            _ => Err("use naive or pipeline"),
        }
    }
}

impl FromStr for Pattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "random" => Ok(Self::Random),
            "sequential" => Ok(Self::Sequential),
            _ => Err("use random or sequential"),
        }
    }
}

/// What an experiment measured.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The throughput of all disks together.
    pub mib_per_s: f64,
    /// The mean time from a reader's call to its return.
    pub read_ms: f64,
    /// The share of time for which the bus was held.
    pub bus_utilization: f64,
    /// The time for which it was free, per read from every disk.
    pub idle_ms_per_round: f64,
    /// The share of reads that keep round order in a sliding window. It is high even by chance.
    pub rounds_share: f64,
    /// The share of reads in good rounds: a large delta, then small ones, one from every disk.
    pub good_rounds_share: f64,
    /// The times between completions.
    pub deltas: Deltas,
    /// How many of the measured reads each disk served.
    pub reads_per_disk: Vec<u64>,
    /// What the disks and the bus did at the start of the measurement.
    #[serde(skip)]
    pub timeline: Vec<Span>,
}

/// Why an experiment could not be run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BusError {
    /// The rig has a wrong value.
    #[error(transparent)]
    Rig(#[from] BadValue),
    /// The rig has no bus to time.
    #[error(transparent)]
    Unsuited(#[from] Unsuited),
    /// The number of disks is out of range.
    #[error("a bus takes from 1 to 64 disks, not {0}")]
    Disks(u32),
    /// The size is out of range.
    #[error("the size must be a multiple of 512 bytes, from 512 to {limit}, not {size_bytes}")]
    Size {
        /// What was asked for.
        size_bytes: u64,
        /// The largest possible.
        limit: u64,
    },
    /// There are too few requests to measure anything.
    #[error("measure at least {0} requests, which is two for each disk")]
    TooFewRequests(usize),
    /// A read failed.
    #[error(transparent)]
    Disk(#[from] DiskError),
}

impl Experiment {
    /// Naive random reads.
    pub fn new(disks: u32, size_bytes: u64) -> Self {
        Self {
            disks,
            size_bytes,
            method: Method::Naive,
            pattern: Pattern::Random,
            requests: 4000,
            seed: 1,
            threshold: None,
            timeline_rounds: 0,
        }
    }

    fn check(&self, rig: &Rig) -> Result<(), BusError> {
        rig.check()?;
        rig.require_time()?;
        rig.require_one_kind()?;
        let (size_bytes, limit) = (self.size_bytes, MAX_READ_BYTES.min(rig.drive.capacity_bytes()));
        let least = 2 * self.disks as usize;
        if !(1..=64).contains(&self.disks) {
            Err(BusError::Disks(self.disks))
        } else if !(1..=limit).contains(&size_bytes) || !size_bytes.is_multiple_of(SECTOR_BYTES) {
            Err(BusError::Size { size_bytes, limit })
        } else if self.requests < least {
            Err(BusError::TooFewRequests(least))
        } else {
            Ok(())
        }
    }
}

/// Runs `experiment` in virtual time.
pub fn run(rig: &Rig, experiment: &Experiment) -> Result<Report, BusError> {
    experiment.check(rig)?;
    let mut rig = rig.clone();
    rig.bus.disks_per_bus = experiment.disks;
    let log = readers::run(&rig, experiment)?;
    let (disks, reads) = (experiment.disks as usize, log.reads.len() as f64);
    let elapsed_ms = log.reads.iter().map(|read| read.delta_ms).sum::<f64>().max(1e-6);
    let busy_ms = log.bus_busy.as_secs_f64() * 1e3;
    let deltas = Deltas::of(&log.reads, experiment.threshold);
    let mut reads_per_disk = vec![0; disks];
    log.reads.iter().for_each(|read| reads_per_disk[read.disk] += 1);
    Ok(Report {
        mib_per_s: reads * experiment.size_bytes as f64 / MIB / (elapsed_ms / 1e3),
        read_ms: log.reads.iter().map(|read| read.duration_ms).sum::<f64>() / reads,
        bus_utilization: (busy_ms / elapsed_ms).min(1.0),
        idle_ms_per_round: (elapsed_ms - busy_ms).max(0.0) / reads * disks as f64,
        rounds_share: rounds::window_share(&log.reads, disks),
        good_rounds_share: rounds::good_share(&log.reads, disks, deltas.threshold_ms),
        deltas,
        reads_per_disk,
        timeline: log.timeline,
    })
}

/// What equations 1 to 11 of the bus model give for naive random reads from platters.
pub fn model_mib_per_s(rig: &Rig, experiment: &Experiment) -> Option<f64> {
    let is_naive = experiment.method == Method::Naive && experiment.pattern == Pattern::Random;
    (is_naive && rig.require_platters().is_ok()).then(|| {
        let hardware = advice::hardware(rig, 0..rig.drive.capacity_bytes());
        let sizes = Sizes::fixed(experiment.size_bytes);
        model::bus::bytes_per_s(&hardware, experiment.disks as usize, &sizes) / MIB
    })
}
