//! Reads a server's replies, and believes none that does not fit its request.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::ops::Range;

use bytes::{Buf, Bytes};
use raidcore::buffer::Buffer;
use tokio::io::{AsyncRead, AsyncReadExt, BufReader};

use crate::nbd::protocol::reply::{CHUNK_MAGIC, DONE, Errno, SIMPLE_MAGIC, chunk};
use crate::nbd::protocol::request::{Command, Request};
use crate::nbd::protocol::{MAX_PAYLOAD_BYTES, Violation};

/// Holds many small replies. Larger reads go past it, straight into their own buffer.
const READ_AHEAD_BYTES: usize = 64 << 10;

/// A context's number and one extent.
const FIRST_EXTENT_BYTES: usize = 12;

/// A READ's data, or a BLOCK_STATUS's first extent after its context's number, or nothing.
pub(crate) type Answer = Result<Bytes, Errno>;

pub(crate) struct ReplyReader<R> {
    stream: BufReader<R>,
    /// Structured replies whose last chunk has not come, by cookie.
    unfinished: HashMap<u64, Assembly>,
}

/// A structured reply, as far as it has come.
#[derive(Default)]
struct Assembly {
    buffer: Option<Buffer>,
    /// The ends of the parts of `buffer` that are filled, by their starts. None overlap.
    parts: BTreeMap<usize, usize>,
    filled_bytes: usize,
    error: Option<Errno>,
}

impl<R: AsyncRead + Unpin> ReplyReader<R> {
    pub(crate) fn new(stream: R) -> Self {
        Self {
            stream: BufReader::with_capacity(READ_AHEAD_BYTES, stream),
            unfinished: HashMap::new(),
        }
    }

    /// The next complete reply, with its cookie. `sent` finds the request that has a cookie.
    pub(crate) async fn next(
        &mut self,
        sent: impl Fn(u64) -> Option<Request>,
    ) -> io::Result<(u64, Answer)> {
        loop {
            let mut header = [0; 16];
            self.stream.read_exact(&mut header).await?;
            let mut header = &header[..];
            let (magic, word, cookie) = (header.get_u32(), header.get_u32(), header.get_u64());
            let request = sent(cookie).ok_or(Violation("a reply matches no request"))?;
            let begun = self.unfinished.remove(&cookie);
            if magic == SIMPLE_MAGIC && begun.is_none() {
                return Ok((cookie, self.simple(&request, word).await?));
            }
            if magic != CHUNK_MAGIC {
                return Err(Violation("a reply has the wrong magic number").into());
            }
            let (flags, kind) = ((word >> 16) as u16, word as u16);
            let mut assembly = begun.unwrap_or_default();
            self.chunk(&request, kind, &mut assembly).await?;
            if flags & DONE != 0 {
                return Ok((cookie, assembly.finish(&request)?));
            }
            self.unfinished.insert(cookie, assembly);
        }
    }

    async fn simple(&mut self, request: &Request, error: u32) -> io::Result<Answer> {
        if error != 0 {
            return Ok(Err(Errno(error)));
        }
        if request.command != Command::Read {
            return Ok(Ok(Bytes::new()));
        }
        let mut buffer = Buffer::scratch(request.len as usize);
        self.stream.read_exact(&mut buffer).await?;
        Ok(Ok(buffer.freeze()))
    }

    async fn chunk(
        &mut self,
        request: &Request,
        kind: u16,
        assembly: &mut Assembly,
    ) -> io::Result<()> {
        let len = self.stream.read_u32().await?;
        match (kind, request.command, len) {
            (chunk::NONE, _, 0) => {}
            (chunk::DATA, Command::Read, 9..) => {
                let offset = self.stream.read_u64().await?;
                self.stream.read_exact(assembly.claim(request, offset, len - 8)?).await?;
            }
            (chunk::HOLE, Command::Read, 12) => {
                let (offset, len) = (self.stream.read_u64().await?, self.stream.read_u32().await?);
                assembly.claim(request, offset, len)?.fill(0);
            }
            (chunk::BLOCK_STATUS, Command::BlockStatus, 12..=MAX_PAYLOAD_BYTES) => {
                let buffer = assembly.buffer.insert(Buffer::scratch(FIRST_EXTENT_BYTES));
                self.stream.read_exact(buffer).await?;
                self.skip(len - FIRST_EXTENT_BYTES as u32).await?;
            }
            (chunk::ERROR_BIT.., _, 6..=MAX_PAYLOAD_BYTES) => {
                let errno = self.stream.read_u32().await?;
                assembly.error.get_or_insert(if errno == 0 { Errno::IO } else { Errno(errno) });
                self.skip(len - 4).await?;
            }
            _ => return Err(Violation("a reply's chunk does not suit its request").into()),
        }
        Ok(())
    }

