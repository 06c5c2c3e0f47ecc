//! Turns what any format's parser finds into checked [`Record`]s on one timeline.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use super::doubt::{DoubtKind, Doubts};
use super::{Op, Parsed, Record, Timing};

/// These keep the table of names from growing with the trace.
const DEVICES_MAX: usize = 65_536;
const NAME_BYTES_MAX: usize = 16 << 20;
/// A longer step back is the start of another recording, and no disorder within one.
const DISORDER_MAX: Duration = Duration::from_secs(1);

pub(super) struct Records {
    /// The line or event that is being parsed.
    pub line: u64,
    pub doubts: Doubts,
    /// What `line` counts.
    counted: &'static str,
    /// At most the two of one line.
    ready: VecDeque<Record>,
    /// The first and the latest timestamp of the present recording.
    stamps: Option<(Duration, Duration)>,
    /// Where on the timeline the present recording starts.
    start: Duration,
    devices: HashMap<String, u32>,
    name_bytes: usize,
}

impl Records {
    pub(crate) fn new(counted: &'static str) -> Self {
        let (doubts, ready, stamps, start, devices) = Default::default();
        Self { line: 0, doubts, counted, ready, stamps, start, devices, name_bytes: 0 }
    }

    pub(crate) fn pop(&mut self) -> Option<Record> {
        self.ready.pop_front()
    }

    /// Adds a request, and returns it so that more can be filled in.
    #[inline]
    pub(crate) fn push(
        &mut self,
        timing: Timing,
        device: u32,
        op: Op,
        offset: u64,
        len: u64,
    ) -> Parsed<&mut Record> {
        let (offset, len) = match op {
            Op::Flush => (0, 0),
            _ if len == 0 => return Err("the length is 0".into()),
            _ if offset.saturating_add(len) > i64::MAX as u64 => {
                return Err("the request ends beyond 8 EiB".into());
            }
            _ => (offset, len),
        };
        let line = self.line;
        self.ready.push_back(Record { line, timing, device, op, offset, len, measured: None });
        Ok(self.ready.back_mut().expect("it was just added"))
    }

    /// The place of a timestamp on the timeline, which never runs backwards.
    #[inline]
    pub(crate) fn at(&mut self, stamp: Duration) -> Timing {
        if let Some((_, latest)) = self.stamps
            && stamp < latest
        {
            self.step_back(latest - stamp);
        }
        let (first, latest) = self.stamps.get_or_insert((stamp, stamp));
        *latest = stamp.max(*latest);
        Timing::At(self.start.saturating_add(*latest - *first))
    }

    #[cold]
    fn step_back(&mut self, step: Duration) {
        let (kind, remedy) = if step > DISORDER_MAX {
            self.start_recording();
            (DoubtKind::TimeRestarts, "what follows is replayed after what came before")
        } else {
            (DoubtKind::TimeBackwards, "the request is issued with the one before")
        };
        self.doubt(kind, || {
            format!(
                "time runs backwards by {step:?}, so {remedy}; if that is wrong, sort the trace by time"
            )
        });
    }

    /// Lets time start over, with the next request following the last.
    pub(crate) fn start_recording(&mut self) {
        if let Some((first, latest)) = self.stamps.take() {
            self.start = self.start.saturating_add(latest - first);
        }
    }

    /// Raises a doubt about the present line.
    pub(crate) fn doubt(&mut self, kind: DoubtKind, text: impl FnOnce() -> String) {
        self.doubts.raise(kind, || format!("{} {}: {}", self.counted, self.line, text()));
    }

    /// The number of the device or file called `name`.
    pub(crate) fn device(&mut self, name: &str) -> Parsed<u32> {
        if let Some(&number) = self.devices.get(name) {
            return Ok(number);
        }
        let number = self.devices.len();
        self.name_bytes += name.len();
        if number == DEVICES_MAX || self.name_bytes > NAME_BYTES_MAX {
            return Err(format!(
                "the trace names more than {DEVICES_MAX} files or devices, or has 16 MiB of names"
            ));
        }
        self.devices.insert(name.into(), number as u32);
        Ok(number as u32)
    }
}
