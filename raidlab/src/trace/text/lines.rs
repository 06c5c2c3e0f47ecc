//! Numbered lines of bounded length, whatever their encoding and line ends.

use std::borrow::Cow;
use std::io::{self, BufRead, BufReader, Read};

use emudisk::rig::TextReader;

use crate::trace::TraceError;

const MAX_LINE_BYTES: usize = 64 << 10;

pub(super) struct Lines {
    source: BufReader<TextReader<Box<dyn Read>>>,
    line: Vec<u8>,
    number: u64,
    /// Whether the last line ended in CR, so that an LF straight after it is not another line.
    after_cr: bool,
}

impl Lines {
    pub(crate) fn new(source: Box<dyn Read>) -> io::Result<Self> {
        let source = BufReader::with_capacity(MAX_LINE_BYTES, TextReader::new(source)?);
        Ok(Self { source, line: Vec::new(), number: 0, after_cr: false })
    }

    /// Names of files and processes may be in any code page. They decide nothing, so bytes that
    /// are not UTF-8 are let through.
    pub(crate) fn next(&mut self) -> Result<Option<(u64, Cow<'_, str>)>, TraceError> {
        self.number += 1;
        if !self.read_line().map_err(TraceError::Io)? {
            return Ok(None);
        }
        if self.line.len() > MAX_LINE_BYTES {
            let problem = "longer than 64 KiB; is this a text trace?".into();
            return Err(TraceError::BadLine { line: self.number, problem });
        }
        let text = str::from_utf8(&self.line).map(Cow::from);
        Ok(Some((self.number, text.unwrap_or_else(|_| String::from_utf8_lossy(&self.line)))))
    }

    /// Returns whether there was a line.
    fn read_line(&mut self) -> io::Result<bool> {
        self.line.clear();
        if self.after_cr && self.source.fill_buf()?.first() == Some(&b'\n') {
            self.source.consume(1);
        }
        while self.line.len() <= MAX_LINE_BYTES {
            let bytes = self.source.fill_buf()?;
            if bytes.is_empty() {
                break;
            }
            let end = memchr::memchr2(b'\n', b'\r', bytes);
            let len = end.unwrap_or(bytes.len());
            self.line.extend_from_slice(&bytes[..len]);
            self.after_cr = bytes.get(len) == Some(&b'\r');
            self.source.consume(len + usize::from(end.is_some()));
            if end.is_some() {
                return Ok(true);
            }
        }
        Ok(!self.line.is_empty())
    }
}
