//! Text as editors and shells save it: UTF-8 or UTF-16, with or without a byte-order mark.

use std::io::{self, BufRead, BufReader, Chain, Cursor, Read};

/// Bytes that are not text in any encoding that can be recognised.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line} is not UTF-8 or UTF-16 text; save the file as UTF-8")]
#[non_exhaustive]
pub struct TextError {
    /// Counted from 1.
    pub line: usize,
}

/// Decodes a whole file, and makes every line end in `\n`.
pub fn decode_text(bytes: &[u8]) -> Result<String, TextError> {
    let mut utf8 = Vec::with_capacity(bytes.len());
    let read = TextReader::new(bytes).and_then(|mut reader| reader.read_to_end(&mut utf8));
    let valid = str::from_utf8(&utf8).map_err(|error| error.valid_up_to());
    match read.map_err(|_| utf8.len()).and(valid) {
        Ok(text) => Ok(text.replace("\r\n", "\n").replace('\r', "\n")),
        Err(end) => Err(TextError { line: utf8[..end].split(|&byte| byte == b'\n').count() }),
    }
}

/// Drops a byte-order mark from a stream, and turns UTF-16 into UTF-8.
pub struct TextReader<R> {
    source: BufReader<Chain<Cursor<Vec<u8>>, R>>,
    /// How two bytes make a code unit, if the stream is UTF-16.
    utf16: Option<fn([u8; 2]) -> u16>,
    decoded: Cursor<Vec<u8>>,
}

impl<R: Read> TextReader<R> {
    /// Looks at the first bytes of `source` to tell its encoding.
    pub fn new(mut source: R) -> io::Result<Self> {
        let mut start = Vec::new();
        source.by_ref().take(3).read_to_end(&mut start)?;
        let (mark_len, utf16): (_, Option<fn(_) -> _>) = match start[..] {
            [0xef, 0xbb, 0xbf] => (3, None),
            [0xff, 0xfe, ..] => (2, Some(u16::from_le_bytes)),
            [0xfe, 0xff, ..] => (2, Some(u16::from_be_bytes)),
            [1..=0x7f, 0, ..] => (0, Some(u16::from_le_bytes)),
            [0, 1..=0x7f, ..] => (0, Some(u16::from_be_bytes)),
            _ => (0, None),
        };
        let source = BufReader::new(Cursor::new(start.split_off(mark_len)).chain(source));
        Ok(Self { source, utf16, decoded: Cursor::default() })
    }

    fn next_char(&mut self, unit_of: fn([u8; 2]) -> u16) -> io::Result<Option<char>> {
        if self.source.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let units = std::iter::from_fn(|| {
            let mut pair = [0; 2];
            self.source.read_exact(&mut pair).ok().map(|()| unit_of(pair))
        });
        let decoded = char::decode_utf16(units).next().and_then(Result::ok);
        decoded.map(Some).ok_or_else(|| io::Error::new(io::ErrorKind::InvalidData, "broken UTF-16"))
    }
}

impl<R: Read> Read for TextReader<R> {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        let Some(unit_of) = self.utf16 else { return self.source.read(target) };
        if self.decoded.fill_buf()?.is_empty() {
            let mut line = String::new();
            while line.len() < 4096 && !line.ends_with('\n') {
                let Some(next) = self.next_char(unit_of)? else { break };
                line.push(next);
            }
            self.decoded = Cursor::new(line.into_bytes());
        }
        self.decoded.read(target)
    }
}
