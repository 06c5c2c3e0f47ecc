//! The description of a workload, taken from a trace.

use std::collections::BTreeMap;
use std::time::Duration;

use emudisk::rig::Rig;
use raidcore::SECTOR_BYTES;
use raidcore::model::{Alignment, Setup, Sizes, Workload};

use super::ChunkComparison;
use crate::trace::{Op, Record, Timing};

/// What the models need to know of a trace. Its memory does not grow with the trace.
#[derive(Clone, Debug, Default)]
pub struct TraceSummary {
    reads: SizeCounts,
    writes: SizeCounts,
    flushes: u64,
    sequential: u64,
    last_end: Option<(u32, u64)>,
    /// Every bit that is set in any offset.
    offset_bits: u64,
    last_arrival: Duration,
    /// Whether the trace says how long a real drive took, one request at a time.
    is_one_at_a_time: bool,
}

/// Requests and their bytes, by quarter of an octave.
#[derive(Clone, Debug, Default)]
struct SizeCounts(BTreeMap<u32, (u64, f64)>);

impl SizeCounts {
    fn add(&mut self, len: u64) {
        let (count, bytes) = self.0.entry((4.0 * (len as f64).log2()) as u32).or_default();
        (*count, *bytes) = (*count + 1, *bytes + len as f64);
    }

    fn count(&self) -> u64 {
        self.0.values().map(|&(count, _)| count).sum()
    }

    fn sizes(&self) -> Option<Sizes> {
        Sizes::weighted(self.0.values().map(|&(n, bytes)| ((bytes / n as f64) as u64, n as f64)))
    }
}

impl TraceSummary {
    /// Counts the next record.
    pub fn add(&mut self, record: &Record) {
        self.flushes += u64::from(matches!(record.op, Op::Flush | Op::WriteStable));
        match record.op {
            Op::Read => self.reads.add(record.len),
            Op::Write | Op::WriteStable => self.writes.add(record.len),
            Op::Trim | Op::Flush => return,
        }
        self.sequential += u64::from(self.last_end == Some((record.device, record.offset)));
        self.last_end = Some((record.device, record.offset.saturating_add(record.len)));
        self.offset_bits |= record.offset;
        match record.timing {
            Timing::At(arrival) => self.last_arrival = self.last_arrival.max(arrival),
            Timing::AfterPrevious(_) => self.is_one_at_a_time |= record.measured.is_some(),
        }
    }

    /// How many reads and writes there were.
    pub fn requests(&self) -> u64 {
        self.reads.count() + self.writes.count()
    }

    /// Their rate, if the trace says when they arrived.
    pub fn requests_per_s(&self) -> Option<f64> {
        let intervals = self.requests().checked_sub(1).filter(|&intervals| intervals > 0)?;
        (!self.last_arrival.is_zero()).then(|| intervals as f64 / self.last_arrival.as_secs_f64())
    }

    /// The trace's requests from one client, over the whole array. `None` if there were none.
    pub fn workload(&self) -> Option<Workload> {
        let (reads, writes, requests) = (self.reads.sizes(), self.writes.sizes(), self.requests());
        let mut workload = Workload::reads(reads.or(writes.clone())?, 1.0);
        workload.write_sizes = writes.unwrap_or(workload.write_sizes);
        workload.read_share = self.reads.count() as f64 / requests as f64;
        workload.sequential_share = self.sequential as f64 / requests as f64;
        workload.flushes_per_write = self.flushes as f64 / self.writes.count().max(1) as f64;
        let step_bytes = 1 << self.offset_bits.trailing_zeros().min(30);
        workload.alignment = Alignment::Bytes(SECTOR_BYTES.max(step_bytes));
        Some(workload)
    }

    /// How many requests would be outstanding on this array: the fewest clients that keep up with
    /// the arrivals or, if none can, enough to saturate it. `None` if the trace has no times,
    /// or the models do not cover the rig.
    pub fn concurrency(&self, rig: &Rig, setup: &Setup) -> Option<usize> {
        if self.is_one_at_a_time {
            return Some(1);
        }
        rig.require_platters().ok()?;
        let (rate, mut workload) = (self.requests_per_s()?, self.workload()?);
        let counts: Vec<_> = (1..=4 * setup.geometry.members).collect();
        let too_few = counts.partition_point(|&clients| {
            workload.concurrency = clients as f64;
            ChunkComparison::new(rig, setup, std::slice::from_ref(&workload))
                .is_some_and(|chunks| chunks.recommended().predictions[0].requests_per_s < rate)
        });
        counts.get(too_few).or(counts.last()).copied()
    }
}

#[cfg(test)]
mod tests {
    use raidcore::layout::{Geometry, Level};

    use super::*;
    use crate::trace::Reader;

    fn summary(text: String) -> TraceSummary {
        let mut summary = TraceSummary::default();
        for record in Reader::new(std::io::Cursor::new(text), None).unwrap() {
            summary.add(&record.unwrap());
        }
        summary
    }

    #[test]
    fn mix_sizes_locality_and_alignment_are_found() {
        let log = "fio version 2 iolog\nf add\nf open\nf read 8192 8192\nf read 16384 24576\n\
                   f write 1048576 4096\nf sync 0 0\nf read 65536 16384\n";
        let workload = summary(log.into()).workload().unwrap();
        assert_eq!((workload.read_share, workload.sequential_share), (0.75, 0.25));
        assert_eq!(workload.read_sizes.mean_bytes().round(), 16384.0);
        assert_eq!(workload.write_sizes, Sizes::fixed(4096));
        assert_eq!((workload.alignment, workload.flushes_per_write), (Alignment::Bytes(8192), 1.0));
    }

    #[test]
    fn faster_arrivals_mean_more_outstanding() {
        let rig = Rig::load("fujitsu").unwrap();
        let setup = Setup::new(Geometry::new(Level::Raid0, 8, 65536), rig.drive.capacity_bytes());
        let concurrency = |gap_ns: u64| {
            let lines = (0..100).map(|i| format!("{} 0 {} 8 1\n", i * gap_ns, i * 80_000));
            summary(lines.collect()).concurrency(&rig, &setup).unwrap()
        };
        assert_eq!([concurrency(100_000_000), concurrency(1000)], [1, 32]);
        assert!((3..=6).contains(&concurrency(5_000_000)));
    }
}