    async fn skip(&mut self, len: u32) -> io::Result<()> {
        let mut unwanted = (&mut self.stream).take(len.into());
        tokio::io::copy_buf(&mut unwanted, &mut tokio::io::sink()).await.map(drop)
    }
}

impl Assembly {
    /// The part of a READ's buffer that a chunk is about to fill.
    fn claim(&mut self, request: &Request, offset: u64, len: u32) -> Result<&mut [u8], Violation> {
        let part = part_of(request, offset, len)
            .ok_or(Violation("a reply's chunk lies outside its request"))?;
        let before = self.parts.range(..part.end).next_back().map(|(&start, &end)| start..end);
        match before {
            Some(before) if before.end > part.start => {
                return Err(Violation("a reply's chunks overlap"));
            }
            Some(before) if before.end == part.start => self.parts.insert(before.start, part.end),
            _ => self.parts.insert(part.start, part.end),
        };
        self.filled_bytes += part.len();
        Ok(&mut self.buffer.get_or_insert_with(|| Buffer::scratch(request.len as usize))[part])
    }

    fn finish(self, request: &Request) -> Result<Answer, Violation> {
        if let Some(errno) = self.error {
            return Ok(Err(errno));
        }
        // A gap would hand out whatever the buffer held before.
        if request.command == Command::Read && self.filled_bytes != request.len as usize {
            return Err(Violation("a reply leaves out part of the data"));
        }
        Ok(Ok(self.buffer.map(Buffer::freeze).unwrap_or_default()))
    }
}

fn part_of(request: &Request, offset: u64, len: u32) -> Option<Range<usize>> {
    let start = u32::try_from(offset.checked_sub(request.offset)?).ok()?;
    let end = start.checked_add(len)?;
    (start < end && end <= request.len).then_some(start as usize..end as usize)
}

#[cfg(test)]
mod tests {
    use bytes::BufMut;
    use futures_util::FutureExt;

    use super::*;

    /// A chunk of cookie 0.
    fn piece(flags: u16, kind: u16, offset: u64, rest: &[u8]) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_u32(CHUNK_MAGIC);
        out.put_u16(flags);
        out.put_u16(kind);
        out.put_u64(0);
        out.put_u32(8 + rest.len() as u32);
        out.put_u64(offset);
        out.put_slice(rest);
        out
    }

    /// The answer to a READ of 6 bytes at offset 100.
    fn read(pieces: &[Vec<u8>]) -> Result<Answer, String> {
        let stream = pieces.concat();
        let mut reader = ReplyReader::new(&stream[..]);
        let reply = reader.next(|_| Some(Request::new(Command::Read, 100, 6))).now_or_never();
        reply.unwrap().map(|(_, answer)| answer).map_err(|error| error.to_string())
    }

    #[test]
    fn chunks_come_in_any_order() {
        let hole = piece(0, chunk::HOLE, 102, &2u32.to_be_bytes());
        let pieces =
            [piece(0, chunk::DATA, 104, b"ef"), hole, piece(DONE, chunk::DATA, 100, b"ab")];
        assert_eq!(read(&pieces), Ok(Ok(Bytes::from_static(b"ab\0\0ef"))));
    }

    #[test]
    fn gaps_overlaps_and_strays_are_never_data() {
        for (last_offset, last, complaint) in [
            (103, &b"de"[..], "leaves out"),
            (102, b"cde", "overlap"),
            (104, b"efg", "outside"),
            (99, b"z", "outside"),
        ] {
            let pieces =
                [piece(0, chunk::DATA, 100, b"abc"), piece(DONE, chunk::DATA, last_offset, last)];
            assert!(read(&pieces).unwrap_err().contains(complaint));
        }
    }
}
