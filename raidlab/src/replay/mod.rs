//! Replaying a trace on one drive or through an array.

mod distribution;
mod target;

use std::time::Duration;

use emudisk::rig::Rig;
use raidcore::Role;
use raidcore::array::{Consistency, IoError};
use raidcore::layout::{Geometry, LayoutError};
use raidcore::model::Setup;
use raidcore::sched::Policy;

pub use self::distribution::Distribution;
use self::target::{Done, OneDrive, Target, ThroughArray};
use crate::latency::{ByOp, Latencies};
use crate::simulated::ExperimentError;
use crate::trace::{Doubt, DoubtKind, Op, Record, Timing, TraceError};

/// Later requests wait their turn outside the target, so that overload costs no memory.
const MAX_OUTSTANDING: usize = 1024;
const MAX_REQUEST_BYTES: u64 = 1 << 30;
/// Far below where the model's clock of nanoseconds overflows.
const MAX_TIME: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// How a trace is replayed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The array to go through. Without one, a single drive.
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
    /// What keeps the array's redundancy right. By default nothing does, and it has no metadata.
    pub consistency: Consistency,
    /// The members that the array has lost.
    pub missing: Vec<Role>,
    /// How much of each disk the array uses, if not all.
    pub member_bytes: Option<u64>,
    /// How much is kept of the requests' times.
    pub detail: Detail,
}

/// How much a replay keeps of the requests' times.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Detail {
    /// Each one, in memory that grows with the trace.
    #[default]
    EachRequest,
    /// Only their distributions, in constant memory.
    Summary,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            array: None,
            scheduler: Policy::default(),
            fold: false,
            stretch: 1.0,
            concurrency: None,
            device: None,
            consistency: Consistency::None,
            missing: Vec::new(),
            member_bytes: None,
            detail: Detail::default(),
        }
    }
}

impl Options {
    fn setup(&self, rig: &Rig) -> Option<Setup> {
        let member_bytes = self.member_bytes.unwrap_or(rig.drive.capacity_bytes());
        let mut setup = Setup::new(self.array?, member_bytes);
        (setup.scheduler, setup.consistency) = (self.scheduler, self.consistency);
        setup.missing.clone_from(&self.missing);
        Some(setup)
    }
}

/// What a replay measured.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Outcome {
    /// From issue to completion, queueing included, for each read and write in trace order. Empty
    /// under [`Detail::Summary`].
    pub service_ms: Vec<f64>,
    /// The real drive's times for the same requests, if the trace has them.
    pub measured_ms: Vec<f64>,
    /// How many were reads.
    pub reads: u64,
    /// The bytes read and written.
    pub bytes: u64,
    /// Flushes, which are replayed but not listed.
    pub flushes: u64,
    /// Discards that had no effect, because the drives have no such command.
    pub trims: u64,
    /// Requests whose address was wrapped.
    pub folded: u64,
    /// From the first issue to the last completion.
    pub elapsed: Duration,
    /// The times from issue to completion.
    pub latencies: ByOp,
    /// The real drive's times for the reads and writes, if the trace has them.
    pub measured: Latencies,
    /// When the last request arrived, if they came at their own times.
    pub last_arrival: Option<Duration>,
}

impl Outcome {
    /// A doubt if the target fell so far behind the arrivals that the times are mostly queueing.
    pub fn overload(&self) -> Option<Doubt> {
        let (offered_s, served_s) = (self.last_arrival?.as_secs_f64(), self.elapsed.as_secs_f64());
        (served_s > 1.25 * offered_s + 1.0).then(|| Doubt {
            kind: DoubtKind::Overload,
            text: format!(
                "requests that arrive within {offered_s:.3} s take {served_s:.1} s to serve, so their \
                 times are mostly queueing; check --time-unit, or pass --stretch or --concurrency"
            ),
        })
    }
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
    /// The array could not be made.
    #[error(transparent)]
    Array(ExperimentError),
}

impl From<ExperimentError> for ReplayError {
    fn from(error: ExperimentError) -> Self {
        match error {
            ExperimentError::Layout(error) => Self::Layout(error),
            error => Self::Array(error),
        }
    }
}

