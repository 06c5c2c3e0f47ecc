//! Block traces, plain or compressed, read as a stream in constant memory.
//!
//! The start of a trace decides its format and the unit of its times. Whatever is uncertain about
//! either, or odd about the requests, ends up in [`Reader::doubts`].

mod binary;
mod block_event;
mod doubt;
mod format;
mod records;
mod source;
mod text;
mod time_unit;

use std::io::{self, Read};
use std::path::Path;
use std::time::Duration;

use self::binary::BinaryTrace;
pub use self::doubt::{Doubt, DoubtKind};
pub use self::format::Format;
use self::records::Records;
use self::source::Source;
use self::text::TextTrace;
pub use self::time_unit::TimeUnit;

/// One request of a trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// Its line or, in a binary trace, its event, counted from 1.
    pub line: u64,
    /// When it is issued.
    pub timing: Timing,
    /// The device's number in the trace. Devices and files that have names count from 0 as they
    /// appear.
    pub device: u32,
    /// What it does.
    pub op: Op,
    /// Its first byte.
    pub offset: u64,
    /// Its length in bytes, which only in a flush is 0.
    pub len: u64,
    /// How long a real drive took over it.
    pub measured: Option<Duration>,
}

/// When a request is issued.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timing {
    /// This long after the first request, whatever is outstanding.
    At(Duration),
    /// This long after the previous request has completed.
    AfterPrevious(Duration),
}

/// What a request does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Op {
    /// A read.
    Read,
    /// A write.
    Write,
    /// A write with FUA.
    WriteStable,
    /// A discard.
    Trim,
    /// A cache flush.
    Flush,
}

/// Why a trace could not be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TraceError {
    /// The file could not be opened or read.
    #[error("cannot read the trace: {0}")]
    Io(io::Error),
    /// A line is not what its format asks for.
    #[error("line {line}: {problem}")]
    BadLine {
        /// Counted from 1.
        line: u64,
        /// What is wrong with it.
        problem: String,
    },
    /// An event of a binary trace is not what blktrace writes.
    #[error("event {event}: {problem}")]
    BadEvent {
        /// Counted from 1.
        event: u64,
        /// What is wrong with it.
        problem: String,
    },
    /// The trace is inside something that has to be unpacked first.
    #[error("this is {container}; pass - for the trace, and pipe it in with `{command}`")]
    Packed {
        /// What it is inside.
        container: &'static str,
        /// What unpacks that.
        command: &'static str,
    },
}

/// What is known about a trace. The rest is told from its start.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Known {
    /// How it is written.
    pub format: Option<Format>,
    /// The unit of its arrival times.
    pub time_unit: Option<TimeUnit>,
}

/// The requests of a trace, in order.
pub struct Reader {
    trace: Trace,
    records: Records,
}

enum Trace {
    Text(Box<TextTrace>),
    Binary(BinaryTrace),
}

impl Reader {
    /// Opens a file, or standard input for `-`. Without a format, the first lines decide.
    pub fn open(path: &Path, format: Option<Format>) -> Result<Self, TraceError> {
        Self::open_with(path, Known { format, time_unit: None })
    }

    /// Reads from any stream.
    pub fn new(source: impl Read + 'static, format: Option<Format>) -> Result<Self, TraceError> {
        Self::new_with(source, Known { format, time_unit: None })
    }

    /// As [`open`](Self::open). blktrace writes a file for each CPU, and all of them are read when
    /// one is named, or their common stem.
    pub fn open_with(path: &Path, known: Known) -> Result<Self, TraceError> {
        if path == Path::new("-") {
            return Self::new_with(io::stdin(), known);
        }
        let may_be_binary = known.format.is_none_or(|format| format == Format::Blktrace);
        let cpus = if may_be_binary { source::files_of_cpus(path)? } else { Vec::new() };
        if cpus.is_empty() {
            return Self::of(Source::open(path)?, known);
        }
        Ok(Self::binary(cpus))
    }

    /// As [`new`](Self::new).
    pub fn new_with(source: impl Read + 'static, known: Known) -> Result<Self, TraceError> {
        Self::of(Source::new(Box::new(source))?, known)
    }

    fn of(source: Source, known: Known) -> Result<Self, TraceError> {
        if source.is_blktrace() || known.format == Some(Format::Blktrace) {
            return Ok(Self::binary(vec![source]));
        }
        let trace = Trace::Text(Box::new(TextTrace::new(source, known)?));
        Ok(Self { trace, records: Records::new("line") })
    }

    fn binary(sources: Vec<Source>) -> Self {
        Self { trace: Trace::Binary(BinaryTrace::new(sources)), records: Records::new("event") }
    }

    /// The format, once it is known.
    pub fn format(&self) -> Option<Format> {
        match &self.trace {
            Trace::Text(text) => text.format(),
            Trace::Binary(_) => Some(Format::Blktrace),
        }
    }

    /// The unit in which arrival times are read, once it is known. A closed loop has none.
    pub fn time_unit(&self) -> Option<TimeUnit> {
        match &self.trace {
            Trace::Text(text) => text.time_unit(),
            Trace::Binary(_) => Some(TimeUnit::Nanosecond),
        }
    }

    /// What the user should be told about the part that has been read.
    pub fn doubts(&self) -> Vec<Doubt> {
        self.records.doubts.list()
    }

    fn next_record(&mut self) -> Result<Option<Record>, TraceError> {
        loop {
            if let Some(record) = self.records.pop() {
                return Ok(Some(record));
            }
            let has_more = match &mut self.trace {
                Trace::Text(text) => text.advance(&mut self.records)?,
                Trace::Binary(binary) => binary.advance(&mut self.records)?,
            };
            if !has_more {
                return Ok(None);
            }
        }
    }
}

impl Iterator for Reader {
    type Item = Result<Record, TraceError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_record().transpose()
    }
}

/// A value, or what is wrong with the line or event that should have held it.
type Parsed<T> = Result<T, String>;

#[cfg(test)]
mod tests;
