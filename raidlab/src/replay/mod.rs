//! Replaying a trace on one drive or through an array.

mod distribution;
mod target;

use std::time::Duration;

use emudisk::rig::Rig;
use raidcore::array::IoError;
use raidcore::layout::{Geometry, LayoutError};
use raidcore::sched::Policy;

pub use self::distribution::Distribution;
use self::target::{Done, OneDrive, Target, ThroughArray};
use crate::trace::{Op, Record, Timing, TraceError};

/// Later requests wait their turn outside the target, so that overload costs no memory.
const MAX_OUTSTANDING: usize = 1024;
const MAX_REQUEST_BYTES: u64 = 1 << 30;
/// Far below where the model's clock of nanoseconds overflows.
const MAX_TIME: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// How a trace is replayed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The array to go through, with no metadata or journal. Without one, a single drive.
    pub array: Option<Geometry>,
    /// The array's scheduler.
    pub scheduler: Policy,
    /// Whether addresses beyond the end wrap round, or are an error.
    pub fold: bool,
    /// Multiplies the trace's arrival and idle times. It must be finite and not negative.
    pub stretch: f64,
    /// Ignores the trace's times, and keeps this many requests outstanding.
    pub concurrency: Option<usize>,
    /// Replays only this device's requests. Otherwise all devices share one address space.
    pub device: Option<u32>,
}

impl Default for Options {
    fn default() -> Self {
        let scheduler = Policy::default();
        Self { array: None, scheduler, fold: false, stretch: 1.0, concurrency: None, device: None }
    }
}

/// What a replay measured.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Outcome {
    /// From issue to completion, queueing included, for each read and write in trace order.
    pub service_ms: Vec<f64>,
    /// The real drive's times for the same requests, if the trace has them.
    pub measured_ms: Vec<f64>,
    /// How many were reads.
    pub reads: u64,
    /// The bytes read and written.
    pub bytes: u64,
    /// Flushes, which are replayed but not listed.
    pub flushes: u64,
    /// Discards, which these drives do not have and which are left out.
    pub trims: u64,
    /// Requests whose address was wrapped.
    pub folded: u64,
    /// From the first issue to the last completion.
    pub elapsed: Duration,
}

/// Why a replay stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReplayError {
    /// The trace could not be read.
    #[error(transparent)]
    Trace(#[from] TraceError),
    /// The array cannot be laid out.
    #[error(transparent)]
    Layout(#[from] LayoutError),
    /// The array failed a request.
    #[error(transparent)]
    Io(#[from] IoError),
    /// A request lies beyond the drive or array.
    #[error(
        "line {line}: the request ends at byte {end}, but there are only {size_bytes}; pass --fold to wrap addresses round"
    )]
    Beyond {
        /// Its line.
        line: u64,
        /// Where it ends.
        end: u64,
        /// The capacity.
        size_bytes: u64,
    },
    /// A request is longer than the limit or the target.
    #[error("line {line}: a request of {len} bytes is too long; the most is {limit}")]
    TooLong {
        /// Its line.
        line: u64,
        /// Its length.
        len: u64,
        /// The longest possible.
        limit: u64,
    },
    /// A request is due after the end of the model's time.
    #[error("line {line}: the request is due more than a century into the replay")]
    TooLate {
        /// Its line.
        line: u64,
    },
    /// Nothing was replayed.
    #[error("there is no read or write to replay")]
    Empty,
}

/// Replays `records` in virtual time. A measured service time never steers it.
pub fn replay(
    rig: &Rig,
    options: &Options,
    records: impl Iterator<Item = Result<Record, TraceError>>,
) -> Result<Outcome, ReplayError> {
    match options.array {
        None => Replay::new(OneDrive::new(rig), options).run(records),
        Some(geometry) => {
            Replay::new(ThroughArray::new(rig, geometry, options.scheduler)?, options).run(records)
        }
    }
}

struct Replay<'a, T> {
    target: T,
    options: &'a Options,
    outstanding: usize,
    outcome: Outcome,
}