/// Replays `records` in virtual time. A measured service time never steers it.
pub fn replay(
    rig: &Rig,
    options: &Options,
    records: impl Iterator<Item = Result<Record, TraceError>>,
) -> Result<Outcome, ReplayError> {
    match options.setup(rig) {
        None => Replay::new(OneDrive::new(rig), options).run(records),
        Some(setup) => Replay::new(ThroughArray::new(rig, &setup)?, options).run(records),
    }
}

struct Replay<'a, T> {
    target: T,
    options: &'a Options,
    /// By tag.
    issued: Vec<Issued>,
    free_tags: Vec<usize>,
    outcome: Outcome,
}

#[derive(Clone, Copy)]
struct Issued {
    at: Duration,
    op: Op,
    /// Its place in [`Outcome::service_ms`].
    index: Option<usize>,
}

impl<'a, T: Target> Replay<'a, T> {
    fn new(target: T, options: &'a Options) -> Self {
        let (issued, free_tags, outcome) = Default::default();
        Self { target, options, issued, free_tags, outcome }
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
            }
            let record = self.fit(record)?;
            issued_at = self.wait_for_turn(&record)?.max(issued_at);
            let tag = self.list(&record, issued_at);
            self.target.submit(issued_at.max(self.outcome.elapsed), &record, tag);
        }
        self.drain_to(0)?;
        let is_empty = self.outcome.latencies.transfer_count() == 0;
        if is_empty { Err(ReplayError::Empty) } else { Ok(self.outcome) }
    }

    /// Brings a request inside the target.
    fn fit(&mut self, record: Record) -> Result<Record, ReplayError> {
        let (Record { line, offset, len, .. }, size_bytes) = (record, self.target.size_bytes());
        let limit = size_bytes.min(MAX_REQUEST_BYTES);
        if len > limit && record.op != Op::Trim {
            return Err(ReplayError::TooLong { line, len, limit });
        } else if offset + len <= size_bytes {
            return Ok(record);
        } else if !self.options.fold {
            return Err(ReplayError::Beyond { line, end: offset + len, size_bytes });
        }
        self.outcome.folded += 1;
        let len = len.min(size_bytes);
        Ok(Record { offset: (offset % size_bytes).min(size_bytes - len), len, ..record })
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
        self.outcome.last_arrival = is_open_loop.then_some(delay);
        Some(origin + delay)
            .filter(|&due| due <= MAX_TIME)
            .ok_or(ReplayError::TooLate { line: record.line })
    }

    /// Counts a request and returns its tag.
    fn list(&mut self, record: &Record, at: Duration) -> u64 {
        let (outcome, mut index) = (&mut self.outcome, None);
        match record.op {
            Op::Flush => outcome.flushes += 1,
            Op::Trim => outcome.trims += u64::from(!self.target.discards()),
            Op::Read | Op::Write | Op::WriteStable => {
                outcome.reads += u64::from(record.op == Op::Read);
                outcome.bytes += record.len;
                record.measured.into_iter().for_each(|time| outcome.measured.record(time));
                if self.options.detail == Detail::EachRequest {
                    outcome.measured_ms.extend(record.measured.map(|time| nanos(time) / 1e6));
                    index = Some(outcome.service_ms.len());
                    outcome.service_ms.push(0.0);
                }
            }
        }
        let issued = Issued { at, op: record.op, index };
        let tag = self.free_tags.pop().unwrap_or_else(|| {
            self.issued.push(issued);
            self.issued.len() - 1
        });
        self.issued[tag] = issued;
        tag as u64
    }

    fn drain_to(&mut self, outstanding: usize) -> Result<(), ReplayError> {
        while self.issued.len() - self.free_tags.len() > outstanding {
            let Done { tag, at } = self.target.next_done()?;
            let issued = self.issued[tag as usize];
            self.free_tags.push(tag as usize);
            self.outcome.elapsed = at.max(self.outcome.elapsed);
            self.outcome.latencies.record(issued.op, at - issued.at);
            if let Some(index) = issued.index {
                self.outcome.service_ms[index] = nanos(at - issued.at) / 1e6;
            }
        }
        Ok(())
    }
}

/// Converting the 128 bits of [`Duration::as_nanos`] would be a library call.
fn nanos(time: Duration) -> f64 {
    time.as_secs() as f64 * 1e9 + f64::from(time.subsec_nanos())
}
