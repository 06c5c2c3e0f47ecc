//! The experiment of Kotz, "Disk-directed I/O for MIMD multiprocessors", 1994: many processors
//! read or write their parts of one matrix, in a file that is striped over many disks.

mod caching;
mod directed;
mod file;
mod pattern;
#[cfg(test)]
mod tests;
mod trial;

use std::str::FromStr;

use emudisk::rig::{BadValue, Rig, Unsuited};
use raidcore::collective::CollectiveError;
use raidcore::layout::{Geometry, Layout, LayoutError, Level};
use raidcore::{Array, Runtime};
use serde::Serialize;

use self::file::{BLOCK_BYTES, File};
pub use self::pattern::Pattern;
use self::pattern::{Direction, Matrix};

const MIB: f64 = (1 << 20) as f64;
/// Real bytes are moved and checked, so they must fit in memory a few times over.
const DELIVERED_BYTES_MAX: u64 = 512 << 20;
const RECORDS_MAX: u64 = 1 << 24;

/// What the processors do. The defaults are the paper's.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Experiment {
    /// Who wants what.
    pub pattern: Pattern,
    /// The size of one element of the matrix.
    pub record_bytes: u64,
    /// Where the file's blocks lie.
    pub placement: Placement,
    /// How the data is moved.
    pub method: Method,
    /// The file's size, before it is cut to whole records and rows.
    pub file_bytes: u64,
    /// How many processors share the matrix.
    pub processors: usize,
    /// How many disks the file is striped over, each with its own I/O processor.
    pub disks: usize,
    /// How many random placements are averaged. There is only one contiguous one.
    pub trials: u32,
    /// Seeds the placements and the data.
    pub seed: u64,
}

/// Where a file's blocks lie on each disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Placement {
    /// One after another.
    Contiguous,
    /// Anywhere.
    Random,
}

/// How the data is moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    /// Each processor asks for its own pieces, through a cache at each disk.
    Caching,
    /// One collective call, with each disk's blocks in the file's order.
    Directed,
    /// One collective call, with each disk's blocks sorted by position.
    Presorted,
}

impl FromStr for Placement {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "contiguous" => Ok(Self::Contiguous),
            "random" => Ok(Self::Random),
            _ => Err("use contiguous or random"),
        }
    }
}

impl FromStr for Method {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "caching" => Ok(Self::Caching),
            "directed" => Ok(Self::Directed),
            "presorted" => Ok(Self::Presorted),
            _ => Err("use caching, directed or presorted"),
        }
    }
}

/// What an experiment measured, as means over its trials.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The rate at which the processors got or gave data. As in the paper's tables, `ra` counts
    /// every processor's copy.
    pub mib_per_s: f64,
    /// The rate with the file counted once.
    pub file_mib_per_s: f64,
    /// The time until the last disk had finished, prefetches and write caches included.
    pub seconds: f64,
    /// The blocks in the file.
    pub blocks: u64,
    /// The reads and writes that the disks served.
    pub disk_accesses: f64,
}

/// Why an experiment could not be run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ExperimentError {
    /// The rig has a wrong value.
    #[error(transparent)]
    Rig(#[from] BadValue),
    /// The rig takes no time.
    #[error(transparent)]
    Unsuited(#[from] Unsuited),
    /// The disks cannot be striped.
    #[error(transparent)]
    Layout(#[from] LayoutError),
    /// A figure is out of range.
    #[error("{what} must be from {least} to {most} here, not {given}")]
    Range {
        /// Which.
        what: &'static str,
        /// The least that would do.
        least: u64,
        /// The most.
        most: u64,
        /// What it is.
        given: u64,
    },
    /// A transfer failed.
    #[error(transparent)]
    Transfer(#[from] CollectiveError),
    /// A processor or a disk ended up with bytes that it should not have.
    #[error("the transfer delivered wrong bytes, which is a bug in raidd; please report it")]
    WrongBytes,
}

/// What a transfer runs on.
struct Machine {
    array: Array,
    runtime: Runtime,
    file: File,
    matrix: Matrix,
    direction: Direction,
}

impl Experiment {
    /// 10 MiB in records of 8 KiB, between 16 processors and 16 disks.
    pub fn new(pattern: Pattern, placement: Placement, method: Method) -> Self {
        Self {
            pattern,
            record_bytes: BLOCK_BYTES,
            placement,
            method,
            file_bytes: 10 << 20,
            processors: 16,
            disks: 16,
            trials: 5,
            seed: 1,
        }
    }

    /// Runs it on the disks of `rig` in virtual time, and checks every byte.
    pub fn run(&self, rig: &Rig) -> Result<Report, ExperimentError> {
        self.check(rig)?;
        let count = if self.placement == Placement::Random { self.trials } else { 1 };
        let trials = (0..count).map(|number| trial::run(rig, self, number));
        let trials: Vec<_> = trials.collect::<Result<_, _>>()?;
        let mean =
            |of: fn(&trial::Trial) -> f64| trials.iter().map(of).sum::<f64>() / f64::from(count);
        let file_bytes = self.matrix().file_bytes();
        let file_mib_per_s =
            file_bytes as f64 / MIB * mean(|trial| 1.0 / trial.elapsed.as_secs_f64());
        Ok(Report {
            mib_per_s: file_mib_per_s * self.pattern.copies(self.processors) as f64,
            file_mib_per_s,
            seconds: mean(|trial| trial.elapsed.as_secs_f64()),
            blocks: file_bytes.div_ceil(BLOCK_BYTES),
            disk_accesses: mean(|trial| trial.disk_accesses as f64),
        })
    }

    fn matrix(&self) -> Matrix {
        self.pattern.over(self.file_bytes, self.record_bytes, self.processors)
    }

    fn check(&self, rig: &Rig) -> Result<(), ExperimentError> {
        let within = |what, least, most, given| {
            let fits = (least..=most).contains(&given);
            if fits { Ok(()) } else { Err(ExperimentError::Range { what, least, most, given }) }
        };
        rig.check()?;
        rig.require_time()?;
        let geometry = Geometry::new(Level::Raid0, self.disks, BLOCK_BYTES);
        let array_bytes = Layout::new(geometry, rig.drive.capacity_bytes())?.size_bytes();
        within("the number of processors", 1, 1024, self.processors as u64)?;
        within("the number of trials", 1, 100, self.trials.into())?;
        let fitting_bytes = DELIVERED_BYTES_MAX / self.pattern.copies(self.processors);
        within("the file's size in bytes", 1, fitting_bytes.min(array_bytes), self.file_bytes)?;
        let least = self.file_bytes.div_ceil(RECORDS_MAX);
        within("the record's size in bytes", least, self.file_bytes, self.record_bytes)
    }
}
