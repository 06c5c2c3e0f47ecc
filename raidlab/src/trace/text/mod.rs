//! Traces that are text: the first lines choose a parser, which then gets every line.

mod blkparse;
mod columns;
mod detect;
mod disksim;
mod fields;
mod fio;
mod lines;
mod separator;
mod table;

use std::collections::VecDeque;

use self::fields::Fields;
use self::lines::Lines;
use self::separator::Separator;
use super::records::Records;
use super::source::Source;
use super::{Format, Known, Parsed, TimeUnit, TraceError};

/// How far detection looks ahead.
const HEAD_LINES: usize = 4096;
const HEAD_BYTES: usize = 1 << 20;

/// Numbered lines that are neither blank nor comments.
type Head = VecDeque<(u64, String)>;

pub(super) struct TextTrace {
    lines: Lines,
    known: Known,
    /// Read, and not yet parsed.
    head: Head,
    /// What stopped the reading of the head. It comes after the head's requests.
    head_error: Option<TraceError>,
    dialect: Option<Dialect>,
}

/// How the lines of one trace are read.
struct Dialect {
    format: Format,
    separator: Separator,
    parser: Box<dyn Parser>,
    /// The present line, with blanks between its cells.
    cells: String,
}

/// The reading of one format.
trait Parser {
    /// Adds the line's requests, if it has any.
    fn parse(&mut self, fields: Fields, records: &mut Records) -> Parsed<()>;

    /// The unit of arrival times, if there are any.
    fn time_unit(&self) -> Option<TimeUnit>;
}

impl TextTrace {
    pub(crate) fn new(source: Source, known: Known) -> Result<Self, TraceError> {
        let lines = Lines::new(Box::new(source)).map_err(TraceError::Io)?;
        Ok(Self { lines, known, head: Head::new(), head_error: None, dialect: None })
    }

    pub(crate) fn format(&self) -> Option<Format> {
        self.dialect.as_ref().map(|dialect| dialect.format).or(self.known.format)
    }

    pub(crate) fn time_unit(&self) -> Option<TimeUnit> {
        self.dialect.as_ref()?.parser.time_unit()
    }

    /// Parses one line. Returns whether there was one.
    #[inline]
    pub(crate) fn advance(&mut self, records: &mut Records) -> Result<bool, TraceError> {
        let Some(dialect) = &mut self.dialect else { return self.detect(records) };
        if let Some((line, text)) = self.head.pop_front() {
            return dialect.parse(line, &text, records).map(|()| true);
        } else if let Some(error) = self.head_error.take() {
            return Err(error);
        }
        let Some((line, text)) = self.lines.next()? else { return Ok(false) };
        content(&text).map_or(Ok(()), |text| dialect.parse(line, text, records)).map(|()| true)
    }

    fn detect(&mut self, records: &mut Records) -> Result<bool, TraceError> {
        self.head_error = self.read_head().err();
        if self.head.is_empty() {
            return self.head_error.take().map_or(Ok(false), Err);
        }
        let dialect = detect::dialect(&mut self.head, self.known, records);
        self.dialect = Some(dialect.inspect_err(|_| self.head.clear())?);
        Ok(true)
    }

    fn read_head(&mut self) -> Result<(), TraceError> {
        let mut bytes = 0;
        while self.head.len() < HEAD_LINES
            && bytes < HEAD_BYTES
            && let Some((line, text)) = self.lines.next()?
        {
            if let Some(text) = content(&text) {
                bytes += text.len();
                self.head.push_back((line, text.to_owned()));
            }
        }
        Ok(())
    }
}

impl Dialect {
    #[inline]
    fn parse(&mut self, line: u64, text: &str, records: &mut Records) -> Result<(), TraceError> {
        let text = self.separator.with_blanks(text, &mut self.cells);
        if text.is_empty() {
            return Ok(());
        }
        records.line = line;
        self.parser.parse(Fields::new(text), records).map_err(|problem| {
            let (format, shape) = (self.format, self.format.shape());
            TraceError::BadLine {
                line,
                problem: format!("{problem} (a line of {format} is {shape})"),
            }
        })
    }
}

/// The line without its margins, unless it is blank or a comment.
#[inline]
fn content(line: &str) -> Option<&str> {
    // Files that were joined, or saved under DOS, carry these marks in odd places.
    let text = line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}' || c == '\x1a');
    // A spreadsheet's error in the first cell is no comment.
    let is_error =
        || ["#DIV/0!", "#N/A", "#NUM!", "#REF!", "#VALUE!"].iter().any(|e| text.starts_with(e));
    let is_comment = text.starts_with('#') && !is_error() || text.starts_with("```");
    Some(text).filter(|text| !text.is_empty() && !is_comment)
}
