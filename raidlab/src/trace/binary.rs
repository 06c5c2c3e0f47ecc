//! blktrace's own files: `struct blk_io_trace` of `linux/blktrace_api.h`, in either byte order.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::io::{self, BufReader, Read};
use std::time::Duration;

use raidcore::SECTOR_BYTES;

use super::block_event::{Event, Stage, StageFilter};
use super::doubt::DoubtKind;
use super::records::Records;
use super::source::Source;
use super::{Op, TraceError};

const MAGIC: u64 = 0x65_61_74;
const VERSION: u64 = 7;
const EVENT_BYTES: usize = 48;
/// `blktrace -o -` writes each CPU's events in turns. This many are held back and sorted.
const SORTED_EVENTS: usize = 1 << 18;

// The categories, in the upper half of an event's action.
const WRITE: u64 = 1 << 17;
const FLUSH: u64 = 1 << 18;
const PASS_THROUGH: u64 = 1 << 25;
const NOTIFY: u64 = 1 << 26;
const DISCARD: u64 = 1 << 29;
const FUA: u64 = 1 << 31;

/// Whether `bytes` start with blktrace's mark. Text could too, but for the version.
pub(super) fn starts_event(bytes: &[u8]) -> bool {
    matches!(bytes, [6..=8, b't', b'a', b'e', ..] | [b'e', b'a', b't', 6..=8, ..])
}

/// The events of one or more files, by time.
pub(super) struct BinaryTrace {
    files: Vec<BufReader<Source>>,
    /// The files that have more, by the time of the last event that each gave.
    unfinished: BinaryHeap<Reverse<(Duration, usize)>>,
    /// By time and number.
    waiting: BTreeMap<(Duration, u64), Waiting>,
    filter: StageFilter,
    events: u64,
}

struct Waiting {
    stage: Stage,
    device: u32,
    event: Event,
}

/// The fixed part of an event.
struct Header([u8; EVENT_BYTES]);

impl Header {
    fn number(&self, offset: usize, len: usize) -> u64 {
        let bytes = self.0[offset..offset + len].iter();
        let append = |number: u64, &byte: &u8| number << 8 | u64::from(byte);
        if self.0.starts_with(b"eat") { bytes.fold(0, append) } else { bytes.rev().fold(0, append) }
    }

    fn time(&self) -> Duration {
        Duration::from_nanos(self.number(8, 8))
    }

    fn request(&self) -> Option<Waiting> {
        let action = self.number(28, 4);
        let has = |category| action & category != 0;
        let stage = Stage::of_number(action as u8).filter(|_| !has(NOTIFY | PASS_THROUGH))?;
        let op = match (has(DISCARD), has(WRITE), has(FUA)) {
            (true, ..) => Op::Trim,
            (_, true, true) => Op::WriteStable,
            (_, true, false) => Op::Write,
            _ => Op::Read,
        };
        let event = Event {
            time: self.time(),
            flushes_first: has(FLUSH),
            op: Some(op),
            offset: self.number(16, 8).saturating_mul(SECTOR_BYTES),
            len: self.number(24, 4),
        };
        Some(Waiting { stage, device: self.number(36, 4) as u32, event })
    }
}

impl BinaryTrace {
    pub(crate) fn new(sources: Vec<Source>) -> Self {
        Self {
            unfinished: (0..sources.len()).map(|file| Reverse((Duration::ZERO, file))).collect(),
            files: sources.into_iter().map(BufReader::new).collect(),
            waiting: BTreeMap::new(),
            filter: StageFilter::default(),
            events: 0,
        }
    }

    /// Passes on one event. Returns whether there was one.
    pub(crate) fn advance(&mut self, records: &mut Records) -> Result<bool, TraceError> {
        while self.waiting.len() < SORTED_EVENTS
            && let Some(Reverse((_, file))) = self.unfinished.pop()
        {
            let Some(header) = self.read(file, records)? else { continue };
            self.unfinished.push(Reverse((header.time(), file)));
            if let Some(request) = header.request().filter(|found| self.filter.see(found.stage)) {
                self.waiting.insert((header.time(), self.events), request);
            }
        }
        let Some(((_, number), Waiting { stage, device, event })) = self.waiting.pop_first() else {
            return Ok(false);
        };
        records.line = number;
        if self.filter.admits(stage, records) {
            event
                .add_to(records, &device.to_string())
                .map_err(|problem| TraceError::BadEvent { event: number, problem })?;
        }
        Ok(true)
    }

    fn read(&mut self, file: usize, records: &mut Records) -> Result<Option<Header>, TraceError> {
        let (file, mut header) = (&mut self.files[file], Header([0; EVENT_BYTES]));
        let mut copy = |len: u64, mut target: &mut dyn io::Write| {
            io::copy(&mut file.by_ref().take(len), &mut target).map_err(TraceError::Io)
        };
        let len = copy(EVENT_BYTES as u64, &mut &mut header.0[..])?;
        if len == 0 {
            return Ok(None);
        }
        self.events += 1;
        let event = self.events;
        let bad = |problem: String| Err(TraceError::BadEvent { event, problem });
        let (magic, version) = (header.number(0, 4) >> 8, header.number(0, 4) & 0xff);
        if len >= 4 && magic != MAGIC {
            return bad(
                "blktrace's mark is missing: the file is damaged, or is something else".into()
            );
        } else if len >= 4 && version != VERSION {
            return bad(format!("its version is {version} and not 7; pipe it through blkparse"));
        }
        let payload_len = header.number(46, 2);
        if len < EVENT_BYTES as u64 || copy(payload_len, &mut io::sink())? < payload_len {
            records.line = event;
            records.doubt(DoubtKind::CutShort, || "the file ends inside it".into());
            return Ok(None);
        }
        Ok(Some(header))
    }
}
