//! Block traces in four formats, read as a stream.

mod fields;
mod formats;
mod lines;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use self::formats::Parser;
use self::lines::Lines;

/// How a trace is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Format {
    /// DiskSim's validation traces: a closed loop, with measured service times.
    Disksim,
    /// MQSim's ASCII traces.
    Mqsim,
    /// fio's iolog, version 2 or 3.
    Fio,
    /// The default output of blkparse, of which the `Q` events count.
    Blkparse,
}

impl FromStr for Format {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.to_ascii_lowercase().as_str() {
            "disksim" => Ok(Self::Disksim),
            "mqsim" => Ok(Self::Mqsim),
            "fio" => Ok(Self::Fio),
            "blkparse" => Ok(Self::Blkparse),
            _ => Err("use disksim, mqsim, fio or blkparse"),
        }
    }
}

/// One request of a trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// Its line, counted from 1.
    pub line: u64,
    /// When it is issued.
    pub timing: Timing,
    /// MQSim's device number. fio's files and blkparse's devices count from 0 as they appear.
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
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
}

/// The requests of a trace, in order.
pub struct Reader {
    lines: Lines,
    parser: Parser,
}

impl Reader {
    /// Opens a file, or standard input for `-`. Without a format, the first line decides.
    pub fn open(path: &Path, format: Option<Format>) -> Result<Self, TraceError> {
        if path == Path::new("-") {
            return Self::new(io::stdin(), format);
        }
        Self::new(File::open(path).map_err(TraceError::Io)?, format)
    }

    /// Reads from any stream.
    pub fn new(source: impl Read + 'static, format: Option<Format>) -> Result<Self, TraceError> {
        let lines = Lines::new(Box::new(source)).map_err(TraceError::Io)?;
        Ok(Self { lines, parser: Parser::new(format) })
    }

    /// The format, once it is known.
    pub fn format(&self) -> Option<Format> {
        self.parser.format
    }

    fn next_record(&mut self) -> Result<Option<Record>, TraceError> {
        loop {
            if let Some(record) = self.parser.follow_up.take() {
                return Ok(Some(record));
            }
            let Some((line, text)) = self.lines.next()? else { return Ok(None) };
            let parsed = self.parser.parse(line, &text);
            if let Some(record) = parsed.map_err(|problem| TraceError::BadLine { line, problem })? {
                return Ok(Some(record));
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

#[cfg(test)]
mod tests;