/// The tag of a request that has no place in [`Outcome::service_ms`].
const UNLISTED: u64 = u64::MAX;

impl<'a, T: Target> Replay<'a, T> {
    fn new(target: T, options: &'a Options) -> Self {
        Self { target, options, outstanding: 0, outcome: Outcome::default() }
    }

    fn run(
        mut self,
        records: impl Iterator<Item = Result<Record, TraceError>>,
    ) -> Result<Outcome, ReplayError> {
        let mut issued_at = Duration::ZERO;
        for record in records {
            let record = record?;
            if self.options.device.is_some_and(|device| device != record.device) {
                continue;
            } else if record.op == Op::Trim {
                self.outcome.trims += 1;
                continue;
            }
            let record = self.fit(record)?;
            issued_at = self.wait_for_turn(&record)?.max(issued_at);
            let tag = self.list(&record, issued_at);
            self.target.submit(issued_at.max(self.outcome.elapsed), &record, tag);
            self.outstanding += 1;
        }
        self.drain_to(0)?;
        if self.outcome.service_ms.is_empty() { Err(ReplayError::Empty) } else { Ok(self.outcome) }
    }

    /// Brings a request inside the target.
    fn fit(&mut self, record: Record) -> Result<Record, ReplayError> {
        let (Record { line, offset, len, .. }, size_bytes) = (record, self.target.size_bytes());
        let limit = size_bytes.min(MAX_REQUEST_BYTES);
        if len > limit {
            return Err(ReplayError::TooLong { line, len, limit });
        } else if offset + len <= size_bytes {
            return Ok(record);
        } else if !self.options.fold {
            return Err(ReplayError::Beyond { line, end: offset + len, size_bytes });
        }
        self.outcome.folded += 1;
        Ok(Record { offset: (offset % size_bytes).min(size_bytes - len), ..record })
    }

    /// Returns the time at which the request counts as issued.
    fn wait_for_turn(&mut self, record: &Record) -> Result<Duration, ReplayError> {
        let (others, delay) = match (self.options.concurrency, record.timing) {
            (Some(concurrency), _) => (concurrency.clamp(1, MAX_OUTSTANDING) - 1, Duration::ZERO),
            (None, Timing::AfterPrevious(idle)) => (0, idle),
            (None, Timing::At(time)) => (MAX_OUTSTANDING - 1, time),
        };
        self.drain_to(others)?;
        let is_open_loop =
            self.options.concurrency.is_none() && matches!(record.timing, Timing::At(_));
        let origin = if is_open_loop { Duration::ZERO } else { self.outcome.elapsed };
        let delay = Duration::from_nanos((nanos(delay) * self.options.stretch) as u64);
        Some(origin + delay)
            .filter(|&due| due <= MAX_TIME)
            .ok_or(ReplayError::TooLate { line: record.line })
    }

    /// Counts a request and returns its tag. Its entry holds its issue time until it completes.
    fn list(&mut self, record: &Record, issued_at: Duration) -> u64 {
        let outcome = &mut self.outcome;
        if record.op == Op::Flush {
            outcome.flushes += 1;
            return UNLISTED;
        }
        outcome.reads += u64::from(record.op == Op::Read);
        outcome.bytes += record.len;
        outcome.measured_ms.extend(record.measured.map(|time| time.as_secs_f64() * 1e3));
        outcome.service_ms.push(nanos(issued_at));
        outcome.service_ms.len() as u64 - 1
    }

    fn drain_to(&mut self, outstanding: usize) -> Result<(), ReplayError> {
        while self.outstanding > outstanding {
            let Done { tag, at } = self.target.next_done()?;
            self.outstanding -= 1;
            self.outcome.elapsed = at;
            if tag != UNLISTED {
                let entry = &mut self.outcome.service_ms[tag as usize];
                *entry = (nanos(at) - *entry) / 1e6;
            }
        }
        Ok(())
    }
}

/// Converting the 128 bits of [`Duration::as_nanos`] would be a library call.
fn nanos(time: Duration) -> f64 {
    time.as_secs() as f64 * 1e9 + f64::from(time.subsec_nanos())
}
